"""One step of Levenberg and Marquardt's method within bounds.

It follows Moré (1978): the Jacobian is reduced to a triangle by QR, and the damping is scaled by
its columns, so the units of the parameters don't matter. The damping changes as in Nielsen (1999).
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._fit import losses
from libre_jax._fit.triangular import solved_within, triangular

_TOLERANCE = 1e-8
"""A descent ends when it can gain no more than this share of the noise's variance. The parameters
are then within 1e-4 standard errors of the minimum."""

_PATIENCE = 12
"""After this many trials the tolerance grows, up to 1e-4."""

MOST_TRIALS = 400
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-26
_EPSILON = float(np.finfo(float).eps)


class Phase(IntEnum):
    """Where a descent stands. The phases below `CONVERGED` go on."""

    RENEWING = 0
    """The trial is `x` itself, whose slopes are needed."""
    STEPPING = 1
    CONVERGED = 2
    OUT_OF_TRIALS = 3
    NO_VALUE = 4


class Linearized(NamedTuple):
    """The model at a trial."""

    curve: Float[Any, "*k r"]
    slopes: list[Float[Any, "*k r"]]
    is_steep: Bool[Any, " *k"]
    """Whether a derivative is infinite, so that a difference stands in for it."""


class Task(NamedTuple):
    """What stays the same during a descent. The linear parameters come first."""

    y: Float[Any, "*k r"]
    weights: Float[Any, "*k r"]
    low: Float[Any, "*k d"]
    high: Float[Any, "*k d"]
    reach: Float[Any, "*k d"]
    """How far each parameter may move before the curve has another shape."""
    record: Float[Any, " *k"]
    """The least misfit of earlier descents. One that stays above it needs no precision."""


class State(NamedTuple):
    x: Float[Any, "*k d"]
    misfit: Float[Any, " *k"]
    triangle: Float[Any, "*k d d+1"]
    """R of the weighted Jacobian at `x`, beside Q^T times the residuals."""
    is_stale: Bool[Any, " *k"]
    """Whether the linear parameters have moved since the Jacobian was taken."""
    is_steep: Bool[Any, " *k"]
    trial: Float[Any, "*k d"]
    promise: Float[Any, " *k"]
    """What the trial should gain."""
    damping: Float[Any, " *k"]
    raised: Float[Any, " *k"]
    """The damping that follows if the trial fails."""
    trials: Int[Any, " *k"]
    phase: Int[Any, " *k"]

    @classmethod
    def at(cls, x: Float[Any, "k d"], xp: Any) -> "State":
        def each(value: Any) -> Any:
            return xp.full(len(x), value, type(value))

        return cls(
            x=x.copy(),
            misfit=each(np.inf),
            triangle=xp.zeros((*x.shape, x.shape[1] + 1)),
            is_stale=each(False),
            is_steep=each(False),
            trial=x.copy(),
            promise=each(0.0),
            damping=each(_FIRST_DAMPING),
            raised=each(_FIRST_DAMPING),
            trials=each(0),
            phase=each(int(Phase.RENEWING)),
        )


def step(
    state: State,
    task: Task,
    linearized: Linearized,
    scale: Float[Array, ""],
    most: Int[Array, ""],
    log: Bool[np.ndarray, " d"],
    loss: str,
    linear: int,
) -> State:
    """Take in the model at the trial, and choose the next trial."""
    curve, slopes, is_steep = linearized
    misfit, residuals, weights = losses.quadratic(loss, curve, task.y, task.weights, scale)
    factor = triangular([*(jnp.where(weights > 0, weights * s, 0) for s in slopes), residuals])
    triangle = factor[:-1] * jnp.append(jnp.where(log, state.trial, 1), 1)
    has_value = jnp.isfinite(misfit) & jnp.isfinite(factor).all()
    x, solved = state.trial, jnp.zeros(())
    if linear and loss == "linear":
        x, triangle, solved = _with_best_linear(x, triangle, task, linear)
        misfit = factor[-1, -1] ** 2 + jnp.sum(triangle[:, -1] ** 2)

    is_renewal = state.phase == Phase.RENEWING
    is_taken = has_value & (is_renewal | (misfit < state.misfit))
    ratio = jnp.clip((state.misfit - misfit) / jnp.abs(state.promise), 0, 1)
    eased = state.damping * jnp.where(is_renewal, 1, jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.1))
    damping = jnp.where(is_taken, eased, jnp.where(state.is_stale, state.damping, state.raised))
    new = x, misfit, triangle, is_steep
    old = state.x, state.misfit, state.triangle, state.is_steep
    x, misfit, triangle, is_steep = (
        jnp.where(is_taken, *each) for each in zip(new, old, strict=True)
    )
    tolerance = _tolerance(x, misfit, triangle, task, log, state.trials)
    is_stale = jnp.where(is_taken, solved > 1e4 * tolerance, state.is_stale)
    is_stale &= ~is_renewal | (state.trials == 0)

    low, high = (jnp.where(log, jnp.log(end / x), end - x) for end in (task.low, task.high))
    move, promise, hope, weakest = _damped_step(triangle, misfit, damping, low, high, task, linear)
    trial = _moved(x, move, low, high, task, log)
    # A small gain means a minimum only if the damping isn't the reason, or is known to be needed.
    is_small = hope <= tolerance
    is_over = is_small & ((weakest >= 4 * damping) | ~is_taken | (damping <= _LEAST_DAMPING))
    phase = jnp.where(is_over, Phase.CONVERGED, Phase.STEPPING)
    phase = jnp.where(is_stale & (is_over | ~is_taken), Phase.RENEWING, phase)
    phase = jnp.where(
        (phase < Phase.CONVERGED) & (state.trials + 1 >= most), Phase.OUT_OF_TRIALS, phase
    )
    phase = jnp.where(misfit == jnp.inf, Phase.NO_VALUE, phase).astype(state.phase.dtype)
    return State(
        x,
        misfit,
        triangle,
        is_stale,
        is_steep,
        jnp.where(phase == Phase.STEPPING, trial, x),
        promise,
        jnp.maximum(jnp.where(is_small, damping / 1e4, damping), _LEAST_DAMPING),
        jnp.maximum(damping * jnp.where(is_taken, 3, 10), jnp.minimum(weakest, 1) / 2),
        state.trials + 1,
        phase,
    )


def _with_best_linear(
    x: Float[Array, " d"], triangle: Float[Array, "d d+1"], task: Task, linear: int
) -> tuple[Float[Array, " d"], Float[Array, "d d+1"], Float[Array, ""]]:
    """Solve for the linear parameters, which needs no new trial. Also returns what that gains.

    So a descent follows the floor of a curved valley, as with variable projection.
    """
    low, high, pull = task.low - x, task.high - x, triangle[:linear, -1]
    shift, rest = solved_within(triangle[:linear, :linear], -pull, low[:linear], high[:linear])
    gain = jnp.sum(pull**2 - rest**2)
    shift = jnp.pad(jnp.where(gain > 0, shift, 0), (0, len(x) - linear))
    triangle = triangle.at[:linear, -1].set(jnp.where(gain > 0, -rest, pull))
    return _moved(x, shift, low, high, task, False), triangle, gain


def _damped_step(
    triangle: Float[Array, "d d+1"],
    misfit: Float[Array, ""],
    damping: Float[Array, ""],
    low: Float[Array, " d"],
    high: Float[Array, " d"],
    task: Task,
    linear: int,
) -> tuple[Float[Array, " d"], Array, Array, Array]:
    """The step; its gain; the gain if it met no new bound; and the weakest scaled curvature."""
    jacobian, residuals, axes = triangle[:, :-1], triangle[:, -1], np.eye(len(triangle))
    squares, gradient = jnp.sum(jacobian**2, axis=0), jnp.sum(jacobian.T * residuals, axis=1)
    # Marquardt's scaling alone would let a parameter with little slope leap across its range.
    scales = jnp.sqrt(squares + misfit / task.reach**2)
    # The quadratic model is exact in the linear parameters, so they need less damping.
    dampings = damping * jnp.where(np.arange(len(low)) < linear, jnp.minimum(damping, 1), 1)

    def change(step: Array) -> Array:
        return jnp.sum(jacobian * step, axis=1)

    def gain(step: Array) -> Array:
        return -jnp.sum(change(step) * (2 * residuals + change(step)))

    def solve(carry: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        """The best step with some parameters held. Those that cross a bound are held there next."""
        is_held, step = carry
        step = jnp.where(is_held, step, 0)
        top = jnp.column_stack([jnp.where(is_held, 0, jacobian / scales), residuals + change(step)])
        bottom = axes * jnp.where(is_held, 1, jnp.sqrt(dampings))
        factor = triangular(list(jnp.vstack([top, jnp.pad(bottom, ((0, 0), (0, 1)))]).T))
        endless = jnp.full(len(step), jnp.inf)
        free = solved_within(factor[:-1, :-1], -factor[:-1, -1], -endless, endless)[0]
        step = jnp.where(is_held, step, free / scales)
        weakest = jnp.min(jnp.where(is_held, jnp.inf, jnp.diagonal(factor)[:-1] ** 2))
        crosses = (step < low) | (step > high)
        return (is_held | crosses, jnp.clip(step, low, high)), (gain(step), weakest)

    is_held = (squares == 0) | jnp.where(gradient > 0, low == 0, high == 0)
    (_, step), (hopes, weakest) = lax.scan(solve, (is_held, jnp.zeros_like(low)), length=2)
    return step, gain(step), hopes[0], weakest[0]


def _moved(x: Array, step: Array, low: Array, high: Array, task: Task, log: Any) -> Array:
    """A step that reaches a bound ends exactly on it."""
    inside = jnp.clip(jnp.where(log, x * jnp.exp(step), x + step), task.low, task.high)
    return jnp.where(step <= low, task.low, jnp.where(step >= high, task.high, inside))


def _tolerance(
    x: Array, misfit: Array, triangle: Array, task: Task, log: Any, trials: Array
) -> Float[Array, ""]:
    """The gain that isn't worth a step: it is lost in noise or rounding, or sets no record."""
    variance = misfit / len(task.y)
    share = _TOLERANCE * jnp.clip((trials / _PATIENCE) ** 4, 1, 1e4)
    sizes = jnp.sum((triangle[:, :-1] * jnp.where(log, 1, x)) ** 2)
    rounding = _EPSILON**2 * (sizes + jnp.sum((task.weights * task.y) ** 2))
    behind = misfit - task.record
    futile = jnp.where(behind > 0, 1e-4 * variance + 1e-3 * behind, 0)
    return jnp.maximum(share * variance + rounding, futile)
