"""Each run's measure, and each algorithm's score on each problem.

One rule holds for all algorithms. In a mean, an unsolved run costs its whole budget. In a ranking
it comes after every solved run, and so does one with no feasible value; all such tie.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from libre_jax._runs.frame import COUNTS, Runs, lower_medians, numbered

MEASURES = "trials", "first_hit", "value", "profile", "targets", "hypervolume"
VALUES, RISING = ("value", "profile"), ("targets", "hypervolume")


def usual_measure(runs: Runs) -> str:
    if np.isfinite(runs["hypervolume"]).any():
        return "hypervolume"
    return "trials" if runs["stopped"].all() else "profile"


def to_solve(runs: Runs, count: str) -> Float[np.ndarray, " runs"]:
    """The trials or the first hit; inf for an unsolved run. A paper's count stands for both."""
    trials = np.where(np.isnan(runs[count]), runs["trials"], runs[count])
    return np.where(runs["solved"], trials, np.inf)


def measured(runs: Runs, measure: str) -> Float[np.ndarray, " runs"]:
    if measure == "targets":
        return 100 * runs.progress_at([np.inf])[:, 0]
    if measure in COUNTS:
        charged = np.where(np.isnan(runs["budget"]), runs["trials"], runs["budget"])
        return np.where(runs["solved"], to_solve(runs, measure), charged)
    return runs["value" if measure in VALUES else measure]


def costs(runs: Runs, measure: str) -> Float[np.ndarray, " runs"]:
    """Lower is better, and inf is unsolved or infeasible."""
    if measure in COUNTS:
        return to_solve(runs, measure)
    if measure in RISING:
        return -measured(runs, measure)
    # Below the value at which some runs were ended to save time, all tie.
    floors = np.full(runs.problem_ids.max(initial=0) + 1, np.nan)
    np.fmax.at(floors, runs.problem_ids, runs["floor"])
    return np.fmax(
        np.where(np.isnan(runs["value"]), np.inf, runs["value"]), floors[runs.problem_ids]
    )


class Scores(NamedTuple):
    """A problem's runs with several seeds count by their median."""

    algorithms: list[str]
    table: Float[np.ndarray, "problems algorithms"]
    """NaN where an algorithm hasn't run a problem."""
    runs: Int[np.ndarray, " problems"]
    """The place of one run of each problem."""

    @classmethod
    def of(cls, runs: Runs, numbers: Float[np.ndarray, " runs"]) -> "Scores":
        _, firsts, problems = np.unique(runs.problem_ids, return_index=True, return_inverse=True)
        columns, algorithms = numbered(runs["algorithm"])
        shape = len(firsts), len(algorithms)
        table = lower_medians(problems * shape[1] + columns, numbers, shape[0] * shape[1])
        return cls(list(algorithms), table.reshape(shape), firsts)

    def shared(self) -> "Scores":
        """On the problems that every algorithm has run."""
        return self.where(~np.isnan(self.table).any(axis=1))

    def where(self, chosen: np.ndarray) -> "Scores":
        return Scores(self.algorithms, self.table[chosen], self.runs[chosen])
