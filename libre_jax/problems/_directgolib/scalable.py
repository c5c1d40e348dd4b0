"""The classical functions that take any number of variables."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, floor, log, mean, pi, prod, sign, sin, sqrt, where
from jaxtyping import Array, Float

from libre_jax._core.arrays import total


def _ranks(x: Array) -> Float[np.ndarray, " d"]:
    return np.arange(1.0, len(x) + 1)


def _norm(x: Array) -> Array:
    return sqrt(total(x**2))


def _corana(x: Array) -> Array:
    weights, z = np.resize([1, 1000, 10, 100], len(x)), 0.2 * (abs(x / 0.2) + 0.49999) * sign(x)
    return total(weights * where(x - z < 0.05, 0.15 * (z - 0.05 * sign(z)) ** 2, x**2))


def _csendes(x: Array) -> Array:
    """In the library it is 0 wherever one variable is."""
    return where((x == 0).any(), 0, total(x**6 * (2 + sin(1 / where(x == 0, 1, x)))))


def _deb(angle: Array) -> Array:
    return -mean(sin(5 * pi * angle) ** 6)


def _deceptive(x: Array) -> Array:
    x = x.clip(0, 1)
    return -(mean(where(x <= 0.8, 0.8 - x, 5 * x - 4)) ** 2)


def _levy(x: Array) -> Array:
    u, z = (x - 1) / 4, 1 + (x - 1) / 4
    middle = total(u[:-1] ** 2 * (1 + 10 * sin(pi * z[:-1] + 1) ** 2))
    return sin(pi * z[0]) ** 2 + middle + u[-1] ** 2 * (1 + sin(2 * pi * z[-1]) ** 2)


def _mishra(rest: Array) -> Array:
    return (1 + rest) ** rest


def _needle_eye(x: Array) -> Array:
    return where(_norm(x) > 1e-4 + 1e-6, total(abs(x) + 100), 1.0 * (_norm(x) < 1e-4 - 1e-6))


def _pathological(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return total(0.5 + (sin(sqrt(100 * a**2 + b**2)) ** 2 - 0.5) / (1 + 0.001 * (a - b) ** 2))


def _walls(x: Array, reach: int) -> Array:
    return 100 * total(jnp.maximum(abs(x) - reach, 0) ** 4)


def _penalty1(x: Array) -> Array:
    u = (x + 1) / 4
    waves = 10 * sin(pi * u) ** 2
    return pi / 30 * (waves[0] + total(u[:-1] ** 2 * (1 + waves[1:])) + u[-1] ** 2) + _walls(x, 10)


def _penalty2(x: Array) -> Array:
    waves = sin(3 * pi * x) ** 2
    factors = 1 + jnp.append(waves[1:], sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (waves[0] + total((x - 1) ** 2 * factors)) + _walls(x, 5)


def _powers(x: Array) -> Float[Array, "d d"]:
    """Row i has the power i + 1 of each variable."""
    return jnp.stack([x**power for power in range(1, len(x) + 1)])


def _perm1(x: Array) -> Array:
    weights = _ranks(x) ** _ranks(x)[:, None] + 0.5
    # The difference comes first, so that it is exactly 0 at the minimizer, where weights are huge.
    return total(total(weights * (_powers(1 + (x - _ranks(x)) / _ranks(x)) - 1)) ** 2)


def _perm2(x: Array) -> Array:
    return total(total((_ranks(x) + 10) * (_powers(x) - _ranks(x) ** -_ranks(x)[:, None])) ** 2)


def _pinter(x: Array) -> Array:
    before, after, i = jnp.roll(x, 1), jnp.roll(x, -1), _ranks(x)
    a, b = before * sin(x) + sin(after), before**2 - 2 * x + 3 * after - cos(x) + 1
    return total(i * (x**2 + 20 * sin(a) ** 2 + jnp.log10(1 + i * b**2)))


def _ripple(x: Array, roughness: float) -> Array:
    envelope = exp(-2 * jnp.log2(abs(x - 0.1) / 0.8) ** 2)
    return -total(envelope * (sin(5 * pi * x) ** 6 + roughness * cos(500 * pi * x**2)))


def _rings(x: Array, profile: Callable[[Array], Array]) -> Array:
    squared = x[:-1] ** 2 + x[1:] ** 2
    return total(profile(sin(sqrt(squared))) / (1 + 0.001 * squared) ** 2 + 0.5)


def _stretched_v(x: Array) -> Array:
    squared = x[:-1] ** 2 + x[1:] ** 2
    return total(squared**0.25 * (sin(50 * squared**0.1) ** 2 + 0.1))


def _trigonometric2(x: Array) -> Array:
    squared = (x - 0.9) ** 2
    return 1 + total(8 * sin(7 * squared) ** 2 + 6 * sin(14 * squared) ** 2 + squared)


def _weierstrass(x: Array) -> Array:
    weights, pace = 0.5 ** np.arange(21), 3.0 ** np.arange(21)
    return -len(x) * jnp.sum(weights * (cos((x[:, None] + 0.5) * (2 * pi * pace)) - 1))


def _whitley(x: Array) -> Array:
    valley, slope = 100 * (x[:, None] ** 2 - x) ** 2, (1 - x) ** 2
    return jnp.sum((valley + slope) ** 2 / 4000 - cos(valley) + slope + 1)


def _zakharov(x: Array) -> Array:
    across = total(_ranks(x) * x) / 2
    return total(x**2) + across**2 + across**4


FORMULAS: dict[str, Callable[[Array], Array]] = {
    "AMGM": lambda x: (mean(abs(x)) - len(x) ** 0.5 * prod(abs(x))) ** 2,
    "Ackley": lambda x: (
        20 + math.e - 20 * exp(-0.2 * sqrt(mean(x**2))) - exp(mean(cos(2 * pi * x)))
    ),
    "AlpineN1": lambda x: total(abs(x * sin(x) + 0.1 * x)),
    "AlpineN2": lambda x: -prod(sqrt(abs(x)) * sin(abs(x))),
    "Brown": lambda x: total((x[:-1] ** 2) ** (x[1:] ** 2 + 1) + (x[1:] ** 2) ** (x[:-1] ** 2 + 1)),
    "ChungR": lambda x: total(x**2) ** 2,
    "Cigar": lambda x: x[0] ** 2 + 1e6 * total(x[1:] ** 2),
    "Corana": _corana,
    "CosineMixture": lambda x: total(x**2 - 0.1 * cos(5 * pi * x)),
    "Csendes": _csendes,
    "Cube": lambda x: total(100 * (x[:-1] - x[1:] ** 3) ** 2 + (1 - x[:-1]) ** 2),
    "Deb01": _deb,
    "Deb02": lambda x: _deb(x**0.75 - 0.05),
    "Deb02 of 2022": lambda x: _deb(x**0.75 - 0.5),
    "Deceptive": _deceptive,
    "DeflectedCorrugated": lambda x: 0.1 * total((x - 5) ** 2) - cos(5 * _norm(x - 5)),
    "DixonAndPrice": lambda x: (
        (x[0] - 1) ** 2 + total(_ranks(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)
    ),
    "Exponential": lambda x: -exp(-0.5 * total(x**2)),
    "Griewank": lambda x: total(x**2) / 4000 - prod(cos(x / _ranks(x) ** 0.5)) + 1,
    "Katsuura": lambda x: prod(1 + _ranks(x) * np.sum(1 - 0.25 ** np.arange(1, 33)) * abs(x)),
    "Levy": _levy,
    "Michalewicz": lambda x: -total(sin(x) * sin(_ranks(x) * x**2 / pi) ** 20),
    "Mishra01": lambda x: _mishra(len(x) - total(x[:-1])),
    "Mishra02": lambda x: _mishra(len(x) - total(x[:-1] + x[1:]) / 2),
    "Mishra11": lambda x: (mean(abs(x)) - prod(abs(x)) ** (1 / len(x))) ** 2,
    "MultiModal": lambda x: total(abs(x)) * prod(abs(x)),
    "NeedleEye": _needle_eye,
    "Pathological": _pathological,
    "Penalty01": _penalty1,
    "Penalty02": _penalty2,
    "PermFunction01": _perm1,
    "PermFunction02": _perm2,
    "Pinter": _pinter,
    "Price01": lambda x: total((abs(x) - 5) ** 2),
    "Qing": lambda x: total((x**2 - _ranks(x)) ** 2),
    "Quintic": lambda x: total(abs(x**5 - 3 * x**4 + 4 * x**3 + 2 * x**2 - 10 * x - 4)),
    "Rastrigin": lambda x: 10 * len(x) + total(x**2 - 10 * cos(2 * pi * x)),
    "Ripple01": lambda x: _ripple(x, 0.1),
    "Ripple25": lambda x: _ripple(x, 0.0),
    "Rosenbrock": lambda x: total(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2),
    "RotatedHyperEllipsoid": lambda x: total(_ranks(x)[::-1] * x**2),
    "Salomon": lambda x: 1 - cos(2 * pi * _norm(x)) + 0.1 * _norm(x),
    "Sargan": lambda x: len(x) * (0.6 * total(x**2) + 0.4 * total(x) ** 2),
    "SchumerSteiglitz": lambda x: total(x**4),
    "Schwefel": lambda x: 418.9828872724336 * len(x) - total(x * sin(sqrt(abs(x)))),
    "Schwefel000": lambda x: total(x**2) ** pi**0.5,
    "Schwefel120": lambda x: total(total(np.tri(len(x)) * x) ** 2),
    "Schwefel220": lambda x: total(abs(x)),
    "Schwefel221": lambda x: abs(x).max(),
    "Schwefel222": lambda x: total(abs(x)) + prod(abs(x)),
    "Schwefel223": lambda x: total(x**10),
    "Schwefel225": lambda x: total((x[1:] - 1) ** 2 + (x[0] - x[1:] ** 2) ** 2),
    "Schwefel240": lambda x: total((x - 1) ** 2 + (x[0] - x**2) ** 2),
    "SineEnvelope": lambda x: -_rings(x, lambda wave: (wave - 0.5) ** 2),
    "Sinenvsin": lambda x: _rings(x, lambda wave: wave**2 - 0.5),
    "Sodp": lambda x: total(abs(x) ** _ranks(x)),
    "Sphere": lambda x: total(x**2),
    "Step1": lambda x: total(floor(abs(x + 0.5))),
    "Step2": lambda x: total(floor(x + 0.5) ** 2),
    "Step3": lambda x: total(floor(x**2)),
    "Stepint": lambda x: 25 + total(floor(abs(x))),
    "StretchedV": _stretched_v,
    "StyblinskiTang": lambda x: total(x**4 - 16 * x**2 + 5 * x) / 2,
    "SumOfPowers": lambda x: total(abs(x) ** (_ranks(x) + 1)),
    "SumSquare": lambda x: total(_ranks(x) * x**2),
    "Trid": lambda x: total((x - 1) ** 2) - total(x[1:] * x[:-1]),
    "Trigonometric01": lambda x: total(
        (len(x) - total(cos(x)) + _ranks(x) * (1 - cos(x) - sin(x))) ** 2
    ),
    "Trigonometric02": _trigonometric2,
    "Vincent": lambda x: -total(sin(10 * log(x))),
    "WWavy": lambda x: 1 - mean(cos(10 * x) * exp(-(x**2) / 2)),
    "Weierstrass": _weierstrass,
    "Whitley": _whitley,
    "XinSheYang02": lambda x: total(abs(x)) * exp(-total(sin(x**2))),
    "XinSheYang03": lambda x: (
        exp(-total((x / 15) ** 10)) - 2 * exp(-total(x**2)) * prod(cos(x) ** 2)
    ),
    "XinSheYang04": lambda x: (
        (total(sin(x) ** 2) - exp(-total(x**2))) * exp(-total(sin(sqrt(abs(x))) ** 2))
    ),
    "Zakharov": _zakharov,
    "ZeroSum": lambda x: where(total(x) == 0, 0, 1 + 100 * sqrt(abs(total(x)))),
}
