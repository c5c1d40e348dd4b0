"""Optuna's distributions as variables. Steps and categories are numbered from 0."""

from collections.abc import Sequence
from typing import Any

from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from libre_jax._inputs.variables import Choice, Integer, Real

_MOST_LEVELS = 1 << 30
"""With more, a whole number is searched as a real one, and rounded."""


_RECENT, _MOST_RANGES = 12, 3
"""A parameter with more than 3 ranges in its last 12 trials has a range that depends on the other
parameters. No box can hold it."""


def search_space(trials: Sequence[FrozenTrial]) -> dict[str, Any]:
    """Every parameter that a trial with a result had, with the range that it had last."""
    ranges: dict[str, list[Any]] = {}
    for trial in reversed(trials):
        if trial.state in (TrialState.COMPLETE, TrialState.PRUNED):
            for name, each in trial.distributions.items():
                if len(own := ranges.setdefault(name, [])) < _RECENT:
                    own.append(each)
    return {
        name: own[0]
        for name, own in sorted(ranges.items())
        if not own[0].single() and _count_distinct(own) <= _MOST_RANGES
    }


def _count_distinct(distributions: list[Any]) -> int:
    """A set won't do, since choices may be lists."""
    return sum(each not in distributions[:place] for place, each in enumerate(distributions))


def variable(distribution: Any) -> Real | Integer | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    low, high = distribution.low, distribution.high
    if _is_numbered(distribution):
        low, high = 0, round((high - low) / distribution.step)
    is_whole = distribution.step is not None and high < _MOST_LEVELS
    return (Integer if is_whole else Real)(low, high, distribution.log)


def number(distribution: Any, param: Any) -> float:
    """NaN for a value from another distribution that this one has no place for."""
    try:
        found = distribution.to_internal_repr(param)
    except ValueError:
        return float("nan")
    if _is_numbered(distribution):
        found = round((found - distribution.low) / distribution.step, 6)
    return float(found) + 0.0


def param(distribution: Any, number: float) -> Any:
    if getattr(distribution, "step", None) is not None:
        number = round(number)
    if _is_numbered(distribution):
        number = min(distribution.low + number * distribution.step, distribution.high)
    return distribution.to_external_repr(number)


def _is_numbered(distribution: Any) -> bool:
    return getattr(distribution, "step", None) is not None and not distribution.log
