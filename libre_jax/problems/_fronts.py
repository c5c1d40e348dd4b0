"""Test problems with several objectives. Each comes as a set of one problem."""

from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.values import MOST_OBJECTIVES
from libre_jax._inputs.checks import whole_number
from libre_jax.problems._set import ProblemSet

Point: TypeAlias = Float[Array, " d"]
Values: TypeAlias = Float[Array, " m"]


def pe1() -> ProblemSet:
    """Problem (3.56) of the thesis: two objectives in two variables, with a front in two pieces."""
    return ProblemSet(_pe1, [(0, 2)] * 2, reference=(2, 3))


def pe2() -> ProblemSet:
    """Problem (3.57) of the thesis: two objectives in two variables, with a concave front."""
    return ProblemSet(_pe2, [(0, 1)] * 2, reference=(1, 1))


def zdt(number: int, dimension: int = 4) -> ProblemSet:
    """Zitzler, Deb and Thiele's problem 1, 2, 3, 4 or 6, with two objectives.

    Args:
        number: Which problem.
        dimension: The number of variables.
    """
    if number not in (1, 2, 3, 4, 6):
        raise ValueError(
            f"There is no continuous ZDT problem {number!r}. They are 1, 2, 3, 4 and 6."
        )
    others = [(-5, 5) if number == 4 else (0, 1)] * (whole_number("dimension", dimension, 2) - 1)
    return ProblemSet(_Zdt(number), [(0, 1), *others], reference=(11, 11))


def dtlz(number: int, dimension: int = 4, objectives: int = 3) -> ProblemSet:
    """Deb, Thiele, Laumanns and Zitzler's problem 1 to 7. It needs `dimension >= objectives`.

    Args:
        number: Which problem.
        dimension: The number of variables.
        objectives: The number of objectives.
    """
    if number not in range(1, 8):
        raise ValueError(f"There is no DTLZ problem {number!r}. They are 1 to 7.")
    objectives = whole_number("objectives", objectives, 2, MOST_OBJECTIVES)
    bounds = [(0, 1)] * whole_number("dimension", dimension, objectives)
    reference = [{1: 1, 7: 15}.get(number, 1.5)] * objectives
    return ProblemSet(_Dtlz(number, objectives), bounds, reference=reference)


@jax.jit
def _pe1(x: Point) -> Values:
    return jnp.stack([x[0], jnp.minimum(jnp.abs(x[0] - 1), 1.5 - x[0]) + x[1] + 1])


@jax.jit
def _pe2(x: Point) -> Values:
    return jnp.stack([(x[0] - 1) * x[1] ** 2 + 1, x[1]])


@dataclass(frozen=True)
class _Zdt:
    number: int

    @jax.jit(static_argnums=0)
    def __call__(self, x: Point) -> Values:
        first, rest = x[0], x[1:]
        distance = 1 + 9 * rest.mean()
        if self.number == 4:
            distance = 1 + jnp.sum(10 + rest**2 - 10 * jnp.cos(4 * jnp.pi * rest))
        elif self.number == 6:
            first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * jnp.pi * first) ** 6
            distance = 1 + 9 * rest.mean() ** 0.25
        ratio = first / distance
        shape = 1 - (ratio**2 if self.number in (2, 6) else jnp.sqrt(ratio))
        if self.number == 3:
            shape -= ratio * jnp.sin(10 * jnp.pi * first)
        return jnp.stack([first, distance * shape])


@dataclass(frozen=True)
class _Dtlz:
    number: int
    objectives: int

    @jax.jit(static_argnums=0)
    def __call__(self, x: Point) -> Values:
        position, rest = x[: self.objectives - 1], x[self.objectives - 1 :]
        if self.number == 7:
            distance = 2 + 9 * rest.mean()
            dips = jnp.sum(position * (1 + jnp.sin(3 * jnp.pi * position)))
            return jnp.append(position, distance * self.objectives - dips)
        distance = jnp.sum(rest**0.1 if self.number == 6 else (rest - 0.5) ** 2)
        if self.number in (1, 3):
            distance = 100 * (distance + jnp.sum(1 - jnp.cos(20 * jnp.pi * (rest - 0.5))))
        if self.number == 1:
            return (1 + distance) / 2 * _products(position, 1 - position)
        if self.number == 4:
            position = position**100
        elif self.number in (5, 6):
            position = jnp.append(
                position[0], (1 + 2 * distance * position[1:]) / (2 + 2 * distance)
            )
        return (1 + distance) * _products(
            jnp.cos(position * jnp.pi / 2), jnp.sin(position * jnp.pi / 2)
        )


def _products(along: Float[Array, " m-1"], across: Float[Array, " m-1"]) -> Values:
    leading = [jnp.prod(along[:count]) * across[count] for count in range(len(along))]
    return jnp.stack([jnp.prod(along), *reversed(leading)])
