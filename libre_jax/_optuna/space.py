"""Optuna's distributions as variables. Steps and categories are numbered from 0."""

from typing import Any

from optuna.distributions import CategoricalDistribution, IntDistribution

from libre_jax._inputs.variables import Choice, Integer, Real


def variable(distribution: Any) -> Real | Integer | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if _is_numbered(distribution):
        return Integer(0, round((distribution.high - distribution.low) / distribution.step))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, distribution.log)


def number(distribution: Any, param: Any) -> float:
    found = distribution.to_internal_repr(param)
    if _is_numbered(distribution):
        found = round((found - distribution.low) / distribution.step, 6)
    return float(found) + 0.0


def param(distribution: Any, number: float) -> Any:
    if _is_numbered(distribution):
        number = min(distribution.low + number * distribution.step, distribution.high)
    return distribution.to_external_repr(number)


def _is_numbered(distribution: Any) -> bool:
    return getattr(distribution, "step", None) is not None and not distribution.log
