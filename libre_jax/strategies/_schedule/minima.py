"""Where searches have ended."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import indices, total
from libre_jax.strategies._starts.sites import Sites

SAME_MINIMUM = 0.01
"""In the unit cube: two ends this close together are listed once."""
_REMEMBERED = 16


class Minima(NamedTuple):
    recent: Sites
    """The last ends, which later searches keep away from."""
    found: Int[Array, ""]
    best: Sites | None
    """The lowest ends of descents that converged, if the run lists its minima."""

    @classmethod
    def none(cls, like: Sites, listed: int) -> Self:
        shape = len(like.x), like.x.dtype
        best = Sites.none((listed,), *shape) if listed else None
        return cls(Sites.none((_REMEMBERED,), *shape), jnp.int32(0), best)

    def with_end(self, end: Sites, new: Bool[Array, ""], converged: Bool[Array, ""]) -> "Minima":
        recent = self.recent.written(new & (indices(_REMEMBERED) == self.found % _REMEMBERED), end)
        return Minima(
            recent, self.found + new, self.best and _listed(self.best, end, new & converged)
        )


def _listed(best: Sites, end: Sites, new: Bool[Array, ""]) -> Sites:
    """`best` with `end` in place of the same minimum, or else of the worst, if `end` is lower."""
    same = (total((best.x - end.x) ** 2) <= SAME_MINIMUM**2) & (best.value < jnp.inf)
    slot = indices(len(same)) == jnp.argmax(jnp.where(same.any(), same, best.value))
    return best.written(slot & new & (end.value < best.value), end)
