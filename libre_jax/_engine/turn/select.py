"""Between iterations: end the run, or choose the cells to divide next."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from libre_jax._engine.merits.rate import may_lag, rate
from libre_jax._engine.merits.rerank import rerank
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Standing
from libre_jax._engine.turn.candidates import choose_cells
from libre_jax._engine.turn.late_cover import is_uncovered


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
        if search.ratings is not None and may_lag(setup, search):
            between &= search.ratings.count == search.queue.count
        search, gap, divisible = choose_cells(setup, search, between, alone)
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
