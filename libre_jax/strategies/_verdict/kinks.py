"""The way down from a kink, where no quadratic fits.

Gradients are sampled on the smooth pieces around the point. If some mean of them is 0, every
direction rises on some piece, and the point is a minimum. Otherwise the shortest such mean shows a
direction that falls on all of them, and the next gradient is taken there. That is the gradient
sampling of J. Burke, A. Lewis and M. Overton (SIAM J. Optim. 15, 2005).
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices, safe_norms
from libre_jax.strategies._models.box import least_in_box
from libre_jax.strategies._models.linearization import gram, times
from libre_jax.strategies._verdict.stencil import spread_signs

_CLOSE_UP = 1 / 300
"""A gradient's differences span this share of its distance from the point."""
_CANCELLED, _NEARLY_CANCELLED = 1e-5, 1e-3
"""A mean this short, as a share of the longest gradient, is 0. The second holds once all are in."""
_LEAST_POWER, _MOST_POWER = 0.5, 8
"""A rise that doesn't grow with some such power of the distance comes from noise."""


class Bundle(NamedTuple):
    """The gradients so far. Lengths are in units of the stencil's widths."""

    gradients: Float[Array, "2*d+2 d"]
    taken: Int[Array, ""]
    direction: Float[Array, " d"]
    """Where the next gradient is taken."""
    cancels: Bool[Array, ""]
    is_open: Bool[Array, ""]
    """A further gradient could settle the matter."""

    @classmethod
    def empty(cls, x: Float[Array, " d"]) -> Self:
        inwards = jnp.where(x > 0.5, -1, 1) * jnp.asarray(abs(spread_signs(len(x), 0)), x.dtype)
        gradients = jnp.zeros((2 * len(x) + 2, len(x)), x.dtype)
        return cls(gradients, jnp.int32(0), inwards, jnp.array(False), jnp.array(True))

    def moves(self, x: Float[Array, " d"], widths: Float[Array, " d"]) -> Float[Array, "d+1 d"]:
        """The move in the next direction, and those for the differences there."""
        base = jnp.clip(self.direction * widths, -x, 1 - x)
        return jnp.vstack([base, base + jnp.diag(jnp.where(x > 0.5, -1, 1) * _CLOSE_UP * widths)])

    def extended(
        self, moves: Float[Array, "d+1 d"], rises: Float[Array, " d+1"], walls: Float[Array, " d"]
    ) -> "Bundle":
        """`walls` is 1 for a variable at its upper bound, and -1 for one at its lower."""
        room, precision = len(self.gradients), float(jnp.finfo(rises.dtype).eps)
        gradient = (rises[1:] - rises[0]) / jnp.diag(moves[1:] - moves[0])
        power = jnp.sum(gradient * moves[0]) / rises[0]
        is_smooth = (power > _LEAST_POWER) & (power < _MOST_POWER)
        gradients = jnp.where((indices(room) == self.taken)[:, None], gradient, self.gradients)

        # Least squares for weights that are at least 0 and sum to about 1. A wall may push freely.
        vectors = jnp.vstack([gradients / safe_norms(gradients).max(), jnp.diag(walls)])
        is_gradient = indices(len(vectors)) < room
        used = jnp.append(indices(room) <= self.taken, walls != 0)
        matrix = gram(jnp.column_stack([vectors, is_gradient]).T) + jnp.diag(~used)
        ones, upper = is_gradient.astype(rises.dtype), jnp.where(used, jnp.inf, 0 * vectors[:, 0])
        weights = least_in_box(matrix, -ones, 0 * ones, upper)
        mean = times(vectors.T, weights)

        is_full = self.taken + 1 == room
        least = jnp.where(is_full, _NEARLY_CANCELLED, max(_CANCELLED, 2 * precision**0.5))
        cancels = is_smooth & (jnp.linalg.norm(mean) <= least)
        is_open = is_smooth & ~cancels & ~is_full
        return Bundle(gradients, self.taken + 1, -mean / jnp.abs(mean).max(), cancels, is_open)
