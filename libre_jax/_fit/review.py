"""Whether a fit's residuals look like noise. If not, a better minimum is worth looking for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._fit import losses
from libre_jax._fit.problem import Problem, for_rows

_CORRELATED = 2.5
"""Residuals are no noise if neighbours correlate by this many standard deviations."""

_EXACT = 1e-20
"""A misfit below this share of the data's own scatter is as good as none."""


class Review(NamedTuple):
    is_exact: Bool[np.ndarray, " k"]
    looks_like_noise: Bool[np.ndarray, " k"]
    explains_most: Bool[np.ndarray, " k"]
    """Whether the fit removes more than half of the scatter around a constant."""


@np.errstate(all="ignore")
def reviewed(problem: Problem, rows: Int[np.ndarray, " k"], x: Float[np.ndarray, "k d"]) -> Review:
    curves, y, weights = problem.curves(rows, x), problem.y[rows], for_rows(problem.weights, rows)
    if problem.loss != "linear":
        weights = losses.informative_weights(problem.loss, curves, y, weights, problem.scale)
    residuals = np.where(weights > 0, weights * (y - curves), 0)
    y = weights * y
    scatter = y - (np.vecdot(y, weights) / np.vecdot(weights, weights))[:, None] * weights
    squares, total = np.vecdot(residuals, residuals), np.vecdot(scatter, scatter)
    is_exact = squares <= _EXACT * total + 1e-30 * np.vecdot(y, y)
    # Neighbours are those along the one independent variable, or else those in the array.
    own, shared = problem.own[0], problem.model.shared[0]
    variable = shared[None] if own is None else own[rows]
    if variable.shape[1:] == y.shape[1:] and (np.diff(variable) < 0).any():
        residuals = np.take_along_axis(residuals, np.argsort(variable, kind="stable"), axis=1)
    correlation = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / squares
    # Noise that a fit has taken its share of correlates negatively, so that side has more room.
    score = correlation * np.sqrt(problem.points[rows])
    looks_like_noise = (score < _CORRELATED) & (score > -2 * _CORRELATED)
    return Review(is_exact, is_exact | looks_like_noise, is_exact | (squares < total / 2))
