"""A run's first batch: the user's guesses, the partition's cover, and a survey."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import indices, running_total
from libre_jax._core.indexing import put, take
from libre_jax._core.sequences import spread_point
from libre_jax._engine.state import Setup


class Opening(NamedTuple):
    points: Float[Array, "n d"]
    """The distinct ones, and then padding."""
    distinct: Int[Array, ""]
    cover: Int[Array, " c"]
    """The trials that the cover's points become."""


def opening_of(setup: Setup) -> Opening:
    dimension, dtype, lattice = setup.domain.dimension, setup.domain.lower.dtype, setup.lattice
    cover = setup.plan.partition.cover_points(dimension)
    unasked = jnp.zeros(len(cover), jnp.int32)
    cover = jnp.full((1, dimension), 0.5) if setup.covers_late else cover
    guesses = cover[:0] if setup.guesses is None else setup.guesses
    survey = spread_point(1 + indices(setup.survey(len(guesses) + len(cover))), dimension)
    points = jnp.concatenate([part.astype(dtype) for part in (guesses, cover, survey) if len(part)])
    ids, count = indices(len(points)), jnp.int32(len(points))
    may_repeat = lattice is not None or setup.plan.partition.repeats_points
    if may_repeat or len(guesses):
        points = points if lattice is None else lattice.snapped(points)
        suspects = points if may_repeat else points[: len(guesses)]
        same = (points[:, None] == suspects).all(axis=2)
        twin = jnp.where(same.any(axis=1), jnp.argmax(same, axis=1).astype(jnp.int32), ids)
        ends = running_total((twin == ids).astype(jnp.int32))
        points, ids, count = (
            put(points, ends - 1, points, twin == ids),
            take(ends, twin) - 1,
            ends[-1],
        )
    return Opening(
        points, count, unasked if setup.covers_late else ids[len(guesses) :][: len(cover)]
    )
