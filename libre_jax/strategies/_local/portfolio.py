"""Several local searches in the place of one. Each start says which of them runs."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import when
from libre_jax.strategies._local.base import (
    Iterate,
    LocalSearch,
    Round,
    Sample,
    uniform_iterate,
    uniform_round,
)


class Portfolio(LocalSearch):
    """Its rounds are as wide as the widest member's. They take no derivatives."""

    members: tuple[LocalSearch, ...]

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        assert start._member is not None
        return _led_by(
            start._member, [uniform_iterate(m.init(start, spacing)) for m in self.members]
        )

    def propose(self, iterate: Iterate) -> Round:
        which, iterates = iterate.memory
        rounds = self._rounds(iterates)
        width = max(len(round.points) for round in rounds)

        def chosen(arrays: list[Array]) -> Array:
            padding = [[(0, width - len(a))] + [(0, 0)] * (a.ndim - 1) for a in arrays]
            return lax.select_n(which, *map(jnp.pad, arrays, padding))

        points, needed = [r.points for r in rounds], [jnp.asarray(r.needed) for r in rounds]
        return Round(chosen(points), chosen(needed), [(r.plan, r.needed) for r in rounds])

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        which, iterates = iterate.memory

        def absorb(number: int, own: Iterate) -> Iterate:
            plan, needed = round.plan[number]
            part = Round(round.points[: len(needed)], needed, plan)
            return uniform_iterate(self.members[number].absorb(own, part, samples[: len(needed)]))

        return _led_by(
            which, [when(which == i, partial(absorb, i), own) for i, own in enumerate(iterates)]
        )

    def _rounds(self, iterates: list[Iterate]) -> list[Round]:
        return [
            uniform_round(m.propose(own)) for m, own in zip(self.members, iterates, strict=True)
        ]


def _led_by(which: Int[Array, ""], iterates: list[Iterate]) -> Iterate:
    shown = {
        name: lax.select_n(which, *(getattr(iterate, name) for iterate in iterates))
        for name in ("x", "value", "ended", "promise")
    }
    return replace(iterates[0], **shown, memory=(which, iterates))
