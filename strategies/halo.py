"""HALO's global part, after D. D'Agostino, "An efficient global optimization algorithm with
adaptive estimates of the local Lipschitz constants" (arXiv:2211.04129).

Each box keeps a slope along each axis. Its Lipschitz constant blends the length of that vector with
the largest such length of all boxes, and the smaller the box, the more its own counts. The paper's
local searches are left out.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import libre_jax as lj
from libre_jax.partitions import Box, Partition
from libre_jax.strategies import Candidates, Cell, Context, Entry, Estimate, RankedSelection


class BoxesWithSlopes(Partition):
    """DIRECT's trisections. A box's notes are its slopes along the axes."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit(jnp.full(dimension, 0.5), notes=jnp.zeros(dimension))]

    def sample(self, cell: Box) -> Float[Array, "2*d d"]:
        steps = jnp.diag(cell.sides / 3)
        points = cell.points[0] + jnp.stack([-steps, steps], axis=1)
        is_longest = cell.sides == cell.sides.max()
        return jnp.where(is_longest[:, None, None], points, jnp.nan).reshape(-1, len(cell.sides))

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        """The middle box gets central differences, and each outer one its slope to the middle."""
        pairs, axes = values.reshape(-1, 2), jnp.arange(len(cell.sides))
        longest, step, lowest = cell.sides == cell.sides.max(), cell.sides / 3, pairs.min(axis=1)
        slopes = _renewed(cell.notes, longest, (pairs[:, 1] - pairs[:, 0]) / (2 * step))

        def middle_after(cut: Bool[Array, " d"]) -> Box:
            sides = jnp.where(cut, step, cell.sides)
            return Box(cell.lower + cut * sides, sides, cell.points, notes=slopes)

        boxes = [middle_after(longest)]
        for axis in range(len(axes)):
            is_earlier = (lowest < lowest[axis]) | ((lowest == lowest[axis]) & (axes < axis))
            rest = replace(middle_after(longest & is_earlier), exists=longest[axis])
            for end in (0, 1):
                own = _renewed(slopes, axes == axis, (pairs[axis, end] - cell.values[0]) / step)
                boxes.append(rest.part(axis, 2 * end, 3, points[2 * axis + end], own))
        return boxes


def _renewed(slopes: Array, where: Bool[Array, " d"], new: Array) -> Float[Array, " d"]:
    """A failed trial gives no slope."""
    return jnp.where(where & jnp.isfinite(new), jnp.abs(new), slopes)


class BlendedSlope(Estimate):
    needs_largest = True

    def measure(self, cell: Cell) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(cell.notes**2))

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        share = 2 * cell.diameter / len(cell.notes) ** 0.5
        return share * context.largest + (1 - share) * self.measure(cell)


class ThreeBoxes(RankedSelection):
    """The box of least bound, the one of least bound among the largest, and that of least value."""

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [entry.bound, cell.lowest]

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        places = jnp.arange(len(candidates.valid))
        is_largest = places == jnp.where(candidates.valid, places, 0).max()
        return (places == candidates.bound.argmin()) | (is_largest & (candidates.ranking == 0))


def algorithm() -> lj.Algorithm:
    built = lj.libre(1.0, "v_min", BlendedSlope(), ThreeBoxes(), partition=BoxesWithSlopes())
    return replace(built, name="HALO")
