"""Two local searches as one: the second starts from what the first has found."""

from abc import abstractmethod
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from libre_jax._core.arrays import choose, when
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._searches.base import (
    Iterate,
    LocalSearch,
    Round,
    Sample,
    uniform_iterate,
    uniform_round,
)


class _Pair(LocalSearch):
    """A round has the points of both."""

    first: LocalSearch
    second: LocalSearch
    spacing: Number = setting(2.0**-10)
    """The spacing with which the second search starts."""

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        first, second = (uniform_iterate(s.init(start, spacing)) for s in (self.first, self.second))
        return Iterate(first.x, first.value, (first, second))

    def propose(self, iterate: Iterate) -> Round:
        first, second = iterate.memory
        rounds = early, late = (
            uniform_round(self.first.propose(first)),
            uniform_round(self.second.propose(second)),
        )
        running = zip(rounds, self._running(first, second), strict=True)
        needed = jnp.concatenate([jnp.logical_and(own.needed, runs) for own, runs in running])
        return Round(jnp.vstack([early.points, late.points]), needed, rounds)

    @abstractmethod
    def _running(self, first: Iterate, second: Iterate) -> tuple[ArrayLike, ArrayLike]:
        """Whether the first search's points are needed, and whether the second's are."""

    def _second_from(self, first: Iterate, like: Sample) -> Iterate:
        start = replace(like, x=first.x, value=first.value)
        return uniform_iterate(self.second.init(start, jnp.full_like(first.value, self.spacing)))


class Chain(_Pair):
    """The second search starts where the first has ended."""

    def _running(self, first: Iterate, second: Iterate) -> tuple[ArrayLike, ArrayLike]:
        return jnp.logical_not(first.ended), first.ended

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        (first, second), (early, late) = iterate.memory, round.plan
        count, handed_over = len(early.points), first.ended
        first = when(
            ~handed_over,
            lambda it: uniform_iterate(self.first.absorb(it, early, samples[:count])),
            first,
        )
        second = choose(
            handed_over,
            uniform_iterate(self.second.absorb(second, late, samples[count:])),
            self._second_from(first, samples[0]),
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


class Tandem(_Pair):
    """Two searches side by side. Once ended, the second restarts wherever the first gets lower."""

    def _running(self, first: Iterate, second: Iterate) -> tuple[ArrayLike, ArrayLike]:
        return True, jnp.logical_not(second.ended)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        (first, second), (early, late) = iterate.memory, round.plan
        count = len(early.points)
        first = uniform_iterate(self.first.absorb(first, early, samples[:count]))
        anew = self._second_from(first, samples[0])
        second = choose(
            second.ended,
            choose(first.value < second.value, anew, second),
            uniform_iterate(self.second.absorb(second, late, samples[count:])),
        )
        x, value = choose(
            second.value < first.value, (second.x, second.value), (first.x, first.value)
        )
        promise = jnp.where(second.ended, first.promise + (first.value - value), jnp.inf)
        return Iterate(
            x, value, (first, second), jnp.logical_and(first.ended, second.ended), promise
        )
