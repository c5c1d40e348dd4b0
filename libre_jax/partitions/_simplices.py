"""Simplices sampled at their vertices and bisected at their longest edge.

Inside this module the axis of cells comes last, so that the arithmetic vectorizes along it.
"""

import itertools
import math
from functools import reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import fold, indices, stored
from libre_jax._core.cell import Cell, slope
from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax.partitions._base import Demand, Offspring, Partition, Proposal

MOST_VARIABLES = 8


class Bisection(NamedTuple):
    replaced: Int[Array, "2 k"]
    """For each child, the end of the longest edge that gives way to the midpoint."""
    size: Float[Array, "2 k"]
    reach: Float[Array, "vertices k"]
    """The squared distance from the midpoint to each vertex."""


class Simplices(Partition):
    """The d! simplices around the cube's diagonal, each a row of trial ids sorted by value."""

    samples_vertices: ClassVar[bool] = True

    def demand(self, dimension: int) -> Demand:
        if dimension > MOST_VARIABLES:
            raise ValueError(
                f"Simplices need {dimension}! cells to cover a box in {dimension} variables, which "
                f"would not fit. They work in up to {MOST_VARIABLES}; for more, use direct()."
            )
        cells = math.factorial(dimension)
        return Demand(
            cover_points=2**dimension,
            cover_cells=cells,
            rows_per_trial=2 * cells,
            groups_per_halving=max(dimension, 3 * 2 ** (dimension - 3)),
            cells_per_turn={1: 8, 2: 8, 3: 24, 4: 32}.get(dimension, 64),
            points_per_turn=8,
        )

    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        return jnp.asarray(corners(dimension), float)

    def cover(self, dimension: int, trials: Trials) -> Offspring:
        ids = jnp.asarray(cube_simplices(dimension), jnp.int32)
        values = trials.value_of(ids)
        position = indices(dimension + 1)
        tied = (values[:, None] == values[:, :, None]) & (position < position[:, None])
        rank = jnp.sum((values[:, None] < values[:, :, None]) | tied, axis=2)
        rows = jnp.max(jnp.where(rank[:, None] == position[:, None], ids[:, None], 0), axis=2)
        size = jnp.full(len(ids), math.sqrt(dimension), values.dtype)
        steepest = jax.vmap(lambda cell: cell.steepest_edge)(self.describe(ids, trials))
        return Offspring(rows[:, None], size[:, None], jnp.ones(len(ids), jnp.int32), steepest)

    def propose(self, rows: Int[Array, "k vertices"], trials: Trials) -> Proposal:
        count = rows.shape[1]
        x = stored(stored(take(trials.points, rows)).T)
        pairs = list(itertools.combinations(range(count), 2))
        lengths = [_squared_distance(x[:, a], x[:, b]) for a, b in pairs]
        longest, code = lengths[0], jnp.ones(len(rows), jnp.int32)
        for (a, b), length in zip(pairs[1:], lengths[1:], strict=True):
            code, longest = jnp.where(length > longest, 16 * a + b, code), jnp.maximum(longest, length)
        replaced = (code >> 4 * indices(2)[:, None]) & 15
        on_edge = [(code & 15 == v) | (code >> 4 == v) for v in range(count)]
        middle = stored(sum(jnp.where(on_edge[v], x[:, v], 0) for v in range(count)) / 2)
        reach = _squared_distance(x, middle[:, None])
        edges = [(replaced != v, reach[v]) for v in range(count)]
        edges += [((replaced != a) & (replaced != b), n) for (a, b), n in zip(pairs, lengths, strict=True)]
        size = reduce(jnp.maximum, [jnp.where(kept, length, 0) for kept, length in edges])
        plan = Bisection(replaced, jnp.sqrt(size), reach)
        return Proposal(middle.T[:, None], jnp.ones((len(rows), 1), bool), plan)

    def divide(
        self, rows: Int[Array, "k vertices"], plan: Bisection, ids: Int[Array, "k 1"], trials: Trials
    ) -> Offspring:
        count = rows.shape[1]
        values, middle = trials.value_of(rows.T), trials.value_of(ids[:, 0])

        # The midpoint's place after a stable sort from the place of the vertex that it replaces.
        lower, not_higher = (fold(jnp.add, flags.astype(jnp.int32)) for flags in (values < middle, values <= middle))
        old = plan.replaced
        new = stored(jnp.where(old < lower, lower - 1, jnp.minimum(old, not_higher)))
        vertex, parents = indices(count)[:, None, None], stored(rows.T)
        below, above = (stored(jnp.roll(parents, step, 0))[:, None] for step in (1, -1))
        children = jnp.where((old <= vertex) & (vertex < new), above, parents[:, None])
        children = jnp.where((new < vertex) & (vertex <= old), below, children)
        children = stored(jnp.where(vertex == new, ids[:, 0], children)).T
        steepest = stored(fold(jnp.maximum, slope(values, middle, jnp.sqrt(plan.reach))))
        return Offspring(children, plan.size.T, jnp.full(len(rows), 2, jnp.int32), steepest)

    def describe(self, rows: Int[Array, "k vertices"], trials: Trials) -> Cell:
        points = take(trials.points, rows)
        diameter = jnp.sqrt(jnp.max(_squared_distance(points.T[:, None], points.T[:, :, None]), (0, 1)))
        return Cell(points, trials.value_of(rows), trials.value_of(rows[:, 0]), diameter)


def _squared_distance(a: Float[Array, "d ..."], b: Float[Array, "d ..."]) -> Float[Array, "..."]:
    return reduce(jnp.add, [(a[i] - b[i]) ** 2 for i in range(len(a))])


def corners(dimension: int) -> Int[np.ndarray, "corners d"]:
    """The cube's corners; corner i has the binary digits of i, lowest first."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1


def cube_simplices(dimension: int) -> Int[np.ndarray, "simplices vertices"]:
    """For each order of the axes, the corners on the path that climbs them in that order."""
    axes = np.array(list(itertools.permutations(range(dimension))))
    return np.pad(np.cumsum(1 << axes, axis=1), [(0, 0), (1, 0)])
