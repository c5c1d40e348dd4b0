"""Whether a point is a minimum: no short feasible step from it gains more than the noise.

A pass lays a stencil around the point, and then tries the steps that its quadratics suggest. An
axis along which the values hardly rise above the noise is widened for another pass.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, safe_norms, when
from libre_jax._core.outcome import stacked
from libre_jax._core.values import is_usable
from libre_jax._inputs.domain import Domain
from libre_jax.strategies._models.linearization import are_usable, times
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample, shape_of
from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict import stencil
from libre_jax.strategies._verdict.kinks import Bundle
from libre_jax.strategies._verdict.stencil import Quadratics
from libre_jax.strategies._verdict.steps import STEPS, Feasible, Steps

REACH = 0.02
"""In the unit cube: the widest stencil, and the longest step that counts as short."""
_FIRST, _OF_SIZE = 3e-6, 1e-3
"""The first widths: in the unit cube, and at most as a share of each variable's size."""
_MOST_GROWTH, _MOST_PASSES = 100, 6
_CLEAR, _VISIBLE = 100, 30
"""In multiples of the noise: the rise that a width aims at, and the least that decides anything."""
_MIXED = 1e-3
"""Mixed terms are measured if the tests miss by this share of the curvature without them."""
_MARGIN = 4
"""A gain counts if it is this many times the noise."""
_SPARE_DIGITS = 1e3
"""A miss this many times the rounding of the values has another cause."""
_LONGEST_IDLE = 3e-5
"""In the unit cube: the gain of a longer move across a valley counts, however few the digits."""
_CLOSE_UP = 1e-3
"""Without a wider pass, a trial this near the centre tells a kink from noise."""
_ALONG_A_KINK = 6.0 ** np.arange(1, 1 + STEPS)


class _Stage(IntEnum):
    AXES, PAIRS, KINKS, STEPS = range(4)


class Finding(NamedTuple):
    """What a verdict has found when it ends."""

    confirms: Bool[Array, ""]
    lower: Sites
    """Where a step has gained, for the descent to go on. Its value is inf if none has."""
    wrong_gradient: Bool[Array, ""]
    noisy: Bool[Array, ""]

    @classmethod
    def none(cls, x: Float[Array, " d"]) -> Self:
        no = jnp.array(False)
        return cls(no, Sites.at(x, 0), no, no)

    @classmethod
    def of(cls, iterate: Iterate) -> "Finding":
        """Any search but a verdict finds nothing."""
        return iterate.memory.finding if isinstance(iterate.memory, _State) else cls.none(iterate.x)


class _Pass(NamedTuple):
    """A stencil's trials: the centre, the axes, the tests and then the pairs."""

    widths: Float[Array, " d"]
    moves: Float[Array, "m d"]
    """In widths."""
    rises: Float[Array, "m rows"]
    made: Bool[Array, " m"]
    filled: Int[Array, ""]
    numbers: Float[Array, " rows"]
    """The value and the constraints at the centre."""
    slopes: Float[Array, "d+1 rows d"] | None
    """The objective's own derivatives, per width, at the centre and the first move on each axis."""


class _Reading(NamedTuple):
    """What a pass shows. The value's numbers include the constraints', by their multipliers."""

    steps: Steps
    rises: Float[Array, " d"]
    noise: Float[Array, ""]
    rounding: Float[Array, ""]
    negligible: Float[Array, ""]
    """The gain of a move that is too short for any descent to resolve."""
    norms: Float[Array, " k"]
    """The constraints' slopes, per width."""
    needs_pairs: Bool[Array, ""]
    wrong_gradient: Bool[Array, ""]


class _State(eqx.Module):
    centre: Float[Array, " n"]
    stage: Int[Array, ""]
    passes: Int[Array, ""]
    trials: _Pass
    reading: _Reading
    bundle: Bundle | None
    steps: Float[Array, "steps d"]
    """In widths; NaN for those not worth a trial."""
    least_gain: Float[Array, ""]
    """A smaller gain is noise. It is inf until a pass has seen above the noise."""
    jitter: Float[Array, ""]
    """The least change that any trial of the narrowest stencil shows."""
    is_walled: Bool[Array, ""]
    """Trials fail right beside the point, so a way down may run along the edge of that region."""
    lowest: Sites
    finding: Finding


class Verdict(LocalSearch):
    """The engine runs it after each descent. Its iterate is its lowest feasible trial.

    Where no quadratic fits, a decision takes many trials. Only a `thorough` verdict spends them.
    """

    domain: Domain
    thorough: bool = eqx.field(static=True)
    checks_derivatives: bool = eqx.field(default=True, static=True)

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        form, x = shape_of(start), start.x[self._own]
        rows, dimension, zero = 1 + form.le + form.eq, len(x), jnp.zeros_like(spacing)
        size = self._width * (1 + -(-stencil.pair_count(dimension) // self._width))
        precision = float(jnp.finfo(x.dtype).eps)
        # In a box that is far wider than the point is large, features may be that much narrower.
        size_in_cube = self.domain.magnitudes(self.domain.from_unit(start.x))[self._own]
        widths = jnp.clip(_OF_SIZE * size_in_cube, 64 * precision, max(_FIRST, precision**0.5))
        checks = self.checks_derivatives and form.derived > 0
        trials = _Pass(
            widths=widths.astype(x.dtype),
            moves=jnp.zeros((size, dimension), x.dtype),
            rises=jnp.zeros((size, rows), x.dtype),
            made=jnp.zeros(size, bool),
            filled=jnp.int32(0),
            numbers=jnp.zeros(rows, x.dtype),
            slopes=jnp.zeros((dimension + 1, min(form.derived, rows), dimension), x.dtype)
            if checks
            else None,
        )
        no, moves, levels = jnp.array(False), jnp.zeros((STEPS, dimension)), trials.numbers[1:]
        steps = Steps(moves, moves.sum(axis=1), levels, zero)
        samples_kinks = self.thorough and rows == 1 and 0 < dimension <= stencil.MOST_PAIRED
        state = _State(
            centre=start.x,
            stage=jnp.int32(_Stage.AXES),
            passes=jnp.int32(0),
            trials=trials,
            reading=_Reading(steps, 0 * x, zero, zero, zero, levels, no, no),
            bundle=Bundle.empty(x) if samples_kinks else None,
            steps=moves,
            least_gain=zero + jnp.inf,
            jitter=zero,
            is_walled=no,
            lowest=Sites.at(start.x, 0),
            finding=Finding.none(start.x),
        )
        return Iterate(start.x, zero + jnp.inf, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        if not len(self._own):
            return Round(state.centre[None])
        x, trials, place = state.centre[self._own], state.trials, indices(self._width)
        axes, pairs = stencil.axis_moves(x, trials.widths), trials.filled - self._width + place
        if not self.thorough:
            axes = axes.at[-1].multiply(_CLOSE_UP)
        is_pair = (pairs < stencil.pair_count(len(x)))[:, None]
        by_stage = (
            axes,
            jnp.where(is_pair, stencil.pair_moves(axes[1 : 1 + len(x)], pairs), jnp.nan),
            axes if state.bundle is None else state.bundle.moves(x, trials.widths),
            state.steps * trials.widths,
        )
        moves = lax.select_n(state.stage, *map(self._padded, by_stage))
        points = jnp.tile(state.centre, (self._width, 1)).at[:, self._own].add(moves)
        derived = (state.stage == _Stage.AXES) & (place <= len(x)) & (trials.slopes is not None)
        return Round(points, derivatives=derived)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        old: _State = iterate.memory
        form, needed = shape_of(samples[0]), jnp.asarray(round.needed)
        numbers = stacked(samples.outcome)[:, : len(old.trials.numbers)]
        made = needed & are_usable(numbers)
        is_feasible = made & _are_feasible(samples.value, numbers, form.eq)
        seen = Sites(samples.x, jnp.where(is_feasible, samples.value, jnp.inf), 0 * samples.value)
        best = _lower(Sites.at(iterate.x, 0, iterate.value), seen.lowest(made))
        if not len(self._own):
            finding = old.finding._replace(confirms=is_feasible[0])
            return Iterate(best.x, best.value, replace(old, finding=finding), True)

        opens = old.stage == _Stage.AXES
        centre = jnp.where(opens, samples.x[0], old.centre)
        levels = jnp.where(opens, numbers[0], old.trials.numbers)
        equal = indices(len(levels) - 1) >= form.le
        moves = (samples.x - centre)[:, self._own] / old.trials.widths
        rises = jnp.where(made[:, None], numbers - levels, 0)
        state = replace(old, centre=centre, trials=old.trials._replace(numbers=levels))
        state = self._with_lowest(state, seen.x, (moves, rises, made), equal)

        def after_stencil(state: _State) -> _State:
            trials = self._recorded(state.trials, (moves, rises, made), samples, opens)
            has_failed = (needed & ~made).any() & (state.passes == 0)
            state = replace(state, trials=trials, is_walled=state.is_walled | has_failed)
            return _after_stencil(state, _read(trials, centre[self._own], equal))

        def after_gradient(state: _State) -> _State:
            told = jnp.where(made, rises[:, 0], jnp.nan)
            return _after_gradient(state, centre[self._own], moves, told)

        state = when(old.stage <= _Stage.PAIRS, after_stencil, state)
        if state.bundle is not None:
            state = when(old.stage == _Stage.KINKS, after_gradient, state)
        following, ends = _after_steps(state, self.thorough)
        is_last = old.stage == _Stage.STEPS
        # A point that has failed or is infeasible is no minimum, whatever lies around it.
        is_void = opens & ~is_feasible[0]
        state = choose(is_last, following, state)
        return Iterate(best.x, best.value, state, (is_last & ends) | is_void)

    @property
    def _own(self) -> Int[np.ndarray, " d"]:
        """The variables that it moves. Whole ones stay as they are."""
        free = self.domain.free
        return np.array([free.index(variable) for variable in self.domain.reals], int)

    @property
    def _width(self) -> int:
        return 2 * len(self._own) + 1 + stencil.TESTS

    def _padded(self, moves: Float[Array, "k d"]) -> Float[Array, "width d"]:
        return jnp.pad(moves, [(0, self._width - len(moves)), (0, 0)], constant_values=jnp.nan)

    def _recorded(
        self, old: _Pass, round: tuple[Array, Array, Array], samples: Sample, opens: Array
    ) -> _Pass:
        moves, rises, made = round
        moves, rises, made = (
            lax.dynamic_update_slice_in_dim(table, rows, old.filled, 0)
            for table, rows in zip(
                (old.moves, old.rises, old.made),
                (jnp.where(made[:, None], moves, 0), rises, made),
                strict=True,
            )
        )
        new = old._replace(moves=moves, rises=rises, made=made, filled=old.filled + self._width)
        if old.slopes is None:
            return new
        points, rows, _ = old.slopes.shape
        given = stacked(samples.outcome.gradient)[:points, :rows, self._own] * old.widths
        return new._replace(slopes=jnp.where(opens, given, old.slopes))

    def _with_lowest(
        self,
        state: _State,
        points: Float[Array, "k n"],
        round: tuple[Array, Array, Array],
        equal: Bool[Array, " constraints"],
    ) -> _State:
        """The state with the trial that has gained most. That site's value is minus its gain."""
        (moves, rises, made), levels = round, state.trials.numbers[1:]
        reached, multipliers = levels + rises[:, 1:], state.reading.steps.multipliers
        excess = jnp.where(equal, jnp.abs(reached), reached)
        change = jnp.where((excess <= 0).all(axis=1), rises[:, 0], jnp.inf)
        if len(levels):
            # A step along a curved boundary leaves it a little. The multipliers price the way back.
            is_beside = (excess <= 0.1 * safe_norms(moves)[:, None] * state.reading.norms).all(1)
            paid = jnp.where(equal, levels, jnp.maximum(levels, 0))
            priced = rises[:, 0] + times(reached - paid, multipliers)
            change = jnp.where(is_beside & (state.stage == _Stage.STEPS), priced, change)
        spacing = jnp.maximum(jnp.abs(moves), 1) * state.trials.widths
        found = Sites(points, change, spacing.max(axis=1)).lowest(made)
        return replace(state, lowest=_lower(state.lowest, found))


def _are_feasible(
    merits: Float[Array, " k"], numbers: Float[Array, "k rows"], equalities: int
) -> Bool[Array, " k"]:
    """The engine adds a penalty to the value of a trial that breaks a constraint by too much.

    A traced objective is called again for a known point, and may then round differently.
    """
    values, rounding = numbers[:, 0], _SPARE_DIGITS * jnp.finfo(merits.dtype).eps
    holds = (numbers[:, 1:] <= 0).all(axis=1) & (equalities == 0) & is_usable(merits)
    return holds | (merits <= values + rounding * jnp.abs(values))


def _lower(first: Sites, second: Sites) -> Sites:
    return choose(second.value < first.value, second, first)


def _read(trials: _Pass, x: Float[Array, " d"], equal: Bool[Array, " k"]) -> _Reading:
    widths, numbers, dimension = trials.widths, trials.numbers, len(x)
    precision, first = float(jnp.finfo(x.dtype).eps), slice(1, 1 + dimension)
    prior = jnp.zeros((len(numbers), dimension, dimension), x.dtype)
    mismatch = jnp.zeros_like(trials.rises[first])
    if trials.slopes is not None:
        prior, mismatch = _from_derivatives(trials, prior)
    model = Quadratics.through(trials.moves, trials.rises, trials.made, prior)
    has_mixed_terms = trials.slopes is not None or dimension <= stencil.MOST_PAIRED
    # The point's own rounding changes each number too, by its slope.
    rounding = precision * (jnp.abs(numbers) + times(jnp.abs(model.slopes), 1 / widths))
    noise = jnp.maximum(model.misses[: None if has_mixed_terms else 1].max(axis=0), rounding)
    lower, upper = jnp.maximum(-x, -REACH) / widths, jnp.minimum(1 - x, REACH) / widths
    steps = Steps.of(model, Feasible(lower, upper, numbers[1:], equal), noise)

    weights = jnp.append(1, jnp.abs(steps.multipliers))
    rises = times(jnp.abs(trials.rises[1 : 1 + 2 * dimension]), weights).reshape(2, -1).max(axis=0)
    on_axis, *anywhere = times(jnp.maximum(model.misses, rounding), weights)
    least = jnp.sum(weights * rounding)
    needs_pairs = jnp.maximum(*anywhere) > _MIXED * steps.curvature + _MARGIN * least
    bends = jnp.sum(weights[:, None] * jnp.abs(jnp.diagonal(model.hessians, 0, 1, 2)), axis=0)
    span = 1 / jnp.maximum(widths, _FIRST)
    negligible = min(precision, _LONGEST_IDLE**2) * span * span * bends
    negligible += precision**0.75 * span * jnp.abs(model.slopes[0])
    return _Reading(
        steps=steps,
        rises=rises,
        noise=jnp.sum(weights * noise),
        rounding=least,
        negligible=negligible.max(),
        norms=safe_norms(model.slopes[1:]),
        needs_pairs=needs_pairs & (rises.max() > _VISIBLE * on_axis),
        wrong_gradient=~(mismatch <= _VISIBLE * noise).all(),
    )


def _from_derivatives(
    trials: _Pass, prior: Float[Array, "rows d d"]
) -> tuple[Float[Array, "rows d d"], Float[Array, "d rows"]]:
    """The Hessians by the objective's derivatives, and by how much those miss the axes' rises."""
    assert trials.slopes is not None
    (centre, beside), dimension = jnp.split(trials.slopes, [1]), prior.shape[1]
    first, rows = slice(1, 1 + dimension), centre.shape[1]
    lengths, rises = jnp.diag(trials.moves[first]), trials.rises[first, :rows]
    there = jnp.diagonal(beside, 0, 0, 2).T
    # An infinite slope on a bound is no fault, so the trapezoid rule is skipped there.
    by_slopes = jnp.where(jnp.isfinite(centre[0].T), centre[0].T + there, jnp.inf) / 2
    miss = jnp.abs(by_slopes * lengths[:, None] - rises) - 0.1 * jnp.abs(rises)
    miss = jnp.where(jnp.isnan(there), jnp.nan, jnp.where(jnp.isfinite(miss), miss, 0))
    miss = jnp.where(trials.made[first, None], miss, 0)
    changes = ((beside - centre) / lengths[:, None, None]).swapaxes(0, 1)
    hessians = jnp.nan_to_num((changes + changes.swapaxes(1, 2)) / 2, posinf=0, neginf=0)
    return prior.at[:rows].set(hessians), jnp.pad(miss, [(0, 0), (0, len(prior) - rows)])


def _after_stencil(state: _State, reading: _Reading) -> _State:
    trials, dimension = state.trials, len(reading.rises)
    is_complete = trials.filled >= 2 * dimension + 1 + stencil.TESTS + stencil.pair_count(dimension)
    goes_on = ~is_complete & reading.needs_pairs
    goes_on |= ~is_complete & (state.stage == _Stage.PAIRS)
    sees = ~goes_on & (reading.rises.max() >= _VISIBLE * reading.noise)
    is_rough = reading.noise > jnp.maximum(
        reading.steps.curvature / _VISIBLE, _SPARE_DIGITS * reading.rounding
    )
    samples_kinks = state.bundle is not None and (
        is_rough & (state.bundle.taken == 0) & (state.least_gain == jnp.inf) & ~state.is_walled
    )
    least_gain = _MARGIN * reading.noise + reading.negligible
    least_gain = jnp.minimum(jnp.where(sees, least_gain, jnp.inf), state.least_gain)
    changes = jnp.abs(trials.rises[1:, 0]).min(where=trials.made[1:], initial=jnp.inf)
    stage = jnp.where(samples_kinks, int(_Stage.KINKS), int(_Stage.STEPS))
    wrong_gradient = state.finding.wrong_gradient | (sees & reading.wrong_gradient)
    return replace(
        state,
        stage=jnp.where(goes_on, jnp.int32(_Stage.PAIRS), stage),
        reading=reading,
        steps=jnp.where((reading.steps.hopes > least_gain)[:, None], reading.steps.moves, jnp.nan),
        least_gain=least_gain,
        jitter=jnp.where(state.passes == 0, changes, state.jitter),
        finding=state.finding._replace(wrong_gradient=wrong_gradient),
    )


def _after_gradient(
    state: _State, x: Float[Array, " d"], moves: Float[Array, "k d"], rises: Float[Array, " k"]
) -> _State:
    assert state.bundle is not None
    widths, reading, own = state.trials.widths, state.reading, slice(len(x) + 1)
    walls = (x >= 1 - widths).astype(x.dtype) - (x <= widths)
    bundle = state.bundle.extended(moves[own], rises[own], walls)
    # The differences show the noise here, which the quadratic's miss at a kink would overstate.
    least_gain = _MARGIN * reading.rounding
    falls = (rises[0] < -least_gain) & (jnp.abs(rises[own] - rises[0]) < reading.noise).all()
    farther = jnp.asarray(_ALONG_A_KINK, x.dtype)[:, None] * moves[0]
    goes_on = bundle.is_open & ~falls
    return replace(
        state,
        stage=jnp.where(goes_on, state.stage, int(_Stage.STEPS)),
        bundle=bundle,
        steps=jnp.where(falls, farther, state.steps),
        least_gain=jnp.where(falls, least_gain, state.least_gain),
    )


def _after_steps(state: _State, thorough: bool) -> tuple[_State, Bool[Array, ""]]:
    """The state for a wider pass, with what is known so far; and whether that is the verdict."""
    reading, old = state.reading, state.trials
    cancels = state.bundle is not None and state.bundle.cancels
    gains = -state.lowest.value > state.least_gain
    growth = jnp.clip(jnp.sqrt(2 * _CLEAR * reading.noise / reading.rises), 2, _MOST_GROWTH)
    is_faint = (reading.rises < _CLEAR * reading.noise) | (reading.rises == 0)
    widths = jnp.minimum(old.widths * jnp.where(is_faint, jnp.fmin(growth, _MOST_GROWTH), 1), REACH)
    ends = gains | cancels | state.is_walled | (widths == old.widths).all()
    ends |= state.passes + 1 >= _MOST_PASSES
    sees = state.least_gain < jnp.inf
    is_noisy = (_VISIBLE * state.jitter > reading.noise) & (
        state.jitter > _SPARE_DIGITS * reading.rounding
    )
    if not thorough:
        ends |= (reading.noise > _SPARE_DIGITS * reading.rounding) & ~is_noisy
    finding = state.finding._replace(
        confirms=(sees | cancels) & ~gains & ~state.is_walled,
        lower=state.lowest._replace(
            value=jnp.where(gains, old.numbers[0] + state.lowest.value, jnp.inf)
        ),
        noisy=~sees & ~jnp.asarray(cancels) & ~state.is_walled & is_noisy,
    )
    trials = old._replace(widths=widths, made=jnp.zeros_like(old.made), filled=0 * old.filled)
    following = replace(
        state, stage=0 * state.stage, passes=state.passes + 1, trials=trials, finding=finding
    )
    return following, ends
