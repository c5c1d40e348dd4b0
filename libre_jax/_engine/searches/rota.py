"""Which search runs. It is reviewed after each round, and the most urgent offer is next."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, total
from libre_jax._core.trials import Trials
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.verdicts import Verdicts
from libre_jax.strategies._schedule.descents import Account
from libre_jax.strategies._schedule.explorer import Excursions
from libre_jax.strategies._schedule.minima import Minima
from libre_jax.strategies._searches.base import Iterate
from libre_jax.strategies._starts.base import Offer, Situation, Urgency
from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict.verdict import REACH, Finding

_SAME_POINT = 0.002
_HANDED_OVER = max(Urgency) + 1
"""Nothing comes between a search and the one to which it hands over."""


class AfterRound(NamedTuple):
    """The running search after a round."""

    number: Int[Array, ""]
    iterate: Iterate
    finding: Finding
    lowest: Float[Array, ""]
    """The round's least value."""
    new_trials: Int[Array, ""]


class _Handover(NamedTuple):
    """An explorer hands its record to a descent, and a descent its end to the verdict.

    The verdict hands a lower point back.
    """

    due: Bool[Array, ""]
    number: Int[Array, ""]
    site: Sites
    continues: Bool[Array, ""]
    """The same descent goes on, or is judged."""


class Rota(eqx.Module):
    account: Account
    minima: Minima
    memories: tuple[Any, ...]
    """The memory of each start."""
    excursions: tuple[Excursions, ...]
    """The excursions of each explorer."""
    started: Int[Array, ""]
    began: Int[Array, ""]
    """The number of trials when the present search began."""
    protected: Bool[Array, ""]
    converged: Bool[Array, ""]
    handover: _Handover
    verdicts: Verdicts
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
            excursions=tuple(explorer.init(nowhere) for explorer in plan.explorers),
            started=jnp.asarray(sum(start.earlier_descents for start in plan.starts), jnp.int32),
            began=zero,
            protected=no,
            converged=no,
            handover=_Handover(no, zero, nowhere, no),
            verdicts=Verdicts.none(nowhere),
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
        return replace(
            self,
            account=self.account._replace(record=record),
            memories=memories,
            verdicts=self.verdicts.reranked(Sites.record(trials, 0)),
        )

    def reviewed(
        self, plan: Plan, report: AfterRound, trials: Trials
    ) -> tuple[Self, Bool[Array, ""]]:
        """The state after a round, and whether the running search ends."""
        running, iterate, finding = report[:3]
        account, minima, basin = self.account, self.minima, plan.schedule.basin
        here = Sites.at(iterate.x, plan.schedule.finish, iterate.value)
        distances = [0.0 if basin is None else basin]
        distances += [*(each.reach(trials) for each in plan.explorers), 0.0]
        distance = jnp.stack(distances).astype(here.x.dtype)[running]
        known = minima.recent.near(here, distance)
        # An explorer that only adds digits to a confirmed minimum has found nothing.
        is_new = ~known & ~minima.confirms(here.x, jnp.minimum(distance, _SAME_POINT))
        has_record = account.exploring & (iterate.value <= account.record) & is_new
        bar = minima.best.value.max() if minima.best and self.features.polishes else account.record
        ends = iterate.ended | (
            ~has_record & (known | plan.schedule.gives_up(account, iterate, bar))
        )
        cost, in_vain = trials.count - self.began, known | (iterate.value == jnp.inf)
        excursions = tuple(
            choose(
                ends & (running == i), each.ended(own, trials.count, cost, has_record, in_vain), own
            )
            for i, (each, own) in enumerate(zip(plan.explorers, self.excursions, strict=True), 1)
        )

        verdict = len(plan.searches)
        claims = (running == 0) & iterate.ended & ~in_vain
        is_judged = (running == verdict) & iterate.ended
        is_sent_on = is_judged & self.verdicts.sends_on(finding)
        # A result shows the record, which the descent may have passed by a hair.
        record = Sites.record(trials, 0)
        is_beside = (total((record.x - here.x) ** 2) < REACH**2) & (record.value < jnp.inf)
        site = choose(claims & is_beside, here._replace(x=record.x), here)
        handover = _Handover(
            due=(ends & has_record) | claims | is_sent_on,
            number=jnp.where(claims, jnp.int32(verdict), 0),
            site=choose(is_sent_on, finding.lower, site),
            continues=claims | is_sent_on,
        )
        # The verdict has no value for an infeasible end, which is remembered with the descent's.
        end = choose((running == verdict) & in_vain, self.handover.site, here)
        is_confirmed = is_judged & finding.confirms
        following = replace(
            self,
            account=account._replace(
                spent=account.spent + jnp.maximum(report.new_trials * (running != verdict), 1),
                record=jnp.minimum(account.record, report.lowest),
            ),
            minima=minima.with_end(end, ends & ~known & ~handover.due, is_confirmed),
            excursions=excursions,
            converged=account.leading & is_confirmed,
            handover=choose(ends, handover, self.handover),
            verdicts=choose(is_judged, self.verdicts.after(finding, here), self.verdicts),
        )
        return following, ends

    def passed_on(
        self, plan: Plan, last: Iterate, trials: Trials, divides: bool
    ) -> tuple[Self, Int[Array, ""], Sites, Bool[Array, ""]]:
        """Between iterations: the next search's number, its start, and whether it begins."""
        (memories, offers), handover = self._offers(plan, last, trials, divides), self.handover
        kept = (handover.continues & each for each in (self.protected, self.account.leading))
        offers.append(Offer(handover.site, jnp.int32(_HANDED_OVER) * handover.due, False, *kept))
        offers += [
            each.offer(own, trials)
            for each, own in zip(plan.explorers, self.excursions, strict=True)
        ]
        table = jax.tree.map(lambda *each: jnp.stack(each), *offers)
        is_open = last.ended | (table.interrupts & ~self.protected)
        urgency = jnp.where(is_open, table.urgency, 0)
        chosen, begins = jnp.argmax(urgency).astype(jnp.int32), urgency.max() > 0
        offer = jax.tree.map(lambda column: column[chosen], table)
        explorer = jnp.maximum(chosen - len(plan.starts), 0)
        continues = handover.due & handover.continues
        memories = [
            choose(
                begins & ~continues,
                choose(chosen == i, start.taken(memory, offer), start.passed_over(memory)),
                memory,
            )
            for i, (start, memory) in enumerate(zip(plan.starts, memories, strict=True))
        ]
        begun = replace(
            self,
            account=self.account._replace(leading=offer.trusted, exploring=explorer > 0),
            started=self.started + ((explorer == 0) & ~continues),
            began=trials.count,
            protected=offer.protected,
            handover=handover._replace(due=jnp.array(False)),
            verdicts=self.verdicts._replace(objections=self.verdicts.objections * continues),
        )
        rota = choose(begins, begun, self)
        account = rota.account._replace(record=trials.lowest[0])
        number = jnp.where(handover.due, handover.number, explorer)
        return replace(rota, account=account, memories=tuple(memories)), number, offer.site, begins

    def restarts(self, number: Int[Array, ""]) -> Int[Array, ""]:
        """How often the search that has just begun has run before."""
        descents = jnp.maximum(self.started - 1, 0)
        return jnp.stack([descents, *(own.taken for own in self.excursions), descents])[number]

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
