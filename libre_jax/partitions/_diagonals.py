"""BIRECT's partition, after Paulavičius, Chiter and Žilinskas (J. Global Optim. 71, 2018)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax.partitions._partition import Partition
from libre_jax.partitions._pieces import Box


class BisectedBoxes(Partition):
    """A box is sampled at the thirds of a diagonal, and halved at its first longest side."""

    def cover(self, dimension: int) -> list[Box]:
        return [Box.unit([jnp.full(dimension, 1 / 3), jnp.full(dimension, 2 / 3)])]

    def sample(self, cell: Box) -> Float[Array, "2 d"]:
        """Each of the two points gets a copy in the other half."""
        a, b = cell.points
        on_axis = jnp.arange(len(a)) == jnp.argmax(cell.sides)
        shift = jnp.where(on_axis, jnp.sign(b - a) * cell.sides / 2, 0)
        return jnp.stack([a + shift, b - shift])

    def children(self, cell: Box, points: Array, values: Array) -> list[Box]:
        (a, b), (u, w), axis = cell.points, points, jnp.argmax(cell.sides)
        is_reversed = a[axis] > b[axis]
        return [cell.part(axis, is_reversed, 2, [a, w]), cell.part(axis, ~is_reversed, 2, [u, b])]

    def size(self, cell: Box) -> Float[Array, ""]:
        """Two thirds of the diagonal, which is the farthest that a sample is from any corner."""
        return cell.diameter * 4 / 3
