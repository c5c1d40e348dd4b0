"""Calling the objective on a batch of points: in turn, at once, or on workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import one_for_each
from libre_jax._blackbox.workers import pools
from libre_jax._blackbox.workers.call import Call
from libre_jax._blackbox.workers.feeding import feed
from libre_jax._host import limits
from libre_jax._inputs.checks import real, whole_number

Points = Float[np.ndarray, "k n"]
Deliver = Callable[[int, Any], bool]
"""Takes a point's index and its value as soon as it is there, and says whether to go on."""


class WorkerOptions(NamedTuple):
    """Who evaluates, as the user gave it."""

    workers: Any = 1
    vectorized: bool = False
    processes: bool = False
    max_eval_time: float | None = None


class Evaluator(NamedTuple):
    evaluate: Callable[[Points, Deliver], None]
    pool: pools.Pool | None = None
    """The workers, if they take points one at a time."""


@contextmanager
def evaluator(
    call: Call, worker_options: WorkerOptions, asynchronous: bool = False
) -> Iterator[Evaluator]:
    workers, seconds = worker_options.workers, worker_options.max_eval_time
    if hasattr(workers, "get_executor"):
        workers = workers.get_executor(pure=False)
    foreign, own_processes = (
        isinstance(workers, Executor) or callable(workers),
        worker_options.processes or seconds is not None,
    )
    if worker_options.vectorized and workers != 1:
        raise ValueError("Give vectorized=True or workers, not both.")
    if own_processes and (foreign or worker_options.vectorized):
        raise ValueError(
            "processes=True and max_eval_time start processes of their own, each for one point at "
            "a time. Give workers as a number, and leave out vectorized."
        )
    if asynchronous and (
        worker_options.vectorized or (foreign and not isinstance(workers, Executor))
    ):
        raise ValueError(
            "asynchronous=True hands out one point at a time, and vectorized=True or a map waits "
            "for a whole batch. Give workers as a number, an executor or a Dask client."
        )
    if worker_options.vectorized:
        yield Evaluator(partial(_at_once, call))
        return
    if foreign and not isinstance(workers, Executor):
        yield Evaluator(partial(_mapped, workers, call))
        return
    count = 0 if foreign else limits.cores() if workers == -1 else whole_number("workers", workers)
    if foreign:
        opened = pools.given_executor(workers, call)
    elif own_processes:
        opened = pools.processes(
            call, count, None if seconds is None else real("max_eval_time", seconds, 0)
        )
    elif count > 1:
        opened = pools.threads(call, count)
    else:
        yield Evaluator(partial(_in_turn, call))
        return
    with opened as pool:
        yield Evaluator(partial(_on_pool, pool), pool)


def _in_turn(call: Call, xs: Points, deliver: Deliver) -> None:
    for index, x in enumerate(xs):
        if not deliver(index, call(x)):
            return


def _mapped(mapper: Callable[..., Any], call: Call, xs: Points, deliver: Deliver) -> None:
    count = 0
    for count, value in enumerate(islice(mapper(call, list(xs)), len(xs)), 1):
        deliver(count - 1, value)
    if count < len(xs):
        raise ValueError(
            f"workers gave {count} values for {len(xs)} points. It must work like map."
        )


def _at_once(call: Call, xs: Points, deliver: Deliver) -> None:
    returned = call(xs)
    if (values := one_for_each(returned, len(xs))) is None:
        raise ValueError(
            "With vectorized=True the objective gets a row for each point, here the shape "
            f"{xs.shape}, and must return a value or a row of values for each, or an Outcome with "
            f"such rows. It returned {returned!r}."
        )
    errors = []
    for index, value in enumerate(values):
        try:
            deliver(index, value)
        except (TypeError, ValueError) as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _on_pool(pool: pools.Pool, xs: Points, deliver: Deliver) -> None:
    tasks = enumerate(xs)
    # A pool that can't cancel safely gets only as many points as it has workers.
    feed(
        pool,
        lambda: next(tasks, None),
        deliver,
        lambda: (not pool.cancels and pool.size()) or len(xs),
    )
