"""What a finished fit is worth: its covariance, and whether its residuals look like noise.

A Jacobian for each of a million curves would not fit in memory, so this works from Gram matrices.
`_core/covariance.py` serves the other entries, whose fits may have constraints and inexact slopes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import total
from libre_jax._fit import losses
from libre_jax._fit.model import Data, Model, in_chunks
from libre_jax._host.programs import Program

_CORRELATED = 3.0
"""Residuals are no noise if neighbours correlate by this many standard deviations."""

_EXACT = 1e-20
"""A misfit below this share of the data's own sum of squares is rounding."""

_FLAT = 1e-14
"""The eigenvalue of a scaled Gram matrix below which the data don't determine a direction."""

_UNFINISHED = 1e-4
"""A point is no minimum if one more step would remove this share of its misfit."""


class Measures(NamedTuple):
    values: Float[Any, "curves n"]
    misfit: Float[Any, " curves"]
    points: Int[Any, " curves"]
    information: Float[Any, "curves d d"]
    """The inverse of the covariance, for noise as large as sigma."""
    gradient: Float[Any, "curves d"]
    gram: Float[Any, "curves d d"]
    """The Gram matrix of the residuals' derivatives. Like the gradient, it is in the unit cube."""
    is_exact: Bool[Any, " curves"]
    looks_like_noise: Bool[Any, " curves"]


def measured(model: Model, unit: Float[np.ndarray, "curves d"], data: Data) -> Measures:
    width = int(np.clip((1 << 14) // np.prod(model.points), 1, 256))
    xs = model.completed(data).xs
    # Neighbours are those along the one independent variable, or else those in the array.
    order = None
    if len(xs) == 1 and len(model.points) == 1 and not model.is_complex:
        shape = (len(unit), *model.points)
        if xs[0].shape in (model.points, shape):
            order = np.broadcast_to(np.argsort(xs[0], kind="stable"), shape)
    rows = unit, data, order
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype), rows)
    return in_chunks(partial(_MEASURE.compiled(model, shapes), jax.device_put(model)), rows, width)


def _measure(model: Model, rows: tuple[Array, Data, Array | None]) -> Measures:
    def one(unit: Array, data: Data, order: Array | None) -> Measures:
        whole: Any = model.completed(data)
        values, free = model.values(unit, whole.box), np.array(model.parameters.free)
        curve, slopes = jax.linearize(
            lambda own: model.at(values.at[free].set(own), whole.xs), values[free]
        )
        jacobian = jax.vmap(slopes)(jnp.eye(len(free)))
        # NaN comes from 0 * inf, as in x**a at x = 0, where no parameter moves the model.
        jacobian = jnp.where((whole.weights > 0) & ~jnp.isnan(jacobian), jacobian, 0)
        given = whole.y, whole.weights, model.scale
        residuals, factors = jax.jvp(
            lambda curve: losses.residuals(model.loss, curve, *given),
            (curve,),
            (jnp.ones_like(curve),),
        )
        stretch = jax.jvp(lambda u: model.values(u, whole.box), (unit,), (jnp.ones_like(unit),))[1]
        in_cube = jacobian * factors * stretch[free, None]
        weighted = jacobian * losses.information(model.loss, curve, *given)
        misfit, points = jnp.sum(residuals**2), jnp.sum(whole.weights > 0)
        ordered = residuals if order is None else residuals[order]
        is_exact = misfit <= _EXACT * jnp.sum((whole.weights * whole.y) ** 2)
        correlation = jnp.sum(ordered[1:] * ordered[:-1]) / misfit
        return Measures(
            jnp.clip(values, *whole.box),
            misfit,
            points,
            total(weighted[:, None] * jacobian),
            total(in_cube * residuals),
            total(in_cube[:, None] * in_cube),
            is_exact,
            is_exact | (correlation * jnp.sqrt(points) < _CORRELATED),
        )

    return jax.vmap(one)(*rows)


_MEASURE = Program(_measure, as_kernel=True)


def is_minimum(
    measures: Measures, unit: Float[np.ndarray, "curves d"]
) -> Bool[np.ndarray, " curves"]:
    """Whether a Gauss-Newton step, in the parameters that no bound holds, would gain little."""
    moves = np.where(measures.gradient > 0, unit > 0, unit < 1)
    gradient = np.where(moves, measures.gradient, 0)
    inverse, _ = inverted(measures.gram * (moves[:, None] & moves[..., None]))
    gain = np.einsum("ki,kij,kj->k", gradient, inverse, gradient)
    return (gain <= _UNFINISHED * measures.misfit) | measures.is_exact


def inverted(
    gram: Float[np.ndarray, "curves d d"],
) -> tuple[Float[np.ndarray, "curves d d"], Bool[np.ndarray, "curves d"]]:
    """The pseudo-inverses, NaN where a matrix isn't finite, and the undetermined parameters."""
    is_finite = np.isfinite(gram).all(axis=(1, 2), keepdims=True)
    gram = np.where(is_finite, gram, 0)
    norms = np.sqrt(np.einsum("kii->ki", gram))
    norms[norms == 0] = 1
    sizes, directions = np.linalg.eigh(gram / norms[:, None] / norms[..., None])
    is_flat = (sizes < _FLAT)[:, None]
    root = directions / norms[..., None] / np.sqrt(np.where(is_flat, np.inf, sizes[:, None]))
    undetermined = (is_flat * directions**2).sum(axis=2) > 1e-6
    return np.where(is_finite, root @ root.swapaxes(1, 2), np.nan), undetermined & is_finite[:, 0]
