"""Which search has the turn. It is reviewed after each round, and the most urgent offer is next."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.trials import Trials
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax.strategies._schedule.descents import Account
from libre_jax.strategies._schedule.explorer import Turns
from libre_jax.strategies._schedule.minima import Minima
from libre_jax.strategies._searches.base import Iterate
from libre_jax.strategies._starts.base import Offer, Situation, Urgency
from libre_jax.strategies._starts.sites import Sites

_SAME_POINT = 0.002
_HANDED_OVER = max(Urgency) + 1
"""Nothing comes between an explorer and the descent that finishes its record."""


class SearchTurns(eqx.Module):
    account: Account
    minima: Minima
    memories: tuple[Any, ...]
    """The memory of each start."""
    turns: tuple[Turns, ...]
    """The turns of each explorer."""
    started: Int[Array, ""]
    began: Int[Array, ""]
    """The number of trials when the present search began."""
    protected: Bool[Array, ""]
    converged: Bool[Array, ""]
    hands_over: Bool[Array, ""]
    """An explorer has ended with a record, which a descent is to finish."""
    guesses: Float[Array, "g d"]
    features: RunFeatures = eqx.field(static=True)

    @classmethod
    def fresh(cls, plan: Plan, features: RunFeatures, guesses: Float[Array, "g d"]) -> Self:
        nowhere = Sites.none((), guesses.shape[1], guesses.dtype)
        zero, no = jnp.int32(0), jnp.array(False)
        return cls(
            account=Account(zero, nowhere.value, no, no),
            minima=Minima.none(nowhere, features.minima),
            memories=tuple(start.init(nowhere) for start in plan.starts),
            turns=tuple(explorer.init(nowhere) for explorer in plan.explorers),
            started=jnp.asarray(sum(start.earlier_descents for start in plan.starts), jnp.int32),
            began=zero,
            protected=no,
            converged=no,
            hands_over=no,
            guesses=guesses,
            features=features,
        )

    def situation(self, trials: Trials, last: Iterate) -> Situation:
        known = self.converged, self.account.record, self.minima.recent, self.started
        return Situation(trials, last, *known, self.guesses, self.features.trusted)

    def reranked(self, plan: Plan, trials: Trials) -> Self:
        """After the merits have changed, what held the record before is no new record."""
        record = jnp.where(self.account.record < jnp.inf, trials.lowest[0], jnp.inf)
        pairs = zip(plan.starts, self.memories, strict=True)
        memories = tuple(start.reranked(memory, trials) for start, memory in pairs)
        return replace(self, account=self.account._replace(record=record), memories=memories)

    def reviewed(
        self,
        plan: Plan,
        running: Int[Array, ""],
        iterate: Iterate,
        round: tuple[Float[Array, ""], Int[Array, ""]],
        trials: Trials,
    ) -> tuple[Self, Bool[Array, ""]]:
        """The state after a round, and whether the running search ends.

        `round` holds the round's least value and its number of new trials.
        """
        (lowest, new_trials), account, minima = round, self.account, self.minima
        here, basin = Sites.at(iterate.x, 0, iterate.value), plan.schedule.basin
        distances = [
            0.0 if basin is None else basin,
            *(each.reach(trials) for each in plan.explorers),
        ]
        distance = jnp.stack(distances).astype(here.x.dtype)[running]
        known = minima.recent.near(here, distance)
        # An explorer that only adds digits to a known minimum has found nothing.
        anywhere = here._replace(value=jnp.full_like(here.value, jnp.finfo(here.x.dtype).max))
        is_new = ~known & ~minima.recent.near(anywhere, jnp.minimum(distance, _SAME_POINT))
        has_record = account.exploring & (iterate.value <= account.record) & is_new
        bar = minima.best.value.max() if minima.best and self.features.polishes else account.record
        ends = iterate.ended | (
            ~has_record & (known | plan.schedule.gives_up(account, iterate, bar))
        )
        cost, in_vain = trials.count - self.began, known | (iterate.value == jnp.inf)
        turns = tuple(
            choose(
                ends & (running == i), each.ended(own, trials.count, cost, has_record, in_vain), own
            )
            for i, (each, own) in enumerate(zip(plan.explorers, self.turns, strict=True), 1)
        )
        # An explorer's record is no minimum until a descent has finished it.
        is_minimum = ends & ~known & ~has_record
        following = replace(
            self,
            account=account._replace(
                spent=account.spent + jnp.maximum(new_trials, 1),
                record=jnp.minimum(account.record, lowest),
            ),
            minima=minima.with_end(here, is_minimum, ~account.exploring & iterate.ended),
            turns=turns,
            converged=account.leading & iterate.ended & ~account.exploring,
            hands_over=ends & has_record,
        )
        return following, ends

    def passed_on(
        self, plan: Plan, last: Iterate, trials: Trials, divides: bool
    ) -> tuple[Self, Int[Array, ""], Sites, Bool[Array, ""]]:
        """Between iterations: the next search's number, its start, and whether it begins."""
        memories, offers = self._offers(plan, last, trials, divides)
        finish = Sites.at(last.x, plan.schedule.finish, last.value)
        offers.append(Offer(finish, jnp.int32(_HANDED_OVER) * self.hands_over))
        offers += [
            each.offer(own, trials) for each, own in zip(plan.explorers, self.turns, strict=True)
        ]
        table = jax.tree.map(lambda *each: jnp.stack(each), *offers)
        is_open = last.ended | (table.interrupts & ~self.protected)
        urgency = jnp.where(is_open, table.urgency, 0)
        chosen, begins = jnp.argmax(urgency).astype(jnp.int32), urgency.max() > 0
        offer = jax.tree.map(lambda column: column[chosen], table)
        number = jnp.maximum(chosen - len(plan.starts), 0)
        memories = [
            choose(
                begins,
                choose(chosen == i, start.taken(memory, offer), start.passed_over(memory)),
                memory,
            )
            for i, (start, memory) in enumerate(zip(plan.starts, memories, strict=True))
        ]
        account = self.account._replace(leading=offer.trusted, exploring=number > 0)
        begun = replace(
            self,
            account=account,
            started=self.started + (number == 0),
            began=trials.count,
            protected=offer.protected,
            hands_over=jnp.array(False),
        )
        turns = choose(begins, begun, self)
        account = turns.account._replace(record=trials.lowest[0])
        return replace(turns, account=account, memories=tuple(memories)), number, offer.site, begins

    def restarts(self, number: Int[Array, ""]) -> Int[Array, ""]:
        """How often the search that has just begun has run before."""
        return jnp.stack([jnp.maximum(self.started - 1, 0), *(own.taken for own in self.turns)])[
            number
        ]

    def _offers(
        self, plan: Plan, last: Iterate, trials: Trials, divides: bool
    ) -> tuple[list[Any], list[Offer]]:
        now, early = self.situation(trials, last), plan.schedule.is_early(self.account, trials)
        memories, offers = [], []
        for start, old in zip(plan.starts, self.memories, strict=True):
            memory, offer = start.offer(old, now)
            if start.in_head_start is not None:
                is_asked = jnp.asarray(start.in_head_start == early) & (
                    divides or start.in_head_start
                )
                memory, offer = (
                    choose(is_asked, memory, old),
                    offer._replace(urgency=offer.urgency * is_asked),
                )
            memories.append(memory)
            offers.append(offer)
        return memories, offers
