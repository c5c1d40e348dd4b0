"""Problems whose feasible sets fall into many parts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import libre_jax as lj

COUNT, RADIUS = 5, 0.25


def offset(x: Any, rotation: Any, origin: Any, xp: Any = jnp) -> Any:
    z = rotation @ (x - origin)
    return xp.sum((z - z.round()) ** 2)


@jax.jit
def bowl(x: jax.Array, rotation: jax.Array, origin: jax.Array, centre: jax.Array) -> lj.Outcome:
    return lj.Outcome(jnp.sum((x - centre) ** 2), le=offset(x, rotation, origin) - RADIUS**2)


def islands(dimension: int) -> lj.ProblemSet:
    """A bowl over a rotated lattice of balls, about 5 along a side. The nearest ball wins."""
    data, minima = [], []
    for number in range(1, COUNT + 1):
        random = np.random.default_rng([number, dimension])
        rotation = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
        origin, centre = random.random(dimension), random.uniform(-1, 1, dimension)
        data.append((rotation, origin, centre))
        minima.append(max(offset(centre, rotation, origin, np) ** 0.5 - RADIUS, 0) ** 2)
    args = tuple(map(np.array, zip(*data, strict=True)))
    return lj.ProblemSet(bowl, [(-2.5, 2.5)] * dimension, args, minima=minima)


def dented(number: int) -> lj.ProblemSet:
    """A GKLS class on a checkerboard of feasible patches, one of which holds the minimizer."""
    plain = lj.problems.gkls(number, numbers=range(1, COUNT + 1))

    @jax.jit
    def fun(x: jax.Array, patch: jax.Array, *args: Any) -> lj.Outcome:
        return lj.Outcome(plain.fun(x, *args), le=0.2 - jnp.prod(jnp.cos(3 * (x - patch))))

    return lj.ProblemSet(fun, plain.bounds, (plain.minimizers, *plain.args), minima=plain.minima)
