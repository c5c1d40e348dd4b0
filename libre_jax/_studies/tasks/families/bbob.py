"""IOHexperimenter's BBOB functions, as they are and with integers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from libre_jax import problems
from libre_jax._inputs.checks import problem_numbers, whole_number
from libre_jax._inputs.extras import needed
from libre_jax._inputs.variables import Integer
from libre_jax._studies.tasks.families.plain import Plain
from libre_jax.problems._set import ProblemSet

_LEVELS = 2, 4, 8, 16, 0
"""The levels of each fifth of the variables, as in COCO's bbob-mixint. The last fifth is real."""


def traced(function: int, dimension: int, numbers: Sequence[int] = (1,)) -> ProblemSet:
    """For sweeps. A point at a time, IOHexperimenter's own code is much faster."""
    function = whole_number("function", function, 1, 24)
    return problems.bbob(dimension, functions=function, instances=numbers)


def bbob(function: int, dimension: int, numbers: Sequence[int] = (1,)) -> list[Plain]:
    return [_real(each) for each in _instances(function, dimension, numbers)]


def mixint(function: int, dimension: int, numbers: Sequence[int] = (1,)) -> list[Plain]:
    if whole_number("dimension", dimension) % len(_LEVELS):
        raise ValueError(f"dimension must be a multiple of {len(_LEVELS)}, not {dimension}.")
    return [_mixed(each) for each in _instances(function, dimension, numbers)]


def _instances(function: int, dimension: int, numbers: Sequence[int]) -> list[Any]:
    function = whole_number("function", function, 1, 24)
    dimension, ioh = whole_number("dimension", dimension, 2), needed("ioh", "peers")
    return [ioh.get_problem(function, number, dimension) for number in problem_numbers(numbers)]


def _real(instance: Any) -> Plain:
    bounds = np.array([(-5.0, 5.0)] * len(instance.optimum.x))
    return Plain(lambda x: instance(x.tolist()), bounds, instance.optimum.y)


def _mixed(instance: Any) -> Plain:
    """The levels are evenly spaced, and one of them holds the optimum."""
    best = np.array(instance.optimum.x)
    levels = np.repeat(_LEVELS, len(best) // len(_LEVELS))
    step = np.where(levels > 0, 8 / (levels + 1), 1)
    nearest = np.clip(((best + 4) / step - 1).round(), 0, levels - 1)
    origin = np.where(levels > 0, best - nearest * step, 0)
    return replace(
        _real(instance),
        fun=lambda x: instance((origin + x * step).tolist()),
        bounds=[Integer(0, count - 1) if count else (-5, 5) for count in levels.tolist()],
    )
