"""How trials without a usable value are told apart, by size alone.

A failed trial is inf. A point that breaks a constraint has a code just below the largest float,
which grows with the violation. Both sort after every true value, and neither has a slope.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import fold

MOST_OBJECTIVES = 16
FAILED = 3.5
"""In multiples of `ceiling`: violation codes lie below this, and failed cells' keys from it on."""


def ceiling(dtype: np.dtype) -> float:
    """All true values are below this."""
    return float(jnp.finfo(dtype).max) / 4


def is_usable(values: Float[Array, "..."]) -> Bool[Array, "..."]:
    return values < ceiling(values.dtype)


def succeeded(values: Float[Array, "k m"]) -> Bool[Array, " k"]:
    """Whether each trial has a true value for every objective."""
    return fold(jnp.logical_and, (is_usable(values) & (values > -jnp.inf)).T)


def as_key(bound: Float[Array, "..."]) -> Float[Array, "..."]:
    """Keys are finite. The largest float stands for a cell of which nothing is known."""
    largest = jnp.finfo(bound.dtype).max
    return jnp.where(bound < largest, jnp.maximum(bound, -largest), largest)


def failure_key(rows: Int[Array, " k"], dtype: np.dtype) -> Float[Array, " k"]:
    """The keys of cells whose trials all failed. Older cells come first, four rows at a time."""
    turn = (rows >> 2).astype(dtype) * 2.0 ** max(2 - jnp.finfo(dtype).nmant, -30)
    return ceiling(dtype) * (FAILED + jnp.minimum(turn, 0.25))


def violation_code(violation: Any, xp: Any = np) -> Any:
    """What stands for the value where constraints are broken by this much. `xp` may be JAX's."""
    size = xp.log(violation)
    return ceiling(size.dtype) * (2 + xp.clip(size, -1000, 1000) / 1000)


def slope(a: Float[Array, "..."], b: Float[Array, "..."], distance: Float[Array, "..."]) -> Array:
    """The absolute slope between two values, or 0 where there is none."""
    rise = jnp.abs(a - b) / distance
    return jnp.where(is_usable(jnp.maximum(jnp.maximum(a, b), rise)), rise, 0)


def precedes(a: Float[Array, "m ..."], b: Float[Array, "m ..."]) -> Bool[Array, "..."]:
    """Whether `a` sorts before `b`, first objective first."""
    before = a[-1] < b[-1]
    for objective in reversed(range(len(a) - 1)):
        before = (a[objective] < b[objective]) | ((a[objective] == b[objective]) & before)
    return before
