"""One problem in pure JAX: all at once with `solve`, or from `init` an iteration at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from libre_jax._core.loops import repeat
from libre_jax._drivers.case import Case
from libre_jax._drivers.fits import reviewed
from libre_jax._drivers.implicit import held_fixed, with_derivatives
from libre_jax._drivers.meshes import on_each_device
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.state import State
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, fixed_layout, without_idle_parts
from libre_jax._engine.ending.caveats import warn_of
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Note, Result, presented, summarize
from libre_jax._engine.state import Layout, Search
from libre_jax._engine.turn.stages import allocate
from libre_jax._host.programs import Program
from libre_jax._host.settings import engine_settings
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import as_args, as_function
from libre_jax._inputs.space import Space, on_vectors
from libre_jax._inputs.traceable import Traceable, is_concrete
from libre_jax._plan.job import Options, Stops, as_guesses
from libre_jax._plan.setup import plan_for, setup_for


@engine_settings()
def solve(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | Plan | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    history: bool = False,
    capacity: Capacity | None = None,
    autodiff: bool = False,
    feasibility_tol: float | None = None,
    integrality: Any = None,
    x0: Any = None,
    minima: int | None = None,
    covariance: bool = False,
) -> Result:
    """Minimize a function that JAX can trace. Works under `jit` and `vmap`.

    The result's `x` and `fun` can be differentiated with respect to `args`, the bounds, and arrays
    that `fun` closes over.

    Args:
        fun: Maps a point and `args` to a number, a vector of objectives or an `Outcome`.
        bounds: A (lower, upper) pair, a `Real`, an `Integer` or a `Choice` for each variable, in
            a list, a dict or any pytree. The run is in JAX's default precision, or in float32
            if this is a float32 array.
        args: Further arguments for `fun`. New arrays and floats compile nothing again.
        algorithm: `hybrid()` by default, with alpha = 0.1 for several objectives.
        max_evals: The most trials to make; 1000 for each variable by default.
        stop: A stop, or a list of which any ends the run.
        history: Whether the result holds every trial.
        capacity: Array sizes. They can't grow here: a run that fills them has the status
            `FULL`, and its message names the capacity to ask for.
        autodiff: Whether local searches get derivatives from JAX, in place of finite differences.
        feasibility_tol: By how much a feasible point may break an `Outcome`'s constraints. By
            default that depends on their slopes, and is at most 1e-6 for `le` and 1e-4 for `eq`.
        integrality: As in scipy: which variables of a plain list are whole.
        x0: A guess, or several. Each is evaluated first, and descents start from them if the
            algorithm has any.
        minima: How many distinct minima the result lists, in `xl` and `funl`.
        covariance: For residuals: whether the result holds the covariance of `x`.
    """
    options = Options(
        algorithm, max_evals, stop, feasibility_tol, x0, minima, covariance, capacity, autodiff
    )
    objective, case, layout, space, plan = _prepare(fun, bounds, args, integrality, options)
    layout = without_idle_parts(case.setup, layout)

    def solved(fixed: tuple[Objective, Case]) -> Result:
        return reviewed(_searched(*fixed, layout, bool(history)), *fixed, bool(covariance))

    result = on_each_device(solved, held_fixed((objective, case)))
    if is_concrete(result._caveats):
        matrix = result.covariance if is_concrete(result.covariance) else None
        warn_of(result._caveats, matrix, [plan])
    return presented(with_derivatives(result, objective, case), space, Note.of(plan))


@engine_settings()
def init(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | Plan | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    capacity: Capacity | None = None,
    autodiff: bool = False,
    feasibility_tol: float | None = None,
    integrality: Any = None,
    x0: Any = None,
    minima: int | None = None,
) -> State:
    """Cover the box and evaluate the first points, for a run that `step` then advances.

    The arguments are those of `solve`, except `history` and `covariance`. A state must always have
    cells to show, so a fit that `solve` would end within its head start goes on here, and divides
    cells until its budget is used up.
    """
    options = Options(
        algorithm, max_evals, stop, feasibility_tol, x0, minima, False, capacity, autodiff
    )
    objective, case, layout, space, plan = _prepare(fun, bounds, args, integrality, options)
    return State(
        objective, case, begun(objective, case, layout), Traceable.of(space), Note.of(plan)
    )


def _prepare(
    fun: Callable[..., Any], bounds: Any, args: Any, integrality: Any, options: Options
) -> tuple[Objective, Case, Layout, Space, Plan]:
    dtype = jnp.float32 if getattr(bounds, "dtype", None) == jnp.float32 else jnp.result_type(float)
    domain, space = as_space(bounds, integrality)
    traceable_args = Traceable.of(as_args(args))
    point = jax.ShapeDtypeStruct(domain.lower.shape, dtype)
    objective = Objective.of(
        on_vectors(as_function(fun), space), traceable_args, point, options.autodiff
    )
    guesses = None
    if options.x0 is not None:
        points = as_guesses(options.x0, domain, space)
        guesses = domain.to_unit(points, np if isinstance(points, np.ndarray) else jnp).clip(0, 1)
    job = options.job(domain, objective.form, fun)._replace(guesses=guesses, traced=True)
    plan = plan_for(options.algorithm, job)
    setup = setup_for(plan, job, dtype)
    layout = fixed_layout(setup, objective.form, options.capacity)
    return objective, Case(Traceable.of(setup), traceable_args), layout, space, plan


@jax.jit(static_argnames="layout")
def begun(objective: Objective, case: Case, layout: Layout) -> Search:
    return case.begin(objective, allocate(case.setup, layout), jnp.array(True))


def _solve(objective: Objective, case: Case, layout: Layout, history: bool) -> Result:
    search = begun(objective, case, layout)
    search = repeat(lambda search: search.running, partial(case.turn, objective), search)
    return summarize(case.setup, search, history)


_jitted, _kept_on_disk = jax.jit(_solve, static_argnums=(2, 3)), Program(_solve)


def _searched(objective: Objective, case: Case, layout: Layout, history: bool) -> Result:
    """A call outside any transformation, with data on no chosen device, can use the disk cache."""
    # Under `jit`, even the copy of a constant is traced.
    leaves = [jax.device_put(0), *jax.tree.leaves((objective, case))]
    if all(is_concrete(a) and not getattr(a, "committed", False) for a in leaves):
        return _kept_on_disk(objective, case, layout=layout, history=history)
    return _jitted(objective, case, layout, history)
