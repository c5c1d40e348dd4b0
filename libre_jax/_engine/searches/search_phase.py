"""Carries rounds and outcomes between the engine and the search that runs."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices, zeros_like_result
from libre_jax._core.outcome import OutcomeShape
from libre_jax._core.trials import Trials
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.phases import Beginning, Details, Query, RoundPhase
from libre_jax._engine.searches.portfolio import Hosted, Portfolio, Searches, samples_of
from libre_jax._engine.searches.retries import Retries
from libre_jax._engine.searches.rota import AfterRound, Rota
from libre_jax._engine.searches.verdicts import Verdicts
from libre_jax.strategies._searches.base import Round
from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict.verdict import Verdict


class SearchPhase(RoundPhase):
    rota: Rota
    portfolio: Portfolio | Hosted
    round: Round
    retries: Retries
    ids: Int[Array, " k"]
    granted: Bool[Array, ""]
    """This iteration has a round."""
    asked: Int[Array, ""]
    """How many of the round's points this turn's request covers."""
    trials_before: Int[Array, ""]
    verdict: Verdict
    form: OutcomeShape = eqx.field(static=True)

    @classmethod
    def fresh(
        cls,
        plan: Plan,
        verdict: Verdict,
        form: OutcomeShape,
        features: RunFeatures,
        guesses: Float[Array, "g d"],
        hosted_round: int,
    ) -> Self:
        nowhere = Sites.none((), guesses.shape[1], guesses.dtype)
        zero, no, searches = jnp.int32(0), jnp.array(False), (*plan.searches, verdict)
        portfolio: Portfolio | Hosted = (
            Hosted.blank(nowhere, hosted_round)
            if hosted_round
            else Portfolio.blank(searches, nowhere, form)
        )
        round = zeros_like_result(lambda: portfolio.propose(searches))
        return cls(
            rota=Rota.fresh(plan, features, guesses),
            portfolio=portfolio.ended(~no),
            round=round,
            retries=Retries.none(len(round.points)),
            ids=jnp.zeros(len(round.points), jnp.int32),
            granted=no,
            unserved=no,
            asked=zero,
            trials_before=zero,
            verdict=verdict,
            form=form,
        )

    def received(self, plan: Plan, trials: Trials) -> tuple[Self, Bool[Array, ""]]:
        is_complete = self.asked == len(self.ids)
        failures = (self.values(trials) == jnp.inf) & self.round.needed
        retries = self.retries.after(failures, plan.schedule.retries, trials.count)
        retries = choose(is_complete, retries, self.retries)
        repeats = is_complete & retries.pending.any()
        round = choose(repeats, retries.moved(self.round), self.round)
        phase = replace(self, retries=retries, round=round, unserved=self.unserved | repeats)
        return phase, is_complete & ~repeats

    def absorbed(
        self, plan: Plan, trials: Trials, details: Details | None, where: Bool[Array, ""]
    ) -> Self:
        assert isinstance(self.portfolio, Portfolio)
        samples = samples_of(
            self.round, self.values(trials), details, self.form, self.trusts_gradient
        )
        return replace(
            self, portfolio=self.portfolio.absorb(self._searches(plan), self.round, samples, where)
        )

    def observed(
        self,
        plan: Plan,
        trials: Trials,
        samples: tuple[Sites, Float[Array, " n"], Bool[Array, " n"]],
    ) -> Self:
        now = self.rota.situation(trials, self.portfolio.iterate)
        pairs = zip(plan.starts, self.rota.memories, strict=True)
        memories = tuple(start.observe(memory, now, *samples) for start, memory in pairs)
        return replace(self, rota=replace(self.rota, memories=memories))

    def reviewed(
        self, plan: Plan, trials: Trials, due: Bool[Array, ""], divides: bool
    ) -> tuple[Self, Beginning]:
        portfolio, new = self.portfolio, (self.ids >= self.trials_before) & self.round.needed
        outcome = self.values(trials).min(), count_true(new)
        report = AfterRound(portfolio.running, portfolio.iterate, portfolio.finding, *outcome)
        rota, ends = self.rota.reviewed(plan, report, trials)
        rota = choose(self.granted, rota, self.rota)
        portfolio = portfolio.ended(due & self.granted & ends)
        rota, number, site, begins = rota.passed_on(plan, portfolio.iterate, trials, divides)
        phase = replace(self, rota=choose(due, rota, self.rota), portfolio=portfolio)
        return phase, Beginning(begins & due, number, site, rota.restarts(number))

    def started(self, plan: Plan, beginning: Beginning | None) -> Self:
        assert isinstance(self.portfolio, Portfolio)
        assert beginning is not None
        return replace(
            self, portfolio=self.portfolio.started(self._searches(plan), beginning, self.form)
        )

    def planned(
        self, plan: Plan, trials: Trials, due: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""]]:
        iterate, account = self.portfolio.iterate, self.rota.account
        account = account._replace(leading=account.leading | (iterate.value <= account.record))
        granted = ~jnp.asarray(iterate.ended) & plan.schedule.grants(account, trials)
        phase = replace(
            self,
            rota=replace(self.rota, account=account),
            round=self.portfolio.propose(self._searches(plan)),
            granted=granted,
            unserved=granted,
            trials_before=trials.count,
        )
        return choose(due, phase, self), due & granted

    @property
    def best_ends(self) -> Sites | None:
        return self.rota.minima.best

    @property
    def verdicts(self) -> Verdicts | None:
        return self.rota.verdicts

    @property
    def trusts_gradient(self) -> Bool[Array, ""]:
        return ~self.rota.verdicts.wrong_gradient

    def _searches(self, plan: Plan) -> Searches:
        return *plan.searches, self.verdict

    def cleared(self, fresh: Self, where: Bool[Array, ""]) -> Self:
        # Nothing reads an ended search's memory or round, and each array would be compiled.
        kept = replace(fresh, portfolio=self.portfolio, round=self.round, ids=self.ids)
        return replace(choose(where, kept, self), portfolio=self.portfolio.ended(where))

    def reranked(self, plan: Plan, trials: Trials, where: Bool[Array, ""]) -> Self:
        return replace(self, rota=choose(where, self.rota.reranked(plan, trials), self.rota))

    @property
    def proposed(self) -> tuple[Float[Array, "k d"], Bool[Array, " k"]]:
        return self.round.points, jnp.asarray(self.round.needed)

    def served(
        self, ids: Int[Array, " k"], count: Int[Array, ""], running: Bool[Array, ""]
    ) -> Self:
        return replace(
            super().served(ids, count, running),
            ids=jnp.where(self.unserved, ids, self.ids),
            asked=jnp.where(
                self.unserved & running,
                jnp.minimum(count, len(self.ids)),
                0,
            ),
        )

    @property
    def query(self) -> Query | None:
        if not self.form.has_details:
            return None
        needed = (indices(len(self.ids)) < self.asked) & self.round.needed
        return Query(self.round.points, needed, needed & self.round.derivatives)

    def values(self, trials: Trials) -> Float[Array, " k"]:
        """The merits of the round's points."""
        return jnp.where(self.round.needed, trials.value_of(self.ids)[0], jnp.inf)
