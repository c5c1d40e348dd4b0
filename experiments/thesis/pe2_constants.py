"""The Lipschitz constants that the nonuniform covering method is given for PE2."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax.strategies import Cell, Context, Estimate


class BoxConstants(Estimate):
    """Each objective's largest gradient in a box. The first one's is (y^2, 2 (x - 1) y)."""

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        x, y = cell.corners[0, 0], cell.corners[1, 1]
        return jnp.where(context.objective == 0, jnp.hypot(y**2, 2 * (1 - x) * y), 1.0)
