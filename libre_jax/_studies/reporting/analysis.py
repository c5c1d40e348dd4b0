"""The tables of a study, from its frame of runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from libre_jax._inputs.checks import suggestion
from libre_jax._runs import profiles, statistics
from libre_jax._runs.frame import COUNTS, Runs
from libre_jax._runs.scores import VALUES, measured, to_solve
from libre_jax._runs.statistics import Table
from libre_jax._studies.reading.experiment import Entry, Reporting
from libre_jax._studies.reporting.library import beside_study
from libre_jax._studies.reporting.published import published, published_front
from libre_jax._studies.tasks.named import as_key
from libre_jax._studies.tasks.task import Task

TABLES = "runs", "summary", "paired", "curves", "published", "ranks", "breakdown", "times"
ALL = "all problems"
_SHARES = 0.25, 0.5, 0.75, 0.9, 1.0
_RECORD = "problem", "dimension", "solved", "trials", "first_hit", "iterations", "value", "front"
_RECORD += "hypervolume", "uniformity", "violation"  # type: ignore[assignment]
_WHOLE = "dimension", "trials", "first_hit", "iterations", "front", "budget", "nans"


@dataclass
class Analysis:
    frame: Any
    reporting: Reporting
    title: str
    description: str = ""
    text: str = ""
    """The experiment file, if there is one."""
    entries: Sequence[Entry] = ()
    tasks: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)
    """What the database says of each entry's task."""
    pools: bool = False
    """Whether sets of problems are summed up together."""
    left_out: str = ""
    notes: list[str] = field(default_factory=list)
    presets: Mapping[str, str] = field(default_factory=dict)
    """For sweeps: by each label, the name of the algorithm that ran."""

    def __post_init__(self) -> None:
        self.every, self.measure = Runs(self.frame), self.reporting.measure
        names, given = list(dict.fromkeys(self.every["algorithm"])), self.reporting.baseline
        alike = [given] if given in names else [n for n in names if n.lower() == str(given).lower()]
        if given and len(alike) != 1 and names and given not in (e.algorithm for e in self.entries):
            raise ValueError(
                f"The baseline {given!r} is none of the algorithms. {suggestion(given, names)}"
            )
        self.baseline = str(alike[0] if given and alike else given or next(iter(names), ""))
        if broken := dict.fromkeys(self.every["algorithm"][self.every["nans"] > 0]):
            self.notes.append(
                f"A plug-in of {', '.join(broken)} returned NaN for real cells, so those figures "
                "are not of the rule that was meant. A sweep's warning names the method."
            )

    @property
    def warnings(self) -> list[str]:
        return [note for note in (self.left_out, *self.notes) if note]

    @cached_property
    def groups(self) -> dict[str, Runs]:
        """Each set of problems, or each pool of them. Pools overlap where `ALL` is one."""
        every, members = self.every, dict[str, set[str]]()
        sets = every.by("problems") if len(every) else {}
        for label, runs in sets.items():
            for pool in (runs["pool"][0] or label, ALL):
                members.setdefault(pool, set()).update(runs["algorithm"])
        rows: dict[str, list[np.ndarray]] = {}
        for label, runs in sets.items():
            # A mean over problems that only some algorithms have run would compare nothing.
            own, names = (
                (runs["pool"][0] or label, ALL) if self.pools else (),
                set(runs["algorithm"]),
            )
            for group in [pool for pool in own if members[pool] == names] or [label]:
                rows.setdefault(group, []).append(runs.rows)
        groups = {name: every.where(np.concatenate(parts)) for name, parts in rows.items()}
        if (everything := groups.pop(ALL, None)) is not None:
            alike = sum(set(runs["algorithm"]) == members[ALL] for runs in groups.values())
            groups |= {ALL: everything} if alike > 1 else {}
        return groups

    @cached_property
    def _samples(self) -> list[tuple[dict[str, Any], Runs]]:
        return [
            ({"problems": group, "algorithm": algorithm}, sample)
            for group, runs in self.groups.items()
            for algorithm, sample in runs.by("algorithm").items()
        ]

    def _task_of(self, sample: Runs) -> Task | None:
        number = sample["entry"][0] if self.entries else -1
        return self.entries[number].task if number >= 0 else None

    def summary(self) -> Table:
        table = [names | self._summed_up(names, sample) for names, sample in self._samples]
        keys = dict.fromkeys(key for row in table for key in row)
        columns = [key for key in keys if any(row.get(key) is not None for row in table)]
        return [{key: _plain(row.get(key)) for key in columns} for row in table]

    def _summed_up(self, names: dict[str, Any], sample: Runs) -> dict[str, Any]:
        measure, violations, budgets = self.measure, sample["violation"], self.reporting.budgets
        values, dimensions = measured(sample, measure), sample["dimension"]
        row: dict[str, Any] = {"runs": len(values)}
        if measure in VALUES:
            values = values[~(violations > 0)]
        for name, of in (("mean", np.mean), ("median", _lower_median), ("most", np.max)):
            row[name] = of(values) if len(values) else None
        row["unsolved"] = (~sample["solved"]).sum()
        row["infeasible"] = None if np.isnan(violations).all() else (violations > 0).sum()
        known = violations[(violations > 0) & (violations < np.inf)]
        row["worst_violation"] = known.max() if len(known) else None
        lasts = {each: (sample["budget"] >= each * dimensions).all() for each in budgets}
        task = self._task_of(sample) if self.reporting.is_as_run else None
        if measure == "hypervolume":
            row["least"] = values.min()
            row |= {name: sample[name].mean() for name in ("trials", "front", "uniformity")}
            row |= _beside_front(names["problems"], task, sample)
            group = self.groups[names["problems"]]
            usual = group["hypervolume"][group["algorithm"] == self.baseline]
            unit = np.median(usual) if len(usual) else 0
            row["over_baseline"] = np.median(values) / unit if unit else None
        elif measure == "targets":
            for each in budgets:
                reached = 100 * sample.progress_at(each * dimensions[:, None]).mean()
                row[f"mean_at_{each}_d"] = reached if lasts[each] else None
        elif measure in COUNTS:
            row |= _beside_trials(task, sample, measure)
            for each in budgets:
                solved = (to_solve(sample, measure) / dimensions <= each).sum()
                row[f"solved_at_{each}_d"] = solved if lasts[each] else None
        given = self._given_mean(names["algorithm"], sample)
        row["published_mean"] = row.get("published_mean") if given is None else given
        row["solved"] = sample["solved"].sum() if measure in COUNTS else None
        return row | {"nans": int(sample["nans"].sum()) or None}

    def _given_mean(self, algorithm: str, sample: Runs) -> float | None:
        """The experiment's published mean. A pool has one if each of its sets of problems has."""
        if not (means := self.reporting.published):
            return None
        each = [means.get((as_key(algorithm), label), np.nan) for label in sample["problems"]]
        return _plain(np.mean(each))

    def published(self) -> Table:
        """For the problems of a published study: each algorithm beside its published runs."""
        return beside_study(self.entries, self.every) if self.reporting.tolerance is None else []

    def paired(self) -> Table:
        """Each algorithm beside the baseline on the same problems, with a 95% interval."""
        return [
            {"problems": group} | row
            for group, runs in self.groups.items()
            for row in statistics.paired(runs, self.measure, self.baseline)
        ]

    @cached_property
    def compared(self) -> dict[str, Runs]:
        """All runs, if some problem has been run by every algorithm; or else each group's."""
        names, ids = self.every["algorithm"], self.every.problem_ids
        shared = set.intersection(*(set(ids[names == name]) for name in set(names)), set(ids))
        return {ALL: self.every} if shared else {g: r for g, r in self.groups.items() if g != ALL}

    def ranks(self) -> Table:
        return [
            {"problems": group} | row
            for group, runs in self.compared.items()
            for row in statistics.ranks(runs, self.measure, self.baseline)
        ]

    def breakdown(self) -> Table:
        return [
            {"problems": group} | row
            for group, runs in self.compared.items()
            for row in statistics.breakdown(runs, self.measure)
        ]

    def times(self) -> Table:
        """Compiling is part of a task's seconds."""
        return [
            {"problems": (entry := self.entries[number]).problems, "algorithm": entry.algorithm}
            | {"seed": entry.task.options.get("seed"), "seconds": round(task["seconds"], 3)}
            for number, task in self.tasks.items()
        ]

    def curves(self) -> Table:
        """The operating characteristics, or the mean course of the measure, at a few points."""
        if self.measure == "profile":
            return self._profiles()
        table = []
        for names, sample in self._samples if self.measure != "value" else ():
            if self.measure in COUNTS:
                needed = np.quantile(to_solve(sample, self.measure), _SHARES, method="inverted_cdf")
                pairs = zip(_SHARES, needed, strict=True)
                figures = {
                    f"{share:.0%}_solved": int(n) if n < np.inf else None for share, n in pairs
                }
            elif sample.has_progress.all():
                shares = 0.01, 0.03, 0.1, 0.3, 1.0
                means = sample.progress_at(np.outer(sample["budget"], shares)).mean(axis=0)
                means *= 100 if self.measure == "targets" else 1
                figures = {
                    f"at_{s:.0%}_of_budget": m for s, m in zip(shares, means.tolist(), strict=True)
                }
            else:
                continue
            table.append(names | figures)
        return table

    def profile(self, tolerance: float) -> profiles.ByAlgorithm:
        return profiles.gradients_to_solve(self.every, tolerance)

    def _profiles(self) -> Table:
        if not len(self.every):
            return []
        longest = (self.every["trials"] / (self.every["dimension"] + 1)).max()
        steps = [n for n in np.outer(10 ** np.arange(1, 7), (1, 3)).ravel().tolist() if n < longest]
        return [
            {"tolerance": f"{tolerance:.0e}", "algorithm": algorithm}
            | {f"at_{n}_(d+1)": 100 * float(np.mean(needed <= n)) for n in steps}
            | {"at_the_end": 100 * float(np.mean(needed < np.inf))}
            for tolerance in profiles.TOLERANCES
            for algorithm, needed in self.profile(tolerance).items()
        ]

    def runs(self) -> Table:
        every = self.every
        has_names = any(isinstance(each, str) for each in every["function"])
        columns = {
            n: _listed(every, n)
            for n in ("problems", "algorithm", "seed", *["function"] * has_names, *_RECORD)
        }
        made = (
            [self.tasks.get(n, {}).get("environment", {}) for n in every["entry"]]
            if self.entries
            else [{}] * len(every)
        )
        columns |= {
            "version": [each.get("libre-jax") for each in made],
            "commit": [each.get("commit") for each in made],
        }
        columns |= {name: _listed(every, name) for name in ("budget", "minimum", "nans")}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _listed(runs: Runs, name: str) -> list[Any]:
    values = [None if each != each else each for each in runs[name].tolist()]
    is_whole = name in (*_WHOLE, "seed", "problem")
    return [int(a) if is_whole and isinstance(a, float) and a.is_integer() else a for a in values]


def _lower_median(values: np.ndarray) -> float:
    return np.sort(values)[(len(values) - 1) // 2]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if value != value else value


def _beside_trials(task: Task | None, sample: Runs, measure: str) -> dict[str, Any]:
    row = None
    if task and set(task.suite) == {"family", "class"} and len(set(sample["entry"])) == 1:
        row = published(task.algorithm, task.options, task.stop, task.suite["class"])
    # The thesis counts to the end of the iteration that hits.
    own = {
        "mean_trials": measured(sample, "trials").mean() if row and measure != "trials" else None
    }
    return own | {f"published_{n}": getattr(row, n, None) for n in ("mean", "median", "most")}


def _beside_front(problem: str, task: Task | None, sample: Runs) -> dict[str, Any]:
    row = published_front(problem, task.algorithm, task.options) if task else {}
    beside = {
        f"published_{n}": row.get(n) for n in ("trials", "front", "hypervolume", "uniformity")
    }
    at_theirs = sample.progress_at([row["trials"]]).mean() if row else None
    return beside | {"mean_at_published_trials": at_theirs}
