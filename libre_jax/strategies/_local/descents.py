"""When and where local searches start, what share of the trials they get, and when they end."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from libre_jax._core.arrays import choose, first_lowest, indices, total
from libre_jax._core.indexing import take
from libre_jax._core.lattice import Lattice
from libre_jax._core.outcome import Form
from libre_jax._core.recent import Recent
from libre_jax._core.sequences import spread_point
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable
from libre_jax._inputs.checks import real, whole_number
from libre_jax.strategies._local.base import Iterate

_STARTS, _MINIMA = 8, 16
"""How many candidate starts wait, and how many ends of searches are remembered."""
_NARROWING = 1 / 16
"""An informed search passes by minima on its way, so only this share of a basin ends it."""
_FIRST_SCATTERED = 1 << 20
"""Scattered starts come from the same sequence as a survey, but from far behind it."""
_REPEATS = 4
"""A head start also ends once descents have asked for so many times its trials."""
_GUESS_SPACING, _KNOWN_SPACING = 2.0**-10, 0.1
"""A guess may lie in a well of any width, so its descent begins with short steps."""
_RETURN_SPACINGS = 0.0, 0.2, 0.08
"""Of three starts among whole variables, the last two lie this far from the record."""
SAME_MINIMUM = 0.01
"""Ends this close together are listed once."""
_OPENING_SPACING = 0.25
"""A record among the first trials belongs to no division, so it has no spacing of its own."""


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
        squared = total((others.x[..., None, :] - self.x) ** 2)
        return ((squared <= distance**2) & (self.value <= others.value[..., None])).any(axis=-1)


class Scope(NamedTuple):
    """What a run asks for beyond one minimum in real variables. It is static."""

    lattice: Lattice | None = None
    batch: int = 0
    """How many new points each round has; 0 for as many as there happen to be."""
    trusted: int = 0
    """How many of the guesses get a whole descent, which begins with short steps."""
    minima: int = 0
    """How many to list."""
    polishes: bool = False
    """Whether a descent goes on while it could enter that list."""


class DescentsState(eqx.Module):
    leading: Bool[Array, ""]
    """The present search has held the record."""
    spent: Int[Array, ""]
    record: Float[Array, ""]
    dips: Recent
    threshold: Float[Array, ""]
    """The dip above which a sample is a candidate."""
    candidate: Places
    """This iteration's best place to start."""
    starts: Places
    minima: Places
    """Where the last searches ended."""
    found: Int[Array, ""]
    started: Int[Array, ""]
    last_surveyed: Float[Array, ""]
    """The value of the last start that came from the survey."""
    crossed: Bool[Array, ""]
    """The last start was across the box from the end before it."""
    converged: Bool[Array, ""]
    """A search that held the record has just ended by itself."""
    guesses: Float[Array, "g d"]
    best_ends: Places | None
    """The lowest ends of searches that weren't given up."""
    scope: Scope = eqx.field(static=True)
    informed: bool = eqx.field(static=True)
    """Searches see constraints or residuals, or sample widely. They then go so far that many
    starts pay better than well-chosen ones."""

    def reranked(self, trials: Trials) -> "DescentsState":
        """After the merits have changed: what held the record before is no new record."""
        record = jnp.where(self.record < jnp.inf, trials.lowest[0], jnp.inf)
        starts = self.starts._replace(value=jnp.maximum(self.starts.value, trials.lowest[0]))
        return replace(self, record=record, starts=starts)


def _optional(name: str, default: float) -> Any:
    return eqx.field(
        default=default, converter=lambda x: None if x is None or x is False else real(name, x, 0)
    )


def _count(name: str) -> Any:
    return eqx.field(
        default=0, static=True, converter=lambda x: whole_number(name, x or 0, 0, 1 << 20)
    )


class Descents(eqx.Module):
    """Runs a local search between the divisions. Each new record starts one.

    None or False switches a rule off.

    Attributes:
        share: The most of all trials that descents may take. One that holds the record may
            leave the rest just `2 / d` of theirs.
        dip: A sample also starts one if its second difference exceeds the usual one by this share.
        basin: No descent starts or goes on above a minimum found before, within this distance of
            it in the unit cube.
        optimism: A descent ends if it would miss the record even with this many times the gain
            that its model expects.
        scatter: With constraints or residuals, this share of the descents starts at points spread
            evenly over the box, as does any for which no sample qualifies.
        survey: So many evenly spread points follow the partition's first ones, in the same batch.
        head_start: Until there are so many trials no cell is divided, and descents start from the
            first trials, the best first. A run that ends by then compiles no division.
    """

    share: Float[ArrayLike, ""] = eqx.field(
        default=0.6, converter=partial(real, "share", least=0, most=1)
    )
    dip: Float[ArrayLike, ""] | None = _optional("dip", 0.1)
    basin: Float[ArrayLike, ""] | None = _optional("basin", 0.25)
    optimism: Float[ArrayLike, ""] | None = _optional("optimism", 10.0)
    scatter: Float[ArrayLike, ""] | None = _optional("scatter", 0.5)
    survey: int = _count("survey")
    head_start: int = _count("head_start")

    def init(self, form: Form, scope: Scope, guesses: Float[Array, "g d"]) -> DescentsState:
        dimension, dtype = guesses.shape[1], guesses.dtype
        nowhere, zero = Places.none((), dimension, dtype), jnp.int32(0)
        return DescentsState(
            leading=jnp.array(False),
            spent=zero,
            record=nowhere.value,
            dips=Recent.empty(dtype),
            threshold=nowhere.value,
            candidate=nowhere,
            starts=Places.none((_STARTS,), dimension, dtype),
            minima=Places.none((_MINIMA,), dimension, dtype),
            found=zero,
            started=zero,
            last_surveyed=-nowhere.value,
            crossed=jnp.array(False),
            converged=jnp.array(False),
            guesses=guesses,
            best_ends=Places.none((scope.minima,), dimension, dtype) if scope.minima else None,
            scope=scope,
            informed=form.size > 1 or scope.lattice is not None or scope.batch > 0,
        )

    def observe(
        self,
        state: DescentsState,
        samples: Places,
        dips: Float[Array, " n"],
        new: Bool[Array, " n"],
    ) -> DescentsState:
        """Look for a start among the samples of some divisions."""
        eligible = (dips > state.threshold) & ~state.minima.near(samples, self.basin)
        best = samples.lowest(
            new & is_usable(samples.value) & (eligible | (samples.value < state.record))
        )
        return replace(
            state,
            candidate=choose(best.value < state.candidate.value, best, state.candidate),
            dips=state.dips.extended(dips, new),
        )

    def review(
        self, state: DescentsState, iterate: Iterate, lowest: Array
    ) -> tuple[DescentsState, Bool[Array, ""]]:
        """After a round whose least value was `lowest`: whether the search ends."""
        here = Places(iterate.x, iterate.value, jnp.zeros_like(iterate.value))
        known, hopeless = state.minima.near(here, self._basin(state)), jnp.array(False)
        if self.optimism is not None:
            hope = iterate.value - self.optimism * iterate.promise
            bar = (
                state.best_ends.value.max()
                if state.best_ends and state.scope.polishes
                else state.record
            )
            hopeless = ~state.leading & (hope > bar)
        ends = hopeless | known | iterate.ended
        new = ends & ~known
        state = replace(
            state,
            record=jnp.minimum(state.record, lowest),
            minima=state.minima.written(new & (indices(_MINIMA) == state.found % _MINIMA), here),
            found=state.found + new,
            converged=state.leading & iterate.ended,
            best_ends=state.best_ends and _listed(state.best_ends, here, new & iterate.ended),
        )
        return state, ends

    def next_start(
        self, state: DescentsState, last: Iterate, trials: Trials, divides: bool
    ) -> tuple[DescentsState, Places, Bool[Array, ""]]:
        """Between iterations: the best place to start, and whether a search starts there now."""
        guesses, idle = len(state.guesses), jnp.asarray(last.ended)
        guessing = jnp.asarray(guesses > 0 and state.started + idle <= guesses)
        free = ~guessing
        options = [self._surveyed_start(state, last, trials, free)] if self.head_start else []
        options += [self._sampled_start(state, last, trials, free)] if divides else []
        state, start, begins = (
            choose(self.is_early(state, trials), *options) if options[1:] else options[0]
        )
        trusted = guessing & (state.started < state.scope.trusted)
        if guesses:
            spacing = jnp.where(trusted, _GUESS_SPACING, _KNOWN_SPACING).astype(start.spacing.dtype)
            guess = Places(take(state.guesses, state.started), jnp.inf * spacing, spacing)
            start, begins = choose(guessing, (guess, idle), (start, begins))
        state = replace(
            state,
            leading=jnp.where(begins, trusted, state.leading),
            record=trials.lowest[0],
            started=state.started + begins,
        )
        return state, start, begins

    def _surveyed_start(
        self, state: DescentsState, last: Iterate, trials: Trials, free: Bool[Array, ""]
    ) -> tuple[DescentsState, Places, Bool[Array, ""]]:
        """The best of the first trials that has been no start yet, or else a scattered point."""
        values = trials.values[0][: max(trials.opening, 1)]
        unused = (values > state.last_surveyed) & is_usable(values)
        best = first_lowest(values := jnp.where(unused, values, jnp.inf))
        value = take(values, best)
        start = Places(take(trials.points, best), value, jnp.full_like(value, _OPENING_SPACING))
        start = choose(value < jnp.inf, start, _scattered(state.started, start))
        # A phase or an angle that runs into one end of its range often belongs at the other.
        idle, on_face = free & last.ended, (last.x == 0) | (last.x == 1)
        crosses = state.converged & on_face.any() & ~state.crossed
        across = Places(
            jnp.where(on_face, 1 - last.x, last.x), jnp.inf * start.spacing, start.spacing
        )
        state = replace(
            state,
            last_surveyed=jnp.where(idle & ~crosses, value, state.last_surveyed),
            crossed=jnp.where(idle, crosses, state.crossed),
        )
        return state, choose(crosses, across, start), idle

    def _sampled_start(
        self, state: DescentsState, last: Iterate, trials: Trials, free: Bool[Array, ""]
    ) -> tuple[DescentsState, Places, Bool[Array, ""]]:
        lowest, candidate, idle = trials.lowest[0], state.candidate, free & last.ended
        samples_widely = state.scope.lattice is not None or state.scope.batch > 0
        first = Places(
            take(trials.points, trials.best), lowest, jnp.full_like(lowest, _OPENING_SPACING)
        )
        candidate = choose(lowest < jnp.minimum(state.record, candidate.value), first, candidate)
        worst = (indices(_STARTS) == jnp.argmax(state.starts.value)) & (
            candidate.value < state.starts.value
        )
        starts = state.starts.written(worst, candidate)
        fresh = ~state.minima.near(starts, self.basin)
        start = starts.lowest(fresh)
        overtakes = free & (start.value < state.record)
        if samples_widely:
            # A wide search will find a record beside it by itself, and has learnt much.
            overtakes &= total((start.x - last.x) ** 2) > _OPENING_SPACING**2
            start = start._replace(spacing=jnp.full_like(lowest, _OPENING_SPACING))
        begins = (start.value < jnp.inf) & (idle | overtakes)
        kept = fresh & ~(begins & (starts.value == start.value))
        if self.scatter is not None and state.informed:
            count = jnp.floor(self.scatter * (state.started + jnp.arange(2))).astype(jnp.int32)
            scatters = idle & ~(start.value < state.record) & (~begins | (count[1] > count[0]))
            start = choose(scatters, _scattered(state.started, start), start)
            kept, begins = jnp.where(scatters, fresh, kept), begins | scatters
        if state.scope.lattice is not None:
            # Among whole numbers, a lower minimum is most often a few steps from the record.
            turn = state.started % len(_RETURN_SPACINGS)
            spacing = jnp.array(_RETURN_SPACINGS, lowest.dtype)[turn]
            beside = first.x + spacing * (2 * _scattered(state.started, start).x - 1)
            returns = idle & (spacing > 0) & ~overtakes & (lowest < jnp.inf)
            start = choose(
                returns, Places(jnp.clip(beside, 0, 1), jnp.inf * spacing, spacing), start
            )
            kept, begins = jnp.where(returns, fresh, kept), begins | returns
        usual, spread = state.dips.densest()
        threshold = jnp.inf if self.dip is None else usual + spread + self.dip * jnp.abs(usual)
        state = replace(
            state,
            threshold=jnp.asarray(threshold, lowest.dtype),
            candidate=candidate._replace(value=jnp.full_like(lowest, jnp.inf)),
            starts=starts._replace(value=jnp.where(kept, starts.value, jnp.inf)),
        )
        return state, start, begins

    def grant(
        self, state: DescentsState, iterate: Iterate, cost: Int[Array, ""], trials: Trials
    ) -> tuple[DescentsState, Bool[Array, ""], Bool[Array, ""]]:
        """Whether this iteration has a round of `cost` trials, and whether it has nothing else."""
        leading = state.leading | (iterate.value <= state.record)
        # A round costs a trial for each variable, so a favoured search's share grows with them.
        favoured = leading | state.informed
        share = jnp.where(favoured, 1 - (1 - self.share) / max(len(iterate.x) / 2, 1), self.share)
        early = self.is_early(state, trials)
        granted = ~jnp.asarray(iterate.ended) & (early | (state.spent <= share * trials.count))
        # Among whole variables many points are repeats, so rounds are charged once they are served.
        cost = cost if state.scope.lattice is None else jnp.zeros_like(cost)
        # An empty round counts too, or a search that asks for nothing would hold up the run.
        spent = state.spent + granted * jnp.maximum(cost, 1)
        return (
            replace(state, leading=leading, spent=spent),
            granted,
            granted & (favoured | early),
        )

    def charged(self, state: DescentsState, new: Int[Array, ""]) -> DescentsState:
        """After a round has made so many new trials."""
        if state.scope.lattice is None:
            return state
        return replace(state, spent=state.spent + jnp.maximum(new - 1, 0))

    def is_early(self, state: DescentsState, trials: Trials) -> Any:
        """Searches that only repeat points use up a head start too, so that it ends."""
        return self.head_start > 0 and (trials.count < self.head_start) & (
            state.spent < _REPEATS * self.head_start
        )

    def _basin(self, state: DescentsState) -> Any:
        narrow = state.informed or state.scope.polishes
        return self.basin * _NARROWING if narrow and self.basin is not None else self.basin


def _listed(ends: Places, here: Places, new: Bool[Array, ""]) -> Places:
    """An end takes the place of one that is the same, or else of the worst."""
    same = (total((ends.x - here.x) ** 2) <= SAME_MINIMUM**2) & (ends.value < jnp.inf)
    slot = indices(len(same)) == jnp.argmax(jnp.where(same.any(), same, ends.value))
    return ends.written(slot & new & (here.value < ends.value), here)


def _scattered(number: Int[Array, ""], like: Places) -> Places:
    """A start whose value is yet to be found."""
    x = spread_point(number + _FIRST_SCATTERED, len(like.x)).astype(like.x.dtype)
    return Places(
        x, jnp.full_like(like.value, jnp.inf), jnp.full_like(like.value, _OPENING_SPACING)
    )
