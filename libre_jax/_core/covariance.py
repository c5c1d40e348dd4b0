"""The covariance of a fit's parameters, and whether to trust it. `xp` is NumPy, or JAX's."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from libre_jax._core.arrays import safe_norms
from libre_jax._core.outcome import OutcomeShape

_RANK_POWER, _ROUNDING_POWER = 0.75, 1 / 3
"""Powers of the precision: the singular value below which the data don't determine a direction,
and a relative step that is only rounding."""
_NOISE = 0.04
"""The share of a Jacobian, in its weakest direction, that may be noise."""
_UNFINISHED = 0.1
"""A point is no minimum if one more step would remove this share of the sum of squares."""


class FitAt(NamedTuple):
    """A fit's result, in its free real variables."""

    form: OutcomeShape
    x: Float[Any, " d"]
    lower: Float[Any, " d"]
    upper: Float[Any, " d"]
    residuals: Float[Any, " r"]
    points: Any
    """How many of the residuals are not masked."""


def covariance(fit: FitAt, jacobian: Float[Any, "size d"], xp: Any) -> Float[Any, "d d"]:
    """As `scipy.optimize.curve_fit` has it: the noise is estimated from the residuals.

    The rows and columns of a parameter that the data don't determine are inf. All is NaN if the
    derivatives are not finite, or if `x` is no minimum.
    """
    finite = xp.isfinite(jacobian[1:]).all() & xp.isfinite(fit.residuals).all()
    slopes = fit.form.split(xp.where(finite & xp.isfinite(jacobian), jacobian, 0), axis=0)
    inverse, undetermined, rank = _inverse(slopes["residuals"], slopes["eq"], xp)
    freedom = fit.points - rank
    matrix = inverse * xp.sum(fit.residuals**2) / xp.maximum(freedom, 1).astype(inverse.dtype)
    matrix = xp.where(undetermined | undetermined[:, None] | (freedom < 1), xp.inf, matrix)
    return xp.where(finite & _is_minimum(fit, slopes, xp), matrix, xp.nan)


def covariance_by_differences(
    fit: FitAt, secants: Float[Any, "2 size d"], jacobian: Float[Any, "size d"], xp: Any
) -> Float[Any, "d d"]:
    """NaN unless two independent sets of secants, whose mean is `jacobian`, agree.

    Noise in a Jacobian passes for information and shrinks the errors. So the secants' difference
    is measured against what the data tell in each direction.
    """
    slopes, noise = (fit.form.split(a, axis=0) for a in (jacobian, (secants[0] - secants[1]) / 2))
    inverse, *_ = _inverse(xp.nan_to_num(slopes["residuals"]), xp.nan_to_num(slopes["eq"]), xp)
    share = xp.sum(noise["residuals"] @ inverse * noise["residuals"])
    return xp.where(share <= _NOISE**2, covariance(fit, jacobian, xp), xp.nan)


def disagreement(a: Float[Any, "... size"], b: Float[Any, "... size"], xp: Any) -> Any:
    """The relative difference of two estimates of a Jacobian's column; inf if either is all 0."""
    size = xp.minimum(xp.abs(a).max(axis=-1), xp.abs(b).max(axis=-1))
    share = xp.abs(a - b).max(axis=-1) / size
    return xp.where(xp.isfinite(share), share, xp.inf)


def embedded(matrix: Float[Any, "d d"], free: tuple[int, ...], variables: int, xp: Any) -> Any:
    """`matrix` enlarged to all variables, with zeros for the fixed and the discrete variables."""
    is_free, source = np.isin(range(variables), free), np.searchsorted(free, range(variables))
    source = source.clip(0, len(matrix) - 1)
    return xp.where(is_free & is_free[:, None], matrix[source][:, source], 0)


def doubts(matrices: Float[Any, "*fits n n"]) -> list[str]:
    """A warning if the covariances hold NaN, and another if they hold inf."""
    messages = []
    causes: dict[str, tuple[np.ufunc, str]] = {
        "NaN": (
            np.isnan,
            "the result is no minimum, or the model's slopes there can't be measured. Raise "
            "max_evals, or give the residuals more digits",
        ),
        "inf": (np.isinf, "the data don't determine every parameter"),
    }
    for name, (test, cause) in causes.items():
        if (spoilt := test(np.asarray(matrices)).any(axis=(-2, -1))).any():
            which = f" of {spoilt.sum()} of {spoilt.size} fits" * (spoilt.size > 1)
            messages.append(f"The covariance{which} holds {name}: {cause}.")
    return messages


def inverse_from_triangles(
    triangles: Float[np.ndarray, "k d d"],
) -> tuple[Float[np.ndarray, "k d d"], Bool[np.ndarray, "k d"]]:
    """As `_inverse`, for many Jacobians that a QR factorization has reduced to triangles.

    Back substitution gives the same far faster, where it shows that no direction is flat.
    """
    count, norms = triangles.shape[1], _divisors(triangles.swapaxes(1, 2), np)
    scaled = (triangles / norms[:, None]).transpose(1, 2, 0)
    root = np.zeros(scaled.shape)
    with np.errstate(all="ignore"):
        for i in reversed(range(count)):
            known = np.einsum("jk,jlk->lk", scaled[i, i + 1 :], root[i + 1 :])
            root[i] = (np.eye(count)[i, :, None] - known) / scaled[i, i]
        # The least singular value is at least one over the norm of the inverse.
        is_clear = np.linalg.norm(root, axis=(0, 1)) * _flatness(root, np) < 1
        root = root.transpose(2, 0, 1) / norms[..., None]
        inverse, undetermined = root @ root.mT, np.zeros(norms.shape, bool)
    if not is_clear.all():
        others = triangles[~is_clear]
        inverse[~is_clear], undetermined[~is_clear], _ = _inverse(others, others[:, :0], np)
    return inverse, undetermined


def _inverse(
    jacobian: Float[Any, "*fits r d"], equalities: Float[Any, "*fits k d"], xp: Any
) -> tuple[Float[Any, "*fits d d"], Bool[Any, "*fits d"], Any]:
    """The Gram matrix's inverse along the equalities, the undetermined parameters, and the rank.

    It comes from the singular values of the Jacobian, with its columns scaled to length 1.
    """
    norms = _divisors(jacobian.mT, xp)[..., None, :]
    rows = equalities / norms
    rows = rows / _divisors(rows, xp)[..., None]
    across = xp.linalg.pinv(rows) @ rows if rows.size else xp.zeros_like(norms.mT * norms)
    along = xp.eye(norms.shape[-1], dtype=norms.dtype) - across
    _, sizes, directions = xp.linalg.svd(
        xp.concatenate([jacobian / norms @ along, across], axis=-2), full_matrices=False
    )
    flat = (sizes <= _flatness(jacobian, xp))[..., None, :]
    root = along @ directions.mT / xp.where(flat, xp.inf, sizes[..., None, :]) / norms.mT
    shares = xp.where(flat, directions.mT**2, 0).sum(axis=-1)
    rank = xp.round(xp.linalg.trace(along)) - flat.sum(axis=(-2, -1))
    return root @ root.mT, shares > float(xp.finfo(jacobian.dtype).eps) ** 0.5, rank


def _flatness(jacobian: Any, xp: Any) -> float:
    return float(xp.finfo(jacobian.dtype).eps) ** _RANK_POWER


def _divisors(rows: Float[Any, "*k b"], xp: Any) -> Float[Any, " *k"]:
    """The rows' lengths, with 1 in place of 0."""
    norms = safe_norms(rows, xp)
    return xp.where(norms == 0, 1, norms)


def _is_minimum(fit: FitAt, slopes: dict[str, Any], xp: Any) -> Any:
    """Whether a Gauss-Newton step within the box would gain or move next to nothing.

    Inequalities may bar any step, so a fit that has any always passes.
    """
    if fit.form.le:
        return True
    rounding = float(xp.finfo(fit.x.dtype).eps) ** _ROUNDING_POWER
    margin = rounding * xp.abs(fit.x) + rounding**2 * (fit.upper - fit.lower)
    descent = -fit.residuals @ slopes["residuals"]
    held = xp.where(descent > 0, fit.upper - fit.x, fit.x - fit.lower) <= margin
    rows, equalities = (xp.where(held, 0, slopes[name]) for name in ("residuals", "eq"))
    step = _inverse(rows, equalities, xp)[0] @ xp.where(held, 0, descent)
    gain = step @ xp.where(held, 0, descent)
    return (gain <= _UNFINISHED * xp.sum(fit.residuals**2)) | (xp.abs(step) <= margin).all()
