"""Sums over a table, in a fixed number of variables: regressions, and landscapes of wells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.numpy import cos, exp, log, pi, sin, sqrt, tanh
from jaxtyping import Array

from libre_jax.problems._classic import HARTMANN, SHEKEL, hartmann

_TENTHS, _GLASSER_TIMES = np.arange(1, 11) / 10, np.arange(24) / 10
# fmt: off
_BRAD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_COLA = np.array([
    127, 169, 143, 204, 235, 243, 309, 318, 326, 285, 320, 322, 327, 288, 155, 286, 256, 258, 259,
    312, 306, 317, 318, 318, 312, 131, 164, 300, 321, 318, 318, 317, 170, 136, 295, 132, 238, 231,
    242, 194, 285, 281, 256, 291, 297,
]) / 100
_JUDGE = np.array([
    (4284, 286, 645), (4149, 973, 585), (3877, 384, 310), (533, 276, 58), (2211, 973, 455),
    (2389, 543, 779), (2145, 957, 259), (3231, 948, 202), (1998, 543, 28), (1379, 797, 99),
    (2106, 936, 142), (1428, 889, 296), (1011, 6, 175), (2179, 828, 180), (2858, 399, 842),
    (1388, 617, 39), (1651, 939, 103), (1593, 784, 620), (1046, 72, 158), (2152, 889, 704),
]).T / 1000
_KOWALIK = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_LANGERMANN = np.array([(3, 5, 1), (5, 2, 2), (2, 1, 5), (1, 4, 2), (7, 9, 3)])
_LANGERMANN_5 = np.array([
    (9.681, 0.667, -0.806), (9.4, 2.041, -0.517), (8.025, 9.152, -1.5), (2.196, 0.415, -0.908),
    (8.074, 8.777, -0.965),
])
# fmt: on
_FOXHOLES = 16.0 * (np.indices((5, 5)).reshape(2, -1)[::-1].T - 2)


def _squares(residuals: Any) -> Array:
    return jnp.sum(residuals**2)


def _biggs(*terms: tuple[Any, Any]) -> Array:
    """Decays, each with a height and a rate, are fitted to equally many true ones."""
    truth, t = [(1, 1), (-5, 10), (3, 4)][: len(terms)], _TENTHS[:9]
    return _squares(
        sum(a * exp(-k * t) for a, k in terms) - sum(a * np.exp(-k * t) for a, k in truth)
    )


def _brad(x: Array) -> Array:
    i = np.arange(1, 16)
    return _squares((_BRAD - x[0] - i) / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2]))


def _cola(x: Array) -> Array:
    places = jnp.concatenate([jnp.zeros(2), x[:1], jnp.zeros(1), x[1:]]).reshape(10, 2)
    i, j = np.tril_indices(10, -1)
    return _squares(sqrt(jnp.sum((places[i] - places[j]) ** 2, axis=1)) - _COLA)


def _glasser1(x: Any, t: Any = _GLASSER_TIMES) -> Array:
    return x[0] * x[1] ** t * sin(x[2] * t + x[3])


def _glasser2(x: Any, t: Any = _GLASSER_TIMES) -> Array:
    return x[0] * x[1] ** t * tanh(x[2] * t + sin(x[3] * t)) * cos(t * exp(x[4]))


def _gulf(x: Array) -> Array:
    t = np.arange(1, 100) / 100
    return _squares(exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t)


def _hartmann4(x: Array) -> Array:
    weights, centres = (np.array(table)[:, :4] for table in HARTMANN[6])
    bumps = exp(-jnp.sum(weights * (x - centres / 1e4) ** 2, axis=1))
    return (1.1 - jnp.sum(np.array([1, 1.2, 3, 3.2]) * bumps)) / 0.839


def _jennrich_sampson(x: Array) -> Array:
    k = np.arange(1, 11)
    return _squares(2 + 2 * k - exp(k * x[0]) - exp(k * x[1]))


def _kowalik(x: Array) -> Array:
    b = 1 / np.array([0.25, 0.5, 1, *range(2, 17, 2)])
    return _squares(_KOWALIK - x[0] * b * (b + x[1]) / (b * (b + x[2]) + x[3]))


def _langermann(wells: np.ndarray, x: Array) -> Array:
    squared = jnp.sum((x - wells[:, :2]) ** 2, axis=1)
    return jnp.sum(wells[:, 2] * exp(-squared / pi) * cos(pi * squared))


def _lennard_jones(x: Array) -> Array:
    """The library's two atoms share a coordinate, and its last variable is idle."""
    squared = _squares(x[:3] - x[2:5])
    inverse = jnp.where(squared < 1e-12, 1e-60, 1 / squared)
    return inverse**6 - inverse**3


def _power_sum(x: Array) -> Array:
    return _squares(jnp.stack([jnp.sum(x**k) for k in range(1, 5)]) - np.array([8, 18, 44, 114]))


def _shekel(count: int, x: Array) -> Array:
    wells = np.array(SHEKEL[:count])
    return -jnp.sum(1 / (jnp.sum((x - wells[:, :4]) ** 2, axis=1) + wells[:, 4]))


def _watson(x: Array) -> Array:
    powers = (np.arange(30)[:, None] / 29) ** np.arange(6)
    slope = jnp.sum(np.arange(-1, 4) * powers[:, :5] * x[:5], axis=1)
    return _squares(slope - jnp.sum(powers * x, axis=1) ** 2 - 1) + x[0] ** 2


def _xor(x: Array) -> Array:
    p, q = np.array([1, 0, 1, 0]), np.array([1, 0, 0, 1])
    hidden = sigmoid(p * x[0] + q * x[1] + x[4]), sigmoid(p * x[2] + q * x[3] + x[5])
    return _squares(sigmoid(x[6] * hidden[0] + x[7] * hidden[1] + x[8]) - (p ^ q))


FORMULAS: dict[str, Callable[[Array], Array]] = {
    "BiggsEXP2": lambda x: _biggs((1, x[0]), (-5, x[1])),
    "BiggsEXP3": lambda x: _biggs((1, x[0]), (-x[2], x[1])),
    "BiggsEXP4": lambda x: _biggs((x[2], x[0]), (-x[3], x[1])),
    "BiggsEXP5": lambda x: _biggs((x[2], x[0]), (-x[3], x[1]), (3, x[4])),
    "BiggsEXP6": lambda x: _biggs((x[2], x[0]), (-x[3], x[1]), (x[5], x[4])),
    "Box": lambda x: _squares(
        exp(-_TENTHS * x[0])
        - exp(-_TENTHS * x[1])
        + (np.exp(-10 * _TENTHS) - np.exp(-_TENTHS)) * x[2]
    ),
    "Brad": _brad,
    "Cola": _cola,
    "DeVilliersGlasser01": lambda x: _squares(
        _glasser1(x) - _glasser1((60.137, 1.371, 3.112, 1.761))
    ),
    "DeVilliersGlasser02": lambda x: _squares(
        _glasser2(x) - _glasser2((53.81, 1.27, 3.012, 2.13, 0.507))
    ),
    "Dejong5": lambda x: (
        1 / (0.002 + jnp.sum(1 / (np.arange(1, 26) + jnp.sum((x - _FOXHOLES) ** 6, axis=1))))
    ),
    "Gulf": _gulf,
    "Hartman3": hartmann,
    "Hartman4": _hartmann4,
    "Hartman6": hartmann,
    "JennrichSampson": _jennrich_sampson,
    "Judge": lambda x: _squares(x[0] + _JUDGE[1] * x[1] + _JUDGE[2] * x[1] ** 2 - _JUDGE[0]),
    "Kowalik": _kowalik,
    "Langermann": partial(_langermann, _LANGERMANN),
    "Langermann5": partial(_langermann, _LANGERMANN_5),
    "LennardJones": _lennard_jones,
    "Paviani": lambda x: _squares(log(x - 2)) + _squares(log(10 - x)) - jnp.prod(x) ** 0.2,
    "Power_Sum": _power_sum,
    "Shekel5": partial(_shekel, 5),
    "Shekel7": partial(_shekel, 7),
    "Shekel10": partial(_shekel, 10),
    "Watson": _watson,
    "Xor": _xor,
}
