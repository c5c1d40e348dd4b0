"""An evolution and a descent side by side, in one wide round."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.arrays import choose
from libre_jax.strategies._local.base import (
    Iterate,
    LocalSearch,
    Round,
    Sample,
    uniform_iterate,
    uniform_round,
)

_SPACING = 2.0**-6
"""Of a descent from the other search's best point."""


class Tandem(LocalSearch):
    """Once the descent has ended, it starts again wherever the other search gets lower."""

    wide: LocalSearch
    descent: LocalSearch

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        wide, descent = (uniform_iterate(s.init(start, spacing)) for s in (self.wide, self.descent))
        return Iterate(wide.x, wide.value, (wide, descent))

    def propose(self, iterate: Iterate) -> Round:
        wide, descent = iterate.memory
        rounds = first, second = (
            uniform_round(self.wide.propose(wide)),
            uniform_round(self.descent.propose(descent)),
        )
        needed = jnp.concatenate([first.needed, second.needed & ~descent.ended])
        return Round(jnp.vstack([first.points, second.points]), needed, rounds)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        (wide, descent), (first, second) = iterate.memory, round.plan
        count = len(first.points)
        wide = uniform_iterate(self.wide.absorb(wide, first, samples[:count]))
        start = replace(samples[0], x=wide.x, value=wide.value)
        anew = uniform_iterate(self.descent.init(start, jnp.full_like(wide.value, _SPACING)))
        descent = choose(
            descent.ended,
            choose(wide.value < descent.value, anew, descent),
            uniform_iterate(self.descent.absorb(descent, second, samples[count:])),
        )
        x, value = choose(
            descent.value < wide.value, (descent.x, descent.value), (wide.x, wide.value)
        )
        promise = jnp.where(descent.ended, wide.promise + (wide.value - value), jnp.inf)
        return Iterate(
            x, value, (wide, descent), jnp.logical_and(wide.ended, descent.ended), promise
        )
