"""GKLS functions that no longer sit on a parabola: their space is bent, and they are tilted."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import libre_jax as lj

BEND, TILT = 0.3, 0.3


def bent(x: Any, bends: Any) -> Any:
    """Each side of [-1, 1] onto itself. The opposite bends undo it."""
    return (x + bends) / (1 + bends * x)


@cache
def warp(plain: Any) -> Any:
    @jax.jit
    def fun(x: jax.Array, bends: jax.Array, tilt: jax.Array, dents: Any) -> jax.Array:
        y = bent(x, bends)
        # The values rise from -1, so a positive factor leaves the minimizer where it is.
        return (plain(y, dents) + 1) * jnp.exp(jnp.sum(tilt * y))

    return fun


def warped(number: int) -> lj.ProblemSet:
    plain, random = lj.problems.gkls(number), np.random.default_rng(number)
    bends, tilt = (random.uniform(-size, size, plain.minimizers.shape) for size in (BEND, TILT))
    return lj.ProblemSet(
        warp(plain.fun),
        plain.bounds,
        (bends, tilt, *plain.args),
        minimizers=bent(plain.minimizers, -bends),
        delta=plain.delta,
    )
