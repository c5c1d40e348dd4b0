"""The local search's part in a turn: `Descents` decides, and the `LocalSearch` proposes."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, zeros_like_result
from libre_jax._core.trials import Trials
from libre_jax._engine.algorithm import Algorithm
from libre_jax.strategies._local.base import Iterate, Round, Sample, uniform_iterate, uniform_round
from libre_jax.strategies._local.descents import DescentsState, Places


class LocalPhase(eqx.Module):
    """That of an algorithm without local search: it has no state, and its rounds are empty."""

    def observed(
        self,
        algorithm: Algorithm,
        samples: Places,
        dips: Float[Array, " n"],
        new: Bool[Array, " n"],
    ) -> Self:
        """After seeing the samples of some divisions."""
        return self

    def planned(
        self, algorithm: Algorithm, trials: Trials, due: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""]]:
        """With the round of the iteration that is `due`, and whether divisions wait for it."""
        return self, jnp.array(False)

    @property
    def waiting(self) -> Bool[Array, ""]:
        """Some of the round's points are yet to be asked for, which can take several turns."""
        return jnp.array(False)

    def ahead_of(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], running: Bool[Array, ""]
    ) -> tuple[Float[Array, "k+n d"], Bool[Array, " k+n"]]:
        """The round's points, and then these."""
        return points, needed

    def served(self, ids: Int[Array, " k"], whole: Bool[Array, ""]) -> Self:
        """With the trials that the round's points became."""
        return self


class _Descending(LocalPhase):
    descents: DescentsState
    iterate: Iterate
    round: Round
    ids: Int[Array, " k"]
    granted: Bool[Array, ""]
    """This iteration has a round."""
    unserved: Bool[Array, ""]

    def observed(
        self,
        algorithm: Algorithm,
        samples: Places,
        dips: Float[Array, " n"],
        new: Bool[Array, " n"],
    ) -> Self:
        assert algorithm.descents is not None
        return replace(self, descents=algorithm.descents.observe(self.descents, samples, dips, new))

    def planned(
        self, algorithm: Algorithm, trials: Trials, due: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""]]:
        rules, local = algorithm.descents, algorithm.local
        assert rules is not None
        values = jnp.where(self.round.needed, trials.value_of(self.ids)[0], jnp.inf)
        iterate = uniform_iterate(
            local.absorb(self.iterate, self.round, Sample(self.round.points, values))
        )
        gained = iterate.value < self.iterate.value
        state, ends = rules.review(self.descents, iterate, gained, values.min())
        state, iterate = choose(
            self.granted, (state, replace(iterate, ended=ends)), (self.descents, self.iterate)
        )
        state, start, begins = rules.next_start(state, jnp.asarray(iterate.ended), trials)
        iterate = choose(begins, _started(algorithm, start), iterate)
        round = uniform_round(local.propose(iterate))
        state, granted, alone = rules.grant(
            state, iterate, count_true(jnp.asarray(round.needed)), trials
        )
        phase = replace(
            self, descents=state, iterate=iterate, round=round, granted=granted, unserved=granted
        )
        return choose(due, phase, self), due & alone

    @property
    def waiting(self) -> Bool[Array, ""]:
        return self.unserved

    def ahead_of(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], running: Bool[Array, ""]
    ) -> tuple[Float[Array, "k+n d"], Bool[Array, " k+n"]]:
        wanted = self.round.needed & self.unserved & running
        return jnp.concatenate([self.round.points, points]), jnp.concatenate([wanted, needed])

    def served(self, ids: Int[Array, " k"], whole: Bool[Array, ""]) -> Self:
        ids = jnp.where(self.unserved, ids, self.ids)
        return replace(self, ids=ids, unserved=self.unserved & ~whole)


def local_phase(
    algorithm: Algorithm, objectives: int, dimension: int, dtype: DTypeLike
) -> LocalPhase:
    """Before any search has started."""
    if algorithm.descents is None or objectives > 1:
        return LocalPhase()
    iterate = _started(algorithm, Places.none((), dimension, dtype))
    round = zeros_like_result(lambda: uniform_round(algorithm.local.propose(iterate)))
    no = jnp.array(False)
    return _Descending(
        descents=algorithm.descents.init(dimension, dtype),
        iterate=replace(iterate, ended=~no),
        round=round,
        ids=jnp.zeros(len(round.points), jnp.int32),
        granted=no,
        unserved=no,
    )


def _started(algorithm: Algorithm, start: Places) -> Iterate:
    return uniform_iterate(algorithm.local.init(Sample(start.x, start.value), start.spacing))
