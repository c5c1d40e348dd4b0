"""A trust-region descent on an interpolating quadratic, after M. Powell's BOBYQA (2009).

It pays one trial for a step, where differences pay d + 1. Its trials lie as far apart as its steps
are long, so it passes over ripples and noise that are smaller than that.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices, median
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, count, setting
from libre_jax.strategies._models.interpolation import Interpolant, Metric
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample

_FINEST_POWER, _LAST_GAIN_POWER = 0.58, 0.85
"""Powers of the precision: the resolution at which a descent ends, and a relative gain that is
none."""
_FINEST_SHARE = 1e-3
"""A descent that begins with very short steps goes on to this share of them."""
_FAILED = 3
"""A failed trial enters the model as this many times the median rise."""
_SMOOTH_BELOW = 3e-3
"""At a finer resolution few ripples are left to pass over, so it falls twice as fast."""
_NOISE_BELOW = 1e-3
"""At a finer resolution, values that stop closing in on the best are taken for noise."""


class _Move(NamedTuple):
    """The trial that has been proposed, and what the model said of it."""

    x: Float[Array, " d"]
    length: Float[Array, ""]
    gain: Float[Array, ""]
    repairs: Bool[Array, ""]
    """It only replaces the farthest trial, to improve the model."""
    factors: Float[Array, " m"]
    joins: Bool[Array, ""]


class _State(eqx.Module):
    points: Float[Array, "m d"]
    values: Float[Array, " m"]
    held: Bool[Array, " m"]
    hessian: Float[Array, "d d"]
    metric: Metric
    radius: Float[Array, ""]
    resolution: Float[Array, ""]
    """The least radius for now. It falls once a model from nearby trials finds no gain."""
    finest: Float[Array, ""]
    spreads: Float[Array, " 2"]
    """The median rise at the last two falls of the resolution."""
    recent_gain: Float[Array, ""]
    age: Int[Array, ""]
    move: _Move


class TrustRegion(LocalSearch):
    """`trust_region`: for a bare number. The first round has d + 1 points, and each later one 1.

    Attributes:
        memory: The model goes through this many trials for each variable, and no more than a
            quadratic has coefficients.
        poor: The radius shrinks if a step gains less than this share of what was expected.
        good: It grows if a step gains more than this share.
        refinement: The factor by which the resolution falls.
        far: A trial this many resolutions away is replaced before the model is blamed for a miss.
        outlier: A rise of more than this many times the median one counts by its logarithm.
        adaptation: The share by which the metric follows the curvature in each step.
        elongation: The most by which the metric stretches or shrinks any direction.
        horizon: The gains of about this many times d + 1 trials tell how much more there is to
            gain.
    """

    memory: int = count("memory", 6, least=1)
    poor: Number = setting(0.1)
    good: Number = setting(0.7)
    refinement: Number = setting(0.2, most=0.9)
    far: Number = setting(3.0)
    outlier: Number = setting(50.0)
    adaptation: Number = setting(0.1, most=1)
    elongation: Number = setting(100.0)
    horizon: Number = setting(1.0)
    _ignores: ClassVar[tuple[str, ...]] = ("derivatives",)

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        x, dimension, zero = start.x, len(start.x), jnp.zeros_like(spacing)
        size = min((dimension + 1) * (dimension + 2) // 2, self.memory * dimension + 1)
        radius, eye = jnp.minimum(spacing, 0.5), jnp.eye(dimension, dtype=x.dtype)
        axes = jnp.eye(size, dimension, -1, dtype=x.dtype) * jnp.where(x <= 0.5, radius, -radius)
        precision = float(jnp.finfo(x.dtype).eps)
        values, no = jnp.full(size, jnp.inf, x.dtype), jnp.array(False)
        state = _State(
            points=x + axes,
            values=values,
            held=indices(size) <= dimension,
            hessian=0 * eye,
            metric=Metric(0 * eye, eye, eye),
            radius=radius,
            resolution=radius,
            finest=jnp.clip(_FINEST_SHARE * radius, 4 * precision, precision**_FINEST_POWER),
            spreads=values[:2],
            recent_gain=zero,
            age=jnp.int32(0),
            move=_Move(x, zero, zero, no, jnp.zeros_like(values), no),
        )
        return Iterate(x, start.value, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        first, count = state.age == 0, len(iterate.x) + 1
        return Round(
            jnp.where(first, state.points[:count], state.move.x), first | (indices(count) == 0)
        )

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        old: _State = iterate.memory
        first, count = old.age == 0, len(samples.value)
        told = jnp.where(is_usable(samples.value), samples.value, jnp.inf)
        opened = replace(
            old, points=old.points.at[:count].set(samples.x), values=old.values.at[:count].set(told)
        )
        stepped, missed, foreseen = self._after_move(old, iterate, samples.x[0], told[0])
        state = choose(first, opened, stepped)
        best = jnp.argmin(state.values)
        x, value = state.points[best], state.values[best]
        state, ended = self._with_next_move(state, x, value, (missed & ~first, foreseen & ~first))
        span = self.horizon * count
        gained = jnp.nan_to_num(iterate.value - value, posinf=0)
        state = replace(
            state, age=old.age + 1, recent_gain=gained + old.recent_gain * (1 - 1 / span)
        )
        promise = jnp.where(
            state.age > span, state.recent_gain + jnp.maximum(state.move.gain, 0), jnp.inf
        )
        return Iterate(x, value, state, ended, promise)

    def _after_move(
        self, state: _State, best: Iterate, x: Float[Array, " d"], value: Float[Array, ""]
    ) -> tuple[_State, Bool[Array, ""], Bool[Array, ""]]:
        """The state with the new trial, whether the step missed, and whether it was as foreseen."""
        move, place, gains = state.move, indices(len(state.values)), value < best.value
        share, half = (best.value - value) / move.gain, state.radius / 2
        missed, foreseen = (
            ~move.repairs & ~(share > self.poor),
            ~move.repairs & (jnp.abs(share - 1) < 0.5),
        )
        radius = jnp.maximum(half, jnp.where(share > self.good, 2, 1) * move.length)
        radius = jnp.minimum(
            jnp.where(missed, jnp.minimum(half, move.length), radius), len(x) ** 0.5 / 2
        )
        # A model that foresees its short steps needs no repair at each resolution on the way there.
        finer = jnp.clip(move.length, state.resolution / 100, state.resolution)
        resolution = jnp.where(foreseen, finer, state.resolution)
        radius = jnp.where(radius < 1.5 * resolution, resolution, radius)
        radius = jnp.where(move.repairs, state.radius, radius)
        distances = _distances(state, jnp.where(gains, x, best.x))
        worth = move.factors * jnp.maximum(distances / radius, 1) ** 4
        worth = jnp.where(gains | (place != jnp.argmin(state.values)), worth, -1)
        joins = move.joins & ~state.held.all()
        slot = jnp.where(
            joins, count_true(state.held), jnp.argmax(jnp.where(state.held, worth, -2))
        )
        slot = place == jnp.where(move.repairs, jnp.argmax(_distances(state, best.x)), slot)
        state = replace(
            state,
            points=jnp.where(slot[:, None], x, state.points),
            values=jnp.where(slot, value, state.values),
            held=state.held | slot,
            radius=radius,
            resolution=resolution,
        )
        return state, missed, foreseen

    def _with_next_move(
        self,
        state: _State,
        x: Float[Array, " d"],
        value: Float[Array, ""],
        last: tuple[Array, Array],
    ) -> tuple[_State, Bool[Array, ""]]:
        """The state with the next move, and whether the descent has ended."""
        (missed, foreseen), precision = last, float(jnp.finfo(x.dtype).eps)
        rises, spread = self._rises(state, value)
        # The model is in units of the largest rise, so that the objective's own unit can't matter.
        unit, metric = rises.max(), state.metric
        prior = state.hessian / unit, metric
        model = Interpolant.through(state.points - x, rises / unit, state.held, prior)
        distances = _distances(state, x)
        is_stuck = missed & (
            jnp.maximum(state.radius, state.move.length) <= 1.01 * state.resolution
        )
        step = model.step(x, metric, state.radius)
        gain, length = unit * model.gain(step), jnp.linalg.norm(step @ metric.shrink)
        is_short = ~(gain > 0) | ((length < state.resolution / 2) & ~foreseen)
        radius = jnp.where(
            is_short, jnp.maximum(state.resolution, 0.3 * state.radius), state.radius
        )
        is_far = distances.max() > jnp.maximum(2 * radius, self.far * state.resolution)
        refines = (is_stuck | is_short) & ~is_far
        fall = jnp.where(state.resolution < _SMOOTH_BELOW, self.refinement**2, self.refinement)
        resolution = jnp.where(refines, fall, 1) * state.resolution
        radius = jnp.where(refines, jnp.maximum(resolution, radius / 2), radius)
        repairs = ((missed | is_short) & is_far) | ~(gain > 0)
        reach = jnp.clip(distances.max() / 10, resolution, radius)
        moves = jnp.vstack([step, _probes(model, metric, x, jnp.argmax(distances), reach)])
        factors, joins = model.poisedness(moves @ metric.shrink)
        chosen = jnp.where(repairs, 1 + jnp.argmax(factors[1:, jnp.argmax(distances)]), 0)
        move = _Move(x + moves[chosen], length, gain, repairs, factors[chosen], joins[chosen])
        least = precision**_LAST_GAIN_POWER * jnp.abs(value)
        is_noise = refines & (resolution < _NOISE_BELOW) & (spread > state.spreads[0] / 2)
        is_exact = foreseen & (length > 0) & (gain <= least)
        ended = is_noise | is_exact | ~(unit > least) | (resolution < state.finest)
        ended |= (refines & ((spread <= least) | (length < state.finest))) | ~jnp.isfinite(
            move.x
        ).all()
        state = replace(
            state,
            hessian=unit * model.hessian,
            metric=metric.following(model, radius, self.adaptation, self.elongation),
            radius=radius,
            resolution=resolution,
            spreads=jnp.where(refines, jnp.stack([state.spreads[1], spread]), state.spreads),
            move=move,
        )
        return state, ended

    def _rises(self, state: _State, value: Float[Array, ""]) -> tuple[Float[Array, " m"], Array]:
        """Each trial's rise over the best, with outliers and failures lowered, and the median."""
        rises, known = state.values - value, state.values < jnp.inf
        spread = jnp.where(known.any(), median(rises, known), 0)
        typical = jnp.where(spread > 0, spread, rises.max(where=known, initial=0))
        typical = jnp.where(
            (typical == 0) & (known != state.held).any(), jnp.abs(value) + (value == 0), typical
        )
        rises, cap = jnp.where(known, rises, _FAILED * typical), self.outlier * typical
        return jnp.where(
            state.held, jnp.where(rises > cap, cap * (1 + jnp.log(rises / cap)), rises), 0
        ), spread


def _distances(state: _State, centre: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.linalg.norm((state.points - centre) @ state.metric.shrink, axis=1) * state.held


def _probes(
    model: Interpolant,
    metric: Metric,
    x: Float[Array, " d"],
    trial: Int[Array, ""],
    reach: Float[Array, ""],
) -> Float[Array, "k d"]:
    """Moves that might replace `trial`: along the lines to the trials, and where few trials lie."""
    lines = jnp.vstack([model.offsets, model.lagrange_slope(trial)])
    lengths = jnp.linalg.norm(lines, axis=1, keepdims=True)
    moves = jnp.where(lengths > 0, lines / lengths * reach, 0) @ metric.stretch
    moves = jnp.clip(jnp.vstack([moves, -moves]), -x, 1 - x)
    # In a stretched metric, clipping can lengthen a move, and the repair would never be done.
    lengths = jnp.linalg.norm(moves @ metric.shrink, axis=1, keepdims=True)
    return moves * (reach / jnp.maximum(lengths, reach))
