"""Keys that depend on more than the cell. They are worked out when an iteration ends.

New cells are rated once, and all cells again when the slope behind the estimate has grown.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.loops import repeat
from libre_jax._core.queue import Queue
from libre_jax._core.values import as_key, is_usable
from libre_jax._engine.merits.context import contexts, shared_constants
from libre_jax._engine.merits.front_distances import FrontDistances
from libre_jax._engine.merits.nans import Counts, Method
from libre_jax._engine.state import Layout, Search, Setup
from libre_jax.strategies import Context
from libre_jax.strategies._tightness import FrontTightness

_Carry = tuple[Int[Array, ""], Queue, FrontDistances | None, Counts]


def rate(setup: Setup, search: Search, due: Bool[Array, ""]) -> Search:
    """Straight-line code makes one pass, and `ratings.count` says how far that has got."""
    plan, ratings, made = setup.plan, search.ratings, search.queue.count
    if ratings is None:
        return search
    width, before = _cells_per_pass(search.layout, plan.bound.linear), ratings.largest
    if before is not None:
        search = _with_largest(setup, search, due, width)
        ratings = search.ratings or ratings
    context = contexts(setup, search)
    basis = (
        shared_constants(plan.lipschitz, context) if plan.lipschitz.uniform else context.steepest
    )
    unit = _units(search, ratings.unit) if plan.normalize and len(basis) > 1 else ratings.unit
    outdated = ((basis != ratings.basis) | (unit != ratings.unit)).any()
    outdated |= before is not None and jnp.any(ratings.largest != before)
    first = jnp.where(due, jnp.where(outdated, 0, ratings.count), made)

    def rate_some(carry: _Carry) -> _Carry:
        start, queue, distances, nans = carry
        rows, valid, start = queue.queued_from(start, width)
        cells, constants, bounds = _bounds(setup, search, context, rows, valid)
        valid &= is_usable(cells.lowest[0])
        nans = Method.ESTIMATE.counted(nans, plan, constants, valid)
        nans = Method.BOUND.counted(nans, plan, bounds, valid & ~jnp.isnan(constants))
        bounds, constants = bounds / unit[:, None], constants / unit[:, None]
        if distances is not None:
            return start, queue, distances.with_bounds(rows, bounds, valid), nans
        keys = bounds[0]
        if len(unit) > 1:
            keys = -_cell_tightness(setup, search, rows, unit, (bounds, constants))
            nans = Method.TIGHTNESS.counted(nans, plan, keys, valid & ~jnp.isnan(bounds).any(0))
        return start, queue.rekey(rows, as_key(keys), valid), None, nans

    start = first, search.queue, ratings.distances, search.progress.nans
    passes = int(may_lag(setup, search))
    reached, queue, distances, nans = repeat(lambda c: c[0] < made, rate_some, start, passes)
    if distances is not None:
        assert isinstance(plan.tightness, FrontTightness)
        distances = replace(distances, nans=Method.SPACING.none_yet(plan))
        distances, queue = distances.refreshed(plan.tightness, queue, search.trials, unit, first)
        nans, distances = Method.SPACING.added(nans, distances.nans), replace(distances, nans=None)
    ratings = replace(
        ratings,
        count=jnp.where(due, jnp.minimum(reached, made), ratings.count),
        basis=jnp.where(due, basis, ratings.basis),
        unit=jnp.where(due, unit, ratings.unit),
        distances=distances,
    )
    return replace(search.with_nans(nans), queue=queue, ratings=ratings)


def may_lag(setup: Setup, search: Search) -> bool:
    """Whether rating may take several turns. Searches and a front need all keys at once."""
    ratings = search.ratings
    is_alone = ratings is not None and ratings.distances is None and not setup.plan.proposes_rounds
    return search.layout.is_straight and is_alone


def _with_largest(setup: Setup, search: Search, due: Bool[Array, ""], width: int) -> Search:
    """Measure the new cells, or all cells if the one with the largest measure has been divided."""
    ratings, queue = search.ratings, search.queue
    assert ratings is not None
    is_void = due & ((ratings.count == 0) | (take(queue.group, ratings.holder) < 0).any())

    def measure_some(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        start, largest, holder, nans = carry
        rows, valid, start = queue.queued_from(start, width)
        stored = jax.tree.map(lambda a: take(a, rows), search.cells)
        cells = setup.plan.partition.describe(stored, search.trials)
        measures = jax.vmap(jax.vmap(setup.plan.lipschitz.measure))(cells)  # type: ignore[attr-defined]
        measures = measures.astype(largest.dtype)
        valid &= is_usable(cells.lowest)
        nans = Method.MEASURE.counted(nans, setup.plan, measures, valid)
        measures = jnp.where(valid & is_usable(measures), measures, 0)
        holder = jnp.where(measures.max(axis=1) > largest, rows[measures.argmax(axis=1)], holder)
        return start, jnp.maximum(largest, measures.max(axis=1)), holder, nans

    first = jnp.where(due, jnp.where(is_void, 0, ratings.count), queue.count)
    start = first, jnp.where(is_void, 0, ratings.largest), ratings.holder  # type: ignore[arg-type]
    _, largest, holder, nans = repeat(
        lambda carry: carry[0] < queue.count, measure_some, (*start, search.progress.nans)
    )
    return replace(search.with_nans(nans), ratings=replace(ratings, largest=largest, holder=holder))


def _cells_per_pass(layout: Layout, is_cheap: bool) -> int:
    if layout.is_straight:
        return layout.rated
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
        return constant, jnp.asarray(plan.bound(cell, constant), constant.dtype)

    return cells, *jax.vmap(jax.vmap(constant_and_bound))(cells, context)


def _cell_tightness(
    setup: Setup,
    search: Search,
    rows: Int[Array, " k"],
    unit: Float[Array, " m"],
    per_objective: tuple[Array, Array],
) -> Float[Array, " k"]:
    tightness, trials = setup.plan.tightness, search.trials
    samples = setup.plan.partition.shapes(
        jax.tree.map(lambda a: take(a, rows), search.cells), trials
    ).samples
    values = trials.value_of(samples)
    values = jnp.where(is_usable(values), values, values[..., :1]).transpose(1, 2, 0) / unit
    return jax.vmap(tightness, (0, 0, 1, 1))(take(trials.points, samples), values, *per_objective)
