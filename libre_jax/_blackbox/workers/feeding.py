"""Keeping a pool's workers supplied with points, and delivering each value as it comes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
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

    At most `room()` points are under way at once. Each value is delivered by the thread that
    receives it, one at a time, since `source` may be busy compiling. After an error or a False,
    those under way are waited for and delivered. Of several errors, the earliest point's is raised.
    """
    pending: dict[Future[Any], tuple[int, Label]] = {}
    errors, going, submitted = dict[int, BaseException](), True, 0
    delivering, has_changed = threading.RLock(), threading.Event()

    def receive(future: Future[Any]) -> None:
        nonlocal going
        with delivering:
            if future not in pending:
                return
            number, label = pending[future]
            try:
                if going or not future.cancelled():
                    going = deliver(label, _value_of(future, pool)) and going
            except BaseException as error:
                errors[number], going = error, False
            del pending[future]
        has_changed.set()

    try:
        while True:
            has_changed.clear()
            under_way = len(pending)
            if going and under_way < room() and (task := source()):
                submitted += 1
                try:
                    future = pool.submit(task[1])
                except Exception as error:
                    with delivering:
                        errors[submitted], going = error, False
                    continue
                pending[future] = submitted, task[0]
                future.add_done_callback(receive)
            elif not under_way:
                break
            else:
                for future in list(pending) if pool.cancels and not going else ():
                    future.cancel()
                has_changed.wait(_SECONDS_BETWEEN_LOOKS)
    finally:
        # After an interrupt, nobody reads what the workers still return.
        with delivering:
            abandoned = list(pending)
            pending.clear()
        for future in abandoned:
            future.cancel()
    if errors:
        raise errors[min(errors)]


def _value_of(future: Future[Any], pool: Pool) -> Any:
    if future.cancelled():
        raise RuntimeError("An evaluation was cancelled, as when its executor is shut down.")
    return np.nan if isinstance(future.exception(), pool.deaths) else future.result()
