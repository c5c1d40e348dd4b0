"""A bound between `v_min` and `v_max`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax.strategies import Bound, Cell


class MeanVertex(Bound):
    """The mean of the vertex values, less the constant times the diameter."""

    linear = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.mean(cell.values) - lipschitz * cell.diameter
