"""Keeping a pool's workers supplied with points, and delivering each value as it comes."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from libre_jax._blackbox.workers.pools import Pool

Label = TypeVar("Label")

_SECONDS_BETWEEN_LOOKS = 0.25
"""This often a waiting driver looks for workers that have joined."""


def feed(
    pool: Pool,
    source: Callable[[], tuple[Label, np.ndarray] | None],
    deliver: Callable[[Label, Any], bool],
    room: Callable[[], int],
) -> None:
    """Evaluate points until `source` has none and none is under way, or `deliver` says False.

    At most `room()` points are under way at once. After an error or a False, those under way are
    waited for and delivered. Of several errors, that of the earliest point is raised.
    """
    pending: dict[Future[Any], tuple[int, Label]] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    errors, going, submitted = dict[int, BaseException](), True, 0
    try:
        while True:
            # What has finished is delivered first, since finding the next point may take long.
            while going and finished.empty() and len(pending) < room() and (task := source()):
                submitted += 1
                try:
                    future = pool.submit(task[1])
                except Exception as error:
                    errors[submitted], going = error, False
                    break
                pending[future] = submitted, task[0]
                future.add_done_callback(finished.put)
            if not pending:
                break
            try:
                future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except Empty:
                continue
            number, label = pending.pop(future)
            try:
                if going or not future.cancelled():
                    going = deliver(label, _value_of(future, pool)) and going
            except Exception as error:
                errors[number], going = error, False
            for future in pending if pool.cancels and not going else ():
                future.cancel()
    finally:
        for future, (_, label) in pending.items():
            if not future.cancel() and future.done() and future.exception() is None:
                with suppress(Exception):
                    deliver(label, future.result())
    if errors:
        raise errors[min(errors)]


def _value_of(future: Future[Any], pool: Pool) -> Any:
    if future.cancelled():
        raise RuntimeError("An evaluation was cancelled, as when its executor is shut down.")
    return np.nan if isinstance(future.exception(), pool.deaths) else future.result()
