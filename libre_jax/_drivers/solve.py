"""One problem in pure JAX: all at once with `solve`, or from `init` an iteration at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from libre_jax._core.arrays import repeat
from libre_jax._drivers.case import Case
from libre_jax._drivers.covariance import covariance_at, refuse_covariance
from libre_jax._drivers.implicit import held_fixed, with_derivatives
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.setup import (
    Stops,
    as_algorithm,
    in_precision,
    make_setup,
    refuse_batches,
    refuse_idle_stops,
    refuse_other_objectives,
    traced_default,
)
from libre_jax._drivers.state import State
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, fixed_layout, without_idle_parts
from libre_jax._engine.result import Result, summarize
from libre_jax._engine.state import Layout
from libre_jax._engine.turn import allocate
from libre_jax._inputs.checks import as_args, as_function
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.traceable import Traceable


def solve(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    history: bool = False,
    capacity: Capacity | None = None,
    autodiff: bool = False,
    feasibility_tol: float | None = None,
    covariance: bool = False,
) -> Result:
    """Minimize a function that JAX can trace. Works under `jit` and `vmap`.

    The result's `x` and `fun` can be differentiated with respect to `args`, the bounds, and arrays
    that `fun` closes over.

    Args:
        fun: Maps a point and `args` to a number, a vector of objectives or an `Outcome`.
        bounds: A (lower, upper) pair for each variable. The run is in JAX's default precision,
            or in float32 if this is a float32 array.
        args: Further arguments for `fun`. New arrays and floats compile nothing again.
        algorithm: `hybrid()` by default, and for several objectives `libre(0.1)`.
        max_evals: The most trials to make; 1000 for each variable by default.
        stop: A stop, or a list of which any ends the run.
        history: Whether the result holds every trial.
        capacity: Array sizes. They can't grow here: a run that fills them has the status
            `FULL`, and its message names the capacity to ask for.
        autodiff: Whether local searches get derivatives from JAX, in place of finite differences.
        feasibility_tol: By how much a feasible point may break an `Outcome`'s constraints. By
            default that depends on their slopes, and is at most 1e-6 for `le` and 1e-4 for `eq`.
        covariance: For residuals: whether the result holds the covariance of `x`.
    """
    options = _Options(algorithm, max_evals, stop, capacity, autodiff, feasibility_tol)
    objective, case, layout = _prepare(fun, bounds, args, options)
    if covariance:
        refuse_covariance(objective.form)
    layout = without_idle_parts(case.setup, layout)
    result = _solve(*held_fixed((objective, case)), layout, bool(history))
    if covariance:
        fixed, at = held_fixed((objective, case))
        result = replace(
            result, covariance=covariance_at(fixed, at.traceable_args, at.setup.domain, result.x)
        )
    return with_derivatives(result, objective, case)


def init(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    capacity: Capacity | None = None,
    autodiff: bool = False,
    feasibility_tol: float | None = None,
) -> State:
    """Cover the box and evaluate the first points. The arguments are those of `solve`."""
    options = _Options(algorithm, max_evals, stop, capacity, autodiff, feasibility_tol)
    return _init(*_prepare(fun, bounds, args, options))


class _Options(NamedTuple):
    algorithm: Algorithm | None
    max_evals: int | None
    stop: Stops = None
    capacity: Capacity | None = None
    autodiff: bool = False
    tolerance: float | None = None


def _prepare(
    fun: Callable[..., Any], bounds: Any, args: Any, options: _Options
) -> tuple[Objective, Case, Layout]:
    dtype = jnp.float32 if getattr(bounds, "dtype", None) == jnp.float32 else jnp.result_type(float)
    domain, traceable_args = as_domain(bounds), Traceable.of(as_args(args))
    point = jax.ShapeDtypeStruct(domain.lower.shape, dtype)
    objective = Objective.of(as_function(fun), traceable_args, point, options.autodiff)
    algorithm = options.algorithm
    if algorithm is None:
        algorithm = traced_default(objective.form, domain, options.max_evals, options.stop)
    algorithm = as_algorithm(algorithm, domain.dimension, objective.form.objectives)
    refuse_batches(algorithm)
    refuse_other_objectives(algorithm, objective.form.objectives)
    setup = make_setup(fun, domain, algorithm, options.stop, options.max_evals, options.tolerance)
    refuse_idle_stops(algorithm, setup.stops, objective.form.objectives)
    setup = in_precision(setup, dtype)
    layout = fixed_layout(setup, objective.form, options.capacity)
    return objective, Case(Traceable.of(setup), traceable_args), layout


@jax.jit(static_argnames="layout")
def _init(objective: Objective, case: Case, layout: Layout) -> State:
    return State(
        objective,
        case,
        case.begin(objective, allocate(case.setup, layout), jnp.array(True)),
    )


@jax.jit(static_argnames=("layout", "history"))
def _solve(objective: Objective, case: Case, layout: Layout, history: bool) -> Result:
    search = _init(objective, case, layout)._search
    search = repeat(lambda search: search.running, partial(case.turn, objective), search)
    return summarize(case.setup, search, history)
