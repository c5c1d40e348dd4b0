"""Descents from points that no division has singled out."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._starts.base import Offer, Situation, Start, Urgency
from libre_jax.strategies._starts.sites import Sites


class SpreadPoints(Start):
    """Starts from a sequence that fills the box evenly. One is also taken when nothing else offers.

    Attributes:
        share: The share of all descents that start at these points.
        spacing: The length of the first steps from each start, in the unit cube.
    """

    share: Number = setting(0.5)
    spacing: Number = setting(0.25)

    def offer(self, memory: None, now: Situation) -> tuple[None, Offer]:
        before, after = jnp.floor(self.share * (now.started + jnp.arange(2)))
        urgency = jnp.maximum(Urgency.SPREAD.where(after > before), int(Urgency.FALLBACK))
        return None, Offer(Sites.spread(now.started, now.trials, self.spacing), urgency)


class NearRecord(Start):
    """Two of three descents start beside the record, where a lower minimum is most often found.

    Attributes:
        far: How far the first start lies from the record in each variable, at most.
        near: How far the second start lies from the record in each variable, at most.
    """

    far: Number = setting(0.2)
    near: Number = setting(0.08)

    def offer(self, memory: None, now: Situation) -> tuple[None, Offer]:
        kind = now.started % 3
        reach = jnp.where(kind == 1, self.far, self.near)
        record, spread = Sites.record(now.trials, reach), Sites.spread(now.started, now.trials, 0)
        x = jnp.clip(record.x + record.spacing * (2 * spread.x - 1), 0, 1)
        urgency = Urgency.NEAR_RECORD.where((kind > 0) & (record.value < jnp.inf))
        return None, Offer(Sites.at(x, reach), urgency)


class _FromRule(SpreadPoints):
    def offer(self, memory: None, now: Situation) -> tuple[None, Offer]:
        minima = jnp.where(now.minima.value[:, None] < jnp.inf, now.minima.x, jnp.nan)
        best, usual = Sites.record(now.trials, 0).x, super().offer(memory, now)[1]
        x = jnp.asarray(self(now.started, best, minima), best.dtype).clip(0, 1)  # type: ignore[operator]
        urgency = usual.urgency * ~jnp.isnan(x).any()
        return None, Offer(Sites.at(x, self.spacing), urgency)


class StartRule(_FromRule):
    """A rule of your own for where descents begin, for `hybrid(starts=[...])`.

    A new best point that a division finds goes first. The rule is asked whenever nothing else
    offers a start, and for its `share` of the other descents. `spacing` is the length of the first
    steps from each start, in the unit cube.
    """

    @abstractmethod
    def __call__(
        self, number: Int[Array, ""], best_point: Float[Array, " d"], minima: Float[Array, "k d"]
    ) -> Float[Array, " d"]:
        """The next start, in the unit cube, or NaN for none.

        `number` counts the descents so far, and `best_point` is the best trial. `minima` are the
        ends of the latest descents, with rows of NaN where there are none yet.
        """
