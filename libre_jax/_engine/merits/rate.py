"""Keys that depend on more than the cell. They are worked out when an iteration ends.

New cells are rated once, and all cells again when the slope behind the estimate has grown.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import repeat
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.queue import Queue
from libre_jax._core.values import as_key, is_usable
from libre_jax._engine.merits.context import contexts, shared_constants
from libre_jax._engine.merits.front_distances import FrontDistances
from libre_jax._engine.state import Layout, Ratings, Search, Setup
from libre_jax.strategies import Context
from libre_jax.strategies._tightness import CellTightness, FrontTightness

_Carry = tuple[Int[Array, ""], Queue, FrontDistances | None]


def rate(setup: Setup, search: Search, due: Bool[Array, ""]) -> Search:
    plan, ratings, made = setup.plan, search.ratings, search.queue.count
    if ratings is None:
        return search
    width, before = _cells_per_pass(search.layout, plan.bound.linear), ratings.largest
    if before is not None:
        search = replace(search, ratings=(ratings := _with_largest(setup, search, due, width)))
    context = contexts(setup, search)
    basis = (
        shared_constants(plan.lipschitz, context) if plan.lipschitz.uniform else context.steepest
    )
    unit = _units(search, ratings.unit) if plan.normalize and len(basis) > 1 else ratings.unit
    outdated = ((basis != ratings.basis) | (unit != ratings.unit)).any()
    outdated |= before is not None and jnp.any(ratings.largest != before)
    first = jnp.where(due, jnp.where(outdated, 0, ratings.count), made)

    def rate_some(carry: _Carry) -> _Carry:
        start, queue, distances = carry
        rows, valid, start = queue.queued_from(start, width)
        cells, constants, bounds = _bounds(setup, search, context, rows, valid)
        valid &= is_usable(cells.lowest[0])
        bounds, constants = bounds / unit[:, None], constants / unit[:, None]
        if distances is not None:
            return start, queue, distances.with_bounds(rows, bounds, valid)
        keys = (
            bounds[0]
            if len(unit) == 1
            else -_cell_tightness(setup, search, rows, unit, (bounds, constants))
        )
        return start, queue.rekey(rows, as_key(keys), valid), None

    _, queue, distances = repeat(
        lambda carry: carry[0] < made, rate_some, (first, search.queue, ratings.distances)
    )
    if distances is not None:
        assert isinstance(plan.tightness, FrontTightness)
        distances, queue = distances.refreshed(plan.tightness, queue, search.trials, unit, first)
    ratings = replace(
        ratings,
        count=jnp.where(due, made, ratings.count),
        basis=jnp.where(due, basis, ratings.basis),
        unit=jnp.where(due, unit, ratings.unit),
        distances=distances,
    )
    return replace(search, queue=queue, ratings=ratings)


def _with_largest(setup: Setup, search: Search, due: Bool[Array, ""], width: int) -> Ratings:
    """Measure the new cells, or all cells if the one with the largest measure has been divided."""
    ratings, queue = search.ratings, search.queue
    assert ratings is not None
    is_void = due & ((ratings.count == 0) | (take(queue.group, ratings.holder) < 0).any())

    def measure_some(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        start, largest, holder = carry
        rows, valid, start = queue.queued_from(start, width)
        stored = jax.tree.map(lambda a: take(a, rows), search.cells)
        cells = setup.plan.partition.describe(stored, search.trials)
        measures = jax.vmap(jax.vmap(setup.plan.lipschitz.measure))(cells)  # type: ignore[attr-defined]
        measures = measures.astype(largest.dtype)
        measures = jnp.where(valid & is_usable(measures) & is_usable(cells.lowest), measures, 0)
        holder = jnp.where(measures.max(axis=1) > largest, rows[measures.argmax(axis=1)], holder)
        return start, jnp.maximum(largest, measures.max(axis=1)), holder

    first = jnp.where(due, jnp.where(is_void, 0, ratings.count), queue.count)
    start = first, jnp.where(is_void, 0, ratings.largest), ratings.holder  # type: ignore[arg-type]
    _, largest, holder = repeat(lambda carry: carry[0] < queue.count, measure_some, start)
    return replace(ratings, largest=largest, holder=holder)


def _cells_per_pass(layout: Layout, is_cheap: bool) -> int:
    if layout.serial:
        return 4 if is_cheap else 1
    # A costly bound rarely ties, so its iterations are small, and a spare row is dear.
    width = max(2 * layout.cells_per_turn, 16)
    return width if is_cheap else min(width, 24)


def _units(search: Search, units: Float[Array, " m"]) -> Float[Array, " m"]:
    """Each objective's range. It may lag by a quarter, so that all cells are rarely rated again."""
    span = search.trials.highest - search.trials.lowest
    assert search.ratings is not None
    outgrown = (span > 1.25 * units) | (search.ratings.count == 0) | (search.ratings.basis == 0)
    return jnp.where(outgrown & (span > 0), span, units)


def _bounds(
    setup: Setup, search: Search, context: Context, rows: Int[Array, " k"], valid: Bool[Array, " k"]
) -> tuple[Cell, Float[Array, "m k"], Float[Array, "m k"]]:
    """Some cells with their Lipschitz constants and their bounds, for each objective."""
    plan, stored_rows = setup.plan, jax.tree.map(lambda a: take(a, rows), search.cells)
    cells = plan.partition.describe(stored_rows, search.trials)
    context = jax.tree.map(lambda a: jnp.broadcast_to(a[:, None], cells.lowest.shape), context)
    if search.neighbours is not None:
        differing = plan.lipschitz.differing  # type: ignore[attr-defined]
        nearby = search.neighbours.largest_measure(stored_rows, valid, search.cells, differing)
        context = replace(context, nearby=nearby)

    def constant_and_bound(cell: Cell, context: Context) -> tuple[Array, Array]:
        constant = jnp.asarray(plan.lipschitz(cell, context), cell.lowest.dtype)
        return constant, plan.bound(cell, constant).astype(constant.dtype)

    return cells, *jax.vmap(jax.vmap(constant_and_bound))(cells, context)


def _cell_tightness(
    setup: Setup,
    search: Search,
    rows: Int[Array, " k"],
    unit: Float[Array, " m"],
    per_objective: tuple[Array, Array],
) -> Float[Array, " k"]:
    tightness, trials = setup.plan.tightness, search.trials
    assert isinstance(tightness, CellTightness)
    samples = setup.plan.partition.shapes(
        jax.tree.map(lambda a: take(a, rows), search.cells), trials
    ).samples
    values = trials.value_of(samples)
    values = jnp.where(is_usable(values), values, values[..., :1]).transpose(1, 2, 0) / unit
    return jax.vmap(tightness, (0, 0, 1, 1))(take(trials.points, samples), values, *per_objective)
