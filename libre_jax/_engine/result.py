"""What a run found."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices
from libre_jax._core.indexing import take
from libre_jax._engine.capacity import enlarged
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status


class History(eqx.Module):
    """Every trial, in order. Rows past `nfev` hold NaN."""

    x: Float[Array, "*problems trials n"]
    fun: Float[Array, "*problems trials"]


class Result(eqx.Module):
    """The outcome of a run. For many problems, every field has their axes in front.

    Attributes:
        x: The best point.
        fun: Its value; NaN if no value was finite.
        success: Whether a stop was met or, when none was given, a finite value was found.
        status: A `Status` code.
        nfev: Trials: evaluations at distinct points.
        nit: Iterations completed.
        first_hit: The number of the first trial that met `NearMinimizer` or `Target`, or 0.
        nfail: Trials whose value was NaN or infinite.
        ncells: Cells in the final partition.
        lipschitz: The largest slope seen, with the box scaled to the unit cube.
        history: The trials, when asked for.
        next_capacity: The `Capacity` arguments to try next, if the status is `FULL`.
    """

    x: Float[Array, "*problems n"]
    fun: Float[Array, " *problems"]
    success: Bool[Array, " *problems"]
    status: Int[Array, " *problems"]
    nfev: Int[Array, " *problems"]
    nit: Int[Array, " *problems"]
    first_hit: Int[Array, " *problems"]
    nfail: Int[Array, " *problems"]
    ncells: Int[Array, " *problems"]
    lipschitz: Float[Array, " *problems"]
    history: History | None
    next_capacity: Int[Array, "*problems 3"] = eqx.field(repr=False)

    @property
    def message(self) -> Any:
        """The status in words, with advice: a string, or an array of them."""
        status = np.asarray(self.status)
        messages = np.array([code.advice for code in Status], object)[status.reshape(-1)]
        full = status.reshape(-1) == Status.FULL
        if full.any():
            trials, cells, groups = np.asarray(self.next_capacity).reshape(-1, 3)[full].max(axis=0)
            messages[full] += (
                f" Pass capacity=Capacity(trials={trials}, cells={cells}, groups={groups}), "
                "or give sweep more memory."
            )
        return messages.reshape(status.shape)[()]


def summarize(setup: Setup, search: Search, history: bool) -> Result:
    trials, progress = search.trials, search.progress
    status, found = progress.status, trials.lowest < jnp.inf
    met = (status == Status.NEAR_MINIMIZER) | (status == Status.TARGET) | (status == Status.GAP)
    spent = (status == Status.MAX_EVALS) | (status == Status.EXHAUSTED)
    return Result(
        x=setup.domain.from_unit(take(trials.points, trials.best)),
        fun=jnp.where(found, trials.lowest, jnp.nan),
        success=met if setup.stops else spent,
        status=status,
        nfev=trials.count,
        nit=progress.completed,
        first_hit=progress.first_hit,
        nfail=trials.failures,
        ncells=search.queue.count - progress.divided,
        lipschitz=progress.steepest,
        history=_history(setup, search) if history else None,
        next_capacity=_next_capacity(search),
    )


def _history(setup: Setup, search: Search) -> History:
    trials = search.trials
    made = indices(len(trials.values)) < trials.count
    x = jnp.where(made[:, None], setup.domain.from_unit(trials.points), jnp.nan)
    return History(x, jnp.where(made, trials.values, jnp.nan))


def _next_capacity(search: Search) -> Int[Array, " 3"]:
    """Enlarge what is full, and what would be soon."""
    layout, larger = search.layout, enlarged(search.layout)
    crowded = count_true(search.queue.least < jnp.inf) > layout.groups * 3 // 4
    tight = [
        search.trials.count > layout.trials // 2,
        search.queue.count > layout.cells // 2,
        search.groups.overflowed | crowded,
    ]
    return jnp.where(jnp.stack(tight), np.int32(larger[:3]), np.int32(layout[:3]))
