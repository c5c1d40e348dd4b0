"""The 24 noiseless functions of BBOB, after Hansen, Finck, Ros and Auger (INRIA RR-6829, 2009)."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, pi, sin, sqrt, where
from jaxtyping import Array, Float

from libre_jax._core.arrays import total
from libre_jax._inputs.checks import problem_numbers, whole_number
from libre_jax.problems._bbob_instances import PEAKS, Instance, instance
from libre_jax.problems._set import ProblemSet
from libre_jax.problems._switch import Switch

Point = Float[Array, " d"]
Value = Float[Array, ""]


def _turned(rotation: Any, x: Point) -> Point:
    return total(rotation * x)


def _ramp(x: Point) -> Float[np.ndarray, " d"]:
    return np.linspace(0, 1, len(x))


def _stretched(x: Point, condition: float) -> Point:
    return condition ** (_ramp(x) / 2) * x


def _oscillated(x: Array) -> Array:
    size = log(where(x == 0, 1, abs(x)))
    waves = sin(where(x > 0, 10, 5.5) * size) + sin(where(x > 0, 7.9, 3.1) * size)
    return x * exp(0.049 * waves)


def _skewed(x: Point, strength: float) -> Point:
    positive = where(x > 0, x, 1)
    return where(x > 0, positive ** (1 + strength * _ramp(x) * sqrt(positive)), x)


def _outside(x: Point, reach: float = 5) -> Value:
    return total(jnp.maximum(abs(x) - reach, 0) ** 2)


def _rotated(x: Point, one: Instance) -> Point:
    return _turned(one.outer, x - one.minimizer)


def _conditioned(z: Point, one: Instance, condition: float) -> Point:
    return _turned(one.outer, _stretched(_turned(one.inner, z), condition))


def _ellipsoid(z: Point) -> Value:
    return total(1e6 ** _ramp(z) * _oscillated(z) ** 2)


def _ripples(z: Point) -> Value:
    return 10 * (len(z) - total(cos(2 * pi * z)))


def _rastrigin(z: Point) -> Value:
    return _ripples(z) + total(z**2)


def _valleys(z: Point, offset: float) -> Float[Array, " d-1"]:
    z = max(1, len(z) ** 0.5 / 8) * z + offset
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def _bueche(x: Point, one: Instance) -> Value:
    z = _stretched(_oscillated(x - one.minimizer), 10)
    return _rastrigin(where((z > 0) & (np.arange(len(x)) % 2 == 0), 10 * z, z)) + 100 * _outside(x)


def _slope(x: Point, one: Instance) -> Value:
    return total(10 ** _ramp(x) * jnp.maximum(5 - jnp.sign(one.minimizer) * x, 0))


def _sector(x: Point, one: Instance) -> Value:
    z = _conditioned(x - one.minimizer, one, 10)
    return _oscillated(total(where(z * one.minimizer > 0, 100 * z, z) ** 2)) ** 0.9


def _steps(x: Point, one: Instance) -> Value:
    """As in IOHexperimenter, the lowest step is flat. In COCO it slopes by 1e-5."""
    z = _stretched(_turned(one.inner, x - one.minimizer), 10)
    rounded = where(abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = total(100 ** _ramp(x) * _turned(one.outer, rounded) ** 2)
    return 0.1 * bowl + _outside(x)


def _discus(x: Point, one: Instance) -> Value:
    z = _oscillated(_rotated(x, one))
    return 1e6 * z[0] ** 2 + total(z[1:] ** 2)


def _cigar(x: Point, one: Instance) -> Value:
    z = _turned(one.outer, _skewed(_rotated(x, one), 0.5))
    return z[0] ** 2 + 1e6 * total(z[1:] ** 2)


def _ridge(x: Point, one: Instance) -> Value:
    z = _conditioned(x - one.minimizer, one, 10)
    return z[0] ** 2 + 100 * sqrt(total(z[1:] ** 2))


def _weierstrass(x: Point, one: Instance) -> Value:
    z, k = _conditioned(_oscillated(_rotated(x, one)), one, 0.01), np.arange(12)
    heights = jnp.sum(0.5**k * (cos(2 * pi * 3.0**k * (z[:, None] + 0.5)) + 1))
    return 10 * (heights / len(x)) ** 3 + 10 / len(x) * _outside(x)


def _schaffer(x: Point, one: Instance, condition: float) -> Value:
    z = _stretched(_turned(one.inner, _skewed(_rotated(x, one), 0.5)), condition)
    squared = z[:-1] ** 2 + z[1:] ** 2
    return jnp.mean(squared**0.25 * (1 + sin(50 * squared**0.1) ** 2)) ** 2 + 10 * _outside(x)


def _griewank_rosenbrock(x: Point, one: Instance) -> Value:
    valleys = _valleys(_turned(one.inner, x), 0.5)
    return 10 * jnp.mean(valleys / 4000 - cos(valleys)) + 10


def _schwefel(x: Point, one: Instance) -> Value:
    best = 2 * abs(one.minimizer)
    apart = 2 * jnp.sign(one.minimizer) * x - best
    z = 100 * (_stretched(apart + 0.25 * jnp.pad(apart[:-1], (1, 0)), 10) + best)
    return 0.01 * (_outside(z, 500) + 418.9828872724339 - jnp.mean(z * sin(sqrt(abs(z)))))


def _gallagher(x: Point, one: Instance, count: int) -> Value:
    heights = np.append(10, np.linspace(1.1, 9.1, count - 1))
    squared = total(one.steepness[:count] * (_turned(one.inner, x) - one.peaks[:count]) ** 2)
    return _oscillated(10 - jnp.max(heights * exp(-squared / (2 * len(x))))) ** 2 + _outside(x)


def _katsuura(x: Point, one: Instance) -> Value:
    d, powers = len(x), 2.0 ** np.arange(1, 33)
    scaled = powers * _conditioned(x - one.minimizer, one, 100)[:, None]
    teeth = jnp.sum(abs(scaled - scaled.round()) / powers, axis=1)
    growth = exp(10 / d**1.2 * total(jnp.log1p(np.arange(1, d + 1) * teeth)))
    return 10 / d**2 * (growth - 1) + _outside(x)


def _lunacek(x: Point, one: Instance) -> Value:
    d, z = len(x), 2 * jnp.sign(one.minimizer) * x
    flatness = 1 - 1 / (2 * (d + 20) ** 0.5 - 8.2)
    other = d + flatness * total((z + (5.25 / flatness) ** 0.5) ** 2)
    funnels = jnp.minimum(total((z - 2.5) ** 2), other)
    return funnels + _ripples(_conditioned(z - 2.5, one, 100)) + 1e4 * _outside(x)


_FORMULAS: dict[str, Callable[[Point, Instance], Value]] = {
    "Sphere": lambda x, one: total((x - one.minimizer) ** 2),
    "Ellipsoid": lambda x, one: _ellipsoid(x - one.minimizer),
    "Rastrigin": lambda x, one: _rastrigin(
        _stretched(_skewed(_oscillated(x - one.minimizer), 0.2), 10)
    ),
    "BuecheRastrigin": _bueche,
    "LinearSlope": _slope,
    "AttractiveSector": _sector,
    "StepEllipsoid": _steps,
    "Rosenbrock": lambda x, one: total(_valleys(x - one.minimizer, 1)),
    "RosenbrockRotated": lambda x, one: total(_valleys(_turned(one.inner, x), 0.5)),
    "EllipsoidRotated": lambda x, one: _ellipsoid(_rotated(x, one)),
    "Discus": _discus,
    "BentCigar": _cigar,
    "SharpRidge": _ridge,
    "DifferentPowers": lambda x, one: sqrt(total(abs(_rotated(x, one)) ** (2 + 4 * _ramp(x)))),
    "RastriginRotated": lambda x, one: _rastrigin(
        _conditioned(_skewed(_oscillated(_rotated(x, one)), 0.2), one, 10)
    ),
    "Weierstrass": _weierstrass,
    "Schaffers10": lambda x, one: _schaffer(x, one, 10),
    "Schaffers1000": lambda x, one: _schaffer(x, one, 1000),
    "GriewankRosenbrock": _griewank_rosenbrock,
    "Schwefel": _schwefel,
    "Gallagher101": lambda x, one: _gallagher(x, one, PEAKS[21]),
    "Gallagher21": lambda x, one: _gallagher(x, one, PEAKS[22]),
    "Katsuura": _katsuura,
    "LunacekBiRastrigin": _lunacek,
}


_GROUPS = {
    5: "separable",
    9: "moderately conditioned",
    14: "ill-conditioned",
    19: "multimodal with structure",
    24: "multimodal with weak structure",
}
"""BBOB's own five, by their last functions."""


def group_of(function: int) -> str:
    return next(words for last, words in _GROUPS.items() if function <= last)


def _value(name: str, x: Point, *data: Any) -> Value:
    return _FORMULAS[name](x, one := Instance(*data)) + one.minimum


def bbob(
    dimension: int,
    *,
    functions: Iterable[int] | int = range(1, 25),
    instances: Iterable[int] | int = 1,
) -> ProblemSet:
    """BBOB's functions on [-5, 5] in each variable, as IOHexperimenter has them.

    All instances of one function come before the next function's. The set has their `names`,
    `minima` and `minimizers`. All sets of one dimension share their compiled code.

    Args:
        dimension: The number of variables, from 2 on.
        functions: Their numbers, from 1 to 24.
        instances: Their numbers, from 1 on.
    """
    dimension, numbers = whole_number("dimension", dimension, 2), problem_numbers(instances)
    functions = [whole_number("A function", each, 1, 24) for each in problem_numbers(functions)]
    made = [instance(f, number, dimension, PEAKS[21]) for f in functions for number in numbers]
    data = Instance._make(map(np.array, zip(*made, strict=True)))
    which = np.repeat(functions, len(numbers)) - 1
    return ProblemSet(
        Switch(_value, names := tuple(_FORMULAS)),
        [(-5, 5)] * dimension,
        (which.astype(np.int32), *data),
        minimizers=data.minimizer,
        minima=data.minimum,
        names=[names[each] for each in which],
        properties=[group_of(each + 1) for each in which],
    )
