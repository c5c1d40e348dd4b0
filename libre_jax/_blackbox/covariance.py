"""The covariance of a Python objective's fit, from trials beside the result.

A descent's last differences often suffice. Each column of the Jacobian is measured twice, so that
rounding or noise shows as a disagreement, and wider differences can then be paid for.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import is_finite
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._blackbox.feasible.region import Region
from libre_jax._core.covariance import (
    FitAt,
    covariance,
    covariance_by_differences,
    disagreement,
    embedded,
)
from libre_jax._core.differences import first_width, stencil
from libre_jax._core.outcome import Derivatives

WIDENINGS = 1e3, 1, 2e4, 30, 1e5
"""Multiples of the first difference width, tried in turn. The first suits most outputs."""
_STEADY = 0.01
"""Two secants that differ by less than this share are not swamped by noise."""
_NEAR = 0.02, 0.5
"""In standard errors: differences count if they start this near the result. The nearer go first."""
_FARTHEST = 0.06
"""In box widths: farther trials tell nothing of the slopes at the result."""
_MOST_SECANTS = 16


class _Secant(NamedTuple):
    start: int
    length: float
    """Negative if it leads downwards."""
    slopes: Float[np.ndarray, " size"]


class FitReview:
    """The review of the best point `x` in a log whose outcomes have residuals."""

    def __init__(self, log: EvaluationLog, x: np.ndarray, region: Region, args: Any = ()) -> None:
        self._log, self._x, self._region, self._free = log, x, region, list(region.box.reals)
        self._best, form = log.evaluation(x.tobytes()), log.expected.form
        assert form is not None
        residuals, free = self._best.residuals, self._free
        points = len(residuals) - np.sum(_marked_missing(args, len(residuals)) & (residuals == 0))
        self._fit = FitAt(form, x[free], region.lower[free], region.upper[free], residuals, points)

    @property
    def has_too_few_points(self) -> bool:
        form, variables = self._fit.form, len(self._region.box.free)
        values = [values[0] for values in self._log.known().values()]
        is_empty = len(values) > variables + 1 and not any(values) and not form.le + form.eq
        return is_empty or self._fit.points < min(max(variables - form.eq, 1), form.residuals)

    def covariance(self) -> Float[np.ndarray, "n n"]:
        return embedded(self._measured()[0], self._region.box.reals, len(self._x), np)

    def further_trials(self, widening: float) -> Float[np.ndarray, "k n"]:
        """Differences of this multiple of the first width; none if they could tell nothing new."""
        fit, axes = self._fit, np.eye(len(self._x))[self._free]
        # Where no descent has been, the result is no minimum.
        if self._measured()[1] or len(self._nearby) <= len(self._free):
            return axes[:0]
        width = first_width(fit.x, self._region.box.stretch(self._x, np)[self._free], np)
        offsets = stencil(fit.x, widening * width, fit.lower, fit.upper, np)
        points = (self._x + offsets[..., None] * axes).reshape(-1, len(self._x))
        return points[[self._region.allows(point) for point in points]]

    @np.errstate(all="ignore")
    def _measured(self) -> tuple[Float[np.ndarray, "d d"], bool]:
        """The covariance of the free variables, and whether it needs no further trials."""
        if not self._free:
            return np.zeros((1, 1)), True
        if self._fit.form.derivatives == Derivatives.ALL:
            jacobian = self._best.derivatives.reshape(-1, len(self._x))[:, self._free]
            return covariance(self._fit, jacobian, np), True
        near = self._from_secants(_NEAR[0])
        return near if near[1] else self._from_secants(_NEAR[1])

    def _from_secants(self, reach: float) -> tuple[Float[np.ndarray, "d d"], bool]:
        pairs = list(map(_steadiest, self._secants(reach)))
        if any(pair is None for pair in pairs):
            return np.full((1, 1), np.nan), False
        secants = np.array(pairs).transpose(1, 2, 0)
        matrix = covariance_by_differences(self._fit, secants, secants.mean(axis=0), np)
        is_steady = disagreement(secants[0, 1:].T, secants[1, 1:].T, np).max() < _STEADY
        is_no_minimum = np.isnan(covariance(self._fit, secants.mean(axis=0), np)).any()
        return matrix, np.isfinite(matrix).all() or (is_steady and is_no_minimum)

    @cached_property
    def _nearby(self) -> list[bytes]:
        log, region = self._log, self._region
        keys = [key for key, values in (log.prior | log.known()).items() if is_finite(values)]
        apart = np.abs(log.points(keys) - self._x)
        return list(
            compress(keys, (apart <= _FARTHEST * (region.upper - region.lower)).all(axis=1))
        )

    def _secants(self, reach: float) -> Iterator[list[_Secant]]:
        """Each variable's secants, between trials that differ in it alone and start near x."""
        log, best = self._log, self._best
        keys = self._nearby
        points = log.points(keys)
        noise = reach**2 * best.values[0] / max(self._fit.points - len(self._free), 1)
        is_beside = (np.abs(points - self._x) <= 1e-6 * np.abs(self._x)).all(axis=1)
        starts = {
            i
            for i in range(len(keys))
            if len(residuals := log.evaluation(keys[i]).residuals)
            and (is_beside[i] or np.sum((residuals - best.residuals) ** 2) <= noise)
        }
        for variable in self._free:
            lines = defaultdict(list)
            for i, rest in enumerate(np.delete(points, variable, axis=1)):
                lines[rest.tobytes()].append(i)
            pairs = [
                (a, b)
                for line in lines.values()
                if (start := starts.intersection(line))
                for a in [min(start, key=lambda i: abs(points[i, variable] - self._x[variable]))]
                for b in line
                if a != b
            ]
            secants = []
            for a, b in sorted(pairs, key=max)[-_MOST_SECANTS:]:
                near, far = (log.evaluation(keys[i]).numbers for i in (a, b))
                low, high = points[[a, b], variable]
                if len(near) == len(far):
                    secants.append(_Secant(a, high - low, (far - near) / (high - low)))
            yield secants


def _steadiest(secants: list[_Secant]) -> tuple[np.ndarray, np.ndarray] | None:
    """The slopes of the two secants that agree best, or None if no pair qualifies.

    Secants of similar length could cross the same step in rounded values, so they are paired only
    if they lead in opposite directions from one start.
    """
    pairs = [
        (a.slopes, b.slopes)
        for a, b in combinations(secants, 2)
        if not 0.6 < abs(a.length / b.length) < 1 / 0.6
        or (a.start == b.start and a.length * b.length < 0)
    ]
    return min(pairs, key=lambda pair: disagreement(pair[0][1:], pair[1][1:], np), default=None)


def _marked_missing(args: Any, length: int) -> Any:
    """Which residuals stand for missing points, judged by NaN in arguments of that length."""
    data = [
        np.asarray(leaf).ravel() for leaf in jax.tree.leaves(args) if isinstance(leaf, np.ndarray)
    ]
    return np.any([np.isnan(a) for a in data if len(a) == length and a.dtype.kind == "f"], axis=0)
