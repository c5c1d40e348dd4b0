"""One way to count trials, and to say which are feasible, for every solver."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import Evaluation, as_evaluation, is_finite
from libre_jax._engine.merits.feasibility import EQ_TOLERANCE, LE_TOLERANCE
from libre_jax._inputs.bounds import as_space

CALLS_PER_TRIAL = 20
"""A solver that only repeats itself is ended after this many calls for each trial of its budget."""
Hits = Callable[[np.ndarray, Any], bool]


class EndedError(Exception):
    """The budget is spent, or the problem solved."""


class Counter:
    """A trial is an evaluation at a new point. The run ends at the budget, or at the first hit."""

    def __init__(self, problem: Any, budget: int, hits: Hits = lambda x, value: False) -> None:
        self.box, self.space = as_space(problem.bounds)
        self.bounds = np.column_stack([self.box.lower, self.box.upper])
        self.discrete = np.array(
            [kind.discrete for kind in self.box.kinds] or [False] * len(self.bounds)
        )
        self.budget, self.first_hit = budget, 0
        self.objectives = 1 if problem.reference is None else len(problem.reference)
        self.values: dict[bytes, Any] = {}
        self._told: dict[bytes, tuple[Any, Evaluation]] = {}
        self._problem, self._hits, self._calls = problem, hits, 0
        # Looking up a method of a pytree costs more than a cheap trial.
        self._point, self._from_unit = self.space.point, self.box.from_unit
        self._has_whole, self.is_settled = bool(self.discrete.any()), False
        self.settling_value = -np.inf
        """Once a feasible value is this low, nothing is left to measure, and the run ends."""

    @property
    def ended(self) -> bool:
        return (
            self.first_hit > 0
            or self.is_settled
            or len(self.values) >= self.budget
            or self._calls > CALLS_PER_TRIAL * self.budget
        )

    @property
    def feasible_values(self) -> Float[np.ndarray, "trials *m"]:
        """With inf for the trials that break a constraint."""
        values = np.array(list(self.values.values()), float)
        values[[not _is_feasible(told) for _, told in self._told.values()]] = np.inf
        return values

    @property
    def violation(self) -> float | None:
        """The least over the trials of the largest excess; 0 if one is feasible."""
        told = [told for _, told in self._told.values() if told.le or told.eq]
        excesses = (0 if _is_feasible(t) else max(*t.le, *map(abs, t.eq), 0) for t in told)
        return min(excesses, default=None)

    def __call__(self, x: np.ndarray, *gradient: Any) -> Any:
        """The value, or with several objectives their vector."""
        return self.values[self._tried(x)]

    def returned(self, x: np.ndarray) -> Any:
        """Whatever the problem's function returns."""
        return self._told[self._tried(x)][0]

    def in_cube(self, unit: np.ndarray) -> Evaluation:
        return self._told[self._tried(self._from_unit(np.clip(unit, 0, 1), np))][1]

    @cached_property
    def sample(self) -> Evaluation:
        """An outcome that shows how many constraints and residuals there are. It is no trial."""
        for unit in np.random.default_rng(0).random((CALLS_PER_TRIAL, self.box.dimension)):
            x = self.box.from_unit(unit, np)
            if not (told := as_evaluation(self._problem(self.space.point(x)), x)).is_bare_failure:
                break
        return told

    def _tried(self, x: np.ndarray) -> bytes:
        if self.ended:
            raise EndedError
        self._calls += 1
        x = np.asarray(x, float)
        if x.shape != self.discrete.shape:
            raise ValueError(f"The point has shape {x.shape}, and needs {self.discrete.shape}.")
        x = (np.where(self.discrete, x.round(), x) if self._has_whole else x).clip(
            *self.bounds.T
        ) + 0.0
        if (key := x.tobytes()) not in self.values:
            told = as_evaluation(returned := self._problem(self._point(x)), x)
            if len(told.values) != self.objectives and not told.is_bare_failure:
                raise ValueError(
                    f"The problem has {len(told.values)} objectives, so it needs a reference point "
                    "with as many numbers."
                )
            value = (
                told.values[0] if self.objectives == 1 else np.resize(told.values, self.objectives)
            )
            self._told[key], self.values[key] = (returned, told), value
            if _is_feasible(told) and is_finite(told.values):
                self.first_hit = len(self.values) if self._hits(x, value) else 0
                self.is_settled = told.values[0] <= self.settling_value
        return key


def _is_feasible(told: Evaluation) -> bool:
    return (
        max(told.le, default=0) <= LE_TOLERANCE
        and max(map(abs, told.eq), default=0) <= EQ_TOLERANCE
    )
