"""The cells that a partition of your own works with: boxes and simplices in the unit cube."""

import math
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree


class Piece(eqx.Module):
    """What boxes and simplices have in common. Each has `points`, `corners` and a `diameter`."""

    _: KW_ONLY
    notes: PyTree = None
    exists: Bool[ArrayLike, ""] = True
    memory: PyTree = None
    values: Float[Array, " samples"] = None  # type: ignore[assignment]
    best_point: Float[Array, " d"] = None  # type: ignore[assignment]
    best_value: Float[Array, ""] = None  # type: ignore[assignment]


def _rows(points: Any) -> Float[Array, "k d"]:
    return jnp.atleast_2d(jnp.asarray(points))


class Box(Piece):
    """A box in the unit cube, and the points whose values stand for it.

    Attributes:
        lower: Its lowest corner.
        sides: The lengths of its sides. They are kept in place of the upper corner, so that equal
            boxes have equal sizes whatever the rounding.
        points: One point, or a row for each. All cells of a partition have equally many.
        notes: Any arrays of fixed shapes to keep with the cell.
        exists: False for a child that this division doesn't make.
        memory: In the cell that is being divided, the run's memory: see `Partition.remember`.
        values: In that cell, the values at its points; inf where a trial failed.
        best_point: In that cell, the run's best trial when the iteration started.
        best_value: In that cell, the value of that trial.
    """

    lower: Float[Array, " d"] = eqx.field(converter=jnp.asarray)
    sides: Float[Array, " d"] = eqx.field(converter=jnp.asarray)
    points: Float[Array, "samples d"] = eqx.field(converter=_rows)

    @classmethod
    def unit(cls, points: Any, notes: PyTree = None) -> Self:
        """The whole cube, sampled at these points."""
        dimension = _rows(points).shape[1]
        return cls(jnp.zeros(dimension), jnp.ones(dimension), points, notes=notes)

    def part(
        self,
        axis: Int[ArrayLike, ""],
        index: ArrayLike,
        parts: int,
        points: Any,
        notes: PyTree = None,
    ) -> Self:
        """One of several equal parts along an axis, counted from 0, sampled at these points.

        It has this box's notes, unless others are given.
        """
        on_axis = jnp.arange(len(self.sides)) == axis
        sides = jnp.where(on_axis, self.sides * (1 / parts), self.sides)
        lower = jnp.where(on_axis, self.lower + index * sides, self.lower)
        notes = self.notes if notes is None else notes
        return replace(self, lower=lower, sides=sides, points=points, notes=notes)

    @property
    def centre(self) -> Float[Array, " d"]:
        """The middle of the box."""
        return self.lower + self.sides / 2

    @property
    def corners(self) -> Float[Array, "2 d"]:
        """The lower and the upper corner."""
        return jnp.stack([self.lower, self.lower + self.sides])

    @property
    def diameter(self) -> Float[Array, ""]:
        """Half the diagonal, as DIRECT measures a box."""
        return jnp.sqrt(jnp.sum(self.sides**2)) / 2

    @property
    def volume(self) -> Float[Array, ""]:
        """As a share of the cube."""
        return jnp.prod(self.sides)

    def depth(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """How far inside a point lies, as a share of the box. It is negative outside."""
        return jnp.min(0.5 - jnp.abs(x - self.centre) / self.sides)


class Simplex(Piece):
    """A simplex in the unit cube, and the points whose values stand for it.

    Attributes:
        corners: Its d + 1 vertices, as rows.
        points: One point, or a row for each. All cells of a partition have equally many.
        notes: Any arrays of fixed shapes to keep with the cell.
        exists: False for a child that this division doesn't make.
        memory: In the cell that is being divided, the run's memory: see `Partition.remember`.
        values: In that cell, the values at its points; inf where a trial failed.
        best_point: In that cell, the run's best trial when the iteration started.
        best_value: In that cell, the value of that trial.
    """

    corners: Float[Array, "vertices d"] = eqx.field(converter=_rows)
    points: Float[Array, "samples d"] = eqx.field(converter=_rows)

    @property
    def diameter(self) -> Float[Array, ""]:
        """The longest edge."""
        return jnp.sqrt(jnp.sum((self.corners[:, None] - self.corners) ** 2, axis=2).max())

    @property
    def volume(self) -> Float[Array, ""]:
        """As a share of the cube."""
        edges = self.corners[1:] - self.corners[0]
        return jnp.abs(jnp.linalg.det(edges)) / math.factorial(len(edges))

    def depth(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """A point's least barycentric coordinate. It is negative outside the simplex."""
        weights = jnp.linalg.solve((self.corners[1:] - self.corners[0]).T, x - self.corners[0])
        return jnp.minimum(weights.min(), 1 - weights.sum())
