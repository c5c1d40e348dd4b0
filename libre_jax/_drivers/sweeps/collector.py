"""The results of a sweep's cases, as they come in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._engine.result import Result
from libre_jax._engine.state import Room
from libre_jax._engine.status import Status

Rows = tuple[Int[np.ndarray, " k"], Result]


class ResultCollector:
    """Collects results. A run that filled its arrays is kept apart, to run in larger ones."""

    def __init__(self, advance_bar: Callable[[int], None] = lambda count: None) -> None:
        self._advance_bar = advance_bar
        self._final: list[Rows] = []
        self._full: list[Rows] = []
        self._surplus = self._tolerated = 0
        self._wanted = Room(0, 0, 0, 0)

    def tolerate(self, runs: int) -> None:
        """Let the next stage go on until more than this many runs have filled their arrays."""
        self._tolerated = runs

    def add(self, numbers: Int[np.ndarray, " k"], results: Result) -> bool:
        """Returns False once more than 1 run in 32 is full, when the stage should end."""
        full = np.asarray(results.status) == Status.FULL
        results = _resized(results, [results])
        if full.any():
            self._full.append(jax.tree.map(lambda a: a[full], (numbers, results)))
            wishes = np.vstack([self._wanted, results._next_capacity[full]])
            self._wanted = Room(*wishes.max(axis=0).tolist())
            numbers, results = jax.tree.map(lambda a: a[~full], (numbers, results))
        self._final.append((numbers, results))
        self._advance_bar(len(numbers))
        self._surplus += len(numbers) - 31 * int(full.sum())
        self._tolerated -= int(full.sum())
        return self._surplus >= 0 or self._tolerated >= 0

    def take_full(self) -> tuple[list[Rows], Room]:
        """Remove and return the runs that filled their arrays, and the room that they need."""
        taken = self._full, self._wanted
        self._full, self._surplus, self._wanted = [], 0, Room(0, 0, 0, 0)
        return taken

    def give_up(self, full: list[Rows]) -> None:
        self._final += full
        self._advance_bar(sum(len(numbers) for numbers, _ in full))

    def result(self) -> Result:
        numbers, parts = zip(*self._final, strict=True)
        order = np.argsort(np.concatenate(numbers))
        longest = [
            max(parts, key=lambda part: _most(getattr(part, name))) for name in ("nfev", "nfront")
        ]
        return jax.tree.map(
            lambda *arrays: np.concatenate(arrays)[order],
            *(_resized(part, longest) for part in parts),
        )


def _most(counts: Any) -> int:
    return 0 if counts is None else int(counts.max(initial=0))


def _resized(results: Result, models: Sequence[Result]) -> Result:
    """The results, with histories and fronts cut or padded to the longest in `models`."""

    def resize(array: np.ndarray, length: int) -> np.ndarray:
        resized = np.full(
            (len(array), length, *array.shape[2:]), False if array.dtype == bool else np.nan
        )
        resized[:, : array.shape[1]] = array[:, :length]
        return resized

    if results.history is not None:
        trials = max(_most(model.nfev) for model in models)
        results = replace(
            results, history=jax.tree.map(partial(resize, length=trials), results.history)
        )
    if results.nfront is not None:
        points = max(_most(model.nfront) for model in models)
        x, fun = jax.tree.map(partial(resize, length=points), (results.x, results.fun))
        results = replace(results, x=x, fun=fun)
    return results
