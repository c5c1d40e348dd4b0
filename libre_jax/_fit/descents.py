"""Many descents at once. Each has a lane, and gives it to the next in the queue when it ends."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._fit.chunks import in_chunks, padded, rows_of
from libre_jax._fit.levenberg_marquardt import MOST_TRIALS, Linearized, Phase, State, Task, step
from libre_jax._fit.model import Formula, HostModel, joined
from libre_jax._fit.problem import Problem, for_rows
from libre_jax._host.programs import Program

_DIFFERENCE = 3e-4
"""The step of a central difference, as a share of the parameter's reach."""


class Ends(NamedTuple):
    """Where some descents ended."""

    x: Float[Any, "k d"]
    misfit: Float[Any, " k"]
    triangle: Float[Any, "k d d"]
    """R of the weighted Jacobian, with its columns in `Descents.order`. NaN if that is infinite."""
    converged: Bool[Any, " k"]
    trials: Int[Any, " k"]


class Settings(NamedTuple):
    """What the compiled code depends on, besides the model and the shapes."""

    order: tuple[int, ...]
    """The model's parameters as a descent holds them, with the linear ones first."""
    linear: int
    log: tuple[bool, ...]
    loss: str
    lanes: int


class Descents:
    """The descents of a problem whose model is linear in the parameters `linear`."""

    def __init__(self, problem: Problem, linear: tuple[int, ...]) -> None:
        self._problem = problem
        self.order = [*linear, *(i for i in range(len(problem.log)) if i not in linear)]
        log = tuple(bool(problem.log[i]) and i not in linear for i in self.order)
        lanes = problem.widths.narrow
        self._settings = Settings(tuple(self.order), len(linear), log, problem.loss, lanes)

    def run(
        self,
        rows: Int[np.ndarray, " k"],
        starts: Float[np.ndarray, "k d"],
        reach: Float[np.ndarray, "k d"],
        records: Float[np.ndarray, " k"],
        most: int = MOST_TRIALS,
    ) -> Ends:
        """A descent of at most `most` trials for each of these curves, which may repeat.

        `reach` is inf for a linear parameter, and in logarithms for one on a log scale.
        """
        problem, model, settings = self._problem, self._problem.model, self._settings
        starts, *ranges = (a[:, self.order] for a in (starts, *problem.box(rows), reach))
        shared = np.float64(problem.scale), np.int64(most)

        def queue(k: Int[np.ndarray, " queue"]) -> Ends:
            data = problem.y[rows[k]], for_rows(problem.weights, rows[k])
            task, count = Task(*data, *rows_of([*ranges, records], k)), k[-1] - k[0] + 1
            if isinstance(model, HostModel):
                return _on_the_host(problem, rows[k], starts[k[:count]], task, shared, settings)
            own = rows_of(problem.own, rows[k])
            return model.run(_COMPILED, own, starts[k], task, count, shared, settings=settings)

        ends = in_chunks(queue, len(rows), 64 * settings.lanes)
        return ends._replace(x=ends.x[:, np.argsort(self.order)])


def _descents(
    formula: Formula,
    inputs: Any,
    own: Any,
    starts: Float[Array, "queue d"],
    task: Task,
    count: Int[Array, ""],
    shared: tuple[Array, Array],
    settings: Settings,
) -> Ends:
    """The first `count` descents of a queue, as one loop on the device."""

    def curve(x: Any, own: Any) -> Float[Array, " r"]:
        return formula([x[i] for i in np.argsort(settings.order)], joined(inputs, own))

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        every, lanes, taken = carry
        state, its_task, its_own = rows_of((every, task, own), jnp.minimum(lanes, count - 1))
        linearized = _linearized(curve, state.trial, its_own, its_task, settings)
        state = _steps(state, its_task, linearized, shared, settings)
        every = jax.tree.map(lambda a, b: a.at[lanes].set(b, mode="drop"), every, state)
        is_free = state.phase >= Phase.CONVERGED
        lanes = jnp.where(is_free, taken + jnp.cumsum(is_free) - 1, lanes)
        return every, lanes, taken + is_free.sum()

    first = State.at(starts, jnp), jnp.arange(settings.lanes), jnp.array(settings.lanes)
    state, _, _ = lax.while_loop(lambda carry: carry[1].min() < count, advance, first)
    return _ends(state, settings, jnp)


def _on_the_host(
    problem: Problem,
    rows: Int[np.ndarray, " queue"],
    starts: Float[np.ndarray, "k d"],
    task: Task,
    shared: tuple[Any, Any],
    settings: Settings,
) -> Ends:
    """The same loop in Python, for a model that JAX can't trace. It never sees an idle lane."""
    every, compiled = State.at(starts, np), None
    while len(lanes := np.flatnonzero(every.phase < Phase.CONVERGED)[: settings.lanes]):

        def curves(x: np.ndarray, lanes: np.ndarray = lanes) -> np.ndarray:
            return problem.curves(rows[lanes], x[..., np.argsort(settings.order)])

        here = curves(x := every.trial[lanes])
        slopes = _secants(curves, x, here, rows_of(task, lanes), settings, np)
        linearized = Linearized(here, list(slopes), np.zeros(len(x), bool))
        arguments = (
            *rows_of((every, task), padded(lanes, settings.lanes)),
            rows_of(linearized, padded(np.arange(len(x)), settings.lanes)),
            shared,
        )
        compiled = compiled or _STEPS.compiled(*arguments, settings=settings)
        for whole, part in zip(every, compiled(*arguments), strict=True):
            whole[lanes] = np.asarray(part)[: len(lanes)]
    return _ends(every, settings, np)


def _steps(
    state: State, task: Task, linearized: Linearized, shared: Any, settings: Settings
) -> State:
    fixed = *shared, np.array(settings.log), settings.loss, settings.linear
    return jax.vmap(lambda *own: step(*own, *fixed))(state, task, linearized)


def _ends(state: State, settings: Settings, xp: Any) -> Ends:
    triangle = state.triangle[..., :-1] / xp.where(np.array(settings.log), state.x, 1)[:, None]
    triangle = xp.where(state.is_steep[:, None, None], xp.nan, triangle)
    converged = (state.phase == Phase.CONVERGED) & ~state.is_steep
    return Ends(state.x, state.misfit, triangle, converged, state.trials)


def _linearized(
    curve: Callable[[Any, Any], Array],
    x: Float[Array, "k d"],
    own: Any,
    task: Task,
    settings: Settings,
) -> Linearized:
    """Forward derivatives, and differences wherever the model has none."""

    def along(i: int, x: Array, own: Any) -> Float[Array, " r"]:
        # One parameter at a time, so that the terms without it cost nothing and add no 0 * inf.
        def moved(value: Array) -> Array:
            return curve([*free[:i], value, *free[i + 1 :]], own)

        free = list(x)
        return jax.jvp(moved, (free[i],), (jnp.ones_like(free[i]),))[1]

    def curves(points: Float[Array, "m k d"]) -> Float[Array, "m k r"]:
        return jax.vmap(jax.vmap(curve), (0, None))(points, own)

    def mended() -> Linearized:
        secants = _secants(curves, x, here, task, settings, jnp)
        is_steep = (jnp.isinf(jnp.stack(slopes)) & (task.weights > 0)).any(axis=(0, 2))
        pairs = zip(slopes, secants, strict=True)
        return Linearized(here, [jnp.where(jnp.isfinite(a), a, b) for a, b in pairs], is_steep)

    here = jax.vmap(curve)(x, own)
    try:
        slopes = [jax.vmap(partial(along, i))(x, own) for i in range(x.shape[1])]
    except (TypeError, ValueError, NotImplementedError):
        # A callback has no derivatives, and `odeint` has only reverse ones, at a pass a point.
        slopes = [jnp.full_like(here, jnp.nan)] * x.shape[1]
        return mended()
    # A derivative can be NaN where the slope is plain, as that of (0 / a) ** p is.
    is_sound = jnp.isfinite(sum(slopes)) | ~jnp.isfinite(here) | (task.weights == 0)
    return lax.cond(
        is_sound.all(), lambda: Linearized(here, slopes, jnp.zeros(len(x), bool)), mended
    )


@np.errstate(all="ignore")
def _secants(
    curves: Callable[[Any], Any],
    x: Float[Any, "k d"],
    here: Float[Any, "k r"],
    task: Task,
    settings: Settings,
    xp: Any,
) -> Float[Any, "d k r"]:
    """Central differences. Beside a bound or a NaN, one side serves."""
    width = _DIFFERENCE * task.reach * xp.where(np.array(settings.log), x, 1)
    width = xp.maximum(width, 4 * np.finfo(float).eps * xp.abs(x))
    sides = xp.clip(xp.stack([x + width, x - width]), task.low, task.high)
    points = xp.where(np.eye(x.shape[1], dtype=bool)[:, None], sides[:, None], x)
    beside = curves(points.reshape(-1, *x.shape)).reshape(2, -1, *here.shape)
    offsets = xp.where(xp.isfinite(beside), (sides - x).swapaxes(1, 2)[..., None], 0)
    beside = xp.where(xp.isfinite(beside), beside, here)
    secants = (beside[0] - beside[1]) / (offsets[0] - offsets[1])
    # A parameter whose bounds are equal for this curve has nowhere to go.
    return xp.where((task.low == task.high).T[..., None], 0, secants)


_COMPILED, _STEPS = Program(_descents), Program(_steps)
