"""Points where local searches may start, or have ended."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, total
from libre_jax._core.indexing import take
from libre_jax._core.sequences import spread_point

_FIRST_SCATTERED = 1 << 20
"""Scattered starts come from the same sequence as a survey, but from far behind it."""
SAME_MINIMUM = 0.01
"""Ends this close together are listed once."""
OPENING_SPACING = 0.25
"""A record among the first trials belongs to no division, so it has no spacing of its own."""


class Places(NamedTuple):
    """Points with their values, inf if unused, and the spacing of the samples there."""

    x: Float[Array, "*k d"]
    value: Float[Array, " *k"]
    spacing: Float[Array, " *k"]

    @classmethod
    def none(cls, shape: tuple[int, ...], dimension: int, dtype: DTypeLike) -> Self:
        return cls(
            jnp.zeros((*shape, dimension), dtype),
            jnp.full(shape, jnp.inf, dtype),
            jnp.zeros(shape, dtype),
        )

    def lowest(self, eligible: Bool[Array, " k"]) -> "Places":
        values = jnp.where(eligible, self.value, jnp.inf)
        index = jnp.argmin(values).astype(jnp.int32)
        return Places(take(self.x, index), values.min(), take(self.spacing, index))

    def written(self, where: Bool[Array, " k"], place: "Places") -> "Places":
        return jax.vmap(choose, (0, None, 0))(where, place, self)

    def near(self, others: "Places", distance: Any) -> Bool[Array, "..."]:
        """Whether each of some other places is within a distance of a lower one of these."""
        if distance is None:
            return jnp.zeros(others.value.shape, bool)
        squared = total((others.x[..., None, :] - self.x) ** 2)
        return ((squared <= distance**2) & (self.value <= others.value[..., None])).any(axis=-1)


def listed(ends: Places, here: Places, new: Bool[Array, ""]) -> Places:
    """An end takes the place of one that is the same, or else of the worst."""
    same = (total((ends.x - here.x) ** 2) <= SAME_MINIMUM**2) & (ends.value < jnp.inf)
    slot = indices(len(same)) == jnp.argmax(jnp.where(same.any(), same, ends.value))
    return ends.written(slot & new & (here.value < ends.value), here)


def scattered(number: Int[Array, ""], like: Places) -> Places:
    """A start whose value is yet to be found."""
    x = spread_point(number + _FIRST_SCATTERED, len(like.x)).astype(like.x.dtype)
    return Places(x, jnp.full_like(like.value, jnp.inf), jnp.full_like(like.value, OPENING_SPACING))
