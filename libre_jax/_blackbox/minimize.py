"""Minimize any Python function."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from libre_jax._blackbox.checkpoint import Checkpoint
from libre_jax._blackbox.evaluated import as_evaluation
from libre_jax._blackbox.evaluation import Call, evaluator
from libre_jax._blackbox.journal import FilePath
from libre_jax._blackbox.region import Region
from libre_jax._blackbox.result import result_of
from libre_jax._blackbox.run import FrontOptions, Run, RunOptions
from libre_jax._drivers.progress import progress_bar
from libre_jax._drivers.setup import Stops
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.status import Status
from libre_jax._inputs.checks import as_args, as_function, real

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Catch = type[BaseException] | tuple[type[BaseException], ...]


class _Several(NamedTuple):
    """An objective whose front is wanted."""

    fun: Callable[..., Any]
    options: FrontOptions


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
    feasibility_tol: float | None = None,
    covariance: bool = False,
) -> "OptimizeResult":
    """Find the global minimum of any Python function over a box.

    Args:
        fun: Maps a point and `args` to a number or an `Outcome`. NaN, inf or a masked number
            marks a failed evaluation.
        bounds: A (lower, upper) pair for each variable, or a `scipy.optimize.Bounds`.
        args: Further arguments for `fun`.
        algorithm: `hybrid()` by default. `result.algorithm` names it.
        max_evals: The most calls of `fun`; 1000 for each variable by default.
        stop: A stop, or a list of which any ends the run.
        callback: Called after each iteration with the best point or, if its one parameter is
            named `intermediate_result`, the result so far. It ends the run by returning True or
            raising `StopIteration`.
        vectorized: Whether `fun` takes a row for each of several points, and returns their values.
        workers: A number of threads (-1 for one a core), a function like `map`, or a
            `concurrent.futures` executor. The trials don't depend on it.
        constraints: Cheap ones, as scipy's `LinearConstraint`, `NonlinearConstraint` or dicts.
            `fun` is called only where they hold. Those that need a trial go in its `Outcome`.
        symmetric: Whether the order of the variables doesn't matter. Only points with
            x1 >= ... >= xd are then tried.
        catch: Exceptions that count as a failed evaluation. Any other reaches the caller, with
            the result so far as its attribute `partial_result`.
        max_time: Seconds after which no further evaluation starts. A map function finishes its
            batch.
        checkpoint: A file that takes each value as it comes. If it is there, the run resumes.
        history: Whether the result holds every trial.
        progress: Whether to show a progress bar.
        feasibility_tol: By how much a feasible point may break an `Outcome`'s constraints. By
            default that depends on their slopes, and is at most 1e-6 for `le` and 1e-4 for `eq`.
        covariance: For residuals: whether the result holds the covariance of `x`. It costs no
            trial, and is NaN if no descent has taken differences beside `x`.
    """
    fun, front_options = fun if isinstance(fun, _Several) else (fun, FrontOptions(front=False))
    call, region = as_call(fun, args, catch), Region(bounds, constraints, symmetric)
    file = Checkpoint(checkpoint)
    options = RunOptions(file.algorithm(region, algorithm), max_evals, stop, feasibility_tol)
    run = Run(region, front_options, options, fun)
    with file.keeping(run, call.args), _partial_result(run):
        drive(run, call, _watcher(callback, run), vectorized, workers, max_time, progress)
    return result_of(run, history, covariance)


def minimize_pareto(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    normalize: bool = True,
    **options: Any,
) -> "OptimizeResult":
    """Find the Pareto front of a function that returns several values.

    `result.x` and `result.fun` have a row for each point of the front, by growing first objective.
    With `normalize`, each objective is divided by its range, so that its unit doesn't matter. The
    other arguments are those of `minimize`.
    """
    several: Any = _Several(fun, FrontOptions(front=True, normalize=bool(normalize)))
    return minimize(several, bounds, args, algorithm, max_evals, **options)


def _spelled_out(function: Callable[..., Any], model: Callable[..., Any]) -> inspect.Signature:
    """A function's signature, with the keywords of another for its `**options`."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    rest = inspect.signature(model).parameters.values()
    return signature.replace(
        parameters=own + [each for each in rest if each.kind == each.KEYWORD_ONLY]
    )


minimize_pareto.__signature__ = _spelled_out(minimize_pareto, minimize)  # type: ignore[attr-defined]


def as_call(fun: Callable[..., Any], args: Any, catch: Catch = ()) -> Call:
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds):
        raise TypeError(
            "catch must be an exception class, such as Exception, or a tuple of them, "
            f"not {catch!r}."
        )
    return Call(as_function(fun), as_args(args), kinds)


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
            log.tell(keys[index], as_evaluation(value, xs[index]))
            advance(1)
            return time.monotonic() < deadline

        advance(len(log))
        run.settle()
        while run.status == Status.RUNNING:
            keys, iterations = list(log.waiting), run.iterations
            xs = log.points(keys)
            with jax.enable_x64(True):
                evaluate(xs, partial(deliver, keys, xs))
            if time.monotonic() < deadline or len(log) >= run.budget:
                run.settle()
            if watch is not None and run.iterations > iterations and watch():
                run.status = Status.CALLBACK
            elif time.monotonic() >= deadline and run.status == Status.RUNNING:
                run.status = Status.MAX_TIME


@contextmanager
def _partial_result(run: Run) -> Iterator[None]:
    """Hand the finished evaluations to whoever catches an exception."""
    try:
        yield
    except BaseException as error:
        if len(run.log):
            with suppress(AttributeError):
                error.partial_result = result_of(run, True)  # type: ignore[attr-defined]
                error.add_note(
                    f"The {len(run.log)} finished evaluations are in this exception's "
                    "partial_result."
                )
        raise


def _watcher(callback: Callable[..., Any] | None, run: Run) -> Callable[[], bool] | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    wants_result = False
    with suppress(ValueError):
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def watch() -> bool:
        result = result_of(run)
        try:
            answer = callback(intermediate_result=result) if wants_result else callback(result.x)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return watch
