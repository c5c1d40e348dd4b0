"""Polynomials, quotients and kinks, in 2 to 4 variables."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.numpy import sign, sqrt
from jaxtyping import Array

from libre_jax.problems._classic import camel, goldstein_price


def _spike(distance: Array) -> Array:
    return -1e-3 / (1e-6 + distance**2)


def _colville(a: Array, b: Array, c: Array, d: Array) -> Array:
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def _mishra8(x: Array, y: Array) -> Array:
    # The library's coefficients are those of (x - 2)^10, but for two.
    return 1e-3 * (abs((x - 2) ** 10 - 100 * x**4 + 1600) + (y + 3) ** 4) ** 2


def _mishra9(x: Array, y: Array, z: Array) -> Array:
    a = 2 * x**3 + 5 * x * y + 4 * z - 2 * x**2 * z - 18
    b = x + y**3 + x * z**2 + x * y**2 - 22
    c = 8 * x**2 + 2 * y * z + 2 * y**2 + 3 * y**3 - 52
    return (a * b * c * (b + c) + b**2 + (x + y - z) ** 2) ** 2


def _rump(x: Array, y: Array) -> Array:
    terms = (333.75 - x**2) * y**6 + x**2 * (11 * x**2 * y**2 - 121 * y**4 - 2) + 5.5 * y**8
    return jnp.fmin(terms + x / (2 * y), 100)


def _tripod(x: Array, y: Array) -> Array:
    p, q = 1.0 * (x > 0), 1.0 * (y > 0)
    return q * (1 + p) + abs(x + 50 * q * (1 - 2 * p)) + abs(y + 50 * (1 - 2 * q))


def _zimmerman(x: Array, y: Array) -> Array:
    limits = jnp.stack([(x - 3) ** 2 + (y - 2) ** 2 - 16, x * y - 14, -x, -y])
    penalties = 100 * (1 + limits) * sign(limits) * jnp.array([1, 1, -1, -1])
    return jnp.maximum(9 - x - y, penalties.max())


FORMULAS: dict[str, Callable[..., Array]] = {
    "Beale": lambda x, y: (
        (1.5 - x * (1 - y)) ** 2 + (2.25 - x * (1 - y**2)) ** 2 + (2.625 - x * (1 - y**3)) ** 2
    ),
    "Booth": lambda x, y: (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2,
    "Bukin2": lambda x, y: 100 * (y - 0.01 * x**2 + 1) ** 2 + 0.01 * (x + 10) ** 2,
    "Bukin4": lambda x, y: 100 * y**2 + 0.01 * abs(x + 10),
    "Bukin6": lambda x, y: 100 * sqrt(abs(y - (x / 10) ** 2)) + 0.01 * abs(x + 10),
    "Camel3": lambda x, y: 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2,
    "Camel6": lambda x, y: camel((x, y)),
    "ChenBird": lambda x, y: _spike(x**2 + y**2 - 1) + _spike(x**2 + y**2 - 0.5) + _spike(x - y),
    "ChenV": lambda x, y: _spike(x - 0.4 * y - 0.1) + _spike(2 * x + y - 1.5),
    "Colville": _colville,
    "DekkersAarts": lambda x, y: 1e5 * x**2 + y**2 - (x**2 + y**2) ** 2 + 1e-5 * (x**2 + y**2) ** 4,
    "ElAttarVidyasagar": lambda x, y: (
        (x**2 + y - 10) ** 2 + (x + y**2 - 7) ** 2 + (x**2 + y**3 - 1) ** 2
    ),
    "FreudensteinRoth": lambda x, y: (
        (x - 13 + ((5 - y) * y - 2) * y) ** 2 + (x - 29 + ((y + 1) * y - 14) * y) ** 2
    ),
    "Gear": lambda a, b, c, d: (1 / 6.931 - abs(a * b) / abs(c * d)) ** 2,
    "GoldsteinPrice": lambda x, y: goldstein_price((x, y)),
    "HimmelBlau": lambda x, y: (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2,
    "Hump": lambda x, y: camel((x, y)),
    "Leon": lambda x, y: 100 * (y - x**3) ** 2 + (1 - x) ** 2,
    "Matyas": lambda x, y: 0.26 * (x**2 + y**2) - 0.48 * x * y,
    "Mishra07": lambda x, y: ((x - 2) * (y - 2)) ** 2,
    "Mishra08": _mishra8,
    "Mishra09": _mishra9,
    "Mishra10": lambda x, y: (x + y - x * y) ** 2,
    "Powell": lambda a, b, c, d: (
        (c + 10 * a) ** 2 + 5 * (b - d) ** 2 + (a - 2 * b) ** 4 + 10 * (c - d) ** 4
    ),
    "PowellSingular01": lambda a, b, c, d: (
        (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
    ),
    "Price03": lambda x, y: 100 * (y - x**2) ** 2 + 6 * (6.4 * (y - 0.5) ** 2 - x - 0.6) ** 2,
    "Price04": lambda x, y: (2 * x**3 * y - y**3) ** 2 + (6 * x - y**2 + y) ** 2,
    "Quadratic": lambda x, y: (
        x * (128.08 * x + 182.25 * y - 138.08) + y * (203.64 * y - 232.92) - 3803.84
    ),
    "RotatedEllipse01": lambda x, y: 7 * x**2 - 6 * 3**0.5 * x * y + 13 * y**2,
    "RotatedEllipse02": lambda x, y: x**2 - x * y + y**2,
    "Rump": _rump,
    "Schwefel260": lambda x, y: jnp.maximum(abs(x + 2 * y - 7), abs(2 * x + y - 5)),
    "Schwefel360": lambda x, y: 2 * x * y * (x + y - 36),
    "Treccani": lambda x, y: (x * (x + 2)) ** 2 + y**2,
    "Tripod": _tripod,
    "WayburnSeader01": lambda x, y: (x**6 + y**4 - 17) ** 2 + (2 * x + y - 4) ** 2,
    "WayburnSeader02": lambda x, y: (
        (1.613 - 4 * (x - 0.3125) ** 2 - 4 * (y - 1.625) ** 2) ** 2 + (y - 1) ** 2
    ),
    "WayburnSeader03": lambda x, y: (
        x * (2 * x**2 / 3 - 8 * x + 33 - y) + 5 + ((x - 4) ** 2 + (y - 5) ** 2 - 4) ** 2
    ),
    "Wolfe": lambda x, y, z: 4 / 3 * (x**2 + y**2 - x * y) ** 0.75 + z,
    "Zettl": lambda x, y: (x**2 + y**2 - 2 * x) ** 2 + x / 4,
    "Zimmerman": _zimmerman,
    "Zirilli": lambda x, y: x**4 / 4 - x**2 / 2 + x / 10 + y**2 / 2,
}
