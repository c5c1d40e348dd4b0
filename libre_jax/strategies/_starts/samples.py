"""Descents from the samples that divisions make."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import choose, indices, total
from libre_jax._core.recent import Recent
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._starts.base import Offer, Situation, Start, Urgency
from libre_jax.strategies._starts.sites import Sites

_WAITING = 8


class _Candidates(NamedTuple):
    second_differences: Recent
    threshold: Float[Array, ""]
    newest: Sites
    """The lowest sample of this iteration that qualifies."""
    waiting: Sites


class LowSamples(Start):
    """A sample is a start if it is a record, or lies unusually far below its two neighbours.

    That depth is a second difference. Its usual size comes from the last 16 samples: the upper end
    of the shortest range that holds four of them, plus that range's width.

    Attributes:
        dip: The share by which a second difference must exceed the usual one. With None, only
            records are starts.
        basin: A sample this near a lower minimum that is known is no start.
        spacing: The length of the first steps from a record that no division has made.
        reach: A running search is not interrupted for a record this near, which it will find
            itself.
        closeness: A sample's spacing, as a share of that of its division. With None it is
            `spacing`.
    """

    dip: Number | None = setting(0.1, optional=True)
    basin: Number | None = setting(0.25, optional=True)
    spacing: Number = setting(0.25)
    reach: Number = setting(0.0)
    closeness: Number | None = setting(1.0, optional=True)

    def init(self, nowhere: Sites) -> _Candidates:
        waiting = Sites.none((_WAITING,), len(nowhere.x), nowhere.x.dtype)
        return _Candidates(Recent.empty(nowhere.x.dtype), nowhere.value, nowhere, waiting)

    def observe(
        self,
        memory: _Candidates,
        now: Situation,
        samples: Sites,
        second_differences: Float[Array, " n"],
        new: Bool[Array, " n"],
    ) -> _Candidates:
        dips = (second_differences > memory.threshold) & ~now.minima.near(samples, self.basin)
        best = samples.lowest(
            new & is_usable(samples.value) & (dips | (samples.value < now.record))
        )
        spacing = self.spacing if self.closeness is None else self.closeness * best.spacing
        best = Sites.at(best.x, spacing, best.value)
        return memory._replace(
            newest=choose(best.value < memory.newest.value, best, memory.newest),
            second_differences=memory.second_differences.extended(second_differences, new),
        )

    def offer(self, memory: _Candidates, now: Situation) -> tuple[_Candidates, Offer]:
        record = Sites.record(now.trials, self.spacing)
        is_unseen = record.value < jnp.minimum(now.record, memory.newest.value)
        newest, waiting = choose(is_unseen, record, memory.newest), memory.waiting
        worst = indices(_WAITING) == jnp.argmax(waiting.value)
        waiting = waiting.written(worst & (newest.value < waiting.value), newest)
        fresh = ~now.minima.near(waiting, self.basin)
        site = waiting.lowest(fresh)

        usual, width = memory.second_differences.densest()
        threshold = jnp.inf if self.dip is None else usual + width + self.dip * jnp.abs(usual)
        memory = memory._replace(
            threshold=jnp.asarray(threshold, usual.dtype),
            newest=newest._replace(value=jnp.full_like(usual, jnp.inf)),
            waiting=waiting._replace(value=jnp.where(fresh, waiting.value, jnp.inf)),
        )
        urgency = jnp.where(site.value <= record.value, int(Urgency.RECORD), int(Urgency.CANDIDATE))
        interrupts = (site.value < now.record) & (
            total((site.x - now.last.x) ** 2) >= self.reach**2
        )
        return memory, Offer(site, urgency.astype(jnp.int32) * (site.value < jnp.inf), interrupts)

    def taken(self, memory: _Candidates, offer: Offer) -> _Candidates:
        return self._with_values(
            memory,
            jnp.where(memory.waiting.value == offer.site.value, jnp.inf, memory.waiting.value),
        )

    def reranked(self, memory: _Candidates, trials: Trials) -> _Candidates:
        return self._with_values(memory, jnp.maximum(memory.waiting.value, trials.lowest[0]))

    @staticmethod
    def _with_values(memory: _Candidates, values: Float[Array, " waiting"]) -> _Candidates:
        return memory._replace(waiting=memory.waiting._replace(value=values))
