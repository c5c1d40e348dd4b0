"""Local descents: finding where to start them, and running one a round in each iteration."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices
from libre_jax._core.indexing import take
from libre_jax._core.recent import Recent
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable
from libre_jax._engine.descent import Descent, Step, folded
from libre_jax.strategies import Descents

_STARTS, _MINIMA = 8, 16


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
        squared = jnp.sum((others.x[..., None, :] - self.x) ** 2, axis=-1)
        return ((squared <= distance**2) & (self.value <= others.value[..., None])).any(axis=-1)


class Round(NamedTuple):
    points: Float[Array, "2*d+1 d"]
    needed: Bool[Array, " 2*d+1"]
    step: Step


class Scout(eqx.Module):
    descent: Descent
    leading: Bool[Array, ""]
    """The descent has held the record."""
    round: Round
    ids: Int[Array, " 2*d+1"]
    planned: Bool[Array, ""]
    """This iteration has a round."""
    waiting: Bool[Array, ""]
    """Some of its points are yet to be asked for, which can take several turns."""
    spent: Int[Array, ""]
    record: Float[Array, ""]
    dips: Recent
    threshold: Float[Array, ""]
    spotted: Places
    """This iteration's best place to start."""
    starts: Places
    minima: Places
    """Where the last descents ended."""
    found: Int[Array, ""]

    @classmethod
    def empty(cls, dimension: int, dtype: DTypeLike) -> Self:
        nowhere, no, zero = Places.none((), dimension, dtype), jnp.array(False), jnp.int32(0)
        descent = Descent.start(*nowhere).given_up()
        blank = jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype), Round(*jax.eval_shape(Descent.points, descent))
        )
        return cls(
            descent=descent,
            leading=no,
            round=blank,
            ids=jnp.zeros(2 * dimension + 1, jnp.int32),
            waiting=no,
            planned=no,
            spent=zero,
            record=nowhere.value,
            dips=Recent.empty(dtype),
            threshold=nowhere.value,
            spotted=nowhere,
            starts=Places.none((_STARTS,), dimension, dtype),
            minima=Places.none((_MINIMA,), dimension, dtype),
            found=zero,
        )

    def shown(
        self, rules: Descents, samples: Places, dips: Float[Array, " n"], new: Bool[Array, " n"]
    ) -> "Scout":
        """Look for a start among the samples of some divisions."""
        eligible = (dips > self.threshold) & ~self.minima.near(samples, rules.basin)
        best = samples.lowest(
            new & is_usable(samples.value) & (eligible | (samples.value < self.record))
        )
        return replace(
            self,
            spotted=choose(best.value < self.spotted.value, best, self.spotted),
            dips=self.dips.extended(dips, new),
        )

    def planning(self, rules: Descents, trials: Trials) -> tuple["Scout", Bool[Array, ""]]:
        """Between iterations: the next round, if any, and whether divisions should wait for it."""
        scout = choose(self.planned, self._advanced(rules, trials), self)._restarted(rules, trials)
        descent, lowest = scout.descent, trials.lowest[0]
        leading = scout.leading | (descent.value <= lowest)
        # A round costs a trial for each variable, so the leading descent's share grows with them.
        share = jnp.where(leading, 1 - (1 - rules.share) / max(len(descent.x) / 2, 1), rules.share)
        planned = ~descent.ended & (scout.spent <= share * trials.count)
        points, needed, step = descent.points()
        usual, spread = scout.dips.densest()
        threshold = jnp.inf if rules.dip is None else usual + spread + rules.dip * jnp.abs(usual)
        scout = replace(
            scout,
            round=Round(points, needed, step),
            waiting=planned,
            planned=planned,
            spent=scout.spent + planned * count_true(needed),
            record=lowest,
            leading=leading,
            threshold=jnp.asarray(threshold, lowest.dtype),
        )
        return scout, planned & leading

    def _advanced(self, rules: Descents, trials: Trials) -> "Scout":
        values = jnp.where(self.round.needed, trials.value_of(self.ids)[0], jnp.inf)
        descent = self.descent.advanced(self.round.step, values)
        here = Places(folded(descent.x), descent.value, jnp.zeros_like(descent.value))
        known, hopeless = self.minima.near(here, rules.basin), jnp.array(False)
        if rules.optimism is not None:
            gained = (descent.value < self.descent.value) & ~descent.surveying
            hopeless = (
                ~self.leading
                & gained
                & (descent.value - rules.optimism * descent.promise > self.record)
            )
        ends = descent.ended | hopeless | known
        new = ends & ~known
        return replace(
            self,
            descent=choose(ends, descent.given_up(), descent),
            record=jnp.minimum(self.record, values.min()),
            minima=self.minima.written(new & (indices(_MINIMA) == self.found % _MINIMA), here),
            found=self.found + new,
        )

    def _restarted(self, rules: Descents, trials: Trials) -> "Scout":
        lowest, spotted = trials.lowest[0], self.spotted
        # A record among the first trials belongs to no division.
        first = Places(take(trials.points, trials.best), lowest, jnp.full_like(lowest, 0.25))
        spotted = choose(lowest < jnp.minimum(self.record, spotted.value), first, spotted)
        worst = (indices(_STARTS) == jnp.argmax(self.starts.value)) & (
            spotted.value < self.starts.value
        )
        starts = self.starts.written(worst, spotted)
        fresh = ~self.minima.near(starts, rules.basin)
        start = starts.lowest(fresh)
        begins = (start.value < jnp.inf) & (self.descent.ended | (start.value < self.record))
        kept = fresh & ~(begins & (starts.value == start.value))
        return replace(
            self,
            descent=choose(
                begins, Descent.start(start.x, start.value, start.spacing / 8), self.descent
            ),
            leading=self.leading & ~begins,
            spotted=spotted._replace(value=jnp.full_like(lowest, jnp.inf)),
            starts=starts._replace(value=jnp.where(kept, starts.value, jnp.inf)),
        )
