"""Sequential quadratic programming in a trust region, with an exact penalty.

One linearization costs d trials, and a step one, so each linearization serves several steps: ones
that bend back onto the constraints, longer ones while they pay, and shorter ones after a miss.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, safe_norms
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._models import quadratic_program
from libre_jax.strategies._models.linearization import (
    Differences,
    Linearization,
    are_usable,
    bfgs,
    gram,
    times,
)
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample

_SLACK = 30
"""The radius is at most this many steps, which keeps the program's rounding in proportion."""
_LAST_STEP_POWER, _LAST_GAIN_POWER, _HAIR_POWER = 0.45, 0.8, 0.8
"""Powers of the precision. A step this short, or a relative gain this small, is the last. That step
aims a hair inside the inequalities, so that rounding leaves it feasible."""
_FUTILE = 1e-6
"""Where the constraints can't be met, a search ends once it expects to gain this share or less."""
_MOST_LINEARIZATIONS = 200


class _Step(eqx.Module):
    move: Float[Array, " d"]
    multipliers: Float[Array, " k"]
    contradictory: Bool[Array, ""]
    gain: Float[Array, ""]
    """The fall in the value plus penalties that the model expects of the step."""
    penalty: Float[Array, ""]
    """What the model expects to remain of the violations' cost."""


class _State(eqx.Module):
    here: Linearization
    best: Linearization
    """The best step's end so far, whose derivatives are still those of `here`."""
    linearizing: Bool[Array, ""]
    """The next round takes the derivatives at `best`."""
    linearizations: Int[Array, ""]
    hessian: Float[Array, "d d"]
    """The Hessian of the Lagrangian, without the Gauss-Newton part of residuals."""
    radius: Float[Array, ""]
    penalties: Float[Array, " k"]
    nonlinearity: Float[Array, " k"]
    """How far the constraints left their linearization in the last step."""
    corrections: Int[Array, ""]
    unforeseen: Float[Array, ""]
    """The cost of the violations that the last step's model missed."""
    earlier_gain: Float[Array, ""]
    """What the last linearization's first step was expected to gain."""
    last: Bool[Array, ""]
    step: _Step


class SQP(LocalSearch):
    """`sqp`: for constraints, with a value or with residuals. It lands on curved boundaries.

    Attributes:
        corrections: The most steps in a row that lead back onto the constraints.
        tolerated: The share of a step's expected gain that unforeseen violations may cost without a
            correction.
        poor: The region shrinks if a step gains less than this share of what was expected.
        good: It grows if a step gains more than this share.
        shrinking: The radius after a miss, as a share of the step.
        growth: The radius after a good step, as a multiple of the step.
        converging: The expected gain counts as known once it falls by this factor a step.
        short: The expected gain counts as known only once steps are this short.
        first_curvature: The first curvature, as a multiple of the gradient's length. It is so
            flat that the region sets the first step.
        penalty_decay: The most by which a constraint's penalty falls in one linearization.
        safety: A penalty is this many times its multiplier, which makes it exact.
        surprise: A step is a miss if it breaks a constraint by this many times what the
            constraint's level and slope could explain.
        differences: The widths of the finite differences, where the objective gives no derivatives.
    """

    corrections: Number = setting(3.0)
    tolerated: Number = setting(0.1)
    poor: Number = setting(0.25)
    good: Number = setting(0.75)
    shrinking: Number = setting(0.3)
    growth: Number = setting(2.5)
    converging: Number = setting(0.25)
    short: Number = setting(0.01)
    first_curvature: Number = setting(0.3)
    penalty_decay: Number = setting(0.25)
    safety: Number = setting(1.5)
    surprise: Number = setting(10.0)
    # In a narrow valley, the bias of wider differences would outweigh the slope along its floor.
    differences: Differences = eqx.field(default_factory=lambda: Differences(share=1e-5))

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        here, zero, no = Linearization.unknown(start), jnp.zeros_like(spacing), jnp.array(False)
        levels, _ = _constraints(here)
        state = _State(
            here=here,
            best=here,
            linearizing=~no,
            linearizations=jnp.int32(0),
            hessian=jnp.zeros((len(start.x),) * 2, start.x.dtype),
            radius=spacing,
            penalties=levels,
            nonlinearity=levels,
            corrections=jnp.int32(0),
            unforeseen=zero,
            earlier_gain=zero,
            last=no,
            step=_Step(jnp.zeros_like(start.x), levels, no, zero, zero),
        )
        return Iterate(start.x, start.value, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        x = jnp.where(state.linearizing, state.best.x, state.here.x + state.step.move)
        first, moved = state.linearizations == 0, _length(state.best.x - state.here.x)
        planned = jnp.where(first, jnp.inf, _length(state.step.move))
        step = jnp.where(moved > 0, moved, jnp.minimum(self.shrinking * state.radius, planned))
        wanted = first | ~state.linearizing, state.linearizing
        return state.best.round(self.differences, x, step, wanted)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        old: _State = iterate.memory
        tried = old.best.centre_of(round, samples)
        stepped, finished = _after_step(self, old, tried)
        new = tried.with_slopes(self.differences, round, samples)
        # Derivatives with gaps are taken again, with differences, before they teach anything.
        linearized = choose(new.has_gaps, replace(old, best=new), _linearized(self, old, new))
        state = choose(old.linearizing, linearized, stepped)
        state = choose(state.linearizing, state, _with_next_step(self, state, old.linearizing))
        # A step that is shorter than the differences may be their error alone, so it isn't tried.
        reach = self.differences.coarse * _length(state.step.move)
        is_blind = old.linearizing & state.here.is_too_coarse(self.differences, reach)
        state = replace(state, linearizing=state.linearizing | is_blind)
        ended = jnp.where(old.linearizing, ~are_usable(tried.numbers), finished)
        ended |= (state.linearizations > _MOST_LINEARIZATIONS) | ~jnp.isfinite(
            state.step.move
        ).all()
        value = _merit(state, state.best)
        # The model says how far there is to go only once it converges, or crawls.
        earlier = jnp.where(old.linearizing, old.earlier_gain, jnp.nan)
        converges = (state.step.gain < self.converging * earlier) & (
            _length(state.step.move) < self.short
        )
        crawls = (state.radius < self.short) & (state.step.gain < earlier)
        knows = (converges | crawls) & ~state.step.contradictory
        promise = jnp.where(
            knows, state.step.gain * jnp.where(converges, 1, self.growth**2), jnp.inf
        )
        state = replace(
            state, earlier_gain=jnp.where(old.linearizing, state.step.gain, old.earlier_gain)
        )
        value = jnp.where(are_usable(state.best.numbers), value, jnp.inf)
        return Iterate(state.best.x, value, state, ended, promise)


def _length(move: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.abs(move).max()


def _constraints(at: Linearization) -> tuple[Float[Array, " k"], Float[Array, "k d"]]:
    (le, le_rows), (eq, eq_rows) = at.field("le"), at.field("eq")
    return jnp.concatenate([le, eq]), jnp.concatenate([le_rows, eq_rows])


def _is_equality(at: Linearization) -> Bool[Array, " k"]:
    return indices(at.form.le + at.form.eq) >= at.form.le


def _penalty(state: _State, levels: Float[Array, " k"]) -> Float[Array, ""]:
    excess = jnp.where(_is_equality(state.here), jnp.abs(levels), jnp.maximum(levels, 0))
    return jnp.sum(state.penalties * excess)


def _merit(state: _State, at: Linearization) -> Float[Array, ""]:
    return at.value + _penalty(state, _constraints(at)[0])


def _gradient(at: Linearization) -> Float[Array, " d"]:
    """The value's gradient. From residuals' slopes it is more exact than from the value's own."""
    residuals, rows = at.field("residuals")
    return 2 * times(rows.T, residuals) if len(residuals) else at.jacobian[0]


def _linearized(search: SQP, state: _State, new: Linearization) -> _State:
    old, move, gradient = state.here, new.x - state.here.x, _gradient(new)
    change = times((_constraints(new)[1] - _constraints(old)[1]).T, state.step.multipliers)
    if new.form.residuals:
        residuals, rows = new.field("residuals")
        change += 2 * times((rows - old.field("residuals")[1]).T, residuals)
    else:
        change += gradient - _gradient(old)
    # Where constraints contradict each other, multipliers are just the program's penalty.
    learns = ~state.step.contradictory & ~old.is_too_coarse(search.differences, _length(move))
    hessian = jnp.where(learns, bfgs(state.hessian, move, change), state.hessian)
    steepness = jnp.linalg.norm(gradient)
    first = (
        jnp.where(steepness > 0, steepness, 1)
        * search.first_curvature
        * jnp.eye(len(move), dtype=move.dtype)
    )
    return replace(
        state,
        here=new,
        best=new,
        linearizing=jnp.array(False),
        linearizations=state.linearizations + 1,
        hessian=jnp.where(state.linearizations == 0, first, hessian),
        nonlinearity=jnp.zeros_like(state.nonlinearity),
        corrections=jnp.int32(0),
    )


def _after_step(search: SQP, state: _State, tried: Linearization) -> tuple[_State, Bool[Array, ""]]:
    """Choose what follows a step, and say whether that is nothing."""
    here, step, length = state.here, state.step, _length(state.step.move)
    (levels, rows), reached = _constraints(here), _constraints(tried)[0]
    # A constraint that was slack has no penalty yet, so a step far into a wall would pass for a
    # gain.
    foreseeable = search.surprise * (safe_norms(rows) * length + jnp.abs(levels))
    is_wall = (jnp.where(_is_equality(here), jnp.abs(reached), reached) > foreseeable) & (
        foreseeable > 0
    )
    usable, start = are_usable(tried.numbers) & ~is_wall.any(), _merit(state, here)
    merit = jnp.where(usable, _merit(state, tried), jnp.inf)
    improves = merit < _merit(state, state.best)
    best = choose(improves, tried, state.best)
    gained = start - _merit(state, best)

    unforeseen = _penalty(state, reached) - step.penalty
    corrects = usable & (state.corrections < search.corrections)
    corrects &= unforeseen > jnp.where(state.last, 0, search.tolerated * step.gain)
    corrects &= (state.corrections == 0) | (unforeseen < state.unforeseen / 2)
    good = gained > search.good * step.gain
    extends = ~corrects & improves & good & (length > 0.99 * state.radius) & (state.radius < 1)
    moves = ~corrects & ~extends & (gained > 0)
    moved = _length(best.x - here.x)
    kept = jnp.where(good, jnp.maximum(state.radius, search.growth * moved), state.radius)
    kept = jnp.where(gained < search.poor * step.gain, moved / 2, jnp.minimum(kept, _SLACK * moved))
    radius = jnp.where(
        extends, search.growth * length, jnp.where(moves, kept, search.shrinking * length)
    )
    radius = jnp.where(corrects, state.radius, jnp.minimum(radius, 1))

    nonlinearity = reached - levels - times(rows, tried.x - here.x)
    nonlinearity = jnp.where(
        usable, nonlinearity * jnp.where(corrects, 1, (radius / length) ** 2), 0
    )
    following = replace(
        state,
        best=best,
        linearizing=moves | (~corrects & ~extends & here.is_too_coarse(search.differences, radius)),
        radius=radius,
        nonlinearity=jnp.where(length > 0, nonlinearity, 0),
        corrections=jnp.where(corrects, state.corrections + 1, 0),
        unforeseen=unforeseen,
    )
    return following, state.last & ~corrects


def _with_next_step(search: SQP, state: _State, fresh: Bool[Array, ""]) -> _State:
    here, radius = state.here, state.radius
    precision = float(jnp.finfo(radius.dtype).eps)
    (levels, rows), gradient, equal = _constraints(here), _gradient(here), _is_equality(here)
    hessian = state.hessian + 2 * gram(here.field("residuals")[1])
    norms = safe_norms(rows)
    # In units in which the region, each row and the model's change over the region are about 1.
    unit = radius * (safe_norms(gradient) + radius * jnp.abs(hessian).max() * precision**0.25)
    spans = radius * jnp.where(norms > 0, norms, 1)
    aims = (
        levels
        + state.nonlinearity
        + jnp.where(state.last & ~equal, precision**_HAIR_POWER * norms, 0)
    )
    # Within its noise, a constraint that is met exactly may still be reported as broken.
    noise = here.noise[1 : 1 + len(levels)]
    aims += jnp.where(equal, 0, 2 * noise)
    beyond = 2 * len(gradient) ** 0.5
    solution = quadratic_program.solve(
        quadratic_program.QuadraticProgram(
            hessian * (radius / unit) * radius,
            gradient * (radius / unit),
            rows * (radius / spans[:, None]),
            jnp.where(norms > 0, jnp.clip(aims / spans, -beyond, beyond), equal - 1),
            equal,
            jnp.maximum(-here.x / radius, -1),
            jnp.minimum((1 - here.x) / radius, 1),
        )
    )
    move, multipliers = (
        radius * solution.z,
        jnp.where(norms > 0, solution.multipliers * unit / spans, 0),
    )
    needed = search.safety * jnp.abs(multipliers)
    # Penalties fall only by degrees, so that steps don't cycle between two constraints.
    earlier = jnp.where(fresh, search.penalty_decay, 1) * state.penalties
    state = replace(
        state, penalties=jnp.where(state.step.contradictory, needed, jnp.maximum(needed, earlier))
    )
    penalty = _penalty(state, levels + state.nonlinearity + times(rows, move))
    now = _penalty(state, levels)
    gain = now - penalty - jnp.sum(move * (gradient + times(hessian, move) / 2))
    least = (
        precision**_LAST_GAIN_POWER * jnp.abs(here.value) + solution.contradictory * _FUTILE * now
    )
    least += here.value_noise + 2 * jnp.sum(state.penalties * noise)
    short = _length(move) < precision**_LAST_STEP_POWER
    done = (short | (jnp.abs(gain) <= least)) & ~here.is_too_coarse(
        search.differences, _length(move)
    )
    return replace(
        state,
        step=_Step(move, multipliers, solution.contradictory, gain, penalty),
        last=jnp.where(state.corrections > 0, state.last, done),
    )
