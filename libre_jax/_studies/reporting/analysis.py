"""An experiment's results, aggregated."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.reporting.comparison import differences
from libre_jax._studies.reporting.published import published, published_front
from libre_jax._studies.reporting.samples import Runs, Sample
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.task import Row

Table = list[dict[str, Any]]
COUNTS = "trials", "first_hit"
_ALL = "all problems"
_SHARES = 0.25, 0.5, 0.75, 0.9, 1.0


class Analysis:
    def __init__(self, experiment: Experiment, store: Store) -> None:
        self.experiment, self.measure, self._store = experiment, experiment.measure, store
        self.results = store.results([entry.task.key for entry in experiment.entries])
        by_problems: dict[str, dict[str, list[Runs]]] = defaultdict(lambda: defaultdict(list))
        for label, algorithm, task, _ in experiment.entries:
            if rows := self.results[task.key]:
                by_problems[label][algorithm].append(Runs(label, task, rows))
        algorithms = set().union(*by_problems.values())
        self.groups: dict[str, dict[str, Sample]] = {}
        for label, found in by_problems.items():
            # A mean over problems that only some algorithms have run would compare nothing.
            pooled = self.measure == "targets" and set(found) == algorithms
            for algorithm, parts in found.items():
                for group in (_pool_of(parts[0]), _ALL) if pooled else (label,):
                    samples = self.groups.setdefault(group, {})
                    samples.setdefault(algorithm, Sample()).parts.extend(parts)
        if (everything := self.groups.pop(_ALL, None)) and len(self.groups) > 1:
            self.groups[_ALL] = everything

    @property
    def left_out(self) -> str:
        """A warning, if some results are missing."""
        lacking = sum(not rows for rows in self.results.values())
        return f"Left out: {lacking} tasks that failed or haven't run." if lacking else ""

    def _each(self) -> list[tuple[dict[str, Any], Sample]]:
        return [
            ({"problems": group, "algorithm": algorithm}, sample)
            for group, samples in self.groups.items()
            for algorithm, sample in samples.items()
        ]

    def measured(self, sample: Sample) -> Float[np.ndarray, " runs"]:
        if self.measure == "targets":
            return 100 * sample.curves([np.inf])[:, 0]
        return (sample.charged if self.measure in COUNTS else sample.column)(self.measure)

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
                row |= _beside_trials(sample, self.measure)
            table.append(row)
        columns = [
            key for key in (table[0] if table else ()) if any(row[key] is not None for row in table)
        ]
        return [{key: _plain(row[key]) for key in columns} for row in table]

    def paired(self) -> Table:
        """Each algorithm beside the baseline on the same problems, with a 95% interval."""
        table, baseline = [], self.experiment.baseline
        sign = 1 if self.measure in ("targets", "hypervolume") else -1
        for group, samples in self.groups.items():
            if baseline not in samples:
                continue
            usual = self._by_problem(samples[baseline])
            for algorithm, sample in samples.items():
                if algorithm == baseline:
                    continue
                gaps, margin = differences(self._by_problem(sample), usual)
                if len(gaps):
                    mean = float(gaps.mean())
                    table.append(
                        {
                            "problems": group,
                            "algorithm": algorithm,
                            "pairs": len(gaps),
                            "mean_difference": mean,
                            "interval_from": None if margin is None else mean - margin,
                            "interval_to": None if margin is None else mean + margin,
                            "wins": int((sign * gaps > 0).sum()),
                            "losses": int((sign * gaps < 0).sum()),
                        }
                    )
        return table

    def _by_problem(self, sample: Sample) -> dict[Any, list[float]]:
        runs = defaultdict(list)
        for problem, value in zip(sample.problems, self.measured(sample).tolist(), strict=True):
            if math.isfinite(value):
                runs[problem].append(value)
        return runs

    def curves(self) -> Table:
        """The operating characteristics, or the mean course of the measure, at a few points."""
        table = []
        for names, sample in self._each() if self.measure != "value" else ():
            if self.measure in COUNTS:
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
        environments = self._store.environments()
        return [
            {
                "problems": entry.problems,
                "algorithm": entry.algorithm,
                "seed": entry.task.options.get("seed"),
            }
            | run_record(row)
            | {
                "version": environments[entry.task.key].get("libre-jax"),
                "commit": environments[entry.task.key].get("commit"),
            }
            for entry in self.experiment.entries
            for row in self.results[entry.task.key]
        ]


def run_record(row: Row) -> dict[str, Any]:
    return {name: value for name, value in row._asdict().items() if name != "curve"} | {
        "solved": bool(row.solved),
        "first_hit": row.first_hit or None,
    }


def _pool_of(runs: Runs) -> str:
    is_bbob = runs.task.suite["family"] == "bbob"
    return f"BBOB, dimension={runs.dimension}" if is_bbob else runs.problems


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _beside_trials(sample: Sample, measure: str) -> dict[str, Any]:
    task, row = sample.task, None
    if set(task.suite) == {"family", "class"} and len(sample.parts) == 1:
        row = published(task.algorithm, task.options, task.stop, task.suite["class"])
    # The thesis counts to the end of the iteration that hits.
    own = {"mean_trials": sample.charged("trials").mean() if row and measure != "trials" else None}
    return own | {
        f"published_{name}": getattr(row, name, None) for name in ("mean", "median", "most")
    }


def _beside_front(problem: str, sample: Sample) -> dict[str, Any]:
    row = published_front(problem, sample.task.algorithm, sample.task.options)
    beside = {
        f"published_{name}": row.get(name)
        for name in ("trials", "front", "hypervolume", "uniformity")
    }
    return beside | {
        "mean_at_published_trials": sample.curves([row["trials"]]).mean() if row else None
    }
