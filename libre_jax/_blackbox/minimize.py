"""Minimize any Python function."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from libre_jax._blackbox import checkpoint as checkpoints
from libre_jax._blackbox import journal
from libre_jax._blackbox.description import fingerprint
from libre_jax._blackbox.evaluation import Call, evaluator
from libre_jax._blackbox.journal import FilePath
from libre_jax._blackbox.logbook import as_values
from libre_jax._blackbox.region import Region
from libre_jax._blackbox.run import Run
from libre_jax._core.checks import as_args, real
from libre_jax._drivers.progress import progress_bar
from libre_jax._drivers.setup import Stops, as_algorithm
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Catch = type[BaseException] | tuple[type[BaseException], ...]


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    callback: Callable[..., Any] | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    constraints: Any = None,
    symmetric: bool = False,
    catch: Catch = (),
    max_time: float | None = None,
    checkpoint: FilePath | None = None,
    history: bool = False,
    progress: bool = False,
) -> "OptimizeResult":
    """Find the global minimum of any Python function over a box.

    Args:
        fun: Maps a point and `args` to a number. NaN or inf marks a failed evaluation.
        bounds: A (lower, upper) pair for each variable, or a `scipy.optimize.Bounds`.
        args: Further arguments for `fun`.
        algorithm: By default one that suits the dimension, which `result.algorithm` names.
        max_evals: The most calls of `fun`; 1000 for each variable by default.
        stop: A stop, or a list of which any ends the run.
        callback: Called after each iteration with the best point or, if its one parameter is
            named `intermediate_result`, the result so far. It ends the run by returning True or
            raising `StopIteration`.
        vectorized: Whether `fun` takes a row for each of several points, and returns their values.
        workers: A number of threads (-1 for one a core), a function like `map`, or a
            `concurrent.futures` executor. The trials don't depend on it.
        constraints: One or several of scipy's `LinearConstraint` and `NonlinearConstraint`.
            `fun` is called at feasible points only.
        symmetric: Whether the order of the variables doesn't matter. Only points with
            x1 >= ... >= xd are then tried.
        catch: Exceptions that count as a failed evaluation. Any other reaches the caller, with
            the result so far as its attribute `partial_result`.
        max_time: Seconds after which no further evaluation starts. A map function finishes its
            batch.
        checkpoint: A file that takes each value as it comes. If it is there, the run resumes.
        history: Whether the result holds every trial.
        progress: Whether to show a progress bar.
    """
    with _run(
        fun, bounds, args, algorithm, max_evals, stop, constraints, symmetric, checkpoint
    ) as run:
        watch = _watcher(callback, partial(run.result, False))
        drive(run, as_call(fun, args, catch), watch, vectorized, workers, max_time, progress)
    return run.result(history)


def minimize_pareto(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    normalize: bool = True,
    stop: Stops = None,
    callback: Callable[..., Any] | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    constraints: Any = None,
    symmetric: bool = False,
    catch: Catch = (),
    max_time: float | None = None,
    checkpoint: FilePath | None = None,
    history: bool = False,
    progress: bool = False,
) -> "OptimizeResult":
    """Find the Pareto front of a function that returns several values.

    `result.x` and `result.fun` have a row for each point of the front, by growing first objective.
    With `normalize`, each objective is divided by its range, so that its unit doesn't matter. The
    other arguments are those of `minimize`.
    """
    with _run(
        fun,
        bounds,
        args,
        algorithm,
        max_evals,
        stop,
        constraints,
        symmetric,
        checkpoint,
        bool(normalize),
    ) as run:
        watch = _watcher(callback, partial(run.result, False))
        drive(run, as_call(fun, args, catch), watch, vectorized, workers, max_time, progress)
    return run.result(history)


def as_call(fun: Callable[..., Any], args: Any, catch: Catch = ()) -> Call:
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
        raise TypeError(
            "catch must be an exception class, such as Exception, or a tuple of them, "
            f"not {catch!r}."
        )
    return Call(fun, as_args(args), kinds)


def drive(
    run: Run,
    call: Call,
    watch: Callable[[], Any] | None,
    vectorized: bool = False,
    workers: Any = 1,
    max_time: float | None = None,
    progress: bool = False,
) -> None:
    """Evaluate what the run asks for. `watch` is called between iterations, and may end it."""
    deadline = time.monotonic() + (np.inf if max_time is None else real("max_time", max_time, 0))
    log = run.log
    with (
        evaluator(call, vectorized, workers) as evaluate,
        progress_bar(bool(progress), "Trials", run.budget) as advance,
    ):

        def deliver(keys: list[bytes], xs: np.ndarray, index: int, value: Any) -> bool:
            log.tell(keys[index], as_values(value, xs[index], log.objectives))
            advance(1)
            return time.monotonic() < deadline

        advance(len(log))
        run.settle()
        while run.status == Status.RUNNING:
            keys, iterations = list(log.waiting), run.iterations
            xs = log.points(keys)
            with jax.enable_x64(True):
                evaluate(xs, partial(deliver, keys, xs))
            late = time.monotonic() >= deadline
            if not late or len(log) >= run.budget:
                run.settle()
            if watch is not None and run.iterations > iterations and watch():
                run.status = Status.CALLBACK
            elif late and run.status == Status.RUNNING:
                run.status = Status.MAX_TIME


@contextmanager
def _run(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    algorithm: Algorithm | None,
    max_evals: int | None,
    stop: Stops,
    constraints: Any,
    symmetric: bool,
    path: FilePath | None,
    normalize: bool | None = None,
) -> Iterator[Run]:
    """A run that is journalled and resumed. It is for a front if `normalize` is given."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of a point, not {fun!r}.")
    region, content = Region(bounds, constraints, symmetric), None
    if path is not None and Path(path).exists():
        journal.refuse_if_in_use(path)
        content = journal.read(path)
        if algorithm is None and len(content[0]["bounds"]) == len(region.lower):
            algorithm = checkpoints.algorithm_in(path, content[0])
    if normalize is not None:
        algorithm = as_algorithm(algorithm, region.domain.dimension, objectives=2)
    run = Run(region, algorithm, max_evals, stop, fun)
    run.normalize, run.as_front = normalize is not False, normalize is not None
    run.log.objectives = None if run.as_front else 1
    if path is not None:
        digest = fingerprint(as_args(args))
        if content is not None:
            checkpoints.resume(run, digest, path, content)
        journal.write(path, checkpoints.settings_of(run, digest), run.log.records())
        run.log.appender = journal.Appender(path)
    try:
        yield run
    except BaseException as error:
        if len(run.log):
            with suppress(AttributeError):
                error.partial_result = run.result(True)  # type: ignore[attr-defined]
                error.add_note(
                    f"The {len(run.log)} finished evaluations are in this exception's "
                    "partial_result."
                )
        raise
    finally:
        if run.log.appender is not None:
            run.log.appender.close()


def _watcher(
    callback: Callable[..., Any] | None, result: Callable[[], "OptimizeResult"]
) -> Callable[[], bool] | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    wants_result = False
    with suppress(ValueError):
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def watch() -> bool:
        try:
            answer = (
                callback(intermediate_result=result()) if wants_result else callback(result().x)
            )
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return watch
