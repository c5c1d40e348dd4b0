"""A turn absorbs a batch's values, selects if the iteration is over, and proposes the next batch.

An iteration takes as many turns as its cells need. Every large array is written before it is read,
which lets XLA update it in place. A turn leaves a finished search as it is.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import choose, count_true, indices, zeros_like_result
from libre_jax._core.groups import Groups
from libre_jax._core.indexing import take
from libre_jax._core.neighbours import Neighbours
from libre_jax._core.queue import Queue
from libre_jax._core.trials import Request, Trials
from libre_jax._engine.absorb import file_cells, observe, record_trials
from libre_jax._engine.front_distances import FrontDistances
from libre_jax._engine.local import Details
from libre_jax._engine.ranking import empty_ranking
from libre_jax._engine.select import select
from libre_jax._engine.state import Batch, Layout, Progress, Ratings, Search, Setup
from libre_jax._engine.status import Status
from libre_jax.strategies._tightness import FrontTightness


def turn(
    setup: Setup, search: Search, rows: Float[Array, "width kept"], details: Details | None
) -> Search:
    """`rows` answers the batch's request, and `details` the local search's query, if it has one."""
    batch = search.batch
    search = _absorb_round(setup, record_trials(setup, search, batch.request, rows), details)
    offspring = setup.algorithm.partition.divide(batch.cells, batch.plan, batch.ids, search.trials)
    search = observe(setup, file_cells(setup, search, offspring, batch.taken, batch), offspring)
    search = replace(
        search,
        queue=search.queue.remove(batch.rows, batch.taken, batch.path),
        progress=replace(
            search.progress, divided=search.progress.divided + count_true(batch.taken)
        ),
    )
    return _propose(setup, select(setup, search))


def _absorb_round(setup: Setup, search: Search, details: Details | None) -> Search:
    progress = search.progress
    if search.layout.form.derived and (query := progress.local.query) is not None:
        progress = replace(progress, derivatives=progress.derivatives + count_true(query.derived))
    local = progress.local.absorbed(setup.algorithm, search.trials, details)
    return replace(search, progress=replace(progress, local=local))


def allocate(setup: Setup, layout: Layout) -> Search:
    """The arrays of a search that has not begun."""
    partition, dimension = setup.algorithm.partition, setup.domain.dimension
    dtype = setup.domain.lower.dtype
    trials = Trials.empty(
        layout.trials,
        dimension,
        layout.objectives,
        dtype,
        indexed=partition.samples_vertices or setup.algorithm.descents is not None,
    )
    trials = replace(trials, revalued=layout.form.ranks_constraints)
    cover = jax.eval_shape(lambda: partition.cover(dimension, trials).rows)
    cells = jax.tree.map(lambda a: jnp.zeros((layout.cells, *a.shape[2:]), a.dtype), cover)
    neighbours = distances = ratings = None
    if setup.algorithm.has_neighbours:
        neighbours = Neighbours.empty(
            layout.trials, layout.neighbours, cells.shape, layout.objectives, dtype
        )
    if layout.objectives > 1 and isinstance(setup.algorithm.tightness, FrontTightness):
        distances = FrontDistances.empty(layout.trials, layout.cells, layout.objectives, dtype)
    if not setup.algorithm.has_fixed_keys(layout.objectives):
        ratings = Ratings(
            jnp.int32(0), jnp.zeros_like(trials.lowest), jnp.ones_like(trials.lowest), distances
        )
    search = Search(
        trials=trials,
        ranking=empty_ranking(layout.form, layout.trials, setup.tolerance, dtype),
        cells=cells,
        neighbours=neighbours,
        ratings=ratings,
        queue=Queue.empty(layout.cells, layout.groups, dtype),
        groups=Groups.empty(layout.groups, dtype),
        progress=replace(Progress.fresh(setup, layout), status=jnp.int32(Status.EXHAUSTED)),
        batch=None,  # type: ignore[arg-type]
        layout=layout,
    )
    return replace(search, batch=zeros_like_result(lambda: _propose(setup, search).batch))


def opening(setup: Setup, search: Search) -> Request:
    """The first trials, as far as the budget goes."""
    points = setup.algorithm.partition.cover_points(setup.domain.dimension)
    count = jnp.minimum(len(points), setup.max_evals)
    return search.trials.opening_request(points.astype(setup.domain.lower.dtype), count)


def begin(
    setup: Setup,
    search: Search,
    request: Request,
    values: Float[Array, "n kept"],
    where: Bool[Array, ""],
) -> Search:
    """Start anew in a finished search's arrays, from the opening's values, if `where` holds."""
    groups = search.layout.groups
    starved = jnp.where(where, request.count < len(values), search.batch.starved)
    search = replace(
        search,
        trials=search.trials.cleared(where),
        ranking=search.ranking.cleared(where),
        queue=search.queue.cleared(where),
        neighbours=search.neighbours and search.neighbours.cleared(where),
        ratings=search.ratings and search.ratings.cleared(where),
        groups=choose(where, Groups.empty(groups, values.dtype), search.groups),
        progress=choose(where, Progress.fresh(setup, search.layout), search.progress),
        batch=replace(search.batch, starved=starved),
    )
    search = record_trials(setup, search, replace(request, count=request.count * where), values)
    cover = setup.algorithm.partition.cover(setup.domain.dimension, search.trials)
    return file_cells(setup, search, cover, jnp.full(len(cover.born), where & ~starved))


def _propose(setup: Setup, search: Search) -> Search:
    layout, trials = search.layout, search.trials
    # A run can end in mid-iteration, and must leave no path in the batch for the lane's next run.
    agenda = search.progress.agenda.without(~search.running)
    width = layout.cells_per_turn
    ties = setup.algorithm.selection.divides_ties
    found = search.queue.find(agenda, search.groups.order, (max(width // 2, 8), width), ties=ties)
    cells = jax.tree.map(lambda a: take(a, found.rows), search.cells)
    proposal = setup.algorithm.partition.propose(cells, trials, search.progress.constant)
    needed, budget = proposal.needed & found.valid[:, None], setup.max_evals - trials.count
    local = search.progress.local
    points, wanted = local.ahead_of(
        lax.collapse(proposal.points, 0, 2), needed.reshape(-1), search.running
    )
    ahead = len(wanted) - needed.size
    request, ids, served = trials.request(
        points, wanted, (needed.shape[1], layout.points_per_turn, budget)
    )
    local = local.served(ids[:ahead], served, search.running)
    taken = found.valid & (indices(width) < (served - ahead) // needed.shape[1])
    starved = (served < len(points)) & (request.count == budget)
    agenda = agenda.without(search.groups.rank < found.first_unfinished(count_true(taken)))
    ids = ids[ahead:].reshape(needed.shape)
    batch = Batch(
        request, found.rows, taken, found.path, cells, proposal.plan, ids, needed, starved
    )
    return replace(
        search, batch=batch, progress=replace(search.progress, agenda=agenda, local=local)
    )
