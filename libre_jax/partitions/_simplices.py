"""Simplices sampled at their vertices and bisected at their longest edge.

Inside this module the axis of cells comes last, so that the arithmetic vectorizes along it.
"""

import itertools
import math
from functools import reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import fold, indices, staged
from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable, precedes, slope
from libre_jax.partitions._base import (
    SIZES_PER_HALVING,
    Demand,
    Offspring,
    Outlook,
    Proposal,
    Shapes,
    Tiling,
    rounded_size,
    sorted_by,
)
from libre_jax.partitions._cube import (
    count_simplices,
    cube_corners,
    cube_simplices,
    edge_lengths,
    squared_distance,
)


class Bisection(NamedTuple):
    replaced: Int[Array, "2 k"]
    """For each child, the end of the longest edge that gives way to the midpoint."""
    size: Float[Array, "2 k"]
    reach: Float[Array, "vertices k"]
    """The squared distance from the midpoint to each vertex."""


class Simplices(Tiling):
    """The d! simplices around the cube's diagonal, each a row of trial ids sorted by value."""

    samples_vertices: ClassVar[bool] = True
    exact_sizes: ClassVar[bool] = True

    def demand(self, dimension: int) -> Demand:
        cells = count_simplices(dimension)
        return Demand(
            cover_points=2**dimension,
            cover_cells=cells,
            rows_per_trial=2 * cells,
            groups_per_halving=max(dimension, 3 * 2 ** (dimension - 3)),
            cells_per_turn={1: 8, 2: 8, 3: 24, 4: 32}.get(dimension, 64),
            points_per_turn=8,
        )

    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        return jnp.asarray(cube_corners(dimension), float)

    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        dimension = trials.points.shape[1]
        ids = take(first, self._first_simplices(dimension))
        rows = sorted_by(trials.value_of(ids), ids)
        cells = self.describe(rows, trials)
        steepest = jax.vmap(jax.vmap(lambda cell: cell.steepest_edge))(cells)
        size = self._as_size(cells.diameter[0], dimension)
        return Offspring(rows[:, None], size[:, None], jnp.ones(len(ids), jnp.int32), steepest)

    def propose(self, rows: Int[Array, "k vertices"], trials: Trials, run: Outlook) -> Proposal:
        count = rows.shape[1]
        x = staged(staged(take(trials.points, rows)).T)
        pairs = list(itertools.combinations(range(count), 2))
        lengths = edge_lengths(x)
        longest, code = lengths[0], jnp.ones(len(rows), jnp.int32)
        for (a, b), length in zip(pairs[1:], lengths[1:], strict=True):
            code, longest = (
                jnp.where(length > longest, 16 * a + b, code),
                jnp.maximum(longest, length),
            )
        replaced = (code >> 4 * indices(2)[:, None]) & 15
        on_edge = [(code & 15 == v) | (code >> 4 == v) for v in range(count)]
        middle = staged(
            reduce(jnp.add, [jnp.where(on_edge[v], x[:, v], 0) for v in range(count)]) / 2
        )
        reach = squared_distance(x, middle[:, None])
        edges = [(replaced != v, reach[v]) for v in range(count)]
        edges += [
            ((replaced != a) & (replaced != b), n) for (a, b), n in zip(pairs, lengths, strict=True)
        ]
        size = reduce(jnp.maximum, [jnp.where(kept, length, 0) for kept, length in edges])
        division = Bisection(replaced, self._as_size(jnp.sqrt(size), count - 1), reach)
        return Proposal(middle.T[:, None], jnp.ones((len(rows), 1), bool), division)

    def divide(
        self,
        rows: Int[Array, "k vertices"],
        division: Bisection,
        ids: Int[Array, "k 1"],
        trials: Trials,
    ) -> Offspring:
        count = rows.shape[1]
        values, middle = trials.value_of(rows.T), trials.value_of(ids.T)

        # The midpoint's place after a stable sort from the place of the vertex that it replaces.
        before = precedes(values, middle), ~precedes(middle, values)
        lower, not_higher = (fold(jnp.add, flags.astype(jnp.int32)) for flags in before)
        old = division.replaced
        new = staged(jnp.where(old < lower, lower - 1, jnp.minimum(old, not_higher)))
        vertex, old, new = indices(count), old.T[..., None], new.T[..., None]
        source = vertex + ((old <= vertex) & (vertex < new)) - ((new < vertex) & (vertex <= old))
        kept = take(rows.reshape(-1), source + count * indices(len(rows))[:, None, None])
        children = staged(jnp.where(vertex == new, ids[..., None], kept))
        steepest = staged(
            fold(jnp.maximum, slope(values, middle, jnp.sqrt(division.reach)).swapaxes(0, 1))
        )
        return Offspring(children, division.size.T, jnp.full(len(rows), 2, jnp.int32), steepest)

    def dips(
        self,
        rows: Int[Array, "k vertices"],
        division: Bisection,
        ids: Int[Array, "k 1"],
        trials: Trials,
    ) -> tuple[Array, Array]:
        is_end = (indices(rows.shape[1])[:, None, None] == division.replaced).any(axis=1)
        values, middle = trials.value_of(rows.T)[0], trials.value_of(ids.T)[0]
        rises = jnp.where(is_usable(jnp.maximum(values, middle)), values - middle, jnp.nan)
        squared = fold(jnp.maximum, jnp.where(is_end, division.reach, 0))
        return (fold(jnp.add, jnp.where(is_end, rises, 0)) / squared)[:, None], jnp.sqrt(squared)

    def shapes(self, rows: Int[Array, "k vertices"], trials: Trials) -> Shapes:
        points = take(trials.points, rows)
        return Shapes(rows, points, jnp.sqrt(reduce(jnp.maximum, edge_lengths(points.T))))

    def _first_simplices(self, dimension: int) -> Int[Array, "simplices vertices"]:
        return jnp.asarray(cube_simplices(dimension), jnp.int32)

    def _as_size(self, diameter: Float[Array, "..."], dimension: int) -> Float[Array, "..."]:
        return diameter if self.exact_sizes else rounded_size(diameter)


class RoundedSimplices(Simplices):
    """Simplices for searches that go deep: tiny ones of about the same diameter share a group.

    From 4 variables on, each halving brings more new diameters than the last, thousands in all.
    """

    def _as_size(self, diameter: Float[Array, "..."], dimension: int) -> Float[Array, "..."]:
        if dimension < 4:
            return diameter
        return jnp.where(diameter < 2.0**-12, rounded_size(diameter, 4), diameter)


class Triangulation(Simplices):
    """Simplices that start from a given cover of a part of the cube."""

    points: Float[Array, "n d"]
    simplices: Int[Array, "simplices vertices"]
    exact_sizes: ClassVar[bool] = False
    covers_cube: ClassVar[bool] = False
    MOST_VARIABLES: ClassVar[int] = 12

    def demand(self, dimension: int) -> Demand:
        demand = super().demand(min(dimension, 5))
        return demand._replace(
            cover_points=len(self.points),
            cover_cells=len(self.simplices),
            rows_per_trial=2 * math.factorial(min(dimension, 6)),
            groups_per_halving=SIZES_PER_HALVING,
        )

    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        return self.points

    def _first_simplices(self, dimension: int) -> Int[Array, "simplices vertices"]:
        return self.simplices.astype(jnp.int32)
