"""Losses, with the quadratic models that a descent needs. The names are scipy's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _huber(z: Any, xp: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 1.0, 0.0)


ROBUST: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "soft_l1": lambda z, xp: (2 * z / (xp.sqrt(1 + z) + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z**2), (1 - 3 * z**2) / (1 + z**2) ** 2),
}
"""For a squared residual z in units of `f_scale`: rho(z), rho'(z), and rho'(z) + 2 z rho''(z)."""

NAMES = "linear", *ROBUST, "poisson"

_LEAST_MEAN, _WALL = 1e-12, 1e6
"""Below the first, a mean count's logarithm goes on as a parabola. A negative mean costs the second
times its square. So a descent can start where the model is negative, and is led out of there."""


class Quadratic(NamedTuple):
    """If the curve changes by s, the misfit changes about as |residuals + weights * s|^2 does."""

    misfit: Float[Array, ""]
    residuals: Float[Array, " r"]
    weights: Float[Array, " r"]


def quadratic(
    loss: str, curve: Float[Array, " r"], y: Float[Array, " r"], weights: Array, scale: Array
) -> Quadratic:
    """The misfit is twice the loss: a sum of squares, or for counts the deviance."""
    is_present = weights > 0
    plain = jnp.where(is_present, weights * (curve - y), 0)
    if loss == "linear":
        return Quadratic(jnp.sum(plain**2), plain, weights)
    if loss == "poisson":
        terms, slope, curvature = _deviance(curve, y, 1 / jnp.sum(is_present))
        root = jnp.sqrt(curvature)
        terms, residuals, root = (jnp.where(is_present, a, 0) for a in (terms, slope / root, root))
        return Quadratic(jnp.sum(terms), residuals, root)
    terms, slope, curvature = ROBUST[loss]((plain / scale) ** 2, jnp)
    # The true curvature is negative at outliers. That of reweighted least squares is safe but slow.
    root = jnp.sqrt(jnp.maximum(curvature, slope / 4))
    residuals = jnp.where(root > 0, plain * slope / root, 0)
    return Quadratic(scale**2 * jnp.sum(terms), residuals, weights * root)


def _deviance(mean: Array, counts: Array, faintest: Array) -> tuple[Array, Array, Array]:
    """Each point's deviance, half its slope, and half a curvature."""
    safe, below = jnp.maximum(mean, _LEAST_MEAN), jnp.minimum(mean - _LEAST_MEAN, 0)
    ratio = counts / safe
    terms = 2 * (safe - counts + counts * jnp.log(jnp.where(counts > 0, ratio, 1)))
    observed = ratio / safe + jnp.where(mean < 0, _WALL, 0)
    # The observed information is 0 without counts, and the expected one too low at a lone count.
    mixed = (observed + 1 / jnp.maximum(mean, faintest)) / 2
    return (
        terms + below * (2 * (1 - ratio) + observed * below),
        1 - ratio + observed * below,
        jnp.where(mean < 0, jnp.maximum(observed, mixed), mixed),
    )


@np.errstate(all="ignore")
def informative_weights(
    loss: str,
    curves: Float[np.ndarray, "k r"],
    y: Float[np.ndarray, "k r"],
    weights: Float[np.ndarray, "#k r"],
    scale: float,
) -> Float[np.ndarray, "k r"]:
    """The weights of a least-squares fit with the same covariance. It is that of `curve_fit`.

    For counts it comes from the Fisher information. A mean of less than one count in the whole
    curve can't be told from 0, so it is given no more weight than that.
    """
    is_present = weights > 0
    if loss == "poisson":
        faintest = 1 / is_present.sum(axis=1, keepdims=True)
        return np.where(is_present, np.maximum(curves, faintest) ** -0.5, 0)
    curvature = ROBUST[loss](np.where(is_present, weights * (curves - y) / scale, 0) ** 2, np)[2]
    return weights * np.sqrt(np.maximum(curvature, np.finfo(float).eps))
