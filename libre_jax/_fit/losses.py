"""Losses, each as residuals whose sum of squares is twice the loss. The names are scipy's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ROBUST: dict[str, Callable[[Array], Array]] = {
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
"""Functions of a squared residual in units of `f_scale`."""

NAMES = "linear", *ROBUST, "poisson"

_TINY = 1e-12


def residuals(
    loss: str, model: Float[Array, " r"], y: Float[Array, " r"], weights: Array, scale: Array
) -> Float[Array, " r"]:
    model = jnp.where(weights > 0, model, 1)
    if loss == "poisson":
        return weights * _deviance_residuals(model, y)
    plain = weights * (model - y)
    if loss == "linear":
        return plain
    z = jnp.maximum((plain / scale) ** 2, _TINY)
    return plain * jnp.sqrt(ROBUST[loss](z) / z)


def information(
    loss: str, model: Float[Array, " r"], y: Float[Array, " r"], weights: Array, scale: Array
) -> Float[Array, " r"]:
    """Each point's weight in the covariance: the loss's curvature there, as in `curve_fit`."""
    if loss == "poisson":
        return jnp.where((weights > 0) & (model > 0), 1 / model, 0)
    if loss == "linear":
        return weights**2
    z, slope = jnp.where(weights > 0, weights * (model - y) / scale, 0) ** 2, jax.grad(ROBUST[loss])
    curvature = jax.vmap(slope)(z) + 2 * z * jax.vmap(jax.grad(slope))(z)
    return weights**2 * jnp.maximum(curvature, jnp.finfo(z.dtype).eps)


def _deviance_residuals(mean: Array, counts: Array) -> Array:
    """NaN where the mean is negative, which is a failed trial."""
    safe = jnp.where(counts > 0, counts, 1)
    excess = mean / safe - 1
    # Near 0 the logarithm cancels, and its series takes over.
    is_near = jnp.abs(excess) < 1e-4
    far = jnp.where(is_near | (counts == 0), 1, excess)
    factor = jnp.where(
        is_near, 1 - excess * (2 / 3 - excess / 2), 2 * (far - jnp.log1p(far)) / far**2
    )
    without_counts = jnp.sqrt(2 * jnp.where(counts > 0, 1, mean) + _TINY**2)
    return jnp.where(counts > 0, excess * jnp.sqrt(safe * factor), without_counts)
