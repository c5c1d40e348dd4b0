"""The partitions of the DIRECTGO toolbox, with its numbering of boxes.

Its ties go by a box's number, and the first child of a division keeps its parent's. So each box
has its number in its `notes`, and the run's `memory` holds the next free one.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax.partitions import BisectedBoxes, Box, Partition

_FINEST_THIRD = 3.0**27
"""Exact vertices are multiples of its inverse, so that neighbours name the very same point."""


def is_longest(box: Box) -> Bool[Array, " d"]:
    return box.sides == box.sides.max()


def _beside_centre(box: Box) -> Float[Array, "d 2 d"]:
    """For each axis, the points a third of that side below and above the centre."""
    steps = jnp.diag(box.sides / 3)
    return box.points[0] + jnp.stack([-steps, steps], axis=1)


class AllSidesTrisected(Partition):
    """N-DTC, as in DIRECT: a box is sampled at its centre, and trisected at all longest sides."""

    by_longest_side: bool = False
    """Whether a box's size is half its longest side, and not half its diagonal."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit(jnp.full(dimension, 0.5), notes=jnp.int32(0))]

    def init(self, dimension: int) -> Int[Array, ""]:
        return jnp.int32(1)

    def remember(self, cell: Box) -> Int[Array, ""]:
        return cell.memory + 2 * is_longest(cell).sum()

    def size(self, cell: Box) -> Float[Array, ""]:
        return cell.sides.max() / 2 if self.by_longest_side else cell.diameter

    def sample(self, cell: Box) -> Float[Array, "2*d d"]:
        points = jnp.where(is_longest(cell)[:, None, None], _beside_centre(cell), jnp.nan)
        return points.reshape(-1, len(cell.sides))

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        """The axis with the lowest value is cut first, so that its points get the largest boxes."""
        lowest, axes = values.reshape(-1, 2).min(axis=1), jnp.arange(len(cell.sides))
        longest = is_longest(cell)

        def middle_after(cut: Bool[Array, " d"]) -> Box:
            sides = jnp.where(cut, cell.sides * (1 / 3), cell.sides)
            return Box(cell.lower + cut * sides, sides, cell.points, notes=cell.notes)

        def outer(axis: Array, end: Array, point: Array, own: Array, exists: Array) -> Box:
            earlier = longest & ((lowest < own) | ((lowest == own) & (axes < axis)))
            number = (cell.memory + 2 * earlier.sum() + end).astype(jnp.int32)
            return replace(
                middle_after(earlier).part(axis, 2 * end, 3, point, number), exists=exists
            )

        axis, end = jnp.divmod(jnp.arange(len(points)), 2)
        boxes = jax.vmap(outer)(axis, end, points, lowest.repeat(2), longest.repeat(2))
        each = [jax.tree.map(lambda a, i=i: a[i], boxes) for i in range(len(points))]
        return [middle_after(longest), *each]


class OneSideTrisected(Partition):
    """1-DTC: as N-DTC, along the one longest side that the whole run has cut least often."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit(jnp.full(dimension, 0.5), notes=jnp.int32(0))]

    def init(self, dimension: int) -> Int[Array, " d"]:
        """The cuts along each axis, from which the next number follows."""
        return jnp.zeros(dimension, jnp.int32)

    def remember(self, cell: Box) -> Int[Array, " d"]:
        return cell.memory + (jnp.arange(len(cell.sides)) == self._axis(cell))

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        return _beside_centre(cell)[self._axis(cell)]

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        last = 2 * cell.memory.sum(dtype=jnp.int32)
        thirds = (1, cell.points, cell.notes), (0, points[0], last + 1), (2, points[1], last + 2)
        return [cell.part(self._axis(cell), index, 3, *rest) for index, *rest in thirds]

    def _axis(self, cell: Box) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(is_longest(cell), cell.memory, cell.memory.max() + 1))


class DiagonalsBisected(BisectedBoxes):
    """1-DBDP: BIRECT's partition, with numbers."""

    def cover(self, dimension: int) -> list[Box]:
        return [replace(box, notes=jnp.int32(0)) for box in super().cover(dimension)]

    def init(self, dimension: int) -> Int[Array, ""]:
        return jnp.int32(1)

    def remember(self, cell: Box) -> Int[Array, ""]:
        return cell.memory + 1

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        first, second = super().children(cell, points, values)
        return [first, replace(second, notes=cell.memory)]


class VerticesTrisected(Partition):
    """1-DTDV: a box is sampled at two opposite vertices, and trisected at a longest side."""

    exact_vertices: bool = False
    """The toolbox reaches a shared vertex with different roundings, and then pays for it again."""

    samples_vertices = True

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit([jnp.zeros(dimension), jnp.ones(dimension)], notes=jnp.int32(0))]

    def init(self, dimension: int) -> Int[Array, ""]:
        return jnp.int32(1)

    def remember(self, cell: Box) -> Int[Array, ""]:
        return cell.memory + 2

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        a, b = cell.points
        on_axis = jnp.arange(len(a)) == jnp.argmax(cell.sides)
        moved = cell.points + jnp.sign(jnp.stack([b - a, a - b])) * 2 * (cell.sides * (1 / 3))
        if self.exact_vertices:
            moved = jnp.round(moved * _FINEST_THIRD) / _FINEST_THIRD
        return jnp.where(on_axis, moved, cell.points)

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        (a, b), (u, w), axis = cell.points, points, jnp.argmax(cell.sides)
        beside_a = jnp.where(a[axis] < b[axis], 0, 2)
        thirds: Any = (
            (beside_a, [a, w], cell.notes),
            (1, [u, w], cell.memory),
            (2 - beside_a, [u, b], cell.memory + 1),
        )
        return [cell.part(axis, index, 3, ends, number) for index, ends, number in thirds]


def cuts_of(size: Float[Array, "..."], dimension: int) -> Float[Array, "..."]:
    """How many trisections of a longest side make a box with this half diagonal."""
    squared = 4 * size**2
    rounds = jnp.floor(jnp.log(dimension / squared) / jnp.log(9.0) + 1e-3 / dimension)
    return rounds * dimension + jnp.round((dimension - squared * 9**rounds) * 9 / 8)
