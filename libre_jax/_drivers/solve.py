"""One problem in pure JAX: all at once with `solve`, or an iteration at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import repeat
from libre_jax._core.cell import Cell
from libre_jax._core.checks import as_args
from libre_jax._core.domain import as_domain
from libre_jax._core.packed import Packed
from libre_jax._core.queue import DIVIDED
from libre_jax._drivers.objective import Objective, Task, count_objectives
from libre_jax._drivers.setup import Stops, as_algorithm, in_precision, make_setup, refuse_batches
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, fixed_layout
from libre_jax._engine.result import Result, summarize
from libre_jax._engine.state import Layout, Search
from libre_jax._engine.turn import allocate


class State(eqx.Module):
    """A run between two iterations, from `init` or `step`."""

    _objective: Objective
    _task: Task
    _search: Search

    @property
    def done(self) -> Bool[Array, ""]:
        return ~self._search.running

    @property
    def nfev(self) -> Int[Array, ""]:
        return self._search.trials.count

    @property
    def nit(self) -> Int[Array, ""]:
        return self._search.progress.completed

    def result(self, history: bool = False) -> Result:
        """The outcome so far."""
        return _summarize(self._task, self._search, history)

    def cells(self) -> Cell:
        """The partition of the unit cube, with a leading axis of cells. Not for use under `jit`."""
        search = self._search
        live = np.flatnonzero(np.asarray(search.queue.group)[: int(search.queue.count)] != DIVIDED)
        return jax.tree.map(lambda a: np.asarray(a)[0, live], _describe(self._task, search))

    def __repr__(self) -> str:
        return f"State(nit={self.nit}, nfev={self.nfev}, done={self.done})"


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
        fun: Maps a point and `args` to a number.
        bounds: A (lower, upper) pair for each variable. The run is in JAX's default precision,
            or in float32 if this is a float32 array.
        args: Further arguments for `fun`. New arrays and floats compile nothing again.
        algorithm: By default one that suits the dimension, as in `minimize`.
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


@jax.jit
def step(state: State) -> State:
    """Run one iteration. A finished run stays as it is."""
    search = lax.while_loop(
        lambda search: search.running & (search.progress.completed == state.nit),
        partial(state._task.turn, state._objective),
        state._search,
    )
    return replace(state, _search=search)


def _prepare(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any,
    algorithm: Algorithm | None,
    max_evals: int | None,
    stop: Stops,
    capacity: Capacity | None,
) -> tuple[Objective, Task, Layout]:
    if not callable(fun):
        raise TypeError(f"fun must be a function of a point, not {fun!r}.")
    dtype = jnp.float32 if getattr(bounds, "dtype", None) == jnp.float32 else jnp.result_type(float)
    objective, domain = Packed.of(fun), as_domain(bounds)
    packed_args = Packed.of(as_args(args))
    objectives = count_objectives(objective, packed_args, domain.lower.shape[-1], dtype)
    algorithm = as_algorithm(algorithm, domain.dimension, objectives)
    refuse_batches(algorithm)
    setup = in_precision(make_setup(fun, domain, algorithm, stop, max_evals), dtype)
    return objective, Task(Packed.of(setup), packed_args), fixed_layout(setup, objectives, capacity)


@jax.jit(static_argnames="layout")
def _init(objective: Objective, task: Task, layout: Layout) -> State:
    return State(
        objective, task, task.begin(objective, allocate(task.setup, layout), jnp.array(True))
    )


@jax.jit(static_argnames=("layout", "history"))
def _solve(objective: Objective, task: Task, layout: Layout, history: bool) -> Result:
    search = _init(objective, task, layout)._search
    search = repeat(lambda search: search.running, partial(task.turn, objective), search)
    return summarize(task.setup, search, history)


@jax.jit(static_argnames="history")
def _summarize(task: Task, search: Search, history: bool) -> Result:
    return summarize(task.setup, search, history)


@jax.jit
def _describe(task: Task, search: Search) -> Cell:
    return task.setup.algorithm.partition.describe(search.cells, search.trials)
