"""Many descents at once. They run in chunks, and those that are done leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._fit.chunks import padded, rows_of
from libre_jax._fit.levenberg_marquardt import STEP, Phase, State, Task
from libre_jax._fit.problem import Problem, for_rows

_DIFFERENCE = 3e-4
"""The step of a central difference, as a share of the parameter's reach."""


class Ends(NamedTuple):
    """Where some descents ended."""

    x: Float[np.ndarray, "k d"]
    misfit: Float[np.ndarray, " k"]
    triangle: Float[np.ndarray, "k d d"]
    """R of the weighted Jacobian, with its columns in `Descents.order`."""
    converged: Bool[np.ndarray, " k"]
    trials: Int[np.ndarray, " k"]


class Descents:
    """The descents of a problem whose model is linear in the parameters `linear`."""

    def __init__(self, problem: Problem, linear: tuple[int, ...]) -> None:
        self._problem, dimension = problem, len(problem.log)
        self.order = [*linear, *(i for i in range(dimension) if i not in linear)]
        self._log = problem.log[self.order] & (np.arange(dimension) >= len(linear))
        self._constants = jax.device_put((self._log, np.float64(problem.scale)))
        self._slopes, self._steps = {}, {}
        # Both widths are compiled now, so that no later call stops for one.
        for width in set(problem.widths):
            x, y = np.zeros((width, dimension)), np.zeros((width, problem.y.shape[1]))
            arguments = State.at(x), Task(y, y, x, x, x, x[:, 0]), y, [y] * dimension
            self._steps[width] = STEP.compiled(
                *arguments, *self._constants, loss=problem.loss, linear=len(linear)
            )
            self._slopes[width] = problem.model.differentiated(
                problem.own, tuple(self.order), width
            )

    def run(
        self,
        rows: Int[np.ndarray, " k"],
        starts: Float[np.ndarray, "k d"],
        reach: Float[np.ndarray, "k d"],
        records: Float[np.ndarray, " k"],
        once: bool = False,
    ) -> Ends:
        """A descent for each of these curves, which may repeat. With `once`, only its first trial.

        `reach` is inf for a linear parameter, and in logarithms for one on a log scale.
        """
        problem, order = self._problem, self.order
        state, reach = State.at(starts[:, order]), reach[:, order]
        low, high = (end[:, order] for end in problem.box(rows))

        def task(lanes: np.ndarray) -> Task:
            data = problem.y[rows[lanes]], for_rows(problem.weights, rows[lanes])
            return Task(*data, low[lanes], high[lanes], reach[lanes], records[lanes])

        if all(self._slopes.values()):
            self._finish(state, task, rows, once, by_differences=False)
            # A derivative can be NaN where the slope is plain, as that of 0 ** p is.
            state.phase[state.phase == Phase.NO_SLOPE] = Phase.RENEWING
        self._finish(state, task, rows, once, by_differences=True)
        stretch = np.where(self._log, state.x, 1)[:, None]
        return Ends(
            state.x[:, np.argsort(order)],
            state.misfit,
            state.triangle[..., :-1] / stretch,
            state.phase == Phase.CONVERGED,
            state.trials,
        )

    def _finish(
        self,
        state: State,
        task: Callable[[np.ndarray], Task],
        rows: Int[np.ndarray, " k"],
        once: bool,
        by_differences: bool,
    ) -> None:
        """Step each chunk until half of it is done, and form new chunks from those that are left."""
        widths = self._problem.widths
        while len(due := np.flatnonzero(_is_running(state, once))):
            width = widths.for_count(len(due))
            for start in range(0, len(due), width):
                lanes = due[start : start + width]
                filled = padded(lanes, width)
                chunk = rows_of(state, filled)
                chunk.phase[len(lanes) :] = Phase.CONVERGED
                enough = width // 2 if len(due) > width else 0
                if len(due) <= width > widths.narrow:
                    enough = 3 * widths.narrow
                chunk = self._advance(
                    chunk, task(filled), rows[filled], enough, once, by_differences
                )
                for whole, part in zip(state, chunk, strict=True):
                    whole[lanes] = np.asarray(part)[: len(lanes)]

    def _advance(
        self,
        state: State,
        task: Task,
        rows: np.ndarray,
        enough: int,
        once: bool,
        by_differences: bool,
    ) -> State:
        step, slopes = self._steps[len(rows)], self._slopes[len(rows)]
        own, placed = rows_of(self._problem.own, rows), jax.device_put(task)
        while True:
            if by_differences or slopes is None:
                linearized = self._secants(state, task, rows)
            else:
                linearized = slopes(state.trial, own)
            state = step(state, placed, *linearized, *self._constants)
            if np.count_nonzero(_is_running(state, once)) <= enough:
                return state

    @np.errstate(all="ignore")
    def _secants(self, state: State, task: Task, rows: np.ndarray) -> tuple[Any, list[Any]]:
        """The curves and their central differences. Beside a bound or a NaN, one side serves."""
        lanes = np.flatnonzero(_is_running(state, False))
        x, dimension = np.asarray(state.trial)[lanes], len(self.order)
        step = _DIFFERENCE * task.reach[lanes] * np.where(self._log, x, 1)
        step = np.maximum(step, 4 * np.spacing(np.abs(x)))
        sides = np.clip([x + step, x - step], task.low[lanes], task.high[lanes])
        points = np.where(np.eye(dimension, dtype=bool)[:, None], sides[:, None], x)
        points = np.concatenate([x[None], *points])[..., np.argsort(self.order)]
        found = self._problem.curves(rows[lanes], points)
        beside = found[1:].reshape(2, dimension, *found[0].shape)
        offsets = np.where(np.isfinite(beside), (sides - x).swapaxes(1, 2)[..., None], 0)
        beside = np.where(np.isfinite(beside), beside, found[0])
        secants = (beside[0] - beside[1]) / (offsets[0] - offsets[1])
        # A parameter whose bounds are equal for this curve has nowhere to go.
        secants[(task.low == task.high)[lanes].T] = 0
        whole = np.zeros((1 + dimension, *task.y.shape))
        whole[0, lanes], whole[1:, lanes] = found[0], secants
        return whole[0], list(whole[1:])


def _is_running(state: State, once: bool) -> Bool[np.ndarray, " k"]:
    is_running = np.asarray(state.phase) < Phase.CONVERGED
    return is_running & (np.asarray(state.misfit) == np.inf) if once else is_running
