"""For a bare number: descents take turns with lines along the axes, and with evolution."""

from dataclasses import fields, replace
from typing import NamedTuple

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

_DESCENT = 0
EARLIEST_PER_VARIABLE = 16
"""No evolution starts before so many trials, so a smaller budget compiles none."""
_SPREAD = 0.2
"""Of an evolution's first generation."""
_FIRST_SPREAD = 0.2
_FINISHING_SPACING = 2.0**-8
"""Of the descent from a record that another search has found."""
_PAUSE = 0.5
"""An evolution without a record leaves the others this share of the trials that it took."""
_BACKING_OFF = 3.0
"""After one that only found a known minimum again, the trials must grow so many times."""


class Turns(NamedTuple):
    member: Int[Array, ""]
    """The search that runs, or ran last."""
    start: Places
    began: Int[Array, ""]
    """The trials before it."""
    lines_wait: Bool[Array, ""]
    evolutions: Int[Array, ""]
    next_evolution: Float[Array, ""]
    """The trials before it."""
    repeated: Bool[Array, ""]
    """The last search ended at a minimum that was known."""
    handed_over: Bool[Array, ""]


class Alternation(Descents):
    """Lines go first. An evolution follows a descent sooner, the more the last one earned."""

    lines: int = eqx.field(default=-1, static=True)
    evolution: int = eqx.field(default=-1, static=True)
    """Each one's place in the portfolio; -1 if it isn't there."""

    def init(self, form: Form, scope: Scope, guesses: Float[Array, "g d"]) -> DescentsState:
        state, zero, no = super().init(form, scope, guesses), jnp.int32(0), jnp.array(False)
        first = jnp.asarray(EARLIEST_PER_VARIABLE * guesses.shape[1], guesses.dtype)
        turns = Turns(zero, state.candidate, zero, jnp.array(self.lines > 0), zero, first, no, ~no)
        return replace(state, turns=turns)

    def described(self, state: DescentsState, start: Sample) -> Sample:
        turns: Turns = state.turns
        return replace(start, restarts=jnp.maximum(turns.evolutions - 1, 0), _member=turns.member)

    def review(
        self, state: DescentsState, iterate: Iterate, lowest: Array
    ) -> tuple[DescentsState, Bool[Array, ""]]:
        turns: Turns = state.turns
        reviewed, ends = super().review(state, iterate, lowest)
        # What a descent is yet to finish is no minimum.
        unfinished = (turns.member == self.lines) | self._holds_record(state, iterate)
        kept = replace(state, record=reviewed.record, converged=jnp.array(False))
        state = choose(unfinished, kept, reviewed)
        turns = turns._replace(repeated=ends & ~unfinished & (reviewed.found == kept.found))
        return replace(state, turns=turns), jnp.where(unfinished, iterate.ended, ends)

    def next_start(
        self,
        state: DescentsState,
        last: Iterate,
        trials: Trials,
        divides: bool,
        free: Bool[Array, ""] | bool = True,
    ) -> tuple[DescentsState, Places, Bool[Array, ""]]:
        turns, idle = state.turns, jnp.asarray(last.ended)
        count, lowest = trials.count.astype(last.value.dtype), trials.lowest[0]
        returns, after_lines = idle & ~turns.handed_over, turns.member == self.lines
        finishes = returns & (after_lines | self._holds_record(state, last))
        pause = jnp.where(
            turns.repeated, (_BACKING_OFF - 1) * count, _PAUSE * (count - turns.began)
        )
        due = jnp.where(returns & ~after_lines, count + ~finishes * pause, turns.next_evolution)
        has_record = jnp.minimum(state.starts.value.min(), state.candidate.value) <= lowest
        has_guess = state.started < len(state.guesses)
        evolves = idle & ~finishes & ~has_record & ~has_guess & (state.found > 0) & (count >= due)
        evolves &= self.evolution > 0
        free = (idle | (turns.member == _DESCENT)) & ~finishes & ~evolves

        started = state.started
        state, start, begins = super().next_start(state, last, trials, divides, free)
        draws_lines = begins & turns.lines_wait & (started >= len(state.guesses))
        is_far = after_lines & (trials.count - turns.began <= 4 * len(last.x))
        spacing = jnp.where(is_far, turns.start.spacing, _FINISHING_SPACING)
        start = choose(finishes, Places(last.x, last.value, spacing), start)
        spread = scattered(turns.evolutions, start)._replace(spacing=jnp.full_like(lowest, _SPREAD))
        record = take(trials.points, trials.best)
        spread = choose(
            turns.evolutions == 0,
            spread._replace(x=record, spacing=jnp.full_like(lowest, _FIRST_SPREAD)),
            spread,
        )
        start, own = choose(evolves, spread, start), finishes | evolves
        member = jnp.where(evolves, self.evolution, jnp.where(draws_lines, self.lines, _DESCENT))
        turns = turns._replace(next_evolution=due, handed_over=turns.handed_over | idle)
        begun = turns._replace(
            member=member.astype(jnp.int32),
            start=start,
            began=trials.count,
            lines_wait=turns.lines_wait & ~draws_lines,
            evolutions=turns.evolutions + evolves,
            handed_over=member == _DESCENT,
        )
        turns = choose(begins | own, begun, turns)
        return replace(state, leading=state.leading & ~own, turns=turns), start, begins | own

    def is_favoured(self, state: DescentsState) -> Bool[Array, ""]:
        return state.informed | (state.turns.member != _DESCENT)

    def basin_of(self, state: DescentsState) -> Array | None:
        if self.basin is None:
            return None
        return jnp.where(state.turns.member == _DESCENT, super().basin_of(state), _SAME)

    def _holds_record(self, state: DescentsState, iterate: Iterate) -> Bool[Array, ""]:
        is_evolution = state.turns.member == self.evolution
        here = Places(iterate.x, iterate.value, iterate.value)
        return (
            is_evolution
            & (iterate.value <= state.record)
            & ~state.minima.near(
                here._replace(value=here.value + 1e-9 * jnp.abs(here.value)), _SAME
            )
        )


_SAME = 0.002


def alternating(
    rules: Descents, search: LocalSearch, lattice: Lattice, lines: bool, evolution: bool
) -> tuple[Alternation, Portfolio]:
    others: list[LocalSearch] = [AxisLines()] * lines + [Evolution(lattice)] * evolution
    places = {"lines": 1 if lines else -1, "evolution": len(others) if evolution else -1}
    given = {field.name: getattr(rules, field.name) for field in fields(Descents)}
    return Alternation(**given, **places), Portfolio((search, *others))
