"""A task is one setting of an algorithm on one set of problems."""

import hashlib
import json
import os
import platform
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

from libre_jax import measures
from libre_jax._blackbox.minimize import minimize
from libre_jax._drivers.sweep import sweep
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.status import Status
from libre_jax._engine.stops import NearMinimizer, Target
from libre_jax._inputs.rows import finite_rows
from libre_jax._studies.tasks import named, plugins, suites
from libre_jax._studies.tasks.peers import PEERS, Counter, run_peer
from libre_jax.problems._set import ProblemSet

TARGETS = np.logspace(2, -8, 51)


class Row(NamedTuple):
    """One run's results.

    `curve` is JSON: pairs of a number of trials and the hypervolume, or the targets reached, then.
    """

    problem: int
    dimension: int
    solved: bool
    trials: int
    first_hit: int
    iterations: int | None
    value: float | None = None
    front: int | None = None
    hypervolume: float | None = None
    uniformity: float | None = None
    curve: str | None = None


class Outcome(NamedTuple):
    rows: list[Row]
    error: str | None
    seconds: float
    environment: dict[str, Any]


@dataclass(frozen=True)
class Task:
    """It holds its plug-ins' source, so a worker needs none of the user's files."""

    suite: dict[str, Any]
    algorithm: str
    options: dict[str, Any]
    stop: str
    max_evals: int
    per_variable: bool
    """Whether `max_evals` is for each variable."""
    traced: bool
    """Whether to keep the course of each run."""
    sources: dict[str, bytes] = field(repr=False)
    commit: str | None

    @cached_property
    def description(self) -> dict[str, Any]:
        digests = {
            path: hashlib.sha256(source).hexdigest() for path, source in self.sources.items()
        }
        names = "suite", "algorithm", "options", "stop", "max_evals", "per_variable", "traced"
        return {name: getattr(self, name) for name in names} | {"sources": digests}

    @cached_property
    def key(self) -> str:
        """Results are stored under it, so it must stay the same in every release."""
        text = json.dumps(self.description, sort_keys=True)
        plain = json.loads(
            text, parse_float=lambda word: int(x) if (x := float(word)).is_integer() else x
        )
        return hashlib.sha256(json.dumps(plain).encode()).hexdigest()[:20]

    def built(self) -> Algorithm:
        def load(reference: str) -> Any:
            return plugins.load(reference, self.sources[plugins.split(reference)[0]])

        return named.build_algorithm(self.algorithm, self.options, load)


def execute(task: Task, memory: int | None, one_core: bool = False) -> Outcome:
    start, rows, error = time.perf_counter(), [], None
    try:
        rows = list(_rows(task, memory, jax.devices()[:1] if one_core else None))
    except Exception:
        error = traceback.format_exc()
    return Outcome(rows, error, time.perf_counter() - start, _environment(task))


def _rows(task: Task, memory: int | None, devices: Any) -> Iterator[Row]:
    problems, stop = suites.build_problems(task.suite), named.build_stop(task.stop)
    budget = task.max_evals * (len(problems[0].bounds) if task.per_variable else 1)
    numbers = suites.numbers_in(task.suite)
    if task.algorithm in PEERS:
        for number, problem in zip(numbers, problems, strict=True):
            run_peer(
                task.algorithm,
                task.options,
                counter := Counter(problem, budget, _hit_test(stop, problem)),
            )
            values = np.array(list(counter.values.values()))
            counts = not stop or counter.first_hit > 0, len(values), counter.first_hit, None
            yield _row(task, number, problem, counts, values)
    elif isinstance(problems, ProblemSet):
        found = sweep(
            problems,
            task.built(),
            stop=stop,
            max_evals=budget,
            history=task.traced,
            progress=False,
            devices=devices,
            memory=memory,
        )
        # Stored as unsolved, they would make the results depend on the machine.
        if full := int(np.sum(found.status == Status.FULL)):
            raise MemoryError(f"{full} runs outgrew the memory. Give run a larger --memory.")
        every = zip(
            *(a.tolist() for a in (found.success, found.nfev, found.first_hit, found.nit)),
            strict=True,
        )
        for index, counts in enumerate(every):
            values = np.asarray(
                found.history.fun[index, : counts[1]] if found.history else found.fun[index, None]
            )
            yield _row(task, numbers[index], problems[index], counts, values)
    else:
        for number, problem in zip(numbers, problems, strict=True):
            one = minimize(
                problem, problem.bounds, (), task.built(), budget, stop=stop, history=True
            )
            yield _row(
                task,
                number,
                problem,
                (one.success, one.nfev, one.first_hit, one.nit),
                one.history.fun,
            )


def _hit_test(stop: Any, problem: Any) -> Any:
    if isinstance(stop, NearMinimizer):
        reach = problem.delta ** (1 / len(problem.bounds)) * np.ptp(problem.bounds, axis=1)
        return lambda x, value: (np.abs(x - problem.minimizer) <= reach).all()
    return lambda x, value: isinstance(stop, Target) and np.all(value <= stop.value)


def _row(task: Task, number: int, problem: Any, counts: tuple[Any, ...], values: np.ndarray) -> Row:
    row = Row(number, len(problem.bounds), *counts)
    if values.ndim == 2:
        from moocore import filter_dominated

        front = filter_dominated(finite_rows(values))
        # Even steps for the whole run, and growing ones for its start on a log scale.
        count = len(values)
        steps = np.arange(1, count + 1)
        if count > 1000:
            steps = np.r_[np.linspace(0, count, 101)[1:], np.geomspace(1, count, 61)]
        at = np.unique(steps.round().astype(int))
        volumes = measures.hypervolume_history(values, problem.reference, at)
        curve = json.dumps(list(zip(at.tolist(), volumes.tolist(), strict=True)))
        return row._replace(
            front=len(front),
            hypervolume=volumes[-1],
            uniformity=measures.uniformity(front),
            curve=curve,
        )
    records = np.minimum.accumulate(np.where(np.isfinite(values), values, np.inf))
    row = row._replace(value=float(records[-1]))
    if not task.traced:
        return row
    reached = ((records - problem.minimum)[:, None] <= TARGETS).sum(axis=1)
    steps = np.flatnonzero(np.diff(reached, prepend=0))
    return row._replace(curve=json.dumps(np.c_[steps + 1, reached[steps]].tolist()))


def _environment(task: Task) -> dict[str, Any]:
    packages = ["libre-jax", "jax", "jaxlib", "numpy", "scipy"]
    packages += [PEERS[task.algorithm].package] if task.algorithm in PEERS else []
    versions = {"python": platform.python_version()}
    for package in packages:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    hardware = {
        "system": platform.platform(),
        "cores": os.cpu_count(),
        "devices": ", ".join(d.device_kind for d in jax.devices()),
    }
    return versions | hardware | ({"commit": task.commit} if task.commit else {})
