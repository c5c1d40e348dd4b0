"""What the benchmarks share."""

import resource
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")


def timed(run: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least time of some calls, and the result. A call that compiles isn't counted."""
    times: list[float] = []
    while len(times) < repeats:
        compilations, start = len(COMPILE_SECONDS), time.perf_counter()
        result = run()
        if len(COMPILE_SECONDS) == compilations:
            times.append(time.perf_counter() - start)
    return min(times), result


def peak_gib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def _note_compilation(event: str, seconds: float, **details: object) -> None:
    if event.endswith("backend_compile_duration"):
        COMPILE_SECONDS.append(seconds)


COMPILE_SECONDS: list[float] = []
jax.monitoring.register_event_duration_secs_listener(_note_compilation)
