"""A run between two iterations, to step through and to look at."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import from_ordered_bits
from libre_jax._core.indexing import take
from libre_jax._core.queue import DIVIDED
from libre_jax._core.values import is_usable
from libre_jax._drivers.case import Case
from libre_jax._drivers.fits import reviewed
from libre_jax._drivers.objective import Objective
from libre_jax._engine.ending.caveats import Caveat, warn_of
from libre_jax._engine.merits.context import contexts, shared_constants
from libre_jax._engine.merits.rate import rate
from libre_jax._engine.result import Note, Result, presented, summarize
from libre_jax._engine.state import Search
from libre_jax._host.settings import engine_settings
from libre_jax._inputs.space import Space
from libre_jax._inputs.traceable import Traceable, is_concrete


class Cells(NamedTuple):
    """A partition, with a row for each cell.

    Attributes:
        corners: In your units: a simplex's vertices, or a box's lower and upper corner.
        diameter: The size by which the cell competes, with the box scaled to the unit cube.
        bound: Its lower bound, or with several objectives minus its tightness. NaN if all its
            trials failed, or if it is too small to divide.
        selected: Whether the next iteration divides it.
    """

    corners: Float[np.ndarray, "cells corners n"]
    diameter: Float[np.ndarray, " cells"]
    bound: Float[np.ndarray, " cells"]
    selected: Bool[np.ndarray, " cells"]


class State(eqx.Module):
    """A run between two iterations, from `init` or `step`."""

    _objective: Objective
    _case: Case
    _search: Search
    _space: Traceable[Space]
    _plan: Note = eqx.field(static=True)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the run has ended."""
        return ~self._search.running

    @property
    def nfev(self) -> Int[Array, ""]:
        """The number of trials so far."""
        return self._search.trials.count

    @property
    def nit(self) -> Int[Array, ""]:
        """The number of iterations that are complete."""
        return self._search.progress.completed

    def result(self, history: bool = False) -> Result:
        """The outcome so far."""
        with _own_precision(self):
            result = _summarize(self._case, self._search, bool(history))
            result = reviewed(result, self._objective, self._case, with_covariance=False)
            if is_concrete(result._caveats):
                warn_of(result._caveats >> len(Caveat) << len(Caveat), plans=self._plan.plans)
            return presented(result, self._space.tree(), self._plan)

    def cells(self) -> Cells:
        """The partition, in NumPy arrays. It runs the next iteration, to see what that divides."""
        if isinstance(self.nfev, jax.core.Tracer) or self.nfev.ndim:
            raise ValueError(
                "cells() shows one run, outside jit and vmap. Take run i of a batch with "
                "jax.tree.map(lambda a: a[i], state)."
            )
        with _own_precision(self):
            columns = _rated_rows(self._case, self._search)
        now, then = (np.asarray(each._search.queue.group) for each in (self, step(self)))
        live = np.flatnonzero(now[: int(self._search.queue.count)] != DIVIDED)
        corners, diameter, bound = (np.asarray(column)[live] for column in columns)
        return Cells(corners, diameter, bound, then[live] == DIVIDED)

    def __repr__(self) -> str:
        if not all(map(is_concrete, jax.tree.leaves(self._search))):
            return "<State>"
        if self.nfev.ndim:
            return f"<State of {self.nfev.size} runs, {np.sum(self.done)} of them done>"
        trials = self._search.trials
        best = f", best value {np.asarray(trials.lowest)[0]:.6g}" * (trials.objectives == 1)
        name, phase = self._case.setup.plan.name, "done" if self.done else "running"
        return f"<State of {name}, {phase}: {self.nit} iterations, {self.nfev} trials{best}>"


def step(state: State) -> State:
    """Run one iteration. A finished run stays as it is. Works under `jit` and `vmap`.

    Args:
        state: What `init` or an earlier `step` returned.
    """
    if not isinstance(state, State):
        raise TypeError(f"step takes the state that init or step returned, not {state!r}.")
    with _own_precision(state):
        # The plan is put back, since jit would return that of the first state that it traced.
        return replace(_step(state), _plan=state._plan)


def _own_precision(state: State) -> AbstractContextManager[Any]:
    """A run that began in float64 goes on in it, also outside the caller's `enable_x64`."""
    return engine_settings(x64=state._search.trials.points.dtype == np.float64)


@jax.jit
def _step(state: State) -> State:
    search = lax.while_loop(
        lambda search: search.running & (search.progress.completed == state.nit),
        partial(state._case.turn, state._objective),
        state._search,
    )
    return replace(state, _search=search)


@jax.jit(static_argnames="history")
def _summarize(case: Case, search: Search, history: bool) -> Result:
    return summarize(case.setup, search, history)


@jax.jit
def _rated_rows(case: Case, search: Search) -> tuple[Array, Array, Array]:
    """The corners, diameter and bound of every row."""
    setup = case.setup
    queue = rate(setup, search, jnp.array(True)).queue
    shapes = setup.plan.partition.shapes(search.cells, search.trials)
    queued, key = queue.group >= 0, from_ordered_bits(queue.key)
    size = jnp.where(queued, take(search.groups.size, queue.group), shapes.diameter)
    constant = shared_constants(setup.plan.lipschitz, contexts(setup, search))[0]
    bound = key - constant * size if search.ratings is None else key
    return (
        setup.domain.from_unit(shapes.corners),
        size,
        jnp.where(queued & is_usable(jnp.abs(key)), bound, jnp.nan),
    )
