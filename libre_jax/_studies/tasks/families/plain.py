"""A problem that is any Python function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._runs.frame import TARGETS
from libre_jax._studies.tasks.families.rounding import Printed

ACCURACY = 1e-4
"""A value this near the minimum solves a problem: relatively, if the minimum is larger than 1."""
_PRINTED_TARGETS = TARGETS[:21]
"""They end at 1e-2, which is the last of six digits of a BBOB minimum near 1,000."""
_PRINTED_SLACK = 10
"""Printed outputs solve a problem within a margin that is this many times as wide."""


@dataclass(frozen=True)
class Plain:
    """It has the attributes of a `ProblemSet`'s problems, so that studies treat both alike."""

    fun: Callable[[Any], Any]
    bounds: Any
    minimum: float | None = None
    reference: Float[np.ndarray, " m"] | None = None
    margin: float | None = None
    """How far above the minimum a value solves it, if the suite has a rule of its own."""
    targets: Float[np.ndarray, " targets"] | None = None
    """Falling distances from the minimum, if the suite has its own in place of `TARGETS`."""
    data: Float[np.ndarray, " residuals"] | None = None
    """The observations of a regression, whose residuals are a model's values less these."""
    minimizer = delta = None

    def __call__(self, x: Any) -> Any:
        return self.fun(x)


def _is_printed(problem: Any) -> bool:
    """Only a `ProblemSet`'s problems must be asked, since they can't hold rules of their own."""
    return isinstance(problem.fun, Printed)


def targets_of(problem: Any, printed: bool = False) -> Float[np.ndarray, " targets"]:
    if (own := getattr(problem, "targets", None)) is not None:
        return own
    return _PRINTED_TARGETS if printed or _is_printed(problem) else TARGETS


def margin_of(problem: Any, printed: bool = False) -> float:
    margin = getattr(problem, "margin", None) or ACCURACY * max(1, abs(problem.minimum))
    return margin * (_PRINTED_SLACK if printed or _is_printed(problem) else 1)


def solving_value(problem: Any, stop: str = "solved") -> float:
    """With the stop "percent=...", the margin is that share of the minimum, or of 1 if it is 0."""
    if percent := stop.partition("=")[2]:
        return problem.minimum + float(percent) / 100 * (abs(problem.minimum) or 1)
    return problem.minimum + margin_of(problem)
