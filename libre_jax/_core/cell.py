"""One cell of a partition, as strategies see it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Cell(eqx.Module):
    """A simplex or a box in the unit cube, known by the points sampled in it.

    Attributes:
        points: A simplex's vertices by growing value, or the one centre of a centre-sampled cell.
        raw_values: Their values, with inf where a trial failed.
        lowest: The first of them.
        diameter: How far the cell reaches: a simplex's longest edge, or half a box's diagonal.
    """

    points: Float[Array, "samples d"]
    raw_values: Float[Array, " samples"]
    lowest: Float[Array, ""]
    diameter: Float[Array, ""]

    @property
    def values(self) -> Float[Array, " samples"]:
        """The values in growing order. A failed trial counts as the cell's highest finite one."""
        finite = self.raw_values < jnp.inf
        highest = jnp.max(jnp.where(finite, self.raw_values, self.raw_values[0]))
        return jnp.where(finite, self.raw_values, highest)

    @property
    def distances(self) -> Float[Array, "samples samples"]:
        return jnp.sqrt(jnp.sum((self.points[:, None] - self.points) ** 2, axis=-1))

    @property
    def steepest_edge(self) -> Float[Array, ""]:
        """The largest slope between two points whose trials didn't fail."""
        return jnp.max(slope(self.raw_values[:, None], self.raw_values, self.distances))


def slope(a: Float[Array, "..."], b: Float[Array, "..."], distance: Float[Array, "..."]) -> Array:
    """The absolute slope between two values, or 0 where it isn't finite."""
    rise = jnp.abs(a - b) / distance
    return jnp.where(rise < jnp.inf, rise, 0)
