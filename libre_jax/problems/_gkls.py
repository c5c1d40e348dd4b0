"""The GKLS test functions: a paraboloid on [-1, 1]^d with dents, the deepest at -1."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from libre_jax._core.arrays import fold, indices
from libre_jax._core.indexing import take
from libre_jax._inputs.checks import problem_numbers, real, whole_number
from libre_jax.problems._gkls_generator import PRECISION, Dents, Setting, generate
from libre_jax.problems._set import ProblemSet

_KINDS = ("ND", "D", "D2")
_FUNCTIONS = 100
_CLASSES = {
    1: (Setting(2, 0.90, 0.2, 10), 1e-4),
    2: (Setting(2, 0.90, 0.1, 10), 1e-4),
    3: (Setting(3, 0.66, 0.2, 10), 1e-6),
    4: (Setting(3, 0.90, 0.2, 10), 1e-6),
    5: (Setting(4, 0.66, 0.2, 10), 1e-6),
    6: (Setting(4, 0.90, 0.2, 10), 1e-6),
    7: (Setting(5, 0.66, 0.3, 10), 1e-7),
    8: (Setting(5, 0.66, 0.2, 10), 1e-7),
}


def gkls(
    class_number: int | None = None,
    *,
    numbers: Iterable[int] | int | None = None,
    kind: str = "D",
    dimension: int | None = None,
    distance: float | None = None,
    radius: float | None = None,
    minima: int | None = None,
    delta: float | None = None,
) -> ProblemSet:
    """The functions of a standard GKLS class, or of a setting of your own.

    Args:
        class_number: 1 to 8. Leave it out to give `dimension`, `distance` and `radius`.
        numbers: Which functions, from 1 to 100. All by default.
        kind: "ND" is continuous, "D" differentiable, and "D2" twice differentiable.
        dimension: At least 2.
        distance: From the paraboloid's vertex to the global minimizer; between 0 and 1.
        radius: Of the global minimizer's dent; at most half of `distance`.
        minima: How many, the paraboloid's included; 10 by default.
        delta: The accuracy that `NearMinimizer` asks for; by default that of the standard
            classes nearest in dimension.
    """
    if kind not in _KINDS:
        raise ValueError(f"There is no GKLS kind {kind!r}. The kinds are {', '.join(_KINDS)}.")
    if class_number is None:
        setting = _setting(dimension, distance, radius, 10 if minima is None else minima)
    elif any(value is not None for value in (dimension, distance, radius, minima)):
        raise ValueError("Give a GKLS class or a setting of your own, not both.")
    elif isinstance(class_number, bool) or class_number not in list(_CLASSES):
        raise ValueError(f"There is no GKLS class {class_number!r}. The classes are 1 to 8.")
    else:
        setting = _CLASSES[class_number][0]
    if delta is None:
        delta = min(_CLASSES.values(), key=lambda c: abs(c[0].dimension - setting.dimension))[1]
    chosen = range(1, _FUNCTIONS + 1) if numbers is None else problem_numbers(numbers, _FUNCTIONS)
    functions = [generate(setting, number) for number in chosen]
    dents = Dents(*map(np.stack, zip(*functions, strict=True)))
    bounds = [(-1.0, 1.0)] * setting.dimension
    family = f"class {class_number}" if class_number else ", ".join(f"{n:g}" for n in setting)
    known = {"minimizers": dents.centres[:, 1], "delta": delta, "minima": -1}
    names = [f"GKLS {family}, no. {number}" for number in chosen]
    return ProblemSet(_Value(kind), bounds, (dents,), names=names, **known)  # type: ignore[arg-type]


def gkls_pairs(
    class_number: int, *, numbers: Iterable[int] | int | None = None, kind: str = "D"
) -> ProblemSet:
    """Problems with two objectives: each function of a GKLS class, and the one after it.

    The reference point is 4 d in both, which no value exceeds.

    Args:
        class_number: 1 to 8.
        numbers: Which pairs, from 1 to 100. All by default.
        kind: As in `gkls`.
    """
    chosen = range(1, _FUNCTIONS + 1) if numbers is None else problem_numbers(numbers, _FUNCTIONS)
    following = [number % _FUNCTIONS + 1 for number in chosen]
    first, second = (gkls(class_number, numbers=each, kind=kind) for each in (chosen, following))
    return ProblemSet(
        _Pair(_Value(kind)),
        first.bounds,
        first.args + second.args,
        reference=[4 * first.bounds.shape[1]] * 2,
        names=[f"{name} and {n}" for name, n in zip(first.names or (), following, strict=True)],
    )


def _setting(
    dimension: int | None, distance: float | None, radius: float | None, minima: int
) -> Setting:
    if dimension is None or distance is None or radius is None:
        raise ValueError("Give a GKLS class from 1 to 8, or a dimension, a distance and a radius.")
    if not 0 < real("distance", distance) < 1:
        raise ValueError(f"distance must lie between 0 and 1, not {distance!r}.")
    if not 0 < real("radius", radius) <= distance / 2:
        raise ValueError(f"radius must be above 0 and at most distance / 2, not {radius!r}.")
    dimension, minima = whole_number("dimension", dimension, 2), whole_number("minima", minima, 2)
    return Setting(dimension, float(distance), float(radius), minima)


@dataclass(frozen=True)
class _Value:
    """Equal by kind, so that all classes of one shape share their compiled code."""

    kind: str

    @jax.jit(static_argnums=0)
    def __call__(self, x: Float[Array, " d"], dents: Dents) -> Float[Array, ""]:
        centres, radii, values, curvature = (a.astype(x.dtype) for a in dents)
        inside = sum((x[i] - centres[1:, i]) ** 2 for i in range(len(x))) <= radii[1:] ** 2
        dent = jnp.min(jnp.where(inside, indices(len(radii))[1:], len(radii)))
        centre, radius, value = (take(a, dent) for a in (centres, radii, values))
        offset, axis = x - centre, centres[0] - centre
        distance = jnp.sqrt(fold(jnp.add, offset**2))
        t = distance / radius
        s = fold(jnp.add, offset * axis) / (jnp.maximum(distance, PRECISION) * radius)
        a = (fold(jnp.add, axis**2) - value) / radius**2
        if self.kind == "ND":
            shape = 1 - 2 * s + a
        elif self.kind == "D":
            shape = (2 * s - 2 * a) * t + 1 - 4 * s + 3 * a
        else:
            half = curvature / 2
            cubic, square = 6 * (a - s) + 1 - half, 16 * s - 15 * a - 3 + 3 * half
            shape = ((cubic * t + square) * t + 10 * a - 12 * s + 3 - 3 * half) * t + half
        dented = value + jnp.where(distance < PRECISION, 0, distance**2 * shape)
        return jnp.where(dent < len(radii), dented, fold(jnp.add, (x - centres[0]) ** 2))


@dataclass(frozen=True)
class _Pair:
    value: _Value

    def __call__(self, x: Float[Array, " d"], first: Dents, second: Dents) -> Float[Array, " 2"]:
        return jnp.stack([self.value(x, first), self.value(x, second)])
