"""Running what is missing of an experiment, here or on Dask."""

import json
import math
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from libre_jax._core.outcome import OutcomeShape
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.extras import needed
from libre_jax._plan.admission import RAISED_IN
from libre_jax._plan.job import MOST_IN_A_BATCH, Job
from libre_jax._plan.setup import plan_for, setup_for
from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.reading.text import at
from libre_jax._studies.store import Store
from libre_jax._studies.tasks import named, suites
from libre_jax._studies.tasks.counter import Counter
from libre_jax._studies.tasks.execution import execute
from libre_jax._studies.tasks.families.rounding import Printed
from libre_jax._studies.tasks.peers import bound_solver, check_peer, try_peer
from libre_jax._studies.tasks.task import Task, TaskResult
from libre_jax.problems._set import ProblemSet

TaskResults = Iterator[tuple[Task, TaskResult]]


def validate(experiment: Experiment) -> None:
    """Build every algorithm and a problem of every set, so that mistakes show before any run."""
    samples: dict[str, Any] = {}
    tried: dict[tuple[str, str, str], Any] = {}
    for label, name, task, (where, key) in experiment.entries:
        if (
            suite := json.dumps([task.suite, task.runs_on_host and task.suite["family"] == "bbob"])
        ) not in samples:
            with at(where):
                samples[suite] = _sample_of(task, experiment.reporting.measure)
        problems = samples[suite]
        counter = Counter(problem := problems[0], 1)
        with at("stop"):
            if task.stop == "near" and problem.delta is None:
                raise ValueError(f"near is for GKLS. For {label}, take budget or target=VALUE.")
            if named.needs_minimum(task.stop) and problem.minimum is None:
                raise ValueError(
                    f"{task.stop} needs the minimum of {label}. Give it, or take budget."
                )
        with at(key):
            if task.is_rival and task.stop.startswith("gap"):
                raise ValueError(f"{name} has no lower bounds, so it can't stop by the gap.")
            # A trial of the user's problem may be costly, so no rival is tried on one.
            is_new = (kind := (key, name, task.suite["family"])) not in tried
            if task.is_solver:
                bound_solver(task.built(), task.options, counter)
            elif task.is_rival:
                _check_peer(task, counter.objectives)
                if is_new and task.suite["family"] != suites.OWN:
                    try_peer(task.algorithm, task.options, problem)
                    tried[kind] = None
            else:
                tried[kind] = _built(task, counter.objectives) if is_new else tried[kind]
                _check_run_options(task, problems)
                job = Job(counter.box, OutcomeShape(counter.objectives), 1, sweeps=True)
                # Outcomes may hold more than this shape, so the run itself warns and checks the
                # rest.
                job = job._replace(knows_form=counter.objectives > 1)
                with warnings.catch_warnings(action="ignore"):
                    _try_plan(tried[kind], job)


def _try_plan(algorithm: Any, job: Job) -> None:
    try:
        setup_for(plan_for(algorithm, job), job, float)
    except (Exception, SystemExit) as error:
        # A plug-in that crashes fails its own tasks, which keep the traceback.
        if not any(note.startswith(RAISED_IN) for note in getattr(error, "__notes__", ())):
            raise


def _sample_of(task: Task, measure: str) -> Any:
    numbers = task.suite.get("numbers", [1] * (task.suite["family"] == "gkls"))
    ends = {"numbers": [min(numbers), max(numbers)]} if numbers else {}
    try:
        problems = task.problems(**ends)
    except (ValueError, TypeError, ImportError):
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"building it raised {type(error).__name__}: {error}") from error
    if task.suite["family"] == suites.LIBRARY and task.suite.keys().isdisjoint(
        {"instances", "study"}
    ):
        _warn_of_centres(problems)
    if measure == "targets" and problems[0].minimum is None:
        raise ValueError("the measure targets needs its minimum. Give it, or take profile.")
    if (measure == "hypervolume") != (problems[0].reference is not None):
        raise ValueError("a reference point and the measure hypervolume need each other.")
    return problems


def _warn_of_centres(problems: Any) -> None:
    is_centred = np.isclose(problems.minimizers, problems.bounds.mean(axis=2))
    if centred := np.all(is_centred, axis=1).sum():
        warnings.warn(
            f"{centred} of these {len(problems)} functions have their minimizer at the box's "
            "centre, where many algorithms begin. For a comparison, give instances.",
            stacklevel=1,
        )


def _check_run_options(task: Task, problems: Any) -> None:
    is_traced = isinstance(problems, ProblemSet)
    whole_number("batch", task.options.get("batch", 1), most=MOST_IN_A_BATCH)
    if task.options.get("autodiff") and (not is_traced or "batch" in task.options):
        raise ValueError("autodiff needs a ProblemSet, and no batch.")
    if task.options.get("autodiff") and isinstance(problems.fun, Printed):
        raise ValueError("rounded outputs have no slope to follow. Leave out autodiff or digits.")


def _built(task: Task, objectives: int) -> Any:
    """The task's algorithm. If building fails, the error names the option that causes it."""
    try:
        return task.built(objectives)
    except (ValueError, TypeError) as error:
        for option in task.options:
            try:
                replace(
                    task, options={k: v for k, v in task.options.items() if k != option}
                ).built()
            except Exception:
                continue
            with at(option):
                raise error from None
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"building it raised {type(error).__name__}: {error}") from error


def _check_peer(task: Task, objectives: int) -> None:
    check_peer(task.algorithm, task.options)
    if objectives > 1 and task.algorithm != "nsga2":
        raise ValueError(f"{task.algorithm} takes one objective. For several, take nsga2.")


def missing(experiment: Experiment, store: Store, again: bool = False) -> list[Task]:
    """Failed tasks are always tried again."""
    states = {} if again else store.states(entry.task for entry in experiment.entries)
    return list(
        {
            e.task.key: e.task for e in experiment.entries if states.get(e.task.key) != "done"
        }.values()
    )


def run_here(tasks: Iterable[Task], memory: int | None) -> TaskResults:
    return ((task, execute(task, memory)) for task in tasks)


@contextmanager
def connected(scheduler: str) -> Iterator[Any]:
    distributed = needed("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler}. Start one with `dask scheduler`."
        ) from error
    with client:
        if not client.nthreads():
            message = f"{scheduler} has no workers yet. Start one with `dask worker {scheduler}`."
            warnings.warn(message, stacklevel=1)
        yield client


def run_on(
    client: Any,
    tasks: Iterable[Task],
    memory: int | None,
    room: Callable[[], float] = lambda: math.inf,
) -> TaskResults:
    """Dask runs a task again if its worker dies. One that kills several counts as failed.

    `room` says how many tasks may be under way, and 0 ends the run.
    """

    # The scheduler unpickles what it is sent. Bytes and a local function need no libre-jax there.
    def unpacked(work: bytes) -> TaskResult:
        return pickle.loads(work)()

    unpacked.__annotations__ = {}
    waiting, futures = deque(tasks), dict[Any, Task]()
    while (waiting or futures) and (most := room()):
        while waiting and len(futures) < most:
            work = pickle.dumps(partial(_on_worker, task := waiting.popleft(), memory))
            futures[client.submit(unpacked, work, pure=False)] = task
        for future in [future for future in futures if future.done()]:
            try:
                outcome = future.result(timeout=30)
            except TimeoutError:
                continue  # Its worker died with the result, which is being computed again.
            except Exception as error:
                if client.status != "running":
                    raise OSError(
                        "The scheduler was lost. Run again to do what is missing."
                    ) from error
                outcome = TaskResult([], f"{type(error).__name__}: {error}", 0.0, {})
            future.release()
            yield futures.pop(future), outcome
        time.sleep(0.05)


def _on_worker(task: Task, memory: int | None) -> TaskResult:
    return execute(task, memory, one_core=True)
