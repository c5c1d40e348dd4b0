"""A fit's covariance from trials that are paid for already: the descent's last differences."""

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluated import is_finite
from libre_jax._blackbox.log import EvaluationLog
from libre_jax._blackbox.region import Region
from libre_jax._core.outcome import Derivatives
from libre_jax._drivers.covariance import covariance, embedded

_NEAREST, _FARTHEST = 1e-9, 1e-3
"""In box widths: closer trials differ by rounding, and farther ones by curvature."""


def covariance_from(
    log: EvaluationLog, x: Float[np.ndarray, " n"], region: Region
) -> Float[np.ndarray, "n n"]:
    """NaN if no descent has taken differences beside `x` in every direction."""
    form, free, best = log.expected.form, list(region.box.reals), log.evaluation(x.tobytes())
    assert form is not None
    jacobian: np.ndarray | None
    if form.derivatives == Derivatives.ALL:
        jacobian = best.derivatives.reshape(-1, len(x))[:, free]
    else:
        jacobian = _fitted_slopes(log, x, free, region.box.stretch(x, np)[free])
    if jacobian is None or not free or not np.isfinite(jacobian).all():
        return np.full((len(x), len(x)), np.nan)
    slopes = form.split(jacobian, axis=0)
    with np.errstate(all="ignore"):
        matrix = covariance(best.residuals, slopes["residuals"], slopes["eq"], np)
    return embedded(matrix, region.box.reals, len(x), np)


def _fitted_slopes(
    log: EvaluationLog, x: Float[np.ndarray, " n"], free: list[int], widths: np.ndarray
) -> Float[np.ndarray, "size d"] | None:
    """Of a plane through as few of the nearest trials as span all directions."""
    keys = [key for key, values in log.known().items() if is_finite(values)]
    apart = log.points(keys) - x
    moves = apart[:, free] / widths
    distances = np.where(
        np.delete(apart, free, axis=1).any(axis=1), np.inf, np.linalg.norm(moves, axis=1)
    )
    order = np.argsort(distances)[: np.sum(distances <= _FARTHEST)]
    for count in range(len(free) + 1, len(order) + 1) if free else ():
        centred = moves[order[:count]] - moves[order[:count]].mean(axis=0)
        if np.linalg.svd(centred, compute_uv=False)[-1] > _NEAREST:
            rows = np.array([log.evaluation(keys[i]).numbers for i in order[:count]])
            return (
                np.linalg.lstsq(centred, rows - rows[0] - (rows - rows[0]).mean(axis=0))[0].T
                / widths
            )
    return None
