"""The difference between two algorithms, with its confidence interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

ByProblem = Mapping[Any, list[float]]


def differences(
    own: ByProblem, baseline: ByProblem
) -> tuple[Float[np.ndarray, " pairs"], float | None]:
    """The difference on each shared problem, and the 95% margin of their mean.

    Seeds on one problem aren't independent pairs, so they are averaged. On a lone problem they are
    all that varies, and each run is set beside the baseline's mean.
    """
    shared = [(runs, baseline[problem]) for problem, runs in own.items() if problem in baseline]
    if len(shared) == 1:
        runs, others = map(np.array, shared[0])
        return runs - others.mean(), _margin(runs, others)
    gaps = np.array([sum(runs) / len(runs) - sum(others) / len(others) for runs, others in shared])
    return gaps, _margin(gaps)


def _margin(*samples: Float[np.ndarray, " _"]) -> float | None:
    """The half-width of Welch's 95% interval, which for one sample is Student's."""
    from scipy.special import stdtrit

    parts = [(each.var(ddof=1) / len(each), len(each) - 1) for each in samples if len(each) > 1]
    if not (variance := sum(part for part, _ in parts)):
        return 0.0 if parts else None
    freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)
    return float(stdtrit(freedom, 0.975) * variance**0.5)
