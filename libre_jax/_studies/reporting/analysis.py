"""An experiment's results, aggregated."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.reporting.comparison import differences
from libre_jax._studies.reporting.library import beside_study, function_names
from libre_jax._studies.reporting.profiles import TOLERANCES, gradients_to_solve
from libre_jax._studies.reporting.published import published, published_front
from libre_jax._studies.reporting.samples import Runs, Sample
from libre_jax._studies.store import Store
from libre_jax._studies.tasks import suites
from libre_jax._studies.tasks.named import as_key, needs_minimum
from libre_jax._studies.tasks.task import Row

Table = list[dict[str, Any]]
COUNTS = "trials", "first_hit"
_ALL = "all problems"
_VALUES = "value", "profile"
_SHARES = 0.25, 0.5, 0.75, 0.9, 1.0


class Analysis:
    def __init__(self, experiment: Experiment, store: Store) -> None:
        self.experiment, self.measure, self._store = experiment, experiment.measure, store
        self.results = store.results([entry.task.key for entry in experiment.entries])
        by_problems: dict[str, dict[str, list[Runs]]] = defaultdict(lambda: defaultdict(list))
        for label, algorithm, task, _ in experiment.entries:
            if rows := self.results[task.key]:
                by_problems[label][algorithm].append(Runs(label, task, rows))
        members: dict[str, set[str]] = defaultdict(set)
        for found in by_problems.values():
            for algorithm, parts in found.items():
                members[_pool_of(parts[0])].add(algorithm)
                members[_ALL].add(algorithm)
        pools = self.measure == "targets" or needs_minimum(experiment.entries[0].task.stop)
        self.groups: dict[str, dict[str, Sample]] = {}
        for label, found in by_problems.items():
            for algorithm, parts in found.items():
                # A mean over problems that only some algorithms have run would compare nothing.
                own = (_pool_of(parts[0]), _ALL) if pools else ()
                for group in [pool for pool in own if members[pool] == set(found)] or [label]:
                    samples = self.groups.setdefault(group, {})
                    samples.setdefault(algorithm, Sample()).parts.extend(parts)
        everything = self.groups.pop(_ALL, None)
        if everything and sum(set(group) == set(everything) for group in self.groups.values()) > 1:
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
        if self.measure in COUNTS:
            return sample.charged(self.measure)
        return sample.column("value" if self.measure in _VALUES else self.measure)

    def summary(self) -> Table:
        table = []
        for names, sample in self._each():
            values, violations = self.measured(sample), sample.column("violation")
            row = names | {"runs": len(values)}
            if self.measure in _VALUES and (violations > 0).any():
                values = values[violations == 0]
            statistics: dict[str, Any] = {"mean": np.mean, "median": _lower_median, "most": np.max}
            row |= {name: of(values) if len(values) else None for name, of in statistics.items()}
            row["unsolved"] = int((sample.column("solved") == 0).sum())
            constrained = not np.isnan(violations).all()
            row["infeasible"] = int((violations > 0).sum()) if constrained else None
            row["worst_violation"] = np.nanmax(violations) if (violations > 0).any() else None
            if self.measure == "hypervolume":
                row |= {"least": values.min()} | {
                    name: sample.column(name).mean() for name in ("trials", "front", "uniformity")
                }
                row |= _beside_front(names["problems"], sample)
                usual = self.groups[names["problems"]].get(self.experiment.baseline)
                unit = np.median(self.measured(usual)) if usual else 0
                row["over_baseline"] = np.median(values) / unit if unit else None
            elif self.measure == "targets":
                for budget in self.experiment.budgets:
                    reached = 100 * sample.curves([budget], True).mean()
                    row[f"mean_at_{budget}_d"] = reached if sample.lasts(budget) else None
            elif self.measure in COUNTS:
                row |= _beside_trials(sample, self.measure)
                needed = self.trials_to_solve(sample) / sample.column("dimension")
                for budget in self.experiment.budgets:
                    solved = (needed <= budget).sum()
                    row[f"solved_at_{budget}_d"] = solved if sample.lasts(budget) else None
            given = self._given_mean(names["algorithm"], sample)
            row["published_mean"] = row.get("published_mean") if given is None else given
            table.append(row)
        columns = [
            key for key in (table[0] if table else ()) if any(row[key] is not None for row in table)
        ]
        return [{key: _plain(row[key]) for key in columns} for row in table]

    def _given_mean(self, algorithm: str, sample: Sample) -> float | None:
        """The experiment's published mean. A pool has one if each of its sets of problems has."""
        published, runs = self.experiment.published, len(sample.problems)
        shares = [((as_key(algorithm), p.problems), len(p.rows) / runs) for p in sample.parts]
        if any(key not in published for key, _ in shares):
            return None
        return sum(published[key] * share for key, share in shares)

    def published(self) -> Table:
        """For the problems of a published study: each algorithm beside its published runs."""
        return beside_study(self.experiment.entries, self.results)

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
        if self.measure == "profile":
            return self._profiles()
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

    def profile(self, tolerance: float) -> dict[str, Float[np.ndarray, " runs"]]:
        return gradients_to_solve(self.groups.values(), tolerance)

    def _profiles(self) -> Table:
        samples = [sample for _, sample in self._each()]
        longest = (
            max((s.column("trials") / (s.column("dimension") + 1)).max() for s in samples)
            if samples
            else 0
        )
        steps = [n for n in np.outer(10 ** np.arange(1, 7), (1, 3)).ravel().tolist() if n < longest]
        return [
            {"tolerance": f"{tolerance:.0e}", "algorithm": algorithm}
            | {f"at_{n}_(d+1)": 100 * float(np.mean(needed <= n)) for n in steps}
            | {"at_the_end": 100 * float(np.mean(needed < np.inf))}
            for tolerance in TOLERANCES
            for algorithm, needed in self.profile(tolerance).items()
        ]

    def trials_to_solve(self, sample: Sample) -> Float[np.ndarray, " runs"]:
        return np.where(sample.column("solved") > 0, self.measured(sample), np.inf)

    def runs(self) -> Table:
        environments, entries = self._store.environments(), self.experiment.entries
        names = {entry.task.key: function_names(entry.task) for entry in entries}

        def function(key: str, row: Row) -> dict[str, Any]:
            name = names[key][row.problem - 1] if names[key] else None
            return {"function": name} if has_names else {}

        has_names = any(names.values())
        return [
            {
                "problems": entry.problems,
                "algorithm": entry.algorithm,
                "seed": entry.task.options.get("seed"),
            }
            | function(entry.task.key, row)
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
    family = runs.task.suite["family"]
    if family in ("bbob", "mixint"):
        printed = f", digits={digits}" if (digits := runs.task.suite.get("digits")) else ""
        return f"{family.upper()}, dimension={runs.dimension}{printed}"
    if family == suites.LIBRARY and "study" in runs.task.suite:
        return runs.task.suite["study"].upper()
    return runs.problems


def _lower_median(values: Float[np.ndarray, " runs"]) -> float:
    return np.quantile(values, 0.5, method="lower")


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
