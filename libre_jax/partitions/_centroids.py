"""Simplices sampled at their centroids and trisected at their longest edge.

Inside this module the axis of cells comes last, so that the arithmetic vectorizes along it.
"""

import itertools
import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import fold, indices, materialized
from libre_jax._core.trials import Trials
from libre_jax._core.values import slope
from libre_jax.partitions._base import (
    SIZES_PER_HALVING,
    Demand,
    Offspring,
    Outlook,
    Proposal,
    Shapes,
    Tiling,
    rounded_size,
)
from libre_jax.partitions._cube import count_simplices, cube_corners, cube_simplices, edge_lengths

_TIE = 1 + 2.0**-12
"""Thirds are inexact, so an edge counts as longer only by more than this factor."""


class CentroidRows(NamedTuple):
    centre: Int[Array, " k"]
    vertices: Float[Array, "k vertices d"]


class Centroids(Tiling):
    """DISIMPL-C's partition. The middle third of a simplex keeps its centroid."""

    def demand(self, dimension: int) -> Demand:
        cells = count_simplices(dimension)
        return Demand(
            cells,
            cells,
            2,
            SIZES_PER_HALVING,
            cells_per_turn=8,
            points_per_turn=16,
            points_per_cell=2,
        )

    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        return jnp.asarray(_first_vertices(dimension).mean(axis=1))

    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        dimension = trials.points.shape[1]
        vertices = jnp.asarray(_first_vertices(dimension), trials.points.dtype)
        count = len(vertices)
        size = rounded_size(jnp.full((count, 1), math.sqrt(dimension), vertices.dtype))
        rows = CentroidRows(first[:, None], vertices[:, None])
        return Offspring(
            rows, size, jnp.ones(count, jnp.int32), jnp.zeros_like(trials.lowest)[:, None]
        )

    def propose(self, rows: CentroidRows, trials: Trials, run: Outlook) -> Proposal:
        x = materialized(rows.vertices.T)
        count, lengths = x.shape[1], edge_lengths(x)
        longest, a, b = lengths[0], jnp.zeros_like(rows.centre), jnp.ones_like(rows.centre)
        for (i, j), length in zip(itertools.combinations(range(count), 2), lengths, strict=True):
            longer = length > longest * _TIE
            longest, a, b = (
                jnp.where(longer, length, longest),
                jnp.where(longer, i, a),
                jnp.where(longer, j, b),
            )
        at_a, at_b = (indices(count)[:, None] == end for end in materialized(jnp.stack([a, b])))
        third = materialized(jnp.sum(jnp.where(at_b, x, 0) - jnp.where(at_a, x, 0), axis=1) / 3)

        # How many thirds each end of the edge moves towards the other, for the three children.
        inward = np.array([[1, 0, 2], [1, 2, 0]], x.dtype)[:, :, None, None]
        shifts = (at_a * inward[0] - at_b * inward[1]).transpose(1, 0, 2)
        children = materialized(x[:, :, None] + shifts * third[:, None, None])
        points = fold(jnp.add, children[:, :, 1:].swapaxes(0, 1)) / count
        size = rounded_size(jnp.sqrt(reduce(jnp.maximum, edge_lengths(children))))
        division = children.T, size.T, jnp.sqrt(longest) * 2 / (3 * count)
        return Proposal(points.T, jnp.ones((len(a), 2), bool), division)

    def divide(
        self,
        rows: CentroidRows,
        division: tuple[Array, Array, Array],
        ids: Int[Array, "k 2"],
        trials: Trials,
    ) -> Offspring:
        vertices, size, reach = division
        slopes = slope(
            trials.value_of(ids), trials.value_of(rows.centre)[..., None], reach[:, None]
        )
        children = CentroidRows(jnp.concatenate([rows.centre[:, None], ids], axis=1), vertices)
        return Offspring(children, size, jnp.full(len(ids), 3, jnp.int32), slopes.max(axis=2))

    def shapes(self, rows: CentroidRows, trials: Trials) -> Shapes:
        diameter = jnp.sqrt(reduce(jnp.maximum, edge_lengths(rows.vertices.T)))
        return Shapes(rows.centre[:, None], rows.vertices, diameter)


def _first_vertices(dimension: int) -> Float[np.ndarray, "simplices vertices d"]:
    return cube_corners(dimension)[cube_simplices(dimension)].astype(float)
