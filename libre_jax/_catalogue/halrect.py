"""HALRECT's parts. A box holds its centre, and those of its ancestors that lie on its boundary.

An upper half that holds the best value is halved again. The toolbox does that within the division.
Here it takes an iteration of its own, in which only such halves are divided.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from libre_jax._catalogue.hulls import ByHull
from libre_jax._catalogue.partitions import is_longest
from libre_jax._catalogue.slopes import Flags, Number
from libre_jax._catalogue.staircases import EveryGroup, Staircases
from libre_jax.partitions import Box, Partition
from libre_jax.strategies import Bound, Candidates, Cell, Entry, RankedSelection

_VALUES_COMPARED = 5
"""A tie goes by a box's least few values. In two variables it has no more."""


class Held(NamedTuple):
    """The ancestors' centres on a box's boundary, the latest first, and the box's number."""

    values: Float[Array, " 2*d"]
    """inf in a vacant place."""
    faces: Int[Array, "2*d d"]
    """Along each axis: -1 on the lower face, 1 on the upper one, and 0 in the middle."""
    number: Int[Array, ""]
    repeats: Int[Array, ""]
    """How many more times it may be halved before the next selection."""
    best_point: Float[Array, " d"]
    """As of the last selection."""


def _held_values(cell: Cell) -> Float[Array, " 2*d+1"]:
    return jnp.append(cell.notes.values, cell.lowest)


def _best_point(box: Box) -> Float[Array, " d"]:
    return jnp.where(box.notes.repeats > 0, box.notes.best_point, box.best_point)


class RepeatsFirst(RankedSelection):
    """The usual selection, unless some halves are to be halved again."""

    usual: RankedSelection

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        scores, is_due = self.usual.rankings(cell, entry), cell.notes.repeats > 0
        return [(jnp.where(is_due, -jnp.inf, first), *ties) for first, *ties in scores]

    def __call__(self, candidates: Candidates) -> Flags:
        is_due = candidates.bound == jnp.finfo(candidates.bound.dtype).min
        return jnp.where(is_due.any(), is_due, self.usual(candidates))

    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        return self.usual.division_order(candidates)


class Halved(Partition):
    """A box is halved at that longest side along which it is farthest from the best point."""

    def cover(self, dimension: int) -> list[Box]:
        faces = jnp.zeros((2 * dimension, dimension), jnp.int8)
        nothing = Held(
            jnp.full(2 * dimension, jnp.inf),
            faces,
            jnp.int32(0),
            jnp.int32(0),
            jnp.zeros(dimension),
        )
        return [Box.unit(jnp.full(dimension, 0.5), notes=nothing)]

    def init(self, dimension: int) -> Int[Array, ""]:
        return jnp.int32(1)

    def remember(self, cell: Box) -> Int[Array, ""]:
        return cell.memory + 2

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        step = jnp.where(jnp.arange(len(cell.sides)) == self._axis(cell), cell.sides / 4, 0)
        return jnp.stack([cell.centre - step, cell.centre + step])

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        axis, held = self._axis(cell), cell.notes
        own = jnp.append(cell.values, held.values)
        faces = jnp.vstack([jnp.zeros_like(held.faces[0]), held.faces])
        on_axis, places = jnp.arange(len(cell.sides)) == axis, jnp.arange(len(held.values))
        left = jnp.where(held.repeats > 0, held.repeats - 1, is_longest(cell).sum(dtype=jnp.int32))
        best = jnp.minimum(cell.best_value, values.min())

        def half(index: int, side: int) -> Box:
            stays = (own < jnp.inf) & (faces[:, axis] != -side)
            moved = jnp.where(on_axis & (faces == 0), -side, faces)
            source = (jnp.cumsum(stays) <= places[:, None]).sum(axis=1)
            kept = own.at[source].get(mode="fill", fill_value=jnp.inf)
            holds_best = jnp.minimum(kept.min(), values[index]) <= best
            repeats = jnp.where(holds_best & (side > 0), left, 0)
            notes = Held(kept, moved[source], cell.memory + index, repeats, _best_point(cell))
            return cell.part(axis, index, 2, points[index], notes)

        return [half(0, -1), half(1, 1)]

    def _axis(self, cell: Box) -> Int[Array, ""]:
        return jnp.argmax(jnp.where(is_longest(cell), jnp.abs(cell.centre - _best_point(cell)), -1))


class CentreAndLeast(Bound):
    """The mean of the centre's value and the least value that the box holds."""

    linear = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return (cell.lowest + _held_values(cell).min()) / 2 - lipschitz * cell.diameter


class HeldStaircases(Staircases):
    def tie_rule(self, cell: Cell) -> tuple[Any, ...]:
        values, least = _held_values(cell), []
        for _ in range(min(len(values), _VALUES_COMPARED)):
            least.append(values.min())
            values = jnp.where(jnp.arange(len(values)) == values.argmin(), jnp.inf, values)
        return *least, -cell.notes.number


class EveryGroupByHeld(EveryGroup):
    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        is_held = (values := _held_values(cell)) < jnp.inf
        highest = jnp.where(is_held, values, -jnp.inf).max()
        return [(entry.bound, -is_held.sum(), highest, -cell.notes.number)]


class OldestByHull(RankedSelection):
    epsilon: Number = 1e-4

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [(entry.bound, cell.notes.number)]

    def __call__(self, candidates: Candidates) -> Flags:
        return ByHull(self.epsilon, slack=1e-6)(candidates)
