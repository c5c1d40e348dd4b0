"""Work on other threads, which also gets done once the main thread has ended."""

import atexit
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")
_STARTED: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


def submitted(threads: Executor, work: Callable[..., T], *arguments: Any) -> Future[T]:
    """After the main thread's end Python's pools take no work, so the caller then does it."""
    try:
        return threads.submit(work, *arguments)
    except RuntimeError:
        _fulfil(future := Future[T](), partial(work, *arguments))
        return future


def in_background(work: Callable[[], T]) -> Future[T]:
    if not start_thread(task := partial(_fulfil, future := Future[T](), work)):
        task()
    return future


def start_thread(work: Callable[[], Any]) -> bool:
    """False once the interpreter is shutting down, when no thread can start."""
    try:
        (thread := threading.Thread(target=work, daemon=True)).start()
    except RuntimeError:
        return False
    _STARTED.add(thread)
    return True


def _fulfil(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


@atexit.register
def _finish_unless_interrupted() -> None:
    """Let programs reach the disk. XLA can't be interrupted, so after Ctrl-C it is left behind."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        while busy := [thread for thread in _STARTED if thread.is_alive()]:
            busy[0].join()
