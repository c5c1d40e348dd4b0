"""Fixed sequences that stand in for random numbers."""

import math
from functools import cache
from itertools import count, islice
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt


def spread_point(number: Int[Any, " *k"], dimension: int) -> Float[Any, "*k d"]:
    """A point of Richtmyer's sequence, which fills the unit cube evenly. Integers keep it exact."""
    turns = number.astype(np.uint32)[..., None] * _strides(dimension) + np.uint32(1 << 31)
    return (turns >> 8).astype(jnp.float32) / (1 << 24)


@cache
def _strides(dimension: int) -> UInt[np.ndarray, " d"]:
    """The fractional parts of the primes' square roots, in 32 bits."""
    primes = (n for n in count(2) if all(n % k for k in range(2, int(n**0.5) + 1)))
    return (np.sqrt(list(islice(primes, dimension))) % 1 * 2**32).astype(np.uint32)


def even_points(size: int, dimension: int) -> Float[np.ndarray, "size d"]:
    """The first points of M. Roberts' additive sequence (2018), for tables made on the host.

    Its strides are chosen for the dimension. `spread_point` is for compiled code, where a point's
    number is traced and the arithmetic may be float32.
    """
    strides = _golden(dimension) ** -np.arange(1, dimension + 1)
    return (0.5 + np.arange(size)[:, None] * strides) % 1


@cache
def _golden(dimension: int) -> float:
    """The root of x^(d + 1) = x + 1, which is the golden ratio in one variable."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 1))
    return root


def uniform_numbers(seed: Int[Array, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """From a hash of whole numbers, so that no setting of JAX's own generator changes them."""
    bits = _mixed(_mixed(seed.astype(jnp.uint32)) + jnp.arange(math.prod(shape), dtype=jnp.uint32))
    return (((bits >> 9).astype(jnp.float32) + 0.5) / (1 << 23)).reshape(shape)


def normal_numbers(seed: Int[Array, ""], shape: tuple[int, ...]) -> Float[Array, "..."]:
    return 2**0.5 * lax.erf_inv(2 * uniform_numbers(seed, shape) - 1)


def _mixed(bits: UInt[Array, "..."]) -> UInt[Array, "..."]:
    """MurmurHash3's finalizer."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return bits ^ (bits >> 16)
