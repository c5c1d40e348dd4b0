"""Fixed sequences that stand in for random numbers."""

from functools import cache
from itertools import count, islice

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt


def spread_point(number: Int[Array, " *k"], dimension: int) -> Float[Array, "*k d"]:
    """Of Richtmyer's sequence, which fills the unit cube evenly. Whole numbers keep it exact."""
    turns = number.astype(jnp.uint32)[..., None] * _strides(dimension) + jnp.uint32(1 << 31)
    return (turns >> 8).astype(jnp.float32) / (1 << 24)


@cache
def _strides(dimension: int) -> UInt[np.ndarray, " d"]:
    """The fractional parts of the primes' square roots, in 32 bits."""
    primes = (n for n in count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return (np.sqrt(list(islice(primes, dimension))) % 1 * 2**32).astype(np.uint32)
