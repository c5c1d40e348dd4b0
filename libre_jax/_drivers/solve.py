"""One problem in pure JAX: all at once with `solve`, or from `init` an iteration at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from libre_jax._core.arrays import repeat
from libre_jax._drivers.objective import Case, Objective, count_objectives
from libre_jax._drivers.setup import (
    Stops,
    as_algorithm,
    in_precision,
    make_setup,
    refuse_batches,
    refuse_other_objectives,
)
from libre_jax._drivers.state import State
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, fixed_layout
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
) -> Result:
    """Minimize a function that JAX can trace. Works under `jit` and `vmap`.

    Args:
        fun: Maps a point and `args` to a number, or to a vector of several objectives.
        bounds: A (lower, upper) pair for each variable. The run is in JAX's default precision,
            or in float32 if this is a float32 array.
        args: Further arguments for `fun`. New arrays and floats compile nothing again.
        algorithm: `hybrid()` by default, and for several objectives `libre(0.1)`.
        max_evals: The most trials to make; 1000 for each variable by default.
        stop: A stop, or a list of which any ends the run.
        history: Whether the result holds every trial.
        capacity: Array sizes. They can't grow here: a run that fills them has the status
            `FULL`, and its message names the capacity to ask for.
    """
    return _solve(*_prepare(fun, bounds, args, algorithm, max_evals, stop, capacity), bool(history))


def init(
    fun: Callable[..., Any],
    bounds: Any,
    args: tuple[Any, ...] = (),
    algorithm: Algorithm | None = None,
    max_evals: int | None = None,
    *,
    stop: Stops = None,
    capacity: Capacity | None = None,
) -> State:
    """Cover the box and evaluate the first points. The arguments are those of `solve`."""
    return _init(*_prepare(fun, bounds, args, algorithm, max_evals, stop, capacity))


def _prepare(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    algorithm: Algorithm | None,
    max_evals: int | None,
    stop: Stops,
    capacity: Capacity | None,
) -> tuple[Objective, Case, Layout]:
    dtype = jnp.float32 if getattr(bounds, "dtype", None) == jnp.float32 else jnp.result_type(float)
    objective, domain = Traceable.of(as_function(fun)), as_domain(bounds)
    traceable_args = Traceable.of(as_args(args))
    objectives = count_objectives(objective, traceable_args, domain.lower.shape[-1], dtype)
    algorithm = as_algorithm(algorithm, domain.dimension, objectives)
    refuse_batches(algorithm)
    refuse_other_objectives(algorithm, objectives)
    setup = in_precision(make_setup(fun, domain, algorithm, stop, max_evals), dtype)
    return (
        objective,
        Case(Traceable.of(setup), traceable_args),
        fixed_layout(setup, objectives, capacity),
    )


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
