"""Rules that trade a group's lower bound against its size."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import indices, repeat
from libre_jax._core.indexing import take
from libre_jax.strategies._base import Candidates, Selection


class Supported(Selection):
    """`supported`: the lower convex hull, from the least bound to the largest diameter."""

    def __call__(self, candidates: Candidates, memory: None) -> tuple[Bool[Array, " groups"], None]:
        return hull_successors(candidates) >= 0, memory


def hull_successors(candidates: Candidates) -> Int[Array, " groups"]:
    """For each point of the hull the next one's index, or the length for the last; else -1.

    Gift wrapping takes a pass for each point of the hull, which has few.
    """
    diameter, bound, valid = candidates.diameter, candidates.bound, candidates.valid
    position, end = indices(len(bound)), len(bound)
    last = jnp.max(jnp.where(valid, position, -1))
    largest = jnp.finfo(bound.dtype).max

    def wrap(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        here, successors = carry
        rise = (bound - take(bound, here)) / (diameter - take(diameter, here))
        rise = jnp.where(valid & (position > here), jnp.minimum(rise, largest), jnp.inf)
        following = jnp.where(here < last, lax.argmin(rise, 0, jnp.int32), last)
        return following, jnp.where((position == here) & (here < last), following, successors)

    start = lax.argmin(bound, 0, jnp.int32), jnp.where(position == last, jnp.int32(end), -1)
    return repeat(lambda carry: carry[0] < last, wrap, start)[1]
