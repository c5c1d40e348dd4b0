"""A sweep's trace as it is written. A row is begun at a selection, and stored at the next."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import choose, count_true, in_precision_of, zeros_like_result
from libre_jax._core.indexing import put, take
from libre_jax._engine.merits.context import contexts
from libre_jax._engine.state import Search, Setup, Tracing
from libre_jax._engine.tables import Trace
from libre_jax.strategies import Candidates
from libre_jax.strategies._memory import blank_candidates


def empty_tracing(setup: Setup, search: Search) -> Tracing:
    """There is a row for each trial. A run with more iterations than that gets larger arrays."""
    point = search.trials.points[0]
    candidates = blank_candidates(setup.plan.selection, search.layout.groups, point)
    candidates = replace(candidates, memory=search.progress.memory)
    row, sums = zeros_like_result(
        lambda: (_begun(setup, search, candidates, point[0]), _of_the_bound(setup, search))
    )
    whole = replace(row, own=row.own | sums)
    rows = jax.tree.map(lambda a: jnp.zeros((search.layout.trials, *a.shape), a.dtype), whole)
    return Tracing(rows, row, sums)


def at_selection(
    setup: Setup,
    search: Search,
    candidates: Candidates,
    constant: Float[Array, ""],
    between: Bool[Array, ""],
) -> Search:
    if (tracing := search.tracing) is None:
        return search
    following, row = _begun(setup, search, candidates, constant), tracing.row
    some = jnp.where(row.divided > 0, 1, jnp.nan).astype(constant.dtype)
    ended = replace(
        row,
        nfev=following.nfev,
        fun=following.fun,
        steepest=following.steepest,
        smallest=some * row.smallest,
        largest=some * row.largest,
        mean_size=some * row.mean_size / row.divided,
        own=row.own | {name: some * total / row.divided for name, total in tracing.sums.items()},
    )
    place = search.progress.iterations[None] - 1
    rows = jax.tree.map(
        lambda old, new: put(old, place, new[None], between & (place >= 0)), tracing.rows, ended
    )
    fresh = following, jax.tree.map(jnp.zeros_like, tracing.sums)
    return replace(search, tracing=Tracing(rows, *choose(between, fresh, (row, tracing.sums))))


def at_division(setup: Setup, search: Search) -> Search:
    if (tracing := search.tracing) is None:
        return search
    row, taken = tracing.row, search.batch.taken
    sizes = take(search.groups.size, search.batch.groups)
    row = replace(
        row,
        divided=row.divided + count_true(taken),
        smallest=jnp.minimum(row.smallest, jnp.where(taken, sizes, jnp.inf).min()),
        largest=jnp.maximum(row.largest, jnp.where(taken, sizes, 0).max()),
        mean_size=row.mean_size + jnp.where(taken, sizes, 0).sum(),
    )
    sums = jax.tree.map(jnp.add, tracing.sums, _of_the_bound(setup, search))
    return replace(search, tracing=Tracing(tracing.rows, row, sums))


def _begun(setup: Setup, search: Search, candidates: Candidates, constant: Array) -> Trace:
    """The row of the iteration that starts. Until it is stored, `mean_size` is a sum."""
    plan, trials, zero = setup.plan, search.trials, jnp.zeros_like(constant)
    context = jax.tree.map(lambda a: a[0], contexts(setup, search))
    own = dict(plan.lipschitz.traced(context)) | dict(plan.selection.traced(candidates))
    has_value = search.ranking.has_record & (trials.lowest < jnp.inf)
    return Trace(
        nfev=trials.count,
        fun=jnp.where(has_value, trials.lowest, jnp.nan).squeeze(),
        steepest=search.progress.steepest.squeeze(),
        constant=constant if plan.lipschitz.uniform else zero + jnp.nan,
        divided=jnp.int32(0),
        smallest=zero + jnp.inf,
        largest=zero,
        mean_size=zero,
        memory=candidates.memory,
        own=in_precision_of(zero, own),
    )


def _of_the_bound(setup: Setup, search: Search) -> dict[str, Any]:
    """The sums of the bound's own numbers over the cells that this turn divides."""
    batch, dtype = search.batch, search.trials.points.dtype
    cells = jax.tree.map(lambda a: a[0], setup.plan.partition.describe(batch.cells, search.trials))
    numbers = jax.vmap(lambda cell: dict(setup.plan.bound.traced(cell)))(cells)
    return {
        name: jnp.where(batch.taken, each.T, 0).sum(axis=-1, dtype=dtype).T
        for name, each in numbers.items()
    }
