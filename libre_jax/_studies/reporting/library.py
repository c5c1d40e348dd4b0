"""Runs on the problems of DIRECTGOLib's studies, beside the published runs.

The counts are those of L. Stripinis and R. Paulavičius at an error of 0.01%, from their toolbox
DIRECTGO (MIT licence, doi:10.1145/3559755). An empty entry stands for an unsolved run.
"""

import csv
import json
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from libre_jax._runs.frame import Runs
from libre_jax._runs.scores import to_solve
from libre_jax._studies.reading.experiment import Entry
from libre_jax._studies.tasks import suites
from libre_jax._studies.tasks.task import Task
from libre_jax.problems._directgolib.library import STUDIES

_STOP = "percent=0.01"
_Problem = tuple[str, str, int]
"""Its study, its function and its dimension."""
_Run = tuple[str, float, float]
"""Its algorithm, the trials that solved the problem, and the budget."""


def function_names(task: Task) -> list[str]:
    return _names(json.dumps(task.suite)) if task.suite["family"] == suites.LIBRARY else []


@cache
def _names(suite: str) -> list[str]:
    exact = {key: value for key, value in json.loads(suite).items() if key != suites.DIGITS}
    return suites.build_problems(exact).names


@cache
def published_trials() -> dict[_Problem, dict[str, float]]:
    """Of each algorithm; inf where it didn't solve the problem."""
    found = {}
    for study in dict.fromkeys(STUDIES.values()):
        text = files(__package__).joinpath(f"published_{study.lower()}.csv").read_text()
        for row in csv.DictReader(text.splitlines()):
            problem = study, row.pop("name"), int(row.pop("dimension"))
            found[problem] = {name: float(trials or "inf") for name, trials in row.items()}
    return found


def beside_study(entries: Sequence[Entry], every: Runs) -> list[dict[str, Any]]:
    """A block for each set of problems that an algorithm has run, with all that have run it."""
    runs: dict[str, dict[_Problem, _Run]] = defaultdict(dict)
    for number, own in every.by("entry").items() if entries and len(every) else ():
        _, label, task, _ = entries[number]
        is_exact = "study" in task.suite and suites.DIGITS not in task.suite
        if number >= 0 and is_exact and task.stop == _STOP:
            study, counts = STUDIES[task.suite["study"].upper()], to_solve(own, "trials")
            for name, size, *run in zip(
                own["function"], own["dimension"], counts, own["budget"], strict=True
            ):
                runs[label][study, name, int(size)] = task.algorithm, *run
    scopes = sorted(dict.fromkeys(tuple(sorted(own)) for own in runs.values()), key=len)
    return [
        {"problems": _described(scope), "algorithm": label} | _compared(scope, own)
        for scope in reversed(scopes)
        for label, own in runs.items()
        if own.keys() >= set(scope)
    ]


def _described(scope: tuple[_Problem, ...]) -> str:
    studies, _, dimensions = zip(*scope, strict=True)
    sizes = " to ".join(map(str, sorted({min(dimensions), max(dimensions)})))
    return f"{len(scope)} of {' and '.join(sorted(set(studies)))}, in {sizes} variables"


def _compared(scope: tuple[_Problem, ...], own: dict[_Problem, _Run]) -> dict[str, Any]:
    """An unsolved run counts as the budget, and so does a published one that took longer."""
    names, ours, budgets = map(np.array, zip(*(own[problem] for problem in scope), strict=True))
    theirs = np.array([published_trials()[each].get(names[0], np.nan) for each in scope])
    theirs[theirs > budgets] = np.inf

    def figures(trials: np.ndarray) -> tuple[int, float]:
        return int(np.isfinite(trials).sum()), float(np.median(np.minimum(trials, budgets)))

    is_published = not np.isnan(theirs).any()
    (solved, median), (solved_there, median_there) = figures(ours), figures(theirs)
    return {
        "solved": solved,
        "published_solved": solved_there if is_published else None,
        "median": median,
        "published_median": median_there if is_published else None,
        "equal_counts": int((np.isfinite(ours) & (ours == theirs)).sum()) if is_published else None,
    }
