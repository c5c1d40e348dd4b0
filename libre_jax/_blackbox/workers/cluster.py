"""Workers on a Dask cluster, which may come and go."""

import pickle
import threading
import time
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from libre_jax._blackbox.workers.call import Call

_SECONDS_BETWEEN_COUNTS = 0.2


class Cluster:
    """Sends the objective once, and picks each trial's worker, or Dask would use only one."""

    def __init__(self, executor: Any, call: Call) -> None:
        from distributed.client import futures_of
        from distributed.protocol.pickle import dumps

        self._client, self._options = executor._client, executor._kwargs | {"pure": False}
        self._futures = {i: arg for i, arg in enumerate(call.args) if futures_of(arg)}
        rest = tuple(None if i in self._futures else arg for i, arg in enumerate(call.args))
        # Unlike scattered data, a task's result is made again if its worker dies.
        self._call = self._client.submit(_Shipped, dumps(replace(call, args=rest)), pure=False)
        self._threads: dict[str, int] = {}
        self._placed: dict[Future[Any], str | None] = {}
        self._counted = -np.inf

    def size(self) -> int:
        """The cluster's threads, but at least 1, so that an empty adaptive cluster gets work."""
        if time.monotonic() > self._counted + _SECONDS_BETWEEN_COUNTS:
            self._threads, self._counted = self._client.nthreads(), time.monotonic()
        return max(sum(self._threads.values()), 1)

    def submit(self, x: np.ndarray) -> Future[Any]:
        busy, options, worker = list(self._placed.values()), self._options, None
        # Where the user's executor names workers or resources, that choice stands.
        if self._threads and not {"workers", "resources"} & options.keys():
            worker = min(self._threads, key=lambda name: busy.count(name) / self._threads[name])
            options = options | {"workers": [worker], "allow_other_workers": True}
        future = self._client.get_executor(**options).submit(
            _Shipped.at, self._call, self._futures, x
        )
        self._placed[future] = worker
        # Dask would compute a result again that is still held when its worker dies.
        future.add_done_callback(self._placed.pop)
        return future


class _Shipped:
    """The objective, which travels between workers as the bytes that the driver pickled.

    Pickling a live objective can fail while a trial changes it, and Dask then waits forever.
    """

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._lock = pickled, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self._pickled,)

    @cached_property
    def _call(self) -> Call:
        return pickle.loads(self._pickled)

    def at(self, resolved: dict[int, Any], x: np.ndarray) -> Any:
        """`resolved` has the values of the arguments that were given as Dask's futures."""
        with self._lock:
            call = self._call
        return replace(call, args=tuple(resolved.get(i, arg) for i, arg in enumerate(call.args)))(x)
