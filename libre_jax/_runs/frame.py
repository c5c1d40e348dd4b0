"""The data frame of runs, and quick views of its rows."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._runs.steps import Steps

TARGETS = np.logspace(2, -8, 51)
"""The distances from the minimum that a run should reach, unless a problem has its own."""
COUNTS = "trials", "first_hit"

NEEDED = "algorithm", "problem", "solved", "trials"
COLUMNS: dict[str, Any] = {
    "problems": "problems",
    "pool": None,
    "seed": None,
    "function": None,
    "properties": "",
    "dimension": np.nan,
    "first_hit": np.nan,
    "iterations": np.nan,
    "value": np.nan,
    "front": np.nan,
    "hypervolume": np.nan,
    "uniformity": np.nan,
    "violation": np.nan,
    "budget": np.nan,
    "minimum": np.nan,
    "floor": np.nan,
    "nans": 0,
    "stopped": True,
    "course": None,
    "curve": None,
    "targets": None,
}
"""The other columns, each with what stands for it where it is unknown.

A problem is known by `problems`, its set's label, and by `problem`. Sets with one `pool` are
summed up together. `stopped` says that the run had a stop, and `floor` is a value at which it was
ended to save time. `course` pairs the trial of each record with its value, and `curve` pairs trials
with the hypervolume or with the share of the targets.
"""


def completed(frame: Any) -> Any:
    """The frame with all columns, and with one rule for what counts as solved."""
    if missing := [name for name in NEEDED if name not in frame]:
        raise ValueError(
            f"A frame of runs needs the column {missing[0]!r}. Make it with studies.frame, from an "
            "experiment, a CSV file or the results of sweep."
        )
    frame = frame.assign(**{name: blank for name, blank in COLUMNS.items() if name not in frame})
    value, violation = (frame[name].to_numpy(float) for name in ("value", "violation"))
    solved = frame["solved"].to_numpy(bool) & (value != np.inf) & ~(violation > 0)
    return frame.assign(solved=solved).reset_index(drop=True)


class Runs:
    """Some rows of a frame. Views share its arrays and its courses, which are read only once."""

    def __init__(self, frame: Any, whole: "Runs | None" = None, rows: Any = None) -> None:
        self.frame, self._whole = frame, whole or self
        self.rows: Int[np.ndarray, " runs"] = np.arange(len(frame)) if rows is None else rows
        self._columns: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, name: str) -> np.ndarray:
        """A column: floats, with NaN for what is unknown, or objects."""
        columns = self._whole._columns
        if name not in columns:
            is_number = isinstance(COLUMNS.get(name), float) or name in ("trials", "nans")
            kind = bool if name in ("solved", "stopped") else float if is_number else object
            columns[name] = self.frame[name].to_numpy(kind)
        return columns[name][self.rows]

    def where(self, chosen: Any) -> "Runs":
        return Runs(self.frame, self._whole, self.rows[chosen])

    def by(self, name: str) -> dict[Any, "Runs"]:
        """In the order in which the column's values first appear."""
        codes, values = numbered(self[name])
        parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {value: self.where(part) for value, part in zip(values, parts, strict=False)}

    @property
    def problem_ids(self) -> Int[np.ndarray, " runs"]:
        return self._whole._problem_ids[self.rows]

    @cached_property
    def _problem_ids(self) -> Int[np.ndarray, " runs"]:
        sets, problems = (numbered(self[name])[0] for name in ("problems", "problem"))
        return numbered(sets * (problems.max(initial=0) + 1) + problems)[0]

    def has(self, name: str) -> Bool[np.ndarray, " runs"]:
        return np.array([isinstance(each, np.ndarray) for each in self[name]], bool)

    def best_at(self, trials: Any) -> Float[np.ndarray, "runs k"]:
        """The best feasible value after some trials, or after each run's own; inf before any."""
        return self._whole._courses.at(self.rows, trials, np.inf)

    def first_at_most(self, bars: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        """The first trial with a feasible value of at most its run's bar, or inf."""
        return self._whole._courses.first_at_most(self.rows, bars)

    @property
    def first_values(self) -> Float[np.ndarray, " runs"]:
        return self._whole._courses.first_values(self.rows)

    def progress_at(self, trials: Any) -> Float[np.ndarray, "runs k"]:
        """The hypervolume, or the share of the targets reached, after some trials."""
        return self._whole._progress.at(self.rows, trials, 0.0)

    @property
    def has_progress(self) -> Bool[np.ndarray, " runs"]:
        return self.has("curve") | (self.has("course") & np.isfinite(self["minimum"]))

    @cached_property
    def _courses(self) -> Steps:
        return Steps.of(self["course"])

    @cached_property
    def _progress(self) -> Steps:
        courses = self._courses
        gaps = courses.values - self["minimum"][courses.runs]
        shares, has_own = _share(gaps, TARGETS), self.has("targets")
        for run, targets in zip(np.flatnonzero(has_own), self["targets"][has_own], strict=True):
            own = slice(courses.starts[run], courses.starts[run + 1])
            shares[own] = _share(gaps[own], targets)
        return Steps.of(self["curve"]).or_else(courses._replace(values=shares))


def _share(gaps: Float[np.ndarray, " k"], targets: Float[np.ndarray, " t"]) -> np.ndarray:
    return 1 - np.searchsorted(np.sort(targets), gaps) / len(targets)


def numbered(values: Any) -> tuple[Int[np.ndarray, " k"], Any]:
    """A number for each value, by its first appearance, and the distinct values."""
    import pandas as pd

    return pd.factorize(values, use_na_sentinel=False)


def lower_medians(groups: Int[np.ndarray, " k"], values: Any, count: int) -> np.ndarray:
    """For each of `count` groups, the lower of its middle values; NaN if it has none."""
    sizes = np.bincount(groups, minlength=count)
    middles = np.cumsum(sizes) - sizes + (sizes - 1) // 2
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    return ordered[np.where(sizes > 0, middles, -1)]


def is_frame(given: Any) -> bool:
    return hasattr(given, "columns") and not isinstance(given, Mapping)
