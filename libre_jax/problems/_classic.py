"""The classic test functions of global optimization."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from libre_jax._inputs.checks import problem_numbers, suggestion, whole_number
from libre_jax.problems._set import ProblemSet

Point: TypeAlias = Float[Array, " d"]
Value: TypeAlias = Float[Array, ""]


def _branin(x: Point) -> Value:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


def goldstein_price(x: Point | tuple[Value, ...]) -> Value:
    s, t = x[0] + x[1], 2 * x[0] - 3 * x[1]
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (30 + t**2 * (18 - 16 * t + 3 * t**2))


def camel(x: Point | tuple[Value, ...]) -> Value:
    a, b = x[0], x[1]
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _shubert(x: Point) -> Value:
    return jnp.prod(sum(k * jnp.cos((k + 1) * x + k) for k in range(1, 6)))


HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]],
    ),
    6: (
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14],
         [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
        [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
         [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]],
    ),
}  # fmt: skip


def hartmann(x: Point) -> Value:
    weights, centres = (jnp.array(table, x.dtype) for table in HARTMANN[len(x)])
    bumps = jnp.exp(-jnp.sum(weights * (x - centres / 1e4) ** 2, axis=1))
    return -jnp.sum(jnp.array([1, 1.2, 3, 3.2], x.dtype) * bumps)


SHEKEL = [
    [4, 4, 4, 4, 0.1], [1, 1, 1, 1, 0.2], [8, 8, 8, 8, 0.2], [6, 6, 6, 6, 0.4],
    [3, 7, 3, 7, 0.4], [2, 9, 2, 9, 0.6], [5, 5, 3, 3, 0.3], [8, 1, 8, 1, 0.7],
    [6, 2, 6, 2, 0.5], [7, 3.6, 7, 3.6, 0.5],
]  # fmt: skip


@dataclass(frozen=True)
class _Shekel:
    wells: int

    def __call__(self, x: Point) -> Value:
        table = jnp.array(SHEKEL[: self.wells], x.dtype)
        return -jnp.sum(1 / (jnp.sum((x - table[:, :4]) ** 2, axis=1) + table[:, 4]))


def _rastrigin(x: Point, shift: Point) -> Value:
    return jnp.sum((x - shift) ** 2 + 20 * jnp.sin(np.pi * (x - shift)) ** 2)


def _ackley(x: Point, shift: Point) -> Value:
    cone, ripple = jnp.sqrt(jnp.mean((x - shift) ** 2)), jnp.mean(jnp.cos(2 * np.pi * (x - shift)))
    return -20 * jnp.expm1(-0.2 * cone) + jnp.exp(1.0) - jnp.exp(ripple)


def _griewank(x: Point, shift: Point) -> Value:
    waves = jnp.cos((x - shift) / jnp.sqrt(jnp.arange(1, len(x) + 1)))
    return jnp.sum((x - shift) ** 2) / 4000 + 1 - jnp.prod(waves)


def _rosenbrock(x: Point, shift: Point) -> Value:
    z = x - shift + 1
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (z[:-1] - 1) ** 2)


class _Fixed(NamedTuple):
    fun: Callable[[Point], Value]
    bounds: list[tuple[float, float]]
    minimum: float


_FIXED = {
    "branin": _Fixed(jax.jit(_branin), [(-5, 10), (0, 15)], 5 / (4 * np.pi)),
    "goldstein_price": _Fixed(jax.jit(goldstein_price), [(-2, 2)] * 2, 3),
    "six_hump_camel": _Fixed(jax.jit(camel), [(-3, 3), (-2, 2)], -1.0316284534898774),
    "shubert": _Fixed(jax.jit(_shubert), [(-10, 10)] * 2, -186.7309088310239),
    "hartmann3": _Fixed(jax.jit(hartmann), [(0, 1)] * 3, -3.862782147820755),
    "hartmann6": _Fixed(jax.jit(hartmann), [(0, 1)] * 6, -3.322368011415515),
    "shekel5": _Fixed(jax.jit(_Shekel(5)), [(0, 10)] * 4, -10.153199679058231),
    "shekel7": _Fixed(jax.jit(_Shekel(7)), [(0, 10)] * 4, -10.402940566818664),
    "shekel10": _Fixed(jax.jit(_Shekel(10)), [(0, 10)] * 4, -10.536409816692046),
}
_SHIFTED = {
    "rastrigin": (jax.jit(_rastrigin), 5.12),
    "ackley": (jax.jit(_ackley), 32.768),
    "griewank": (jax.jit(_griewank), 600.0),
    "rosenbrock": (jax.jit(_rosenbrock), 5.0),
}
NAMES = (*_FIXED, *_SHIFTED)


def classic(
    name: str, dimension: int | None = None, *, numbers: Iterable[int] | int | None = None
) -> ProblemSet:
    """A classic function. The set's `minima` hold its least value.

    Args:
        name: "branin", "goldstein_price", "six_hump_camel", "shubert", "hartmann3", "hartmann6",
            "shekel5", "shekel7" or "shekel10"; or "rastrigin", "ackley", "griewank" or
            "rosenbrock", which are shifted and come in any dimension.
        dimension: Of a shifted function; 2 by default.
        numbers: A problem for each. The number seeds the shift, which puts the minimizer in the
            middle 80% of each side. By default just 1.
    """
    if name in _FIXED:
        fun, bounds, minimum = _FIXED[name]
        if numbers is not None or dimension not in (None, len(bounds)):
            raise ValueError(
                f"{name} is one function in {len(bounds)} variables. Leave out "
                "dimension and numbers."
            )
        return ProblemSet(fun, bounds, minima=minimum)
    if name not in _SHIFTED:
        raise ValueError(f"There is no classic function {name!r}. {suggestion(str(name), NAMES)}")
    shifted, reach = _SHIFTED[name]
    fewest = 2 if name == "rosenbrock" else 1
    dimension = whole_number("dimension", 2 if dimension is None else dimension, fewest)
    seeds = problem_numbers(1 if numbers is None else numbers)
    # The old generator, because NumPy promises that its stream will never change.
    shifts = reach * np.array(
        [np.random.RandomState(seed).uniform(-0.8, 0.8, dimension) for seed in seeds]
    )
    return ProblemSet(
        shifted, [(-reach, reach)] * dimension, (shifts,), minimizers=shifts, minima=0
    )
