"""Workers in other processes. Each gets the objective and its arguments once."""

import os
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jax
import numpy as np

from libre_jax._blackbox.workers.call import Call
from libre_jax._blackbox.workers.cluster import Cluster
from libre_jax._host.threads import submitted

_LARGE = 1 << 16
"""In bytes: a call this large goes to a process pool through a file."""
_installed: list[bytes] = []


class Pool(NamedTuple):
    submit: Callable[[np.ndarray], Future[Any]]
    size: Callable[[], int | None]
    """How many evaluations can run at once, if that is known. A cluster's size may change."""
    cancels: bool
    """Whether cancelling leaves running evaluations alone. Dask's cancelling drops them too."""
    deaths: tuple[type[BaseException], ...] = ()
    """The errors of a dead worker that count as a failed evaluation."""


def _submitter(executor: Executor, *task: Any) -> Callable[[np.ndarray], Future[Any]]:
    return lambda x: executor.submit(*task, x)


@contextmanager
def threads(call: Callable[[np.ndarray], Any], count: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(count)
    try:
        yield Pool(partial(submitted, executor, call), lambda: count, cancels=True)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@contextmanager
def processes(call: Call, count: int, seconds: float | None) -> Iterator[Pool]:
    """A thread tends each process, so that one which overruns can be killed alone."""
    import cloudpickle
    import loky

    own, started, pickled = threading.local(), [], cloudpickle.dumps(call)

    def evaluate(x: np.ndarray) -> Any:
        if getattr(own, "worker", None) is None:
            # loky replaces a process whose memory has grown, and runs the initializer again.
            own.worker = loky.ProcessPoolExecutor(1, initializer=_install, initargs=(pickled,))
            started.append(own.worker)
            own.worker.submit(_load).result()
        elif seconds is not None:
            own.worker.submit(_load).result()  # The start of a new process must not be timed.
        try:
            future = own.worker.submit(_call_installed, x)
            future.exception(seconds)
        except TimeoutError:
            own.worker.shutdown(kill_workers=True)
            own.worker = None
            return np.nan
        if isinstance(error := future.exception(), loky.BrokenProcessPool):
            own.worker = None
            if isinstance(error, call.catch):
                return np.nan
        return future.result()

    try:
        with threads(evaluate, count) as pool:
            yield pool
    finally:
        for worker in started:
            worker.shutdown(kill_workers=True)


def _install(pickled: bytes) -> None:
    _installed[:] = [pickled]


@cache
def _installed_call() -> Call:
    return pickle.loads(_installed[0])


def _load() -> None:
    _installed_call()


def _call_installed(x: np.ndarray) -> Any:
    return _installed_call()(x)


@contextmanager
def given_executor(executor: Executor, call: Call) -> Iterator[Pool]:
    size = partial(getattr, executor, "_max_workers", None)
    if any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__):
        from distributed import KilledWorker

        cluster = Cluster(executor, call)
        deaths = (KilledWorker,) if issubclass(KilledWorker, call.catch) else ()
        yield Pool(cluster.submit, cluster.size, cancels=False, deaths=deaths)
    elif not isinstance(executor, ProcessPoolExecutor):
        yield Pool(_submitter(executor, call), size, isinstance(executor, ThreadPoolExecutor))
    elif len(pickled := pickle.dumps(call)) < _LARGE:
        yield Pool(_submitter(executor, _unless_forked, _forks(executor), call), size, True)
    else:
        with TemporaryDirectory() as folder:
            (path := Path(folder, "call")).write_bytes(pickled)
            task = partial(_call_stored, path)
            yield Pool(_submitter(executor, _unless_forked, _forks(executor), task), size, True)


def _forks(executor: Any) -> bool:
    """Whether its processes are forks of this one."""
    return executor._mp_context.get_start_method() == "fork"


def _call_stored(path: Path, x: np.ndarray) -> Any:
    return _stored(path)(x)


@lru_cache(maxsize=1)
def _stored(path: Path) -> Call:
    return pickle.loads(path.read_bytes())


class ForkError(BaseException):
    """JAX was used in a forked process. As a `BaseException`, it gets past `catch=Exception`."""


def _unless_forked(forked: bool, call: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
    """JAX's threads don't survive a fork, so its first computation there would hang."""
    if not forked:
        return call(x)

    def refuse(event: str, *numbers: Any, **details: Any) -> None:
        if "/compile/" in event:
            raise ForkError

    jax.monitoring.register_scalar_listener(refuse)
    try:
        return call(x)
    except ForkError:
        raise RuntimeError(
            f"The objective uses JAX, which hangs in a forked process such as {os.getpid()}. Pass "
            "a number of workers with processes=True, or give your pool "
            'mp_context=multiprocessing.get_context("spawn").'
        ) from None
    finally:
        jax.monitoring.unregister_scalar_listener(refuse)
