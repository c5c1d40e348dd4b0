"""Taking in new trials and new cells."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, materialized, running_total
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import put, take
from libre_jax._core.trials import Request
from libre_jax._core.values import as_key, failure_key, is_usable
from libre_jax._engine.merits.nans import Method
from libre_jax._engine.state import Batch, Search, Setup
from libre_jax.partitions._base import Offspring
from libre_jax.strategies._starts.sites import Sites


def record_trials(
    setup: Setup,
    search: Search,
    request: Request,
    rows: Float[Array, "n kept"],
    opens: bool = False,
) -> Search:
    progress, x = search.progress, setup.domain.from_unit(request.points)
    assessed = search.ranking.judged(rows)
    values = assessed.values
    numbers, never = search.trials.count + 1 + indices(len(values)), jnp.iinfo(jnp.int32).max
    first, status = (
        jnp.where(progress.first_hit > 0, progress.first_hit, never),
        progress.hit_status,
    )
    real = request.valid & assessed.feasible
    for stop in setup.stops:
        hits = real & stop.hits(x, values, setup.domain)
        hit = jnp.min(jnp.where(hits, numbers, never))
        first, status = jnp.minimum(first, hit), jnp.where(hit < first, int(stop.status), status)
    progress = replace(
        progress,
        first_hit=jnp.where(first < never, first, 0),
        hit_status=status,
        failures=progress.failures + count_true(request.valid & ~assessed.succeeded),
    )
    ranking, merits = search.ranking.recorded(numbers - 1, rows, request.valid)
    trials = search.trials.record(request, merits, opens)
    statistics = progress.statistics.with_trials(merits[:, 0], request.valid)
    progress = replace(progress, statistics=statistics)
    return replace(search, trials=trials, ranking=ranking, progress=progress)


def first_keys(
    setup: Setup, search: Search, views: Cell, rows: Int[Array, " k"], size: Float[Array, " k"]
) -> Float[Array, " k"]:
    """New cells' keys, before `as_key`. One that depends on more than its cell is rated later."""
    first = replace(jax.tree.map(lambda a: a[0], views), diameter=size)
    keys = jnp.where(first.lowest < jnp.inf, first.lowest, failure_key(rows, size.dtype))
    if search.ratings is None:
        bounds = jax.vmap(lambda cell: setup.plan.bound(cell, jnp.zeros((), size.dtype)))(first)
        keys = jnp.where(is_usable(keys), bounds.astype(keys.dtype), keys)
    return keys


def file_cells(
    setup: Setup,
    search: Search,
    offspring: Offspring,
    real: Bool[Array, " k"],
    parents: Batch | None = None,
) -> Search:
    """Store the offspring of the `real` parents, and queue those large enough to divide."""
    plan, queue = setup.plan, search.queue
    counts = jnp.where(real, offspring.born, 0)
    ends, place = queue.count + running_total(counts), indices(offspring.size.shape[1])
    rows = ((ends - counts)[:, None] + place).reshape(-1)
    valid = (place < counts[:, None]).reshape(-1)
    cells, size = jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[2:]), (offspring.rows, offspring.size)
    )

    divisible = valid & (size >= plan.smallest_cell(setup.domain.dimension, size.dtype))
    groups, slots = search.groups.assign(
        size, divisible, queue.least < jnp.inf, search.layout.merges
    )
    views = plan.partition.describe(cells, search.trials)
    keys = first_keys(setup, search, views, rows, size)
    nans = Method.BOUND.counted(search.progress.nans, plan, keys, divisible)
    nans = Method.SIZE.counted(nans, plan, size, valid)
    if (neighbours := search.neighbours) is not None:
        inherited = jnp.full_like(cells, -1)
        if parents is not None:
            inherited = neighbours.inherited(parents.cells, parents.rows, offspring.rows).reshape(
                cells.shape
            )
        measures = jax.vmap(jax.vmap(plan.lipschitz.measure))(views)  # type: ignore[attr-defined]
        nans = Method.MEASURE.counted(nans, plan, measures, valid & is_usable(views.lowest))
        add = neighbours.add_one_by_one if search.layout.serial else neighbours.add
        neighbours = add(rows, cells, inherited, measures.T, valid)
    steepest = jnp.max(jnp.where(real, offspring.steepest, 0), axis=1)
    return replace(
        search,
        cells=jax.tree.map(lambda old, new: put(old, rows, new, valid), search.cells, cells),
        queue=queue.push(rows, as_key(keys), slots, valid, ends[-1]),
        groups=groups,
        neighbours=neighbours,
        progress=replace(
            search.progress,
            nans=nans,
            steepest=jnp.maximum(search.progress.steepest, steepest),
            statistics=search.progress.statistics.with_cells(slots, valid.astype(jnp.int32)),
        ),
    )


def observe(setup: Setup, search: Search, offspring: Offspring) -> Search:
    """Pass each new sample once to the lists of recent slopes, and to the plan's starts."""
    plan, progress, batch, trials = (
        setup.plan,
        search.progress,
        search.batch,
        search.trials,
    )
    if not progress.slopes and not plan.searches:
        return search
    per_cell = batch.ids.shape[1]
    ids, new = batch.ids.reshape(-1), (batch.needed & batch.taken[:, None]).reshape(-1)
    if plan.partition.shares_points:
        earlier = new & (indices(len(ids)) < indices(len(ids))[:, None])
        new &= ids > jnp.maximum(jnp.max(jnp.where(earlier, ids, 0), axis=1), progress.newest)
    dips, reach = plan.partition.dips(batch.cells, batch.division, batch.ids, trials)
    samples = Sites(take(trials.points, ids), trials.value_of(ids)[0], jnp.repeat(reach, per_cell))
    local = progress.local.observed(plan, trials, (samples, materialized(dips.reshape(-1)), new))
    steepest = jnp.repeat(offspring.steepest, per_cell, axis=1)
    slopes = tuple(
        old.extended(each, new & (each > 0))
        for old, each in zip(progress.slopes, steepest, strict=False)
    )
    newest = jnp.maximum(jnp.max(jnp.where(new, ids, 0)), progress.newest)
    return replace(search, progress=replace(progress, local=local, slopes=slopes, newest=newest))
