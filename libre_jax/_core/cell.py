"""One cell of a partition, as strategies see it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from libre_jax._core.values import is_usable, slope


class Cell(eqx.Module):
    """A simplex or a box in the unit cube, known by the points sampled in it.

    Attributes:
        points: A simplex's vertices by growing value, or the one centre of a centre-sampled cell.
        raw_values: Their values, with inf where a trial failed.
        lowest: The first of `raw_values`, which is the least.
        diameter: How far the cell reaches: a simplex's longest edge, or half a box's diagonal.
        corners: A simplex's vertices, or a box's lower and upper corner.
        notes: What a `Partition` of your own keeps with the cell, or None.
    """

    points: Float[Array, "samples d"]
    raw_values: Float[Array, " samples"]
    lowest: Float[Array, ""]
    diameter: Float[Array, ""]
    corners: Float[Array, "corners d"]
    notes: PyTree = None

    @property
    def values(self) -> Float[Array, " samples"]:
        """The values in growing order. A failed trial counts as the cell's highest finite one."""
        return jnp.where(is_usable(self.raw_values), self.raw_values, self.highest)

    @property
    def highest(self) -> Float[Array, ""]:
        """The highest value of a trial that didn't fail."""
        return jnp.max(jnp.where(is_usable(self.raw_values), self.raw_values, self.lowest))

    @property
    def distances(self) -> Float[Array, "samples samples"]:
        """The distance between each two of the points."""
        return jnp.sqrt(self.squared_distances)

    @property
    def squared_distances(self) -> Float[Array, "samples samples"]:
        """The squares of `distances`."""
        return jnp.asarray(sum((x[:, None] - x) ** 2 for x in self.points.T))

    @property
    def steepest_edge(self) -> Float[Array, ""]:
        """The largest slope between two points whose trials didn't fail."""
        return jnp.max(slope(self.raw_values[:, None], self.raw_values, self.distances))
