"""The rows of runs that have ended, packed end to end, so that no padding leaves the device.

There is a pool for each table of a result: its history, trace, front and course.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import WORD, count_true, indices, running_total
from libre_jax._core.indexing import put, take
from libre_jax._drivers.case import Case
from libre_jax._engine.result import Result, history_of
from libre_jax._engine.state import Layout, Search
from libre_jax._engine.tables import Course
from libre_jax._host import kernel

_LEAST_ROWS = 1 << 15
"""A call returns when a pool is full, so even that of one small lane holds many runs."""


class Run(NamedTuple):
    case: Case
    search: Search
    result: Result


Reading = tuple[Any, Bool[Array, " k"] | bool, Float[Array, ""]]
"""Some rows, which of them to keep, and the lowest value so far."""


class Source(NamedTuple):
    length: Callable[[Result], Int[Array, "..."]]
    """How many rows a run has to read."""
    read: Callable[[Run, Int[Array, " k"], Float[Array, ""]], Reading]


class Pool(NamedTuple):
    rows: Any
    slots: Int[Array, " size"]
    """For each row, the place of its run among the call's results, or -1 if it is unused."""
    used: Int[Array, ""]


def _history(run: Run, ids: Int[Array, " k"], lowest: Array) -> Reading:
    return history_of(run.case.setup, run.search, ids), True, lowest


def _trace(run: Run, ids: Int[Array, " k"], lowest: Array) -> Reading:
    assert run.search.tracing is not None
    return jax.tree.map(lambda a: take(a, ids), run.search.tracing.rows), True, lowest


def _front(run: Run, ids: Int[Array, " k"], lowest: Array) -> Reading:
    return (take(run.result.x, ids), take(run.result.fun, ids)), True, lowest


def _course(run: Run, ids: Int[Array, " k"], lowest: Array) -> Reading:
    ranking = run.search.ranking
    assessed = ranking.judged(ranking.rows_of(ids, run.search.trials))
    values = jnp.where(assessed.feasible, assessed.values[:, 0], jnp.inf)
    if len(ids) > WORD:
        before = jnp.append(lowest, lax.cummin(values)[:-1])
    else:
        before = jnp.where(ids < ids[:, None], values, jnp.inf).min(axis=1)
    return (
        Course(ids + 1, values),
        values < jnp.minimum(before, lowest),
        jnp.minimum(lowest, values.min()),
    )


def sources(layout: Layout, history: bool) -> dict[str, Source]:
    wanted = {
        "history": history and Source(lambda result: result.nfev, _history),
        "trace": layout.traces and Source(lambda result: result.nit, _trace),
        "front": layout.objectives > 1 and Source(lambda result: result.nfront, _front),  # type: ignore[arg-type,return-value]
        "course": layout.objectives == 1 and Source(lambda result: result.nfev, _course),
    }
    return {name: source for name, source in wanted.items() if source}


def rows_for_a_lane(layout: Layout) -> int:
    """A lane's share of each pool. Of thousands of lanes, few end at once."""
    return layout.trials // 8 if layout.is_straight else layout.trials


def row_of(source: Source, run: Run) -> Any:
    """The shapes of one row, for a run with no axis of lanes."""
    rows = jax.eval_shape(lambda run: source.read(run, indices(1), jnp.zeros(()))[0], run)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)


def empty_pool(source: Source, runs: Run) -> Pool:
    layout, lanes = runs.search.layout, len(runs.result.nfev)
    size = max(layout.trials + lanes * rows_for_a_lane(layout), _LEAST_ROWS)
    run = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), runs)
    rows = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), row_of(source, run))
    return Pool(rows, jnp.full(size, -1, jnp.int32), jnp.int32(0))


def lengths_of(source: Source, runs: Run, ended: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
    """A run that has overflowed counts rows that it doesn't hold."""
    return jnp.where(ended, jnp.minimum(source.length(runs.result), runs.search.layout.trials), 0)


def has_room(pool: Pool, lengths: Int[Array, " lanes"]) -> Bool[Array, " lanes"]:
    return running_total(lengths) <= len(pool.slots) - pool.used


def appended(
    pool: Pool,
    source: Source,
    runs: Run,
    lengths: Int[Array, " lanes"],
    slots: Int[Array, " lanes"],
) -> Pool:
    """With the rows of some lanes. All lanes read a stretch of their rows in each pass."""
    stretch = 1024 if runs.search.layout.is_straight else WORD

    def append(carry: tuple[Array, Array, Pool]) -> tuple[Array, Array, Pool]:
        start, lowest, pool = carry
        ids = start + indices(stretch)
        rows, kept, lowest = jax.vmap(source.read, (0, None, 0))(runs, ids, lowest)
        kept = ((ids < lengths[:, None]) & jnp.reshape(kept, (len(slots), -1))).reshape(-1)
        places = pool.used + running_total(kept.astype(jnp.int32)) - 1
        rows, owners = jax.tree.map(
            lambda old, new: put(old, places, lax.collapse(new, 0, 2), kept),
            (pool.rows, pool.slots),
            (rows, jnp.broadcast_to(slots[:, None], (len(slots), stretch))),
        )
        return start + stretch, lowest, Pool(rows, owners, pool.used + count_true(kept))

    first = jnp.int32(0), jnp.full(len(slots), jnp.inf, runs.search.trials.points.dtype), pool
    is_serial = runs.search.layout.serial
    return kernel.while_loop(lambda carry: carry[0] < lengths.max(), append, first, is_serial)[2]
