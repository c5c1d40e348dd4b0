"""Twelve DIRECT-type algorithms: four partitions crossed with three selections.

They are from L. Stripinis and R. Paulavičius, "An empirical study of various candidate selection
and partitioning techniques in the DIRECT framework", Journal of Global Optimization,
doi:10.1007/s10898-022-01185-5. `algorithm("1-DBDP-IO")` returns one by its published name.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

import libre_jax as lj
from libre_jax.partitions import BisectedBoxes, Box, Partition
from libre_jax.strategies import Bound, Candidates, Cell, Selection, Supported

_FINEST_THIRD = 3.0**27
"""Vertices are rounded to multiples of its inverse, so that neighbours name the very same point."""


def _beside_centre(cell: Box) -> Float[Array, "d 2 d"]:
    """For each axis, the points a third of that side below and above the centre."""
    steps = jnp.diag(cell.sides / 3)
    return cell.points[0] + jnp.stack([-steps, steps], axis=1)


def _is_longest(cell: Box) -> Bool[Array, " d"]:
    return cell.sides == cell.sides.max()


class AllSidesTrisected(Partition):
    """N-DTC, as in DIRECT: a box is sampled at its centre, and trisected at all longest sides."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit(jnp.full(dimension, 0.5))]

    def sample(self, cell: Box) -> Float[Array, "2*d d"]:
        points = jnp.where(_is_longest(cell)[:, None, None], _beside_centre(cell), jnp.nan)
        return points.reshape(-1, len(cell.sides))

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        """The axis with the lowest value is cut first, so that its points get the largest boxes."""
        lowest, axes = values.reshape(-1, 2).min(axis=1), jnp.arange(len(cell.sides))
        longest, outer = _is_longest(cell), []

        def middle_after(cut: Bool[Array, " d"]) -> Box:
            sides = jnp.where(cut, cell.sides * (1 / 3), cell.sides)
            return Box(cell.lower + cut * sides, sides, cell.points)

        for axis in range(len(axes)):
            is_earlier = (lowest < lowest[axis]) | ((lowest == lowest[axis]) & (axes < axis))
            rest = replace(middle_after(longest & is_earlier), exists=longest[axis])
            outer += [rest.part(axis, 2 * end, 3, points[2 * axis + end]) for end in (0, 1)]
        return [middle_after(longest), *outer]


class OneSideTrisected(Partition):
    """1-DTC: as N-DTC, along the one longest side that the whole run has cut least often."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit(jnp.full(dimension, 0.5))]

    def init(self, dimension: int) -> Int[Array, " d"]:
        return jnp.zeros(dimension, jnp.int32)

    def remember(self, cell: Box) -> Int[Array, " d"]:
        return cell.memory + (jnp.arange(len(cell.sides)) == self._axis(cell))

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        return _beside_centre(cell)[self._axis(cell)]

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        places = {1: cell.points, 0: points[0], 2: points[1]}
        return [cell.part(self._axis(cell), index, 3, point) for index, point in places.items()]

    def _axis(self, cell: Box) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(_is_longest(cell), cell.memory, cell.memory.max() + 1))


class VerticesTrisected(Partition):
    """1-DTDV: a box is sampled at two opposite vertices, and trisected at a longest side."""

    samples_vertices = True

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit([jnp.zeros(dimension), jnp.ones(dimension)])]

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        a, b = cell.points
        on_axis = jnp.arange(len(a)) == jnp.argmax(cell.sides)
        moved = cell.points + jnp.stack([b - a, a - b]) * (2 / 3)
        return jnp.where(on_axis, jnp.round(moved * _FINEST_THIRD) / _FINEST_THIRD, cell.points)

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        (a, b), (u, w), axis = cell.points, points, jnp.argmax(cell.sides)
        beside_a = jnp.where(a[axis] < b[axis], 0, 2)
        thirds = (beside_a, [a, w]), (1, [u, w]), (2 - beside_a, [u, b])
        return [cell.part(axis, index, 3, ends) for index, ends in thirds]


class MeanValue(Bound):
    """1-DTDV rates a box by the mean of its two values."""

    linear = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.values.mean() - lipschitz * cell.diameter


class ImprovedOriginal(Selection):
    """IO: the lower convex hull, from the group that could gain `epsilon` with the least slope."""

    epsilon: Float[Array, ""] | float = 1e-4

    divides_ties = False

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        least, valid = candidates.bound.min(), candidates.valid
        gain = jnp.maximum(self.epsilon * jnp.abs(least), 1e-8)
        slopes = jnp.where(valid, (candidates.bound - least + gain) / candidates.diameter, jnp.inf)
        valid &= jnp.arange(len(valid)) >= jnp.argmin(slopes)
        bound = jnp.where(valid, candidates.bound, jnp.inf)
        return Supported()(replace(candidates, bound=bound, valid=valid))


class ImprovedAggressive(Selection):
    """IA: every group.

    The study keeps to the 50 d largest groups. There are never as many here, because no box is
    divided once it is below 2^-40 across.
    """

    divides_ties = False
    prefers_newest = True

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        return candidates.valid


class GlobalPareto(Selection):
    """GL as the study's counts have it: every group that is strictly below all larger groups."""

    divides_ties = False
    prefers_newest = True

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        from_here_on = lax.associative_scan(jnp.minimum, candidates.bound, reverse=True)
        return candidates.bound < jnp.append(from_here_on[1:], jnp.inf)


PARTITIONS: dict[str, Callable[[], Partition]] = {
    "N-DTC": AllSidesTrisected,
    "1-DTC": OneSideTrisected,
    "1-DBDP": BisectedBoxes,
    "1-DTDV": VerticesTrisected,
}
SELECTIONS = {"IO": ImprovedOriginal, "IA": ImprovedAggressive, "GL": GlobalPareto}
NAMES = [f"{partition}-{selection}" for partition in PARTITIONS for selection in SELECTIONS]


def algorithm(name: str) -> lj.Algorithm:
    """One of the twelve `NAMES`."""
    if name not in NAMES:
        raise ValueError(f"There is no algorithm {name!r}. Take one of {', '.join(NAMES)}.")
    partition, _, rule = name.rpartition("-")
    # Only this epsilon gives the counts that were published for 1-DTC-IO.
    selection = ImprovedOriginal(1e-2) if name == "1-DTC-IO" else SELECTIONS[rule]()
    bound = MeanValue() if partition == "1-DTDV" else "v_min"
    built = lj.libre(0.0, bound, selection=selection, partition=PARTITIONS[partition]())
    return replace(built, name=name)


def member(variant: str) -> lj.Algorithm:
    """As `algorithm`, for experiment files, in which the key `name` is taken."""
    return algorithm(variant)
