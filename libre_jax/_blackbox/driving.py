"""The loop that has a run's points evaluated: round by round, or as workers become free."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from libre_jax._blackbox.driver.asynchronous import AsynchronousRun
from libre_jax._blackbox.driver.run import Run
from libre_jax._blackbox.evaluations.evaluated import NUMBERS, as_evaluation
from libre_jax._blackbox.workers.call import Call
from libre_jax._blackbox.workers.evaluation import Evaluator, WorkerOptions, evaluator
from libre_jax._blackbox.workers.feeding import feed
from libre_jax._engine.status import Status
from libre_jax._host.progress import progress_bar
from libre_jax._host.threads import start_thread
from libre_jax._host.warn import warn
from libre_jax._inputs.checks import real

Watch = Callable[[], Any] | None

_FEW_WORKERS = 8

_SLOW_SECONDS = 1.0
"""If the first trials take this long, compiling starts for a guessed form of outcome."""


def drive(
    run: Run,
    call: Call,
    watch: Watch,
    worker_options: WorkerOptions,
    max_time: float | None = None,
    progress: bool = False,
) -> None:
    """Evaluate what the run asks for. `watch` is called between iterations, and may end it."""
    if max_time is not None:
        run.deadline = time.monotonic() + real("max_time", max_time, 0)
    with (
        evaluator(call, worker_options, run.is_asynchronous) as workers,
        progress_bar(bool(progress), "Trials", run.budget) as advance,
        _compiling_behind(run),
    ):
        advance(len(run.log))
        loop = _as_they_come if run.is_asynchronous else _in_rounds
        loop(run, call, workers, watch, advance)


def _in_rounds(
    run: Run, call: Call, workers: Evaluator, watch: Watch, advance_bar: Callable[[int], None]
) -> None:
    def deliver(keys: list[bytes], index: int, value: Any) -> bool:
        run.log.tell_returned(keys[index], value)
        advance_bar(1)
        return time.monotonic() < run.deadline

    size = (workers.pool and workers.pool.size()) or 1
    if not run.batch and size > max(2 * run.region.domain.dimension + 1, _FEW_WORKERS):
        advice = f"pass batch={size} or asynchronous=True"
        warn(f"Most of the {size} workers will be idle. To use them all, {advice}.", UserWarning)
    run.settle()
    while run.status == Status.RUNNING:
        keys, iterations = run.waiting(), run.iterations
        with jax.enable_x64(call.x64):
            workers.evaluate(run.log.points(keys), partial(deliver, keys))
        _review(run, watch, iterations)


def _as_they_come(
    run: Run, call: Call, workers: Evaluator, watch: Watch, advance_bar: Callable[[int], None]
) -> None:
    assert isinstance(run, AsynchronousRun)
    pool, iterations = workers.pool, 0
    if pool is not None and pool.size() is None:
        raise ValueError(
            "asynchronous=True must know how many workers this executor has. Give it the "
            "attribute _max_workers, as Python's own have, or use an Optimizer's ask and tell."
        )

    def source() -> tuple[bytes, np.ndarray] | None:
        nonlocal iterations
        run.read_inbox()
        if len(run.log):
            _review(run, watch, iterations)
        key, iterations = run.take(), run.iterations
        return None if key is None else (key, run.log.points([key])[0])

    def deliver(key: bytes, value: Any) -> bool:
        run.receive(key, as_evaluation(value, np.frombuffer(key)))
        advance_bar(1)
        return True

    try:
        if pool is not None:
            feed(pool, source, deliver, lambda: pool.size() or 1)
        while task := source():
            deliver(task[0], call(task[1]))
    finally:
        run.read_inbox()


def _review(run: Run, watch: Watch, iterations: int) -> None:
    """Advance the run, and end it if the time is up or `watch` says so after a new iteration."""
    if run.status != Status.RUNNING:
        return
    if time.monotonic() < run.deadline or len(run.log) >= run.budget:
        run.settle()
    if watch is not None and run.iterations > iterations and watch():
        run.status = Status.CALLBACK
    elif time.monotonic() >= run.deadline and run.status == Status.RUNNING:
        run.status = Status.MAX_TIME


@contextmanager
def _compiling_behind(run: Run) -> Iterator[None]:
    """While slow first trials run, another thread compiles what their values will need."""
    has_ended = threading.Event()

    def compile_ahead() -> None:
        prepared = None
        while not has_ended.wait(_SLOW_SECONDS) and not run.stepper.trials:
            expected = run.log.expected if run.log.expected.settled else NUMBERS
            if expected != prepared and (run.log.expected.settled or not run.front_options.front):
                # Any fault shows again, and reaches the user, when the run itself compiles.
                with suppress(Exception):
                    run.prepare(prepared := expected)

    # Preparing calls the user's cheap constraints, which may not be safe on a second thread.
    if not run.region.nonlinear:
        start_thread(compile_ahead)
    try:
        yield
    finally:
        has_ended.set()
