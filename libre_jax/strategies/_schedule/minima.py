"""Where searches have ended."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices, total
from libre_jax.strategies._starts.sites import Sites

SAME_MINIMUM = 0.01
"""In the unit cube: two ends this close together are listed once."""
_REMEMBERED = 16


class Minima(NamedTuple):
    recent: Sites
    """The last ends, which later searches keep away from."""
    confirmed: Bool[Array, " recent"]
    """Which of them a verdict has confirmed. At the others a search was given up."""
    found: Int[Array, ""]
    best: Sites | None
    """The lowest ends of descents that were confirmed, if the run lists its minima."""

    @classmethod
    def none(cls, like: Sites, listed: int) -> Self:
        shape = len(like.x), like.x.dtype
        best = Sites.none((listed,), *shape) if listed else None
        recent = Sites.none((_REMEMBERED,), *shape)
        return cls(recent, jnp.zeros(_REMEMBERED, bool), jnp.int32(0), best)

    def with_end(self, end: Sites, new: Bool[Array, ""], confirmed: Bool[Array, ""]) -> "Minima":
        slot = new & (indices(_REMEMBERED) == self.found % _REMEMBERED)
        return Minima(
            self.recent.written(slot, end),
            jnp.where(slot, confirmed, self.confirmed),
            self.found + new,
            self.best and _listed(self.best, end, new & confirmed),
        )

    def confirms(self, x: Float[Array, " d"], distance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a confirmed minimum lies this near."""
        return (self.confirmed & (total((self.recent.x - x) ** 2) < distance**2)).any()


def _listed(best: Sites, end: Sites, new: Bool[Array, ""]) -> Sites:
    """`best` with `end` in place of the same minimum, or else of the worst, if `end` is lower."""
    same = (total((best.x - end.x) ** 2) <= SAME_MINIMUM**2) & (best.value < jnp.inf)
    slot = indices(len(same)) == jnp.argmax(jnp.where(same.any(), same, best.value))
    return best.written(slot & new & (end.value < best.value), end)
