"""Running what is missing of an experiment, here or on Dask."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from libre_jax._drivers.setup import as_algorithm, make_setup, refuse_other_objectives
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.extras import needed
from libre_jax._studies.cache import keep_compiled_code
from libre_jax._studies.reading.experiment import Experiment
from libre_jax._studies.reading.text import at
from libre_jax._studies.store import Store
from libre_jax._studies.tasks import suites
from libre_jax._studies.tasks.peers import PEERS, check_peer, try_peer
from libre_jax._studies.tasks.task import Outcome, Task, execute

Outcomes = Iterator[tuple[Task, Outcome]]


def validate(experiment: Experiment) -> None:
    """Build every algorithm and a problem of every set, so that mistakes show before any run."""
    samples: dict[str, Any] = {}
    algorithms: dict[tuple[str, str], Any] = {}
    for label, name, task, (where, key) in experiment.entries:
        if (suite := json.dumps(task.suite)) not in samples:
            numbers = task.suite.get("numbers", [1] * (task.suite["family"] == "gkls"))
            with at(where):
                ends = {"numbers": [min(numbers), max(numbers)]} if numbers else {}
                samples[suite] = suites.build_problems(task.suite | ends)[0]
        problem = samples[suite]
        objectives = 1 if problem.reference is None else len(problem.reference)
        with at("stop"):
            if task.stop == "near" and problem.delta is None:
                raise ValueError(f"near is for GKLS. For {label}, take budget or target=VALUE.")
        with at(key):
            if task.algorithm in PEERS:
                _check_peer(task, objectives)
                if (key, name) not in algorithms:
                    try_peer(task.algorithm, task.options, problem)
                    algorithms[key, name] = None
                continue
            if (key, name) not in algorithms:
                algorithms[key, name] = _built(task)
            domain = as_domain(problem.bounds)
            algorithm = as_algorithm(algorithms[key, name], domain.dimension, objectives)
            refuse_other_objectives(algorithm, objectives)
            make_setup(problem, domain, algorithm, None, 1)


def _built(task: Task) -> Any:
    """If it fails, name the option without which it doesn't."""
    try:
        return task.built()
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
    except Exception as error:
        raise ValueError(f"building it raised {type(error).__name__}: {error}") from error


def _check_peer(task: Task, objectives: int) -> None:
    check_peer(task.algorithm, task.options)
    if objectives > 1 and task.algorithm != "nsga2":
        raise ValueError(f"{task.algorithm} takes one objective. For several, take nsga2.")
    if task.stop.startswith("gap"):
        raise ValueError(f"{task.algorithm} has no lower bounds, so it can't stop by the gap.")


def missing(experiment: Experiment, store: Store, again: bool = False) -> list[Task]:
    """Failed tasks are always tried again."""
    states = {} if again else store.states()
    return list(
        {
            e.task.key: e.task for e in experiment.entries if states.get(e.task.key) != "done"
        }.values()
    )


def run_here(tasks: Iterable[Task], memory: int | None) -> Outcomes:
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
    wanted: Callable[[], bool] = lambda: True,
) -> Outcomes:
    """Dask runs a task again if its worker dies. One that kills several counts as failed."""
    futures = {client.submit(partial(_on_worker, task, memory), pure=False): task for task in tasks}
    while futures and wanted():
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
                outcome = Outcome([], f"{type(error).__name__}: {error}", 0.0, {})
            yield futures.pop(future), outcome
        time.sleep(0.05)


def _on_worker(task: Task, memory: int | None) -> Outcome:
    keep_compiled_code()
    return execute(task, memory, one_core=True)
