"""A turn absorbs a batch's values, selects if the iteration is over, and proposes the next batch.

An iteration takes as many turns as its cells need. Every large array is written before it is read,
which lets XLA update it in place. A turn leaves a finished search as it is.

A turn has three stages, and the local searches take their steps between them. So a driver on the
host can compile each search as a program of its own.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices, zeros_like_result
from libre_jax._core.groups import Groups
from libre_jax._core.indexing import take
from libre_jax._core.neighbours import Neighbours
from libre_jax._core.picks import Picks
from libre_jax._core.queue import Queue
from libre_jax._core.trials import Request, Trials
from libre_jax._engine.merits.front_distances import FrontDistances
from libre_jax._engine.merits.ranking import empty_ranking
from libre_jax._engine.searches.phases import Beginning, Details
from libre_jax._engine.state import Batch, Layout, Progress, Ratings, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.turn import late_cover
from libre_jax._engine.turn.absorb import file_cells, observe, record_trials
from libre_jax._engine.turn.agenda import next_cells
from libre_jax._engine.turn.candidates import empty_scores
from libre_jax._engine.turn.filling import fillers
from libre_jax._engine.turn.growth import paused_if_crowded
from libre_jax._engine.turn.opening import opening_of
from libre_jax._engine.turn.select import round_is_due, select
from libre_jax._engine.turn.tracing import at_division, empty_tracing
from libre_jax.partitions._base import Outlook
from libre_jax.strategies._tightness import FrontTightness


def turn(
    setup: Setup, search: Search, rows: Float[Array, "width kept"], details: Details | None
) -> Search:
    """`rows` answers the request, and `details` the local search's query, if it has one."""
    plan = setup.plan
    search, absorbs = take_in(setup, search, rows)
    search = search.with_local(
        search.progress.local.absorbed(plan, search.trials, details, absorbs)
    )
    search, start = divide_and_review(setup, search)
    return select_and_propose(setup, search.with_local(search.progress.local.started(plan, start)))


def take_in(
    setup: Setup, search: Search, rows: Float[Array, "width kept"]
) -> tuple[Search, Bool[Array, ""]]:
    """The first stage records the trials. It also says whether a search's round is complete."""
    search = record_trials(setup, search, search.request, rows)
    progress = search.progress
    if search.layout.form.derived and (query := progress.local.query) is not None:
        progress = replace(progress, derivatives=progress.derivatives + count_true(query.derived))
    local, absorbs = progress.local.received(setup.plan, search.trials)
    return replace(search, progress=replace(progress, local=local)), absorbs


def divide_and_review(setup: Setup, search: Search) -> tuple[Search, Beginning | None]:
    """The second stage divides the batch's cells, and decides whether a new search begins."""
    if search.layout.divides:
        search = _divide(setup, search)
    local, beginning = search.progress.local.reviewed(
        setup.plan, search.trials, round_is_due(setup, search), search.layout.divides
    )
    return search.with_local(local), beginning


def select_and_propose(setup: Setup, search: Search) -> Search:
    """The third stage selects cells if the iteration is over, and asks for the next points."""
    return _propose(setup, paused_if_crowded(setup, select(setup, search)))


def _divide(setup: Setup, search: Search) -> Search:
    search, batch = at_division(setup, search), search.batch
    offspring = setup.plan.partition.divide(batch.cells, batch.division, batch.ids, search.trials)
    real = batch.taken
    if setup.covers_late:
        offspring, real = late_cover.with_cover(setup, search, offspring)
    search = observe(setup, file_cells(setup, search, offspring, real, batch), offspring)
    progress = replace(
        search.progress,
        divided=search.progress.divided + count_true(batch.taken),
        statistics=search.progress.statistics.with_cells(
            batch.groups, -batch.taken.astype(jnp.int32)
        ),
    )
    path = batch.path or search.queue.path_to(batch.rows, batch.taken, batch.groups)
    queue = search.queue.remove(batch.rows, batch.taken, path)
    return replace(search, queue=queue, progress=progress)


def allocate(setup: Setup, layout: Layout) -> Search:
    """The arrays of a search that has not begun."""
    partition, dimension = setup.plan.partition, setup.domain.dimension
    dtype = setup.domain.lower.dtype
    trials = Trials.empty(
        layout.trials,
        dimension,
        layout.objectives,
        dtype,
        indexed=partition.shares_points or setup.may_repeat,
    )
    first = zeros_like_result(lambda: opening_of(setup))
    trials = replace(
        trials,
        opening=len(first.points),
        revalued=layout.form.ranks_constraints,
        fills_rounds=setup.features.batch > 0,
        probes=layout.probes,
    )
    cover = jax.eval_shape(lambda: partition.cover(first.cover, trials).rows)
    cells = jax.tree.map(lambda a: jnp.zeros((layout.cells, *a.shape[2:]), a.dtype), cover)
    neighbours = distances = ratings = None
    if setup.plan.has_neighbours:
        all_count = setup.plan.lipschitz.differing is None  # type: ignore[attr-defined]
        neighbours = Neighbours.empty(
            layout.trials, layout.neighbours, cells.shape, trials.lowest, all_count
        )
    if layout.objectives > 1 and isinstance(setup.plan.tightness, FrontTightness):
        distances = FrontDistances.empty(layout.trials, layout.cells, layout.objectives, dtype)
    if not setup.plan.has_fixed_keys(layout.objectives):
        ratings = Ratings(
            jnp.int32(0), jnp.zeros_like(trials.lowest), jnp.ones_like(trials.lowest), distances
        )
        if setup.plan.lipschitz.needs_largest:
            ratings = replace(
                ratings, largest=ratings.basis, holder=ratings.basis.astype(jnp.int32)
            )
    search = Search(
        trials=trials,
        ranking=empty_ranking(layout.form, layout.trials, setup.tolerance, dtype),
        cells=cells,
        neighbours=neighbours,
        ratings=ratings,
        scores=None,
        queue=Queue.empty(layout.cells, layout.groups, dtype),
        groups=Groups.empty(layout.groups, dtype),
        progress=replace(Progress.fresh(setup, layout), status=jnp.int32(Status.EXHAUSTED)),
        request=None,  # type: ignore[arg-type]
        starved=jnp.array(False),
        batch=None,  # type: ignore[arg-type]
        layout=layout,
    )
    if setup.plan.selection.ranks_cells:
        scores = empty_scores(setup, search)
        agenda = Picks.none(len(scores.leaders), layout.groups, dtype)
        search = replace(search, scores=scores, progress=replace(search.progress, agenda=agenda))

    def proposed() -> tuple[Request, Batch]:
        return (following := _propose(setup, search)).request, following.batch

    request, batch = zeros_like_result(proposed)
    search = replace(search, request=request, batch=batch)
    return replace(search, tracing=empty_tracing(setup, search)) if layout.traces else search


def opening(setup: Setup, search: Search) -> Request:
    """The first trials, as far as the budget goes."""
    first = opening_of(setup)
    return search.trials.opening_request(first.points, jnp.minimum(first.distinct, setup.max_evals))


def begin(
    setup: Setup,
    search: Search,
    request: Request,
    values: Float[Array, "n kept"],
    where: Bool[Array, ""],
) -> Search:
    """Start anew in a finished search's arrays, from the opening's values, if `where` holds."""
    groups, first = search.layout.groups, opening_of(setup)
    starved = jnp.where(where, request.count < first.distinct, search.starved)
    search = replace(
        search,
        trials=search.trials.cleared(where),
        ranking=search.ranking.cleared(where),
        queue=search.queue.cleared(where),
        neighbours=search.neighbours and search.neighbours.cleared(where),
        ratings=search.ratings and search.ratings.cleared(where),
        groups=choose(where, Groups.empty(groups, values.dtype), search.groups),
        progress=search.progress.cleared(Progress.fresh(setup, search.layout), where),
        scores=search.scores and search.scores.cleared(where),
        starved=starved,
    )
    search = record_trials(
        setup, search, replace(request, count=request.count * where), values, opens=True
    )
    if not search.layout.divides or setup.covers_late:
        return search
    cover = setup.plan.partition.cover(first.cover, search.trials)
    return file_cells(setup, search, cover, jnp.full(len(cover.born), where & ~starved))


def _propose(setup: Setup, search: Search) -> Search:
    layout, trials = search.layout, search.trials
    if not layout.divides:
        return _requested(setup, search, trials.points[:0, None], jnp.zeros((0, 1), bool))[0]
    width, progress = layout.cells_per_turn, search.progress
    found, rest_after = next_cells(setup, search)
    cells = jax.tree.map(lambda a: take(a, found.rows), search.cells)
    outlook = Outlook(progress.constant, progress.partition_memory, progress.record)
    proposal = setup.plan.partition.propose(cells, trials, outlook)
    points, needed = proposal.points, proposal.needed & found.valid[:, None]
    if setup.covers_late:
        points, needed = late_cover.with_corners(setup, search, points, needed)
    search, ids, served = _requested(setup, search, points, needed)
    covers = search.progress.covering & search.running & (served >= width)
    taken = found.valid & (indices(width) < served)
    path = () if layout.is_straight else found.path
    batch = Batch(
        found.rows, found.groups, taken, path, cells, proposal.division, ids, needed, covers
    )
    latest = jax.tree.map(lambda each: take(each, count_true(taken) - 1), proposal.memories)
    progress = replace(
        search.progress,
        agenda=rest_after(count_true(taken)),
        covering=progress.covering & ~covers,
        partition_memory=choose(taken.any(), latest, progress.partition_memory),
    )
    return replace(search, batch=batch, progress=progress)


def _requested(
    setup: Setup,
    search: Search,
    points: Float[Array, "k points d"],
    needed: Bool[Array, "k points"],
) -> tuple[Search, Int[Array, "k points"], Int[Array, ""]]:
    """Ask for the local phase's points, and then for those of some cells.

    Also returns the cells' trials, and for how many cells all have one.
    """
    local, per_cell = search.progress.local, needed.shape[1]
    points, wanted = local.ahead_of(lax.collapse(points, 0, 2), needed.reshape(-1), search.running)
    ahead, budget = len(wanted) - needed.size, setup.max_evals - search.trials.count
    if setup.features.batch:
        spare = fillers(search.trials, setup.features.batch)
        points = jnp.concatenate([points, spare])
        wanted = jnp.concatenate([wanted, jnp.full(len(spare), search.running)])
    if setup.lattice is not None:
        points = setup.lattice.snapped(points)
    limits = per_cell, search.layout.points_per_turn, budget
    probed = None if search.request is None else search.request.probed
    request, ids, served = search.trials.request(points, wanted, limits, probed)
    starved = (served < len(points)) & (request.count == budget)
    search = replace(
        search,
        request=request,
        starved=starved if request.probed is None else starved & ~request.probed.any(),
        progress=replace(search.progress, local=local.served(ids[:ahead], served, search.running)),
    )
    return search, ids[ahead:][: needed.size].reshape(needed.shape), (served - ahead) // per_cell
