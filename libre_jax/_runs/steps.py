"""The step curves of many runs, end to end on one axis, so that one search reads them all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

_SPAN = 2.0**32
"""More than the trials of any run."""


class Steps(NamedTuple):
    places: Float[np.ndarray, " steps"]
    """The trial of each step, plus `_SPAN` times the number of its run."""
    values: Float[np.ndarray, " steps"]
    starts: Int[np.ndarray, " runs+1"]

    @classmethod
    def of(cls, curves: Sequence[Any] | np.ndarray) -> "Steps":
        """From each run's pairs of a trial and a value. Anything but an array stands for none."""
        lengths = [len(each) if isinstance(each, np.ndarray) else 0 for each in curves]
        given = [each for each, length in zip(curves, lengths, strict=True) if length]
        trials, values = np.concatenate([np.empty((0, 2)), *given]).T
        runs = np.repeat(np.arange(len(lengths)), lengths)
        return cls(trials + _SPAN * runs, values, np.cumsum([0, *lengths]))

    @property
    def runs(self) -> Int[np.ndarray, " steps"]:
        return (self.places // _SPAN).astype(int)

    def or_else(self, others: "Steps") -> "Steps":
        """With the steps of `others` for the runs that have none here."""
        if not len(self.places):
            return others
        kept = (np.diff(self.starts) == 0)[others.runs]
        places, values = (np.append(a, b[kept]) for a, b in zip(self[:2], others[:2], strict=True))
        order = np.argsort(places, kind="stable")
        starts = np.searchsorted(places[order], _SPAN * np.arange(len(self.starts)))
        return Steps(places[order], values[order], starts)

    def at(self, runs: Int[np.ndarray, " r"], trials: Any, before: float) -> np.ndarray:
        """A row for each run. `trials` is one row for all of them, or has a row for each."""
        wanted = _SPAN * runs[:, None] + np.minimum(trials, _SPAN - 1)
        last = np.searchsorted(self.places, wanted, side="right") - 1
        return np.append(self.values, before)[np.where(last >= self.starts[runs, None], last, -1)]

    def first_values(self, runs: Int[np.ndarray, " r"]) -> Float[np.ndarray, " r"]:
        has_any = self.starts[runs] < self.starts[runs + 1]
        return np.append(self.values, np.nan)[np.where(has_any, self.starts[runs], -1)]

    def first_at_most(self, runs: Int[np.ndarray, " r"], bars: Any) -> Float[np.ndarray, " r"]:
        """For falling values, by bisection in all runs at once."""
        low, high, values = self.starts[runs], self.starts[runs + 1], np.append(self.values, np.nan)
        while (is_open := low < high).any():
            is_low = values[middle := (low + high) // 2] <= bars
            low, high = (
                np.where(is_open & ~is_low, middle + 1, low),
                np.where(is_low & is_open, middle, high),
            )
        return np.where(low < self.starts[runs + 1], np.append(self.places, 0)[low] % _SPAN, np.inf)
