"""For code written against `scipy.optimize`."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.optimize import OptimizeResult, OptimizeWarning

from libre_jax import _presets
from libre_jax._blackbox.driver.run import FrontOptions, Run
from libre_jax._blackbox.driving import drive
from libre_jax._blackbox.feasible.region import Region
from libre_jax._blackbox.minimize import as_call, minimize
from libre_jax._blackbox.result import result_of
from libre_jax._blackbox.workers.evaluation import WorkerOptions
from libre_jax._core.arrays import indices
from libre_jax._core.outcome import Outcome
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Target
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import real, whole_number
from libre_jax._plan.job import Options

__all__ = ["direct", "method"]

_MESSAGES = {
    1: "The number of evaluations reached maxfun.",
    2: "The number of iterations reached maxiter.",
    3: "The best value is within f_min_rtol of f_min.",
    4: "The volume of the best point's box is below vol_tol.",
    5: "The size of the best point's box is below len_tol.",
}


def direct(
    func: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    eps: float = 1e-4,
    maxfun: int | None = None,
    maxiter: int = 1000,
    locally_biased: bool = True,
    f_min: float = -np.inf,
    f_min_rtol: float = 1e-4,
    vol_tol: float = 1e-16,
    len_tol: float = 1e-6,
    callback: Callable[[np.ndarray], Any] | None = None,
) -> OptimizeResult:
    """DIRECT, with the arguments and the status codes of `scipy.optimize.direct`.

    Unlike there, `maxfun` is never exceeded, and a variable with equal bounds is fixed.

    Args:
        func: The objective, called as `func(x, *args)`.
        bounds: A (lower, upper) pair for each variable, or scipy's `Bounds`.
        args: Further arguments for `func`.
        eps: A cell is divided only if it could beat the best value by this share of that value.
        maxfun: The most evaluations; 1000 for each variable by default.
        maxiter: The most iterations.
        locally_biased: Whether to run DIRECT-L.
        f_min: The least value, if it is known.
        f_min_rtol: The run ends this near `f_min`, relatively.
        vol_tol: The run ends when the best point's box has this share of the volume.
        len_tol: The run ends when that box is this small.
        callback: Called with the best point after each iteration.
    """
    for name, tolerance in (("f_min_rtol", f_min_rtol), ("vol_tol", vol_tol), ("len_tol", len_tol)):
        real(name, tolerance, 0, 1)
    if not isinstance(locally_biased, bool | np.bool_):
        raise ValueError(f"locally_biased must be True or False, not {locally_biased!r}.")
    # scipy counts the box's centre as an iteration, and always divides it.
    maxiter = max(whole_number("maxiter", maxiter), 2)
    args = () if args is None else tuple(args) if np.iterable(args) else args
    maxfun = None if maxfun is None else whole_number("maxfun", maxfun)
    stop = (
        None if f_min == -np.inf else Target(real("f_min", f_min) + f_min_rtol * (abs(f_min) or 1))
    )
    options = Options(_presets.direct(eps, locally_biased=locally_biased), maxfun, stop)
    run = Run(Region(bounds, None, False), FrontOptions(front=False), options)
    code = 0

    def watch() -> bool:
        nonlocal code
        if callback is not None:
            callback(result_of(run, brief=True).x)
        if run.status == Status.RUNNING and run.log.best is not None:
            sides = 3.0 ** -run.stepper.read(_cuts_of_best_box).astype(int)
            # As scipy does, though its manual speaks of half the longest side.
            size = sides.max() if locally_biased else np.linalg.norm(sides) / 2
            code = 4 if sides.prod() <= vol_tol else 5 if size <= len_tol else 0
        code = code or (2 if run.status == Status.RUNNING and run.iterations + 1 >= maxiter else 0)
        return code > 0

    drive(run, as_call(func, args), watch, WorkerOptions())
    found = result_of(run, brief=True)
    ends = {Status.TARGET: 3, Status.EXHAUSTED: 5}
    failed = not np.isfinite(found.fun)
    code = ends.get(found.status, code or 1)
    return OptimizeResult(
        message=_MESSAGES[code] + " No value was finite." * failed,
        success=code > 2 and not failed,
        status=code,
        fun=found.fun,
        x=found.x,
        nit=maxiter if code == 2 else found.nit,
        nfev=found.nfev,
    )


def _cuts_of_best_box(setup: Setup, search: Search) -> Int[Array, " d"]:
    rows = indices(search.layout.cells)
    holds_best = (search.cells.centre == search.trials.best) & (rows < search.queue.count)
    return search.cells.cuts[jnp.max(jnp.where(holds_best, rows, 0))]


class _WithGradient:
    """It pickles if the two functions do, as workers in other processes need."""

    def __init__(self, fun: Callable[..., Any], jac: Callable[..., Any]) -> None:
        self._fun, self._jac = fun, jac

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        # For jac=True, scipy's pair of functions shares one result, which threads must not.
        fun = (
            copy.copy(self._fun) if getattr(self._jac, "__self__", None) is self._fun else self._fun
        )
        jac = self._jac if fun is self._fun else getattr(fun, self._jac.__name__)
        value = fun(x.copy(), *args)
        return value if isinstance(value, Outcome) else Outcome(value, gradient=jac(x, *args))


def method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as the `method` of `scipy.optimize.minimize`. Its `options` go to `minimize`.

    The search is global: it needs bounds. It evaluates `x0` first, and descends from it.
    As in scipy, it is no success if `maxfev` is reached before a descent ends at the best point.

    scipy passes `fun`, `x0`, `args` and `bounds` on from its own call.
    """
    if bounds is None:
        raise ValueError("A global search needs bounds. Pass bounds=[(lower, upper), ...].")
    if hasattr(bounds, "lb"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 1:
        bounds = [bounds[0]] * len(x0)
    if len(bounds) != len(x0):
        raise ValueError(f"x0 has {len(x0)} variables, but there are bounds for {len(bounds)}.")
    if callable(jac := options.pop("jac", None)) and not options.get("vectorized"):
        fun = _WithGradient(fun, jac)
    if any([options.pop("hess", None) is not None, options.pop("hessp", None) is not None]):
        warnings.warn("hess and hessp have no effect here.", OptimizeWarning, stacklevel=3)
    limits = [options.pop(name, None) for name in ("maxfev", "maxfun")]
    if limits := [limit for limit in limits if limit not in (None, np.inf)]:
        options["max_evals"] = limits[-1]
    if "disp" in options:
        options["progress"] = options.pop("disp")
    if options.get("workers") is None:
        options["workers"] = 1
    if isinstance(options.get("constraints"), np.ndarray):
        options["constraints"] = options["constraints"].ravel().tolist()
    for name in ("tol", "maxiter"):
        if options.pop(name, None) is not None:
            warnings.warn(
                f"{name} has no effect here. Use max_evals or stop.", OptimizeWarning, stacklevel=3
            )
    if unknown := [name for name in options if name not in inspect.signature(minimize).parameters]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name not in unknown}
    box, space = as_space(bounds, options.get("integrality"))
    if space.structure is None and np.isfinite(x0).all():
        # As scipy's own methods do, move a start that lies outside onto the box.
        start = np.clip(x0, box.lower, box.upper)
        options["x0"] = np.where(
            box.stretch(start, np) > 0, start, start.round().clip(box.lower, box.upper)
        )
    result = minimize(fun, bounds, args, **options)
    if limits and result.status == Status.MAX_EVALS and result.plan.has_descents:
        result.success = result.success and result._is_descended
    return result
