"""Calling the objective on a batch of points: in turn, at once, or on workers."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluated import one_for_each
from libre_jax._inputs.checks import whole_number

Points = Float[np.ndarray, "k n"]
Deliver = Callable[[int, Any], bool]
"""Takes a point's index and its value as soon as it is there, and says whether to go on."""


@dataclass(frozen=True)
class Call:
    """The objective with its arguments. It pickles if they do."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    catch: tuple[type[BaseException], ...]

    def __call__(self, x: np.ndarray) -> Any:
        try:
            with nullcontext() if jax.enable_x64.value else jax.enable_x64(True):
                return self.fun(x.copy(), *self.args)
        except self.catch:
            return np.full(x.shape[:-1], np.nan)


@contextmanager
def evaluator(
    call: Call, vectorized: bool, workers: Any
) -> Iterator[Callable[[Points, Deliver], None]]:
    if hasattr(workers, "get_executor"):
        workers = workers.get_executor(pure=False)
    if vectorized:
        if workers != 1:
            raise ValueError("Give vectorized=True or workers, not both.")
        yield partial(_at_once, call)
    elif isinstance(workers, Executor):
        yield partial(_on_executor, workers, call)
    elif callable(workers):
        yield partial(_mapped, workers, call)
    elif (count := os.cpu_count() if workers == -1 else whole_number("workers", workers)) == 1:
        yield partial(_in_turn, call)
    else:
        threads = ThreadPoolExecutor(count)
        try:
            yield partial(_on_executor, threads, call)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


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


def _on_executor(executor: Executor, call: Call, xs: Points, deliver: Deliver) -> None:
    """After an error, the evaluations under way are still waited for and delivered."""
    pending = {executor.submit(call, x): index for index, x in enumerate(xs)}
    errors: dict[int, BaseException] = {}
    try:
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                index = pending.pop(future)
                try:
                    going = deliver(index, future.result())
                except Exception as error:
                    errors[index], going = error, False
                if not going:
                    pending = {other: i for other, i in pending.items() if not other.cancel()}
    finally:
        for future, index in pending.items():
            if not future.cancel() and future.done() and future.exception() is None:
                deliver(index, future.result())
    if errors:
        raise errors[min(errors)]
