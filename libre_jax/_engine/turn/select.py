"""Between iterations: end the run, or choose the cells to divide next."""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, materialized, running_total
from libre_jax._core.indexing import take
from libre_jax._core.queue import Agenda
from libre_jax._core.values import FAILED, ceiling, is_usable
from libre_jax._engine.merits.context import contexts, shared_constants
from libre_jax._engine.merits.rate import rate
from libre_jax._engine.merits.rerank import rerank
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Standing
from libre_jax._engine.turn.late_cover import is_uncovered
from libre_jax._engine.turn.picks import first_in_rankings, promoted
from libre_jax.strategies import Candidates


def round_is_due(setup: Setup, search: Search) -> Bool[Array, ""]:
    """Whether a local search may propose its next round in this turn."""
    progress = search.progress
    if setup.features.batch:
        # Every round has room for the local search, however long an iteration takes.
        return search.running & ~progress.local.waiting
    is_eager = setup.plan.descends_first or setup.plan.head_start > 0 or setup.guesses is not None
    return _is_between_iterations(search) & ((progress.iterations > 0) | is_eager)


def _is_between_iterations(search: Search) -> Bool[Array, ""]:
    progress = search.progress
    between = search.running & ~progress.local.waiting & ~search.starved
    if search.layout.divides:
        between &= ~progress.agenda.wanted.any() & ~progress.covering
    return between


def select(setup: Setup, search: Search) -> Search:
    progress, between = search.progress, _is_between_iterations(search)
    local, alone = progress.local.planned(setup.plan, search.trials, round_is_due(setup, search))
    search = search.with_local(local)
    gap, has_work = jnp.array(jnp.inf), local.waiting
    if search.layout.divides:
        search = rate(setup, rerank(setup, search, between), between)
        search, gap, divisible = _choose_cells(setup, search, between, alone)
        uncovered = is_uncovered(setup, search)
        covering = search.progress.covering | (
            between & uncovered & (~alone | (setup.features.batch > 0))
        )
        search = replace(search, progress=replace(search.progress, covering=covering))
        has_work |= divisible | uncovered
    judged_at, lowest = jnp.array(jnp.inf), search.trials.lowest[0]
    if (verdicts := local.verdicts) is not None:
        judged_at = jnp.where(
            search.ranking.has_record & (verdicts.lowest <= lowest), lowest, jnp.inf
        )
    standing = Standing(gap, judged_at, search.trials.count)
    marks = tuple(
        stop.remember(mark, search.trials)
        for stop, mark in zip(setup.stops, progress.marks, strict=True)
    )
    search = replace(search, progress=replace(search.progress, marks=marks))
    status, progress = _status(setup, search, between, standing, has_work), search.progress
    progress = replace(
        progress,
        status=status,
        completed=jnp.where(between, progress.iterations, progress.completed),
        iterations=progress.iterations + (between & (status == Status.RUNNING)),
    )
    return replace(search, progress=progress)


def _choose_cells(
    setup: Setup, search: Search, between: Bool[Array, ""], postponed: Bool[Array, ""]
) -> tuple[Search, Float[Array, ""], Bool[Array, ""]]:
    """The search with its next agenda, the gap, and whether the selection chose any cell."""
    plan, progress = setup.plan, search.progress
    key, size = (take(a, search.groups.order) for a in (search.queue.least, search.groups.size))
    valid, largest = between & (key < jnp.inf), jnp.finfo(key.dtype).max

    context = contexts(setup, search)
    constant, full_constant = (
        shared_constants(plan.lipschitz, each)[0]
        for each in (context, replace(context, alpha=jnp.ones_like(context.alpha)))
    )

    def drop_at(key: Array, size: Array) -> Any:
        return jnp.where(is_usable(key), constant * size, 0) if search.ratings is None else 0

    drop, (level, best) = drop_at(key, size), _levels(search, key)
    # Selections test bounds for equality, and XLA may round each copy of a formula differently.
    bound = materialized(jnp.where(valid, jnp.maximum(level - drop, -largest), jnp.inf))
    candidates = Candidates(size, bound, valid, best, progress.iterations + 1, progress.memory)
    candidates = replace(candidates, memory=plan.selection.remember(candidates))

    everything = (progress.divided == 0) & plan.selection.divides_ties
    picks, rankings = [], [candidates]
    if plan.selection.ranks_cells:
        picks = first_in_rankings(
            setup, search, lambda key, size: _levels(search, key)[0] - drop_at(key, size), between
        )
        scores = (
            jnp.where(valid, take(each.score, search.groups.order), jnp.inf) for each in picks
        )
        rankings = [replace(candidates, bound=materialized(score)) for score in scores]
    choices = [materialized(valid & (plan.selection(each) | everything)) for each in rankings]
    if setup.features.batch:
        # Wide rounds have room for the best cells of more sizes, the largest first.
        larger = count_true(valid) - running_total(valid.astype(jnp.int32))
        choices[0] |= valid & (larger < setup.features.batch // 2)
        postponed = jnp.array(False)
    chosen = reduce(jnp.logical_or, choices)
    chosen, divisible = chosen & ~postponed, chosen.any()
    if picks:
        by_slot = [take(each & chosen, search.groups.rank) for each in choices]
        search, bar = (
            replace(search, queue=promoted(search.queue, picks, by_slot)),
            jnp.array(-largest),
        )
    else:
        threshold, bar = plan.selection.threshold(candidates), key
        if threshold is not bound:
            bar = jnp.maximum(key, jnp.where(threshold > bound, threshold + drop, key))
        blind = (search.trials.lowest[0] == jnp.inf) & (level == FAILED)
        bar = jnp.where(everything | blind, largest, bar)
    bar = jnp.where(chosen, bar, -jnp.inf).astype(key.dtype)
    agenda = Agenda.of(take(bar, search.groups.rank), search.queue.count)

    slack = (full_constant - constant) * size if search.layout.objectives == 1 else 0
    gap = best - jnp.min(jnp.where(valid, bound - slack, jnp.inf))
    measurable = valid.any() & (search.trials.lowest[0] < jnp.inf)
    progress = replace(
        progress,
        constant=jnp.where(between, constant, progress.constant),
        agenda=choose(between, agenda, progress.agenda),
        memory=choose(between, candidates.memory, progress.memory),
    )
    return replace(search, progress=progress), jnp.where(measurable, gap, jnp.inf), divisible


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


def _status(
    setup: Setup,
    search: Search,
    between: Bool[Array, ""],
    standing: Standing,
    has_work: Bool[Array, ""],
) -> Int[Array, ""]:
    trials, progress, layout = search.trials, search.progress, search.layout
    # Later reasons outrank earlier ones.
    status = jnp.where(has_work, jnp.int32(Status.RUNNING), int(Status.EXHAUSTED))
    if (verdicts := progress.local.verdicts) is not None and not (layout.divides or setup.stops):
        # Descents may run out of starts. That meets none of the user's stops, if there are any.
        has_converged = ~has_work & verdicts.confirms & (standing.judged_at < jnp.inf)
        status = jnp.where(has_converged, int(Status.CONVERGED), status)
    status = jnp.where(trials.count >= setup.max_evals, int(Status.MAX_EVALS), status)
    if setup.lattice is not None and (points := setup.lattice.levels.prod()) < 2**31:
        status = jnp.where(trials.count >= int(points), int(Status.ALL_TRIED), status)
    for stop, mark in zip(setup.stops, progress.marks, strict=True):
        status = jnp.where(stop.closes(standing, mark), int(stop.status), status)
    if verdicts is not None:
        is_unsure = (status == Status.CONVERGED) & ~verdicts.confirms
        status = jnp.where(is_unsure, int(Status.UNDECIDED), status)
    status = jnp.where(progress.first_hit > 0, progress.hit_status, status)
    hopeless = (status != Status.RUNNING) & (trials.lowest[0] == jnp.inf)
    status = jnp.where(hopeless, int(Status.NO_FINITE_VALUE), status)
    status = jnp.where(between | search.starved, status, int(Status.RUNNING))
    status = jnp.where(search.overflowed, int(Status.FULL), status)
    return jnp.where(search.running, status, progress.status)
