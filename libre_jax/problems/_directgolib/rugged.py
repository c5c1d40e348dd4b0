"""Two families of hard functions in any number of variables.

They are A. Layeb's (doi:10.48550/arXiv.2202.04606), and the zigzag functions of J. Kůdela and
R. Matoušek (doi:10.1109/ACCESS.2022.3144067).
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax.numpy import exp, log, pi, sqrt, tanh
from jaxtyping import Array

from libre_jax._core.arrays import total


def _unless_whole(half_turns: Array, wave: Array) -> Array:
    """The library's sines are in degrees, and exactly 0 at their roots, as these minima need."""
    rounding = jnp.finfo(wave.dtype).eps * abs(half_turns)
    return jnp.where(abs(half_turns - half_turns.round()) <= rounding, 0, wave)


def _sin(angle: Array) -> Array:
    return _unless_whole(angle / pi, jnp.sin(angle))


def _cos(angle: Array) -> Array:
    return _unless_whole(abs(angle) / pi + 0.5, jnp.cos(angle))


_OF_NEIGHBOURS: dict[int, Callable[[Array, Array], Array]] = {
    3: lambda a, b: (
        -((abs(exp(abs(100 - sqrt(a**2 + b**2) / pi)) * _sin(a) + _sin(b)) + 1) ** -0.1)
    ),
    4: lambda a, b: log(abs(a * b) + 0.001) + _cos(a + b),
    5: lambda a, b: log(abs(_cos(a) + _cos(b)) + 0.001) / (abs(_sin(2 * a - b)) + 1),
    6: lambda a, b: abs(_cos(sqrt(a**2 + b**2)) * _sin(b) + _cos(a) + 1) ** 0.1,
    7: lambda a, b: 100 * abs(_sin(a + b)) ** 0.1 - exp(_cos(16 * a * b / pi)) + math.e,
    8: lambda a, b: 100 * abs(_cos(a - b)) + log(abs(a + b) + 0.001),
    9: lambda a, b: sqrt(
        abs((exp(abs(b * _sin(a)) - abs(b)) + _cos(a + b)) / exp(_cos(a + b) - 1))
    ),
    10: lambda a, b: 100 * abs(_sin(a - b)) + log(a**2 + b**2 + 0.5) ** 2,
    11: lambda a, b: -jnp.cos(a * b) / ((100 * (a**2 - b - 1)) ** 2 + 1),
    12: lambda a, b: -_sin(pi * (a / 2 - b / 4)) * exp(_cos(2 * pi * a * b)) - 1,
    13: lambda a, b: abs(_cos(a - b)) + 100 * log(abs(a + b) + 1) ** 0.1,
    14: lambda a, b: abs(log((a + b + 2) ** 2)) + 100 * abs(a**2 - b - 1) ** 0.1,
    15: lambda a, b: 10 * sqrt(abs(tanh(2 * abs(a) - b**2 - 1))) + abs(exp(a * b + 1) - 1),
    16: lambda a, b: (
        abs(_sin(b) / _sin(pi / 2 - abs(b)) * a + 100 * abs(_cos(a + b) * _cos(a - b)) - pi / 4)
        ** 0.2
    ),
    17: lambda a, b: 1 + 10 * abs(log((a + b + 2) ** 2)) - 1 / ((1e3 * (a**2 - b - 1)) ** 2 + 1),
    18: lambda a, b: log(abs(_cos(2 * a * b / pi)) + 0.001) / (abs(_sin(a + b) * _cos(a)) + 1),
}
"""Most of Layeb's functions add up a term for each variable and the next."""


def _layeb(number: int, x: Array) -> Array:
    return total(_OF_NEIGHBOURS[number](x[:-1], x[1:]))


def _zigzag(x: Array, depth: float, period: int, peak: float) -> Array:
    phase = abs(x) / period % 1
    return 1 - depth + depth * jnp.where(phase <= peak, phase / peak, (1 - phase) / (1 - peak))


def _polynomial(x: Array, zigzag: Array) -> Array:
    roots = (x - 40) * (x - 185) * x * (x + 50) * (x + 180)
    return 10 * abs(jnp.sin(0.1 * x)) + 3e-9 * zigzag * abs(roots)


def _logarithmic(x: Array, zigzag: Array) -> Array:
    return 3 * zigzag * log(1000 * abs(x) + 1) + 30 - 30 * abs(jnp.cos(x / (10 * pi)))


_ZIGZAGS = {
    1: (_polynomial, 1, (1.0, 16, 0.01)),
    2: (_polynomial, 1, (0.5, 8, 0.01)),
    3: (_polynomial, 2, (0.5, 2, 0.99)),
    4: (_polynomial, 2, (1.0, 1, 0.1)),
    5: (_logarithmic, 1, (0.9, 16, 0.01)),
    6: (_logarithmic, 1, (0.9, 8, 0.9)),
    7: (_logarithmic, 2, (0.1, 16, 0.1)),
    8: (_logarithmic, 2, (0.9, 4, 0.01)),
}
"""Each function's envelope, how often that is applied, and its zigzag."""


def _zigzagged(number: int, x: Array) -> Array:
    envelope, times, zigzag = _ZIGZAGS[number]
    for _ in range(times):
        x = envelope(x, _zigzag(x, *zigzag))
    return total(x)


FORMULAS: dict[str, Callable[[Array], Array]] = {
    "Layeb01": lambda x: 100 * total(sqrt(jnp.expm1((x - 1) ** 2))),
    "Layeb02": lambda x: total(jnp.expm1(100 * (x - 1) ** 2 / (exp(x) + 1))),
    **{f"Layeb{number:02}": partial(_layeb, number) for number in _OF_NEIGHBOURS},
    **{f"ABS_{number}": partial(_zigzagged, number) for number in _ZIGZAGS},
}
