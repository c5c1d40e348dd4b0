"""An experiment's stored results as a frame of runs."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from libre_jax._runs.frame import TARGETS, completed
from libre_jax._studies.reading.experiment import Entry, Experiment
from libre_jax._studies.reporting.library import function_names
from libre_jax._studies.store import Store
from libre_jax._studies.tasks import plugins, suites
from libre_jax._studies.tasks.task import VALUES, Row, Task


class Stored(NamedTuple):
    frame: Any
    """It has a column `entry`, with each run's place among the experiment's entries."""
    tasks: dict[int, dict[str, Any]]
    """What the database says of the task of each entry that has results."""
    left_out: str
    notes: list[str]


def stored_runs(experiment: Experiment, store: Store | None) -> Stored:
    import pandas as pd

    entries, columns = experiment.entries, dict[str, list[Any]]()
    tasks = {entry.task.key: entry.task for entry in entries}
    current = store.keys_for(tasks.values()) if store else {}
    missing = [task for key, task in tasks.items() if key not in current]
    outdated = store.outdated_keys_for(missing) if store else {}
    keys = current | outdated
    results, facts = (store.results(list(keys.values())), store.tasks()) if store else ({}, {})
    found = {i: keys[e.task.key] for i, e in enumerate(entries) if e.task.key in keys}
    for number, key in found.items():
        traced = facts[key]["description"]["traced"]
        for name, values in _columns_of(entries[number], results[key], traced).items():
            columns.setdefault(name, []).extend(values)
        columns.setdefault("entry", []).extend([number] * len(results[key]))
    frame = completed(
        pd.DataFrame(columns or {name: [] for name in (*Row._fields, "algorithm", "entry")})
    )

    lacking, notes = len(tasks) - len(keys), []
    if outdated:
        notes.append(
            f"Outdated: {len(outdated)} tasks ran with plug-in files that have changed or gone "
            "since. Run the experiment again to renew them."
        )
    if gone := {
        p
        for t in missing
        if t.key not in keys
        for p, s in t.all_sources.items()
        if s == plugins.GONE
    }:
        notes.append(f"There is no plug-in file {', '.join(sorted(gone))}.")
    if older := store and len(
        store.keys_for(replace(t, traced=False) for t in missing if t.traced)
    ):
        notes.append(
            f"{older} tasks are from an earlier release, and lack the measure "
            f"{experiment.reporting.measure}. Run the experiment again to add it."
        )
    if old := sum(results[key][0].nans is None for key in set(keys.values())):
        notes.append(
            f"{old} tasks are from an earlier release, which kept a run's course only for the "
            "measure asked for. They lack the measure targets or profile or both, convergence "
            "curves, other tolerances and smaller budgets. Running with --again adds those."
        )
    left_out = f"Left out: {lacking} tasks that failed or haven't run." if lacking else ""
    return Stored(frame, {number: facts[key] for number, key in found.items()}, left_out, notes)


def _columns_of(entry: Entry, rows: list[Row], traced: Any) -> dict[str, Any]:
    """`traced` is as the task was when it ran, which tells what an old `curve` holds."""
    task, count = entry.task, len(rows)
    own: dict[str, Any] = dict(zip(Row._fields, zip(*rows, strict=True), strict=True))
    dimension, names = rows[0].dimension, function_names(task)
    minima = [task.suite.get("minimum") if each is None else each for each in own["minimum"]]
    targets = [_array(each) for each in own["targets"]]
    courses, curves = [_array(each, 2) for each in own["course"]], list(map(_pairs, own["curve"]))
    if rows[0].hypervolume is None and traced == VALUES and rows[0].course is None:
        courses, curves = curves, courses
    elif rows[0].hypervolume is None and rows[0].curve is not None:
        curves = [each / [1, len(TARGETS)] for each in curves]
    settles = traced is True and task.stop == "budget" and rows[0].course is not None
    same = {
        "problems": entry.problems,
        "algorithm": entry.algorithm,
        "seed": task.options.get("seed"),
        "pool": _pool_of(task, entry.problems, dimension),
        "budget": task.max_evals * (dimension if task.per_variable else 1),
        "stopped": task.stop != "budget",
    }
    return (
        {name: [each] * count for name, each in same.items()}
        | {"function": [names[row.problem - 1] if names else None for row in rows]}
        | own
        | {
            "first_hit": [hit or np.nan for hit in own["first_hit"]],
            "nans": [each or 0 for each in own["nans"]],
            "properties": [each or "" for each in own["properties"]],
            "minimum": minima,
            "floor": [
                least + (TARGETS if ends is None else ends)[-1]
                if settles and least is not None
                else np.nan
                for least, ends in zip(minima, targets, strict=True)
            ],
            "course": courses,
            "curve": curves,
            "targets": targets,
        }
    )


def _array(content: bytes | None, *width: int) -> Any:
    return None if content is None else np.frombuffer(content, "<f8").reshape(-1, *width)


def _pairs(text: str | None) -> Any:
    return None if text is None else np.array(json.loads(text), float).reshape(-1, 2)


def _pool_of(task: Task, label: str, dimension: int) -> str:
    family = task.suite["family"]
    if family in ("bbob", "mixint"):
        printed = f", digits={digits}" if (digits := task.suite.get("digits")) else ""
        return f"{family.upper()}, dimension={dimension}{printed}"
    if family == suites.LIBRARY and "study" in task.suite:
        return task.suite["study"].upper()
    return label
