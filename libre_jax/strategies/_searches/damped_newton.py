"""Newton steps on a quadratic model within the cube, shortened by a damping that adapts."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, in_precision_of
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._models.box import least_in_box
from libre_jax.strategies._models.linearization import (
    Differences,
    Linearization,
    are_usable,
    bfgs,
    gram,
    times,
)
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample

_NEXT_STEP = 0.1
"""A step is taken to be this share of the one before, when the differences for it are chosen."""
_LAST_GAIN_POWER, _LAST_STEP_POWER = 0.625, 0.9
"""Powers of the precision. A relative gain this small, or a step this short, is the last."""
_MOST_ROUNDS, _MOST_MISSES = 1000, 8


class _State(eqx.Module):
    here: Linearization
    anchor: tuple[Float[Array, " d"], Float[Array, " d"]]
    """The last point at which derivatives were taken, and the value's gradient there."""
    stale: Bool[Array, ""]
    """The next round takes the derivatives at `here`."""
    hessian: Float[Array, "d d"]
    damping: Float[Array, ""]
    """In units of the objective. Until the first derivatives are in, the first step's length."""
    move: Float[Array, " d"]
    gain: Float[Array, ""]
    hopeful: Bool[Array, ""]
    corrections: Int[Array, ""]
    missed: Float[Array, ""]
    """By how much the last step's value was too high."""
    last: Bool[Array, ""]
    misses: Int[Array, ""]
    rounds: Int[Array, ""]


class _DampedNewton(LocalSearch):
    """The damping follows Nielsen's rule (IMM-REP-1999-05, Technical University of Denmark).

    `LevenbergMarquardt` describes the settings.
    """

    corrections: Number = setting(4.0)
    converging: Number = setting(4.0)
    least_cut: Number = setting(0.1)
    reliable: Number = setting(0.5)
    differences: Differences = eqx.field(default_factory=Differences)

    @abstractmethod
    def _gradient(
        self, at: Linearization, nonlinearity: Float[Array, " size"]
    ) -> Float[Array, " d"]:
        """The model's gradient, if the outcome's numbers are off linear by `nonlinearity`."""

    @abstractmethod
    def _hessian(self, state: _State, new: Linearization) -> Float[Array, "d d"]:
        """The model's Hessian, once there are new derivatives."""

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        x, no, zero = start.x, jnp.array(False), jnp.int32(0)
        state = _State(
            here=Linearization.unknown(start),
            anchor=(x, jnp.zeros_like(x)),
            stale=~no,
            hessian=jnp.zeros((len(x), len(x)), x.dtype),
            damping=spacing,
            move=jnp.zeros_like(x),
            gain=jnp.zeros_like(spacing),
            hopeful=~no,
            corrections=zero,
            missed=jnp.zeros_like(spacing),
            last=no,
            misses=zero,
            rounds=zero,
        )
        return Iterate(x, start.value, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        here, first = state.here, state.rounds == 0
        x = jnp.clip(jnp.where(state.stale, here.x, here.x + state.move), 0, 1)
        step = jnp.where(first, state.damping, jnp.abs(state.move).max() * _NEXT_STEP)
        slopes = state.stale | ((state.hopeful | here.has_free_slopes) & ~state.last)
        return here.round(self.differences, x, step, (first | ~state.stale, slopes))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        old: _State = iterate.memory
        tried, first = old.here.centre_of(round, samples), old.rounds == 0
        usable = are_usable(tried.numbers)
        gained = jnp.where(usable, old.here.value - tried.value, -jnp.inf)
        moves, share = old.stale | (gained > 0), gained / old.gain
        renewed = moves & (old.stale | old.hopeful | tried.has_free_slopes) & ~old.last
        new = tried.with_slopes(self.differences, round, samples)
        here = choose(renewed, new, choose(moves, tried, old.here))
        # Derivatives with gaps are taken again, with differences, before they teach anything.
        learns = renewed & ~new.has_gaps
        hessian = jnp.where(learns, self._hessian(old, new), old.hessian)

        # A miss shows how a curved valley bends, so a corrected step of the same length follows.
        nonlinearity = (
            tried.numbers - old.here.numbers - times(old.here.jacobian, tried.x - old.here.x)
        )
        corrects = (
            ~moves & usable & (old.corrections < self.corrections) & (here.form.residuals > 0)
        )
        corrects &= (old.corrections == 0) | (-gained < old.missed / self.converging)
        gradient = self._gradient(here, jnp.where(corrects, nonlinearity, 0))
        misses = jnp.where(moves, 0, old.misses + ~corrects)
        # Nielsen's rule.
        factor = jnp.where(
            moves, jnp.maximum(1 - (2 * share - 1) ** 3, self.least_cut), 2.0**misses
        )
        damping = old.damping * jnp.where(old.stale | corrects, 1, factor)
        length = jnp.linalg.norm(old.move)
        # After a miss, damp at least enough to shorten the step.
        enough = old.gain / length / length / 2
        damping = jnp.where(moves | corrects, damping, jnp.fmax(damping, enough))
        damping = jnp.where(first & learns, _steepness(gradient) / old.damping, damping)

        damped = hessian + damping * jnp.eye(len(gradient), dtype=gradient.dtype)
        move = least_in_box(*in_precision_of(here.x, (damped, gradient)), -here.x, 1 - here.x)
        gain = -jnp.sum(move * (gradient + times(hessian, move) / 2))
        precision, length = float(jnp.finfo(move.dtype).eps), jnp.abs(move).max()
        done = ~(gain > precision**_LAST_GAIN_POWER * jnp.abs(here.value) + here.value_noise / 4)
        done |= length < precision**_LAST_STEP_POWER
        coarse = here.is_too_coarse(self.differences, length) & (~moves | done) | here.has_gaps
        is_reliable = (share > self.reliable) & (old.corrections == 0)
        state = _State(
            here=here,
            anchor=choose(learns, (new.x, new.jacobian[0]), old.anchor),
            stale=(moves & ~renewed) | coarse,
            hessian=hessian,
            damping=damping,
            move=move,
            gain=jnp.where(corrects, old.gain, gain),
            hopeful=jnp.where(old.stale, old.hopeful, is_reliable | (self.reliable == 0)),
            corrections=jnp.where(corrects, old.corrections + 1, 0),
            missed=-gained,
            last=done & ~coarse & ~corrects & (renewed | ~moves),
            misses=misses,
            rounds=old.rounds + ~(first & new.has_gaps),
        )
        ended = old.last | (old.stale & ~usable) | (~jnp.isfinite(move).all() & ~here.has_gaps)
        ended |= (misses > _MOST_MISSES) | (state.rounds >= _MOST_ROUNDS)
        # Damping hides part of the possible gain, the more so the more it shortens the step.
        hidden = gain / jnp.maximum(gain - damping * jnp.sum(move**2), 0)
        promise = jnp.where(renewed & ~first & ~here.has_gaps & (gain > 0), gain * hidden, jnp.inf)
        value = jnp.where(are_usable(here.numbers), here.value, jnp.inf)
        return Iterate(here.x, value, state, ended, promise)


class LevenbergMarquardt(_DampedNewton):
    """`levenberg_marquardt`: damped Gauss-Newton steps for residuals, within the bounds.

    Attributes:
        corrections: With residuals, the most steps in a row that lead a miss back into its valley.
        converging: Each correction must cut the miss by this factor.
        least_cut: After a step that gains what was expected, the damping falls to this share.
        reliable: After a step that gains this share of what was expected, the next will probably
            gain too. So its differences are taken in the same round. With 0 they always are.
        differences: The widths of the finite differences, where the objective gives no derivatives.
    """

    # The bias of wide differences shrinks with the residuals, and noise hides the flat directions.
    differences: Differences = eqx.field(default_factory=lambda: Differences(above_noise=3.0))

    _needs: ClassVar[tuple[str, ...]] = ("residuals",)
    _ignores: ClassVar[tuple[str, ...]] = ("constraints",)

    def _gradient(
        self, at: Linearization, nonlinearity: Float[Array, " size"]
    ) -> Float[Array, " d"]:
        residuals, rows = at.field("residuals")
        return 2 * jnp.matmul(
            residuals + at.form.split(nonlinearity)["residuals"], rows, precision="highest"
        )

    def _hessian(self, state: _State, new: Linearization) -> Float[Array, "d d"]:
        return 2 * gram(new.field("residuals")[1])


class BFGS(_DampedNewton):
    """`bfgs`: for a value with its gradient, within the bounds. A round is one trial.

    The arguments are those of `LevenbergMarquardt`.
    """

    _ignores: ClassVar[tuple[str, ...]] = ("constraints",)

    def _gradient(
        self, at: Linearization, nonlinearity: Float[Array, " size"]
    ) -> Float[Array, " d"]:
        return at.jacobian[0]

    def _hessian(self, state: _State, new: Linearization) -> Float[Array, "d d"]:
        move, change = new.x - state.anchor[0], new.jacobian[0] - state.anchor[1]
        eye = jnp.eye(len(move), dtype=move.dtype)
        # The first step tells the scale of the curvature.
        scale = _steepness(change) / _steepness(move)
        hessian = jnp.where(
            state.hessian.any(), state.hessian, jnp.nan_to_num(scale, posinf=0) * eye
        )
        return jnp.where(state.rounds > 0, bfgs(hessian, move, change), 0)


def _steepness(gradient: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.abs(gradient).max()
