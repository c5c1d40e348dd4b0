"""A cover of simplices that waits until the first division is due.

Its 2^d corners would be most of a small budget, so a plan may descend from the centre first. The
corners then take the place of a batch's points, and the cover's cells that of the batch's children.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices, when
from libre_jax._core.indexing import take
from libre_jax._engine.state import Search, Setup
from libre_jax.partitions._base import Offspring


def is_uncovered(setup: Setup, search: Search) -> Bool[Array, ""] | bool:
    return setup.covers_late and search.queue.count == 0


def with_corners(
    setup: Setup, search: Search, points: Float[Array, "k 1 d"], needed: Bool[Array, "k 1"]
) -> tuple[Float[Array, "k 1 d"], Bool[Array, "k 1"]]:
    corners = setup.plan.partition.cover_points(setup.domain.dimension).astype(points.dtype)
    covering, is_corner = (
        search.progress.covering & search.running,
        indices(len(points)) < len(corners),
    )
    points = jnp.where(covering, _padded(corners, len(points))[:, None], points)
    return points, jnp.where(covering, is_corner[:, None], needed)


def with_cover(
    setup: Setup, search: Search, offspring: Offspring
) -> tuple[Offspring, Bool[Array, " k"]]:
    """The offspring, and which parents are real. A cover poses as offspring, two cells a parent."""
    batch, partition, parents = search.batch, setup.plan.partition, len(offspring.born)
    demand = partition.demand(setup.domain.dimension)
    ids: Int[Array, " corners"] = batch.ids[: demand.cover_points, 0]
    # A branch that reads the large arrays would copy them, so it gets the corners alone.
    values = tuple(take(column, ids) for column in search.trials.values)
    corners = replace(
        search.trials, points=take(search.trials.points, ids), values=values, table=None
    )

    def cover(_: Offspring) -> Offspring:
        first = partition.cover(indices(len(ids)), corners)
        rows, size = jax.tree.map(
            lambda a: _padded(a.reshape(-1, 2, *a.shape[2:]), parents),
            (take(ids, first.rows), first.size),
        )
        steepest = jnp.broadcast_to(
            first.steepest.max(axis=1, keepdims=True), offspring.steepest.shape
        )
        return Offspring(rows, size, offspring.born, steepest)

    real = jnp.where(batch.covers, indices(parents) < demand.cover_cells // 2, batch.taken)
    return when(batch.covers, cover, offspring), real


def _padded(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
