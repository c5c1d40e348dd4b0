"""Optuna's distributions as variables. Steps and categories are numbered from 0."""

from typing import Any

from optuna.distributions import CategoricalDistribution

from libre_jax._inputs.variables import Choice, Integer, Real

_MOST_LEVELS = 1 << 30
"""With more, a whole number is searched as a real one, and rounded."""


def variable(distribution: Any) -> Real | Integer | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    low, high = distribution.low, distribution.high
    if _is_numbered(distribution):
        low, high = 0, round((high - low) / distribution.step)
    is_whole = distribution.step is not None and high < _MOST_LEVELS
    return (Integer if is_whole else Real)(low, high, distribution.log)


def number(distribution: Any, param: Any) -> float:
    found = distribution.to_internal_repr(param)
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
