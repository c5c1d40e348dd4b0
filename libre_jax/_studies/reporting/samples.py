"""Stored runs as arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._studies.tasks.families.plain import TARGETS
from libre_jax._studies.tasks.task import Row, Task

_PUNCTUATION = str.maketrans("[],", "   ")
_SPAN = 2.0**32
"""More than the trials of any run."""


@dataclass
class Runs:
    """The runs of one task. Groups share them, so that each curve is parsed once."""

    problems: str
    task: Task
    rows: list[Row]
    _columns: dict[str, Float[np.ndarray, " runs"]] = field(default_factory=dict)

    def column(self, name: str) -> Float[np.ndarray, " runs"]:
        if name not in self._columns:
            self._columns[name] = np.array(list(map(attrgetter(name), self.rows)), float)
        return self._columns[name]

    def curves(self, at: Any, per_variable: bool) -> Float[np.ndarray, "runs k"]:
        places, values = self._steps
        trials = np.minimum(np.multiply(at, self.dimension if per_variable else 1), _SPAN - 1)
        wanted = _SPAN * np.arange(len(self.rows))[:, None] + trials
        return values[np.searchsorted(places, wanted, side="right") - 1]

    @property
    def dimension(self) -> int:
        return self.rows[0].dimension

    @cached_property
    def _steps(self) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
        """All curves end to end on one axis, so that one search reads them all."""
        text = " ".join(f"0 0 {row.curve or ''}" for row in self.rows).translate(_PUNCTUATION)
        trials, values = np.fromstring(text, sep=" ").reshape(-1, 2).T
        whole = len(TARGETS) if self.rows[0].hypervolume is None else 1
        return trials + _SPAN * (np.cumsum(trials == 0) - 1), values / whole


@dataclass
class Sample:
    """The runs of one algorithm on one group of problems."""

    parts: list[Runs] = field(default_factory=list)

    @property
    def task(self) -> Task:
        return self.parts[0].task

    @property
    def problems(self) -> list[tuple[str, int]]:
        return [(part.problems, row.problem) for part in self.parts for row in part.rows]

    def column(self, name: str) -> Float[np.ndarray, " runs"]:
        return np.concatenate([part.column(name) for part in self.parts])

    def lasts(self, per_variable: int) -> bool:
        """Whether the runs' budget reaches this number of trials for each variable."""
        task = self.task
        return task.max_evals >= per_variable * (
            1 if task.per_variable else self.parts[0].dimension
        )

    def charged(self, count: str) -> Float[np.ndarray, " runs"]:
        """An unsolved run costs its whole budget, or giving up early would pay."""
        task = self.task
        budgets = task.max_evals * (self.column("dimension") if task.per_variable else 1)
        return np.where(self.column("solved") > 0, self.column(count), budgets)

    def curves(self, at: Any, per_variable: bool = False) -> Float[np.ndarray, "runs k"]:
        """The hypervolume or the share of targets, as last recorded by some numbers of trials."""
        return np.concatenate([part.curves(at, per_variable) for part in self.parts])
