"""Minimize any Python function."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from libre_jax._blackbox.checkpoints.checkpoint import Checkpoint
from libre_jax._blackbox.checkpoints.journal import FilePath
from libre_jax._blackbox.covariance import WIDENINGS
from libre_jax._blackbox.driver.asynchronous import new_run
from libre_jax._blackbox.driver.run import FrontOptions, Run
from libre_jax._blackbox.driving import drive
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._blackbox.feasible.region import Region
from libre_jax._blackbox.result import best_point, fit_review, result_of
from libre_jax._blackbox.workers.call import Call
from libre_jax._blackbox.workers.evaluation import WorkerOptions, evaluator
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.plan import Plan
from libre_jax._engine.status import Status
from libre_jax._inputs.checks import as_args, as_function
from libre_jax._plan.job import Options, Stops

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_CUT_SHORT = Status.MAX_TIME, Status.CALLBACK, Status.NO_FINITE_VALUE
Catch = type[BaseException] | tuple[type[BaseException], ...]


class _Several(NamedTuple):
    """An objective whose front is wanted."""

    fun: Callable[..., Any]
    options: FrontOptions


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | Plan | None = None,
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
    integrality: Any = None,
    x0: Any = None,
    known: tuple[Any, Any] | None = None,
    batch: int | None = None,
    minima: int | None = None,
    processes: bool = False,
    max_eval_time: float | None = None,
    x64: bool = True,
    asynchronous: bool = False,
) -> "OptimizeResult":
    """Find the global minimum of any Python function over a box.

    Args:
        fun: Maps a point and `args` to a number or an `Outcome`. NaN, inf or a masked number
            marks a failed evaluation.
        bounds: A (lower, upper) pair, a `Real`, an `Integer` or a `Choice` for each variable, in
            a list, a dict or any pytree, whose shape the points then have. Or scipy's `Bounds`.
        args: Further arguments for `fun`.
        algorithm: `hybrid()` by default. `result.algorithm` names it.
        max_evals: The most calls of `fun`; 1000 for each free variable by default. Only
            `covariance` may add to them.
        stop: A stop, or a list of which any ends the run.
        callback: Called after each iteration with the best point or, if its one parameter is
            named `intermediate_result`, the result so far. It ends the run by returning True or
            raising `StopIteration`.
        vectorized: Whether `fun` takes a row for each of several points, and returns their values.
        workers: A number of threads (-1 for one a core), a function like `map`, a Dask client,
            or a `concurrent.futures` executor. Unless `asynchronous` is set, the trials don't
            depend on it.
        constraints: Cheap ones, as scipy's `LinearConstraint`, `NonlinearConstraint` or dicts.
            `fun` is called only where they hold. Those that need a trial go in its `Outcome`.
        symmetric: Whether the order of the variables doesn't matter. Only points with
            x1 >= ... >= xd are then tried.
        catch: Exceptions that count as a failed evaluation. Any other reaches the caller, with
            the result so far as its attribute `partial_result`, if any evaluation has finished.
        max_time: Seconds after which no further evaluation starts. A map function finishes its
            batch.
        checkpoint: A file that takes each value as it comes. If it is there, the run resumes.
        history: Whether the result holds every trial.
        progress: Whether to show a progress bar.
        feasibility_tol: By how much a feasible point may break an `Outcome`'s constraints. By
            default that depends on their slopes, and is at most 1e-6 for `le` and 1e-4 for `eq`.
        covariance: For residuals: whether the result holds the covariance of `x`. Where the
            search's own differences can't be trusted, it takes 2 to 10 more trials a variable,
            beyond `max_evals`. If it is still unsure, it is NaN, with a warning.
        integrality: As in scipy: which variables of a plain list are whole.
        x0: A guess, or several. Each is evaluated first, and a descent starts from it.
        known: Points and their values or outcomes, paid for already. The search starts from the
            best of them, evaluates none of them, and doesn't count them in `nfev`.
        batch: How many new points each round has. Give the number of workers, or more.
        minima: Descend all the way into this many of the lowest minima, for `xl` and `funl`.
        processes: Whether `workers` counts processes, and not threads.
        max_eval_time: Seconds after which one evaluation is killed, and counts as failed. It
            implies `processes`.
        x64: Whether JAX is in 64-bit mode while `fun` runs.
        asynchronous: Whether a free worker gets a new point at once, and waits for no round. The
            trials then depend on the order in which evaluations finish.
    """
    fun, front_options = fun if isinstance(fun, _Several) else (fun, FrontOptions(front=False))
    region, file = Region(bounds, constraints, symmetric, integrality), Checkpoint(checkpoint)
    call = replace(as_call(fun, args, catch), space=region.space, x64=bool(x64))
    options = Options(algorithm, max_evals, stop, feasibility_tol, x0, minima, covariance)
    options = options._replace(batch=batch, asynchronous=asynchronous)
    run = new_run(region, front_options, file.completed(region, options), fun)
    if known is not None and (not isinstance(known, tuple | list) or len(known) != 2):
        raise TypeError("known must be a pair: the points, and their values or outcomes.")
    worker_options = WorkerOptions(workers, bool(vectorized), bool(processes), max_eval_time)
    with file.keeping(run, fun, call.args, known), _partial_result(run):
        drive(run, call, _watcher(callback, run), worker_options, max_time, progress)
        if covariance and not front_options.front and run.status not in _CUT_SHORT:
            _pay_for_covariance(run, call, worker_options)
    return result_of(run, history, covariance, args=call.args)


def minimize_pareto(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | Plan | None = None,
    max_evals: int | None = None,
    *,
    normalize: bool = True,
    **options: Any,
) -> "OptimizeResult":
    """Find the Pareto front of a function that returns several values.

    `result.x` and `result.fun` have a row for each point of the front, by growing first objective.
    With `normalize`, each objective is divided by its range, so that its unit doesn't matter.

    The other arguments are those of `minimize`. What needs a single best value doesn't work here:
    `minima` and the stops `Converged` and `Stall` are refused, and `covariance` gives a warning.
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


def _pay_for_covariance(run: Run, call: Call, worker_options: WorkerOptions) -> None:
    """Take differences beside the result, if those of the search can't be trusted."""
    log = run.log
    log.forget_waiting()
    with ExitStack() as stack:
        opened = cache(lambda: stack.enter_context(evaluator(call, worker_options)))
        for widening in WIDENINGS:
            if (fit := fit_review(run, best_point(run), call.args)) is None:
                return
            for x in run.region.canonical(fit.further_trials(widening)):
                if x.tobytes() not in log:
                    log.ask(x.tobytes())
            if not (keys := list(log.waiting)):
                return
            opened().evaluate(log.points(keys), partial(_told, log, keys))


def _told(log: EvaluationLog, keys: list[bytes], index: int, value: Any) -> bool:
    log.tell_returned(keys[index], value)
    return True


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
        result = result_of(run, brief=True)
        try:
            answer = callback(intermediate_result=result) if wants_result else callback(result.x)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return watch
