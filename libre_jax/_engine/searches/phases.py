"""The part of a turn in which searches put their points ahead of the cells'."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.trials import Trials
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.verdicts import Verdicts
from libre_jax.strategies._starts.sites import Sites


class Query(NamedTuple):
    """The points of a round whose whole outcomes the next turn takes, new trials or not."""

    points: Float[Array, "k d"]
    needed: Bool[Array, " k"]
    derived: Bool[Array, " k"]
    """The points at which derivatives are wanted too."""


class Details(NamedTuple):
    """The answer to a query. Derivatives are per length in the unit cube."""

    points: Float[Array, "k d"] | None
    """Where the outcomes were taken, if the driver moves points to where they are allowed."""
    rows: Float[Array, "k size"]
    derivatives: Float[Array, "k derived d"] | None


class Beginning(NamedTuple):
    """The search that begins in this turn, if any does."""

    begins: Bool[Array, ""]
    number: Int[Array, ""]
    site: Sites
    restarts: Int[Array, ""]
    """How often that search has run before."""


class LocalPhase(eqx.Module):
    """The phase of a plan without searches: it has no state, and its rounds are empty."""

    def received(self, plan: Plan, trials: Trials) -> tuple[Self, Bool[Array, ""]]:
        """After new trials. Also whether they complete a round, which its search then absorbs."""
        return self, jnp.array(False)

    def absorbed(
        self, plan: Plan, trials: Trials, details: Details | None, where: Bool[Array, ""]
    ) -> Self:
        """After the running search has taken in the outcomes of its round."""
        return self

    def observed(
        self,
        plan: Plan,
        trials: Trials,
        samples: tuple[Sites, Float[Array, " n"], Bool[Array, " n"]],
    ) -> Self:
        """After seeing some divisions' samples, their second differences, and which are new."""
        return self

    @property
    def best_ends(self) -> Sites | None:
        """Where the lowest searches ended, if the run lists its minima."""
        return None

    @property
    def verdicts(self) -> Verdicts | None:
        """None if the run has no descents."""
        return None

    def reviewed(
        self, plan: Plan, trials: Trials, due: Bool[Array, ""], divides: bool
    ) -> tuple[Self, Beginning | None]:
        """After deciding whether the running search goes on, and which begins if it doesn't."""
        return self, None

    def started(self, plan: Plan, beginning: Beginning | None) -> Self:
        return self

    def planned(
        self, plan: Plan, trials: Trials, due: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""]]:
        """The phase with the round of the `due` iteration, and whether divisions wait for it."""
        return self, jnp.array(False)

    def cleared(self, fresh: Self, where: Bool[Array, ""]) -> Self:
        """The phase reset to `fresh` if `where` holds, for the next run in the same arrays."""
        return self

    def reranked(self, plan: Plan, trials: Trials, where: Bool[Array, ""]) -> Self:
        """After the trials' merits have changed."""
        return self

    @property
    def waiting(self) -> Bool[Array, ""]:
        """Some of the round's points are yet to be asked for, which can take several turns."""
        return jnp.array(False)

    def ahead_of(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], running: Bool[Array, ""]
    ) -> tuple[Float[Array, "k+n d"], Bool[Array, " k+n"]]:
        """The round's points followed by `points`, and which of them all are needed."""
        return points, needed

    def served(
        self, ids: Int[Array, " k"], count: Int[Array, ""], running: Bool[Array, ""]
    ) -> Self:
        """The phase after the round's first `count` points have become the trials `ids`."""
        return self

    @property
    def query(self) -> Query | None:
        """None if the search needs nothing but the trials' values."""
        return None


class RoundPhase(LocalPhase):
    """A phase that puts rounds of points ahead of the points that divide cells."""

    unserved: Bool[Array, ""]

    @property
    @abstractmethod
    def proposed(self) -> tuple[Float[Array, "k d"], Bool[Array, " k"]]:
        """The round's points, and which of them are needed."""

    @property
    def waiting(self) -> Bool[Array, ""]:
        return self.unserved

    def ahead_of(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], running: Bool[Array, ""]
    ) -> tuple[Float[Array, "k+n d"], Bool[Array, " k+n"]]:
        own, wanted = self.proposed
        wanted &= self.unserved & running
        return jnp.concatenate([own, points]), jnp.concatenate([wanted, needed])

    def served(
        self, ids: Int[Array, " k"], count: Int[Array, ""], running: Bool[Array, ""]
    ) -> Self:
        return replace(self, unserved=self.unserved & ~(running & (count >= len(ids))))
