"""What a selection is shown, and the agenda that follows from its choice."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    choose,
    count_true,
    from_ordered_bits,
    indices,
    materialized,
    running_total,
    staged,
)
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.picks import Picks
from libre_jax._core.queue import Agenda
from libre_jax._core.values import FAILED, as_key, ceiling, is_usable
from libre_jax._engine.merits.context import contexts, shared_constants
from libre_jax._engine.merits.nans import Method
from libre_jax._engine.merits.scores import Scores
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.turn.tracing import at_selection
from libre_jax.partitions._base import Record
from libre_jax.strategies import Candidates, Entry


def choose_cells(
    setup: Setup, search: Search, between: Bool[Array, ""], postponed: Bool[Array, ""]
) -> tuple[Search, Float[Array, ""], Bool[Array, ""]]:
    """The search with its next agenda, the gap, and whether the selection chose any cell."""
    plan, progress, trials = setup.plan, search.progress, search.trials
    key, size = (take(a, search.groups.order) for a in (search.queue.least, search.groups.size))
    valid, largest = between & (key < jnp.inf), jnp.finfo(key.dtype).max

    context = contexts(setup, search)
    constant, full_constant = (
        shared_constants(plan.lipschitz, each)[0]
        for each in (context, replace(context, alpha=jnp.ones_like(context.alpha)))
    )
    drop, (level, best) = _drop(search, constant, key, size), _levels(search, key)
    # Selections test bounds for equality, and XLA may round each copy of a formula differently.
    bound = materialized(jnp.where(valid, jnp.maximum(level - drop, -largest), jnp.inf))
    statistics = progress.statistics.refreshed(trials, between)
    best_point, known = (
        take(trials.points, trials.best),
        statistics.shown(search.groups.order, valid),
    )
    candidates = Candidates(
        size, bound, valid, best, progress.iterations + 1, progress.memory, best_point, **known
    )
    candidates = replace(candidates, memory=plan.selection.remember(candidates))

    search = at_selection(setup, search, candidates, constant, between)
    rankings = [candidates]
    if search.scores is not None:
        search, rankings = _ranked(setup, search, candidates, constant, between)
    everything = (progress.divided == 0) & plan.selection.divides_ties
    choices = [staged(valid & (plan.selection(each) | everything)) for each in rankings]
    if setup.features.batch:
        # Wide rounds have room for the best cells of more sizes, the largest first.
        larger = count_true(valid) - running_total(valid.astype(jnp.int32))
        choices[0] |= valid & (larger < setup.features.batch // 2)
        postponed = jnp.array(False)
    divisible, chosen = jnp.stack(choices).any(), jnp.stack(choices) & ~postponed
    # Where keys are rated, the estimate's NaNs are counted there.
    is_unrated = between & (search.ratings is None)
    nans = Method.ESTIMATE.counted(search.progress.nans, plan, constant, is_unrated)
    agenda: Agenda | Picks
    if search.scores is not None:
        rows = [take(each.rows, search.groups.order) for each in search.scores.leaders]
        order = [plan.selection.division_order(each) for each in rankings]  # type: ignore[attr-defined]
        agenda = Picks.of(jnp.stack(rows), as_key(jnp.stack(order).astype(key.dtype)), chosen)
    else:
        threshold, bar = plan.selection.threshold(candidates), key
        if threshold is not bound:
            nans = Method.THRESHOLD.counted(nans, plan, threshold, chosen[0])
            bar = jnp.maximum(key, jnp.where(threshold > bound, threshold + drop, key))
        blind = (trials.lowest[0] == jnp.inf) & (level == FAILED)
        bar = jnp.where(chosen[0], jnp.where(everything | blind, largest, bar), -jnp.inf)
        agenda = Agenda.of(take(bar.astype(key.dtype), search.groups.rank), search.queue.count)

    slack = (full_constant - constant) * size if search.layout.objectives == 1 else 0
    gap = best - jnp.min(jnp.where(valid, bound - slack, jnp.inf))
    measurable = valid.any() & (trials.lowest[0] < jnp.inf)
    progress = replace(
        progress,
        constant=jnp.where(between, constant, progress.constant),
        agenda=choose(between, agenda, progress.agenda),
        memory=choose(between, candidates.memory, progress.memory),
        statistics=statistics,
        nans=nans,
    )
    if progress.record is not None:
        record = Record(best_point, trials.lowest[0])
        progress = replace(progress, record=choose(between, record, progress.record))
    return replace(search, progress=progress), jnp.where(measurable, gap, jnp.inf), divisible


def empty_scores(setup: Setup, search: Search) -> Scores:
    cell = jax.tree.map(lambda a: a[0], _cells(setup, search, indices(1)))
    basis = _basis(
        search, search.progress.constant, search.trials.points[0], search.progress.memory
    )
    rows, groups = search.layout.cells, search.layout.groups
    return Scores.empty(setup.plan.selection, cell, basis, rows, groups)  # type: ignore[arg-type]


def _ranked(
    setup: Setup, search: Search, candidates: Candidates, constant: Array, due: Bool[Array, ""]
) -> tuple[Search, list[Candidates]]:
    """The candidates of each ranking, with each group's least score in place of its bound."""
    assert search.scores is not None
    queue, layout = search.queue, search.layout

    def describe(rows: Int[Array, " k"]) -> tuple[Cell, Float[Array, " k"]]:
        key = from_ordered_bits(take(queue.key, rows))
        size = take(search.groups.size, take(queue.group, rows))
        bounds = _levels(search, key)[0] - _drop(search, constant, key, size)
        return _cells(setup, search, rows), bounds

    basis = _basis(search, constant, candidates.best_point, candidates.memory)
    when = due, layout.objectives == 1 and not search.trials.revalued, layout.serial
    selection, nans = setup.plan.selection, Method.RANKINGS.none_yet(setup.plan)
    scores, nans = search.scores.updated(selection, queue, describe, basis, when, nans)  # type: ignore[arg-type]
    search = search.with_nans(Method.RANKINGS.added(search.progress.nans, nans))
    rankings = []
    for number, leaders in enumerate(scores.leaders):
        numbers = (from_ordered_bits(take(a, search.groups.order)) for a in leaders.first[:-1])
        least, *ties = (materialized(jnp.where(candidates.valid, a, jnp.inf)) for a in numbers)
        rankings.append(replace(candidates, bound=least, ranking=number, ties=tuple(ties)))
    return replace(search, scores=scores), rankings


def _cells(setup: Setup, search: Search, rows: Int[Array, " k"]) -> Cell:
    stored = jax.tree.map(lambda a: take(a, rows), search.cells)
    return jax.tree.map(lambda a: a[0], setup.plan.partition.describe(stored, search.trials))


def _basis(search: Search, constant: Array, best_point: Array, memory: Any) -> Entry:
    """An entry whose bound is all that the bounds of old cells depend on."""
    worst = jnp.where(search.progress.failures > 0, search.trials.highest[0], 0)
    ratings = search.ratings and (search.ratings.basis, search.ratings.largest)
    bound = jnp.hstack(jax.tree.leaves((constant, worst, ratings)))
    return Entry(bound, jnp.int32(0), best_point, memory)


def _drop(search: Search, constant: Array, key: Array, size: Array) -> Any:
    """What a bound lies below its key. Keys that are rated are bounds already."""
    return jnp.where(is_usable(key), constant * size, 0) if search.ratings is None else 0


def _levels(
    search: Search, key: Float[Array, " groups"]
) -> tuple[Float[Array, " groups"], Float[Array, ""]]:
    """The groups' keys as numbers that compare, and the best value.

    A cell without a usable value has the worst value as its bound. Until there is any such value,
    cells compete by how far they are from feasible.
    """
    trials, usable = search.trials, is_usable(key)
    found, violation = trials.lowest[0] < jnp.inf, jnp.minimum(key / ceiling(key.dtype), FAILED)
    best = trials.lowest[0] if search.layout.objectives == 1 else jnp.zeros((), key.dtype)
    worst = trials.highest[0] if search.ratings is None else jnp.max(jnp.where(usable, key, best))
    level = jnp.where(usable, key, jnp.where(found, worst, violation))
    return level, jnp.where(found, best, violation.min())
