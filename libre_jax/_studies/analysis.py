"""An experiment's results, aggregated."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._studies import suites
from libre_jax._studies.experiment import Experiment
from libre_jax._studies.published import published, published_front
from libre_jax._studies.store import Store
from libre_jax._studies.task import Row, Task

Table = list[dict[str, Any]]
_SHARES = 0.25, 0.5, 0.75, 0.9, 1.0


@dataclass
class Sample:
    """The runs of one algorithm on one group of problems."""

    task: Task
    rows: list[Row] = field(default_factory=list)
    problems: list[tuple[str, int]] = field(default_factory=list)

    def column(self, name: str) -> Float[np.ndarray, " runs"]:
        index = Row._fields.index(name)
        return np.array([row[index] for row in self.rows], float)

    @cached_property
    def first_hits(self) -> Float[np.ndarray, " runs"]:
        """All its trials, for a run without a hit."""
        return np.where((hits := self.column("first_hit")) > 0, hits, self.column("trials"))

    def curves(self, at: Any, per_variable: bool = False) -> Float[np.ndarray, "runs k"]:
        """The hypervolume or the share of targets, as last recorded by some numbers of trials."""
        lines = []
        for row, curve in zip(self.rows, self._curves, strict=True):
            trials = np.multiply(at, row.dimension if per_variable else 1)
            lines.append(curve[np.searchsorted(curve[:, 0], trials, side="right") - 1, 1])
        return np.array(lines)

    @cached_property
    def _curves(self) -> list[np.ndarray]:
        return [np.array([[0, 0], *json.loads(row.curve or "[]")], float) for row in self.rows]


class Analysis:
    def __init__(self, experiment: Experiment, store: Store) -> None:
        self.experiment, self.measure = experiment, experiment.measure
        self.results = store.results([entry.task.key for entry in experiment.entries])
        self.groups: dict[str, dict[str, Sample]] = defaultdict(dict)
        for entry in experiment.entries:
            rows = self.results[entry.task.key]
            for group in self._groups_of(entry.problems, entry.task, rows):
                sample = self.groups[group].setdefault(entry.algorithm, Sample(entry.task))
                sample.rows += rows
                sample.problems += [(entry.problems, row.problem) for row in rows]
        if "all problems" in self.groups:
            self.groups["all problems"] = self.groups.pop("all problems")

    def _groups_of(self, label: str, task: Task, rows: list[Row]) -> list[str]:
        if not rows or self.measure != "targets":
            return [label] if rows else []
        pooled = f"BBOB, dimension={rows[0].dimension}" if task.suite["family"] == "bbob" else label
        return [pooled, "all problems"]

    def _each(self) -> list[tuple[dict[str, Any], Sample]]:
        return [
            ({"problems": group, "algorithm": algorithm}, sample)
            for group, samples in self.groups.items()
            for algorithm, sample in samples.items()
        ]

    def measured(self, sample: Sample) -> Float[np.ndarray, " runs"]:
        if self.measure == "targets":
            return 100 * sample.curves([np.inf])[:, 0]
        return sample.first_hits if self.measure == "first_hit" else sample.column(self.measure)

    def summary(self) -> Table:
        table = []
        for names, sample in self._each():
            values = self.measured(sample)
            row = names | {
                "runs": len(values),
                "mean": values.mean(),
                "median": np.quantile(values, 0.5, method="lower"),
                "most": values.max(),
            }
            row["unsolved"] = int((sample.column("solved") == 0).sum())
            if self.measure == "hypervolume":
                row |= {"least": values.min()} | {
                    name: sample.column(name).mean() for name in ("trials", "front", "uniformity")
                }
                row |= _beside_front(names["problems"], sample)
            elif self.measure == "targets":
                for budget in self.experiment.budgets:
                    row[f"mean_at_{budget}_d"] = 100 * sample.curves([budget], True).mean()
            elif self.measure != "value":
                row |= _beside_trials(sample)
            table.append(row)
        columns = [
            key for key in (table[0] if table else ()) if any(row[key] is not None for row in table)
        ]
        return [{key: _plain(row[key]) for key in columns} for row in table]

    def paired(self) -> Table:
        """Each run beside the baseline's on the same problem, with Student's 95% interval."""
        from scipy.special import stdtrit

        table, baseline = [], self.experiment.baseline
        sign = 1 if self.measure in ("targets", "hypervolume") else -1
        for group, samples in self.groups.items():
            if baseline not in samples:
                continue
            runs = defaultdict(list)
            for problem, value in zip(
                samples[baseline].problems, self.measured(samples[baseline]).tolist(), strict=True
            ):
                runs[problem].append(value)
            means = {problem: sum(values) / len(values) for problem, values in runs.items()}
            for algorithm, sample in samples.items():
                gaps = self.measured(sample) - np.array(
                    [means.get(problem, np.nan) for problem in sample.problems]
                )
                gaps = gaps[np.isfinite(gaps)]
                if algorithm == baseline or not len(gaps):
                    continue
                count, mean = len(gaps), float(gaps.mean())
                margin = (
                    float(stdtrit(count - 1, 0.975) * gaps.std(ddof=1) / count**0.5)
                    if count > 1
                    else None
                )
                table.append(
                    {
                        "problems": group,
                        "algorithm": algorithm,
                        "pairs": count,
                        "mean_difference": mean,
                        "interval_from": None if margin is None else mean - margin,
                        "interval_to": None if margin is None else mean + margin,
                        "wins": int((sign * gaps > 0).sum()),
                        "losses": int((sign * gaps < 0).sum()),
                    }
                )
        return table

    def curves(self) -> Table:
        """The operating characteristics, or the mean course of the measure, at a few points."""
        table = []
        for names, sample in self._each() if self.measure != "value" else ():
            if self.measure in ("trials", "first_hit"):
                needed = np.quantile(self.trials_to_solve(sample), _SHARES, method="inverted_cdf")
                figures = {
                    f"{share:.0%}_solved": int(n) if n < np.inf else None
                    for share, n in zip(_SHARES, needed, strict=True)
                }
            else:
                shares, task = (0.01, 0.03, 0.1, 0.3, 1.0), sample.task
                means = sample.curves(np.multiply(shares, task.max_evals), task.per_variable).mean(
                    axis=0
                )
                means *= 100 if self.measure == "targets" else 1
                figures = {
                    f"at_{share:.0%}_of_budget": mean
                    for share, mean in zip(shares, means.tolist(), strict=True)
                }
            table.append(names | figures)
        return table

    def trials_to_solve(self, sample: Sample) -> Float[np.ndarray, " runs"]:
        return np.where(sample.column("solved") > 0, self.measured(sample), np.inf)

    def runs(self) -> Table:
        return [
            {
                "problems": entry.problems,
                "algorithm": entry.algorithm,
                "seed": entry.task.options.get("seed"),
            }
            | run_record(row)
            for entry in self.experiment.entries
            for row in self.results[entry.task.key]
        ]


def run_record(row: Row) -> dict[str, Any]:
    return {name: value for name, value in row._asdict().items() if name != "curve"} | {
        "solved": bool(row.solved)
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _beside_trials(sample: Sample) -> dict[str, Any]:
    task, row = sample.task, None
    if set(task.suite) == {"family", "class"} and len(sample.rows) == len(
        suites.numbers_in(task.suite)
    ):
        row = published(task.algorithm, task.options, task.stop, task.suite["class"])
    return {f"published_{name}": getattr(row, name, None) for name in ("mean", "median", "most")}


def _beside_front(problem: str, sample: Sample) -> dict[str, Any]:
    row = published_front(problem, sample.task.algorithm, sample.task.options)
    beside = {
        f"published_{name}": row.get(name)
        for name in ("trials", "front", "hypervolume", "uniformity")
    }
    return beside | {
        "mean_at_published_trials": sample.curves([row["trials"]]).mean() if row else None
    }
