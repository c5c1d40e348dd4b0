"""For a bare number: descents take turns with lines along the axes, and with evolution."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.indexing import take
from libre_jax._core.lattice import Lattice
from libre_jax._core.outcome import Form
from libre_jax._core.trials import Trials
from libre_jax.strategies._local.base import Iterate, LocalSearch, Sample
from libre_jax.strategies._local.descents import Descents, DescentsState
from libre_jax.strategies._local.evolution import Evolution
from libre_jax.strategies._local.lines import AxisLines
from libre_jax.strategies._local.places import Places, scattered
from libre_jax.strategies._local.portfolio import Portfolio
from libre_jax.strategies._local.scope import Scope

_DESCENT, _ABSENT = 0, -1
EARLIEST_PER_VARIABLE = 16
"""No evolution starts before so many trials, so a smaller budget compiles none."""
_CREDIT = 80
"""The trials by which the first searches may run ahead of their share."""
_SPREAD = 0.2
"""Of an evolution's first generation."""
_FIRST_SPACING, _FINISHING_SPACING = 0.5, 2.0**-8
"""Of the descent after lines that gave up, and of one from where another search has converged."""
_GAVE_UP_PER_VARIABLE = 4
_SAME = 0.002
"""An evolution this near a known minimum has found it again."""
_PAUSE = 0.5
"""An evolution without a record leaves the others this share of the trials that it took."""
_BACKING_OFF = 2
"""One that only found a known minimum again leaves them so many times all trials so far."""
_EVEN, _DIPS, _BOWL_PER_VARIABLE = 0.01, 16, 200
"""If dips have agreed so closely, the function is mostly a parabola, where evolution learns
nothing. Unless so many dips have shown otherwise, it waits for so many trials."""
_FEW = 5
"""In fewer variables a basin is narrower, as the cube is."""
_BOLDNESS, _BOLDEST = 20, 5


class Turns(NamedTuple):
    member: Int[Array, ""]
    """The search that runs, or ran last."""
    began: Int[Array, ""]
    """The trials before it."""
    settled: Bool[Array, ""]
    """Its end has been dealt with."""
    repeated: Bool[Array, ""]
    """It ended at a minimum that was known."""
    lines_wait: Bool[Array, ""]
    evolutions: Int[Array, ""]
    next_evolution: Float[Array, ""]
    """The trials before it."""
    is_bowl: Bool[Array, ""]


class Alternation(Descents):
    """Lines go first. An evolution follows a descent sooner, the more the last one earned.

    Neither is interrupted, and a descent finishes what they find.
    """

    lines: int = eqx.field(default=_ABSENT, static=True)
    evolution: int = eqx.field(default=_ABSENT, static=True)
    """Each one's place in the portfolio."""

    def init(self, form: Form, scope: Scope, guesses: Float[Array, "g d"]) -> DescentsState:
        zero, no = jnp.int32(0), jnp.array(False)
        turns = Turns(
            member=zero,
            began=zero,
            settled=~no,
            repeated=no,
            lines_wait=jnp.array(self.lines != _ABSENT),
            evolutions=zero,
            next_evolution=jnp.asarray(EARLIEST_PER_VARIABLE * guesses.shape[1], guesses.dtype),
            is_bowl=no,
        )
        return replace(super().init(form, scope, guesses), turns=turns)

    def described(self, state: DescentsState, start: Sample) -> Sample:
        turns: Turns = state.turns
        return replace(start, restarts=jnp.maximum(turns.evolutions - 1, 0), _member=turns.member)

    def review(
        self, state: DescentsState, iterate: Iterate, lowest: Array
    ) -> tuple[DescentsState, Bool[Array, ""]]:
        reviewed, ends = super().review(state, iterate, lowest)
        # What a descent is yet to finish is no minimum, and only a descent's end is sure to be one.
        unfinished = self._needs_finishing(state, iterate)
        kept = replace(state, record=reviewed.record, converged=jnp.array(False))
        best_ends = choose(state.turns.member == _DESCENT, reviewed.best_ends, state.best_ends)
        turns = state.turns._replace(repeated=ends & (reviewed.found == state.found))
        state = replace(choose(unfinished, kept, reviewed), turns=turns, best_ends=best_ends)
        return state, jnp.where(unfinished, iterate.ended, ends)

    def next_start(
        self,
        state: DescentsState,
        last: Iterate,
        trials: Trials,
        divides: bool,
        free: Bool[Array, ""] | bool = True,
    ) -> tuple[DescentsState, Places, Bool[Array, ""]]:
        idle, is_guided = jnp.asarray(last.ended), state.started < len(state.guesses)
        finishes = idle & ~state.turns.settled & self._needs_finishing(state, last)
        turns = self._rescheduled(state, idle, finishes, trials)
        evolves = idle & ~finishes & ~is_guided & self._is_due(state, turns, trials)
        own = finishes | evolves
        free = (idle | (turns.member == _DESCENT)) & ~own
        state, start, begins = super().next_start(state, last, trials, divides, free)

        cost = trials.count - turns.began
        gave_up = (turns.member == self.lines) & (cost <= _GAVE_UP_PER_VARIABLE * len(last.x))
        spacing = jnp.where(gave_up, _FIRST_SPACING, _FINISHING_SPACING).astype(last.value.dtype)
        start = choose(finishes, Places(last.x, last.value, spacing), start)
        spread = scattered(turns.evolutions, start)
        centre = jnp.where(turns.evolutions > 0, spread.x, take(trials.points, trials.best))
        start = choose(
            evolves, Places(centre, spread.value, jnp.full_like(spacing, _SPREAD)), start
        )

        draws_lines = begins & turns.lines_wait & ~is_guided
        member = jnp.where(evolves, self.evolution, jnp.where(draws_lines, self.lines, _DESCENT))
        begun = turns._replace(
            member=member.astype(jnp.int32),
            began=trials.count,
            settled=member == _DESCENT,
            lines_wait=turns.lines_wait & ~draws_lines,
            evolutions=turns.evolutions + evolves,
        )
        turns = choose(begins | own, begun, turns)
        return replace(state, leading=state.leading & ~own, turns=turns), start, begins | own

    def credit(self) -> int:
        return _CREDIT

    def is_favoured(self, state: DescentsState) -> Bool[Array, ""]:
        return state.informed | (state.turns.member != _DESCENT)

    def basin_of(self, state: DescentsState) -> Array | None:
        if self.basin is None:
            return None
        return jnp.where(state.turns.member == _DESCENT, super().basin_of(state), _SAME)

    def _needs_finishing(self, state: DescentsState, iterate: Iterate) -> Bool[Array, ""]:
        anywhere = jnp.full_like(iterate.value, jnp.finfo(iterate.value.dtype).max)
        is_known = state.minima.near(Places(iterate.x, anywhere, anywhere), _SAME)
        has_record = (iterate.value <= state.record) & ~is_known
        member = state.turns.member
        return (member == self.lines) | ((member == self.evolution) & has_record)

    def _rescheduled(
        self, state: DescentsState, idle: Bool[Array, ""], earned: Bool[Array, ""], trials: Trials
    ) -> Turns:
        turns: Turns = state.turns
        count = trials.count.astype(turns.next_evolution.dtype)
        pause = jnp.where(turns.repeated, _BACKING_OFF * count, _PAUSE * (count - turns.began))
        has_evolved = idle & ~turns.settled & (turns.member == self.evolution)
        usual, spread = state.dips.densest()
        return turns._replace(
            next_evolution=jnp.where(has_evolved, count + ~earned * pause, turns.next_evolution),
            settled=turns.settled | idle,
            is_bowl=turns.is_bowl | (spread < _EVEN * usual),
        )

    def _is_due(self, state: DescentsState, turns: Turns, trials: Trials) -> Bool[Array, ""]:
        """Whether an evolution is. A record that waits for its descent goes first."""
        has_record = (
            jnp.minimum(state.starts.value.min(), state.candidate.value) <= trials.lowest[0]
        )
        may_be_bowl = turns.is_bowl | (state.dips.count < _DIPS)
        waits = may_be_bowl & (trials.count < _BOWL_PER_VARIABLE * trials.points.shape[1])
        is_time = (trials.count >= turns.next_evolution) & (state.found > 0)
        return is_time & ~waits & ~has_record & (self.evolution != _ABSENT)


def alternating(
    rules: Descents, search: LocalSearch, lattice: Lattice, lines: bool, evolution: bool
) -> tuple[Alternation, Portfolio]:
    others: list[LocalSearch] = [AxisLines()] if lines else []
    others += [Evolution(lattice)] if evolution else []
    given: dict[str, Any] = {field.name: getattr(rules, field.name) for field in fields(Descents)}
    given |= {"lines": 1 if lines else _ABSENT, "evolution": len(others) if evolution else _ABSENT}
    if rules.basin is not None:
        given["basin"] = rules.basin * min(len(lattice.kinds) / _FEW, 1) ** 0.5
    return Alternation(**given), Portfolio((search, *others))


def boldness(dimension: int) -> float:
    """The factor on alpha. In few variables cells can cover the box, and searches do the rest."""
    return min(max(_BOLDNESS / dimension**2, 1), _BOLDEST)
