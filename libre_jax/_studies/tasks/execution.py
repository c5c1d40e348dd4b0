"""Running a task, and measuring its runs."""

import json
import platform
import time
import traceback
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

from libre_jax import measures
from libre_jax._blackbox.minimize import minimize, minimize_pareto
from libre_jax._core.ragged import ragged_in
from libre_jax._drivers.sweeps.sweep import objective_of, sweep
from libre_jax._engine.merits.feasibility import EQ_TOLERANCE, LE_TOLERANCE
from libre_jax._engine.status import Status
from libre_jax._engine.stops import NearMinimizer, Target
from libre_jax._host import limits
from libre_jax._inputs.rows import finite_rows
from libre_jax._runs.frame import TARGETS
from libre_jax._studies.tasks import named, suites
from libre_jax._studies.tasks.counter import Counter, EndedError, Hits
from libre_jax._studies.tasks.families.plain import solving_value, targets_of
from libre_jax._studies.tasks.peers import PEERS, bound_solver, run_peer, until_ended
from libre_jax._studies.tasks.task import Row, Task, TaskResult
from libre_jax.problems._set import ProblemSet


def execute(task: Task, memory: int | None, one_core: bool = False) -> TaskResult:
    start, rows, error = time.perf_counter(), [], None
    try:
        rows = list(_rows(task, memory, jax.devices()[:1] if one_core else None))
    except (Exception, SystemExit):
        error = traceback.format_exc()
    return TaskResult(rows, error, time.perf_counter() - start, _environment(task))


def _rows(task: Task, memory: int | None, devices: Any) -> Iterator[Row]:
    problems = task.problems()
    budget = task.max_evals * (len(Counter(problems[0], 0).bounds) if task.per_variable else 1)
    numbers = suites.numbers_in(task.suite, len(problems))
    if isinstance(problems, ProblemSet) and not task.runs_on_host:
        runs = _swept(task, problems, max_evals=budget, memory=memory, devices=devices)
    else:
        runs = (_counted(task, problem, budget) for problem in problems)
    properties = getattr(problems, "properties", None) or [suites.properties_in(task.suite)] * len(
        numbers
    )
    for number, problem, words, run in zip(numbers, problems, properties, runs, strict=True):
        yield _row(task, number, problem, run)._replace(properties=", ".join(words))


class _Run(NamedTuple):
    dimension: int
    counts: tuple[bool, int, int, int | None]
    """Whether it solved the problem, its trials, its first hit and its iterations."""
    values: np.ndarray
    """The values of the trials. They are inf where a constraint is broken."""
    violation: float | None
    trials: np.ndarray | None = None
    """The numbers of those trials, if they are only the records."""
    nans: int = 0


def _swept(task: Task, problems: ProblemSet, **options: Any) -> Iterator[_Run]:
    stop = named.build_stop(task.stop)
    objectives = 1 if problems.reference is None else len(problems.reference)
    if named.needs_minimum(task.stop):
        stop = Target(np.reshape([solving_value(p, task.stop) for p in problems], problems.shape))
    elif _settles(task, objectives):
        stop = Target(np.reshape([_settling_value(p) for p in problems], problems.shape))
    autodiff = bool(task.options.get("autodiff"))
    # Feasibility is judged by a study's own tolerances, as for peers, and that needs all trials.
    form = objective_of(problems, autodiff=False).form
    history = bool(form.objectives > 1 or form.le or form.eq)
    options |= {"history": history, "progress": False, "autodiff": autodiff}
    found = sweep(problems, task.built(objectives), stop=stop, **options)
    # Runs that ran out of memory aren't stored, or results would depend on the machine.
    if full := int(np.sum(found.status == Status.FULL)):
        raise MemoryError(f"{full} runs outgrew the memory. Give run a larger --memory.")
    columns = found.success, found.nfev, found.first_hit, found.nit
    if task.stop == "budget":
        # A stop there only saves time. What counts is a feasible value, which `_row` looks for.
        columns = np.ones_like(found.success), found.nfev, 0 * found.first_hit, found.nit
    tables = ragged_in(found.history if history else found.course)
    assert tables is not None
    places = tables.split(np.arange(tables.lengths.sum()))
    for at, own in zip(np.ndindex(problems.shape), places, strict=True):
        counts: Any = tuple(column[at].item() for column in columns)
        values, violation = tables.rows.fun[own], None
        if history and tables.rows.le is not None:
            le, eq = tables.rows.le[own], np.abs(tables.rows.eq[own])
            holds = (le <= LE_TOLERANCE).all(axis=1) & (eq <= EQ_TOLERANCE).all(axis=1)
            values[~holds] = np.inf
            violation = 0.0 if holds.any() else float(found.maxcv[at])
        trials = None if history else tables.rows.trial[own]
        yield _Run(problems.bounds.shape[1], counts, values, violation, trials, int(found.nnan[at]))


def _counted(task: Task, problem: Any, budget: int) -> _Run:
    counts, nans = None, 0
    is_stopped = task.is_rival or named.needs_minimum(task.stop)
    counter = Counter(problem, budget, _hit_test(task.stop if is_stopped else "budget", problem))
    if _settles(task, counter.objectives):
        counter.settling_value = _settling_value(problem)
    if task.is_solver:
        until_ended(bound_solver(task.built(), task.options, counter), counter)
    elif task.is_rival:
        run_peer(task.algorithm, task.options, counter)
    else:
        vector = counter.space.vector
        with suppress(EndedError):
            one = (minimize if counter.objectives == 1 else minimize_pareto)(
                lambda point: counter.returned(vector(point)),
                problem.bounds,
                algorithm=task.built(counter.objectives),
                max_evals=budget,
                stop=_with_minimizer(named.build_stop(task.stop), problem),
                batch=task.options.get("batch"),
            )
            counts = None if is_stopped else (one.success, one.nfev, one.first_hit, one.nit)
            nans = one.get("nnan", 0)
    if not counter.values:
        raise ValueError(f"{task.algorithm} ended without calling the function.")
    solved = task.stop == "budget" or counter.first_hit > 0
    counts = counts or (solved, len(counter.values), counter.first_hit, None)
    return _Run(len(counter.bounds), counts, counter.feasible_values, counter.violation, nans=nans)


def _settles(task: Task, objectives: int) -> bool:
    """Whether a run that has reached its last target has nothing left to show."""
    return task.traced is True and task.stop == "budget" and objectives == 1


def _settling_value(problem: Any) -> float:
    return np.nextafter(problem.minimum + targets_of(problem)[-1], -np.inf)


def _with_minimizer(stop: Any, problem: Any) -> Any:
    near = isinstance(stop, NearMinimizer)
    return NearMinimizer(problem.minimizer, problem.delta) if near else stop


def _hit_test(text: str, problem: Any) -> Hits:
    stop = (
        Target(solving_value(problem, text))
        if named.needs_minimum(text)
        else named.build_stop(text)
    )
    if isinstance(stop, NearMinimizer):
        reach = problem.delta ** (1 / len(problem.bounds)) * np.ptp(problem.bounds, axis=1)
        return lambda x, value: bool((np.abs(x - problem.minimizer) <= reach).all())
    return lambda x, value: isinstance(stop, Target) and bool(np.all(value <= stop.value))


def _row(task: Task, number: int, problem: Any, run: _Run) -> Row:
    row = Row(number, run.dimension, *run.counts, violation=run.violation, nans=run.nans)
    values = run.values
    if values.ndim == 2:
        from moocore import filter_dominated

        front = filter_dominated(finite) if len(finite := finite_rows(values)) else finite
        # Even steps for the whole run, and growing ones for its start on a log scale.
        count = len(values)
        steps: np.ndarray = np.arange(1, count + 1)
        if count > 1000:
            steps = np.r_[np.linspace(0, count, 101)[1:], np.geomspace(1, count, 61)]
        at = np.unique(steps.round().astype(int))
        volumes = measures.hypervolume_history(values, problem.reference, at)
        curve = json.dumps(list(zip(at.tolist(), volumes.tolist(), strict=True)))
        return row._replace(
            solved=row.solved and len(front) > 0,
            front=len(front),
            hypervolume=volumes[-1],
            uniformity=measures.uniformity(front),
            curve=curve,
        )
    best = np.minimum.accumulate(np.r_[np.inf, np.where(np.isfinite(values), values, np.inf)])
    steps = np.flatnonzero(best[1:] < best[:-1])
    course = np.column_stack(
        [steps + 1 if run.trials is None else run.trials[steps], best[steps + 1]]
    )
    targets = targets_of(problem)
    return row._replace(
        solved=row.solved and bool(len(steps)),
        value=float(best[-1]),
        course=course.astype("<f8").tobytes(),
        minimum=None if problem.minimum is None else float(problem.minimum),
        targets=None if targets is TARGETS else targets.astype("<f8").tobytes(),
    )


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
        "cores": limits.cores(),
        "devices": ", ".join(d.device_kind for d in jax.devices()),
    }
    return versions | hardware | ({"commit": task.commit} if task.commit else {})
