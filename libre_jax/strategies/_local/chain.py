"""One local search, and then another from where that ends."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.arrays import choose, when
from libre_jax.strategies._local.base import (
    Iterate,
    LocalSearch,
    Round,
    Sample,
    uniform_iterate,
    uniform_round,
)

_SPACING = 2.0**-10
"""The second search starts beside a minimum."""


class Chain(LocalSearch):
    first: LocalSearch
    second: LocalSearch

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        first, second = (uniform_iterate(s.init(start, spacing)) for s in (self.first, self.second))
        return Iterate(first.x, first.value, (first, second))

    def propose(self, iterate: Iterate) -> Round:
        first, second = iterate.memory
        rounds = early, late = (
            uniform_round(self.first.propose(first)),
            uniform_round(self.second.propose(second)),
        )
        needed = jnp.concatenate([early.needed & ~first.ended, late.needed & first.ended])
        return Round(jnp.vstack([early.points, late.points]), needed, rounds)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        (first, second), (early, late) = iterate.memory, round.plan
        count, handed_over = len(early.points), first.ended
        first = when(
            ~handed_over,
            lambda it: uniform_iterate(self.first.absorb(it, early, samples[:count])),
            first,
        )
        start = replace(samples[0], x=first.x, value=first.value)
        second = choose(
            handed_over,
            uniform_iterate(self.second.absorb(second, late, samples[count:])),
            uniform_iterate(self.second.init(start, jnp.full_like(first.value, _SPACING))),
        )
        best = choose(
            second.value <= first.value, *(replace(it, memory=None) for it in (second, first))
        )
        return Iterate(
            best.x,
            best.value,
            (first, second),
            second.ended,
            jnp.where(first.ended, jnp.inf, first.promise),
        )
