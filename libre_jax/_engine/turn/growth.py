"""When a run needs larger arrays, and how it moves into them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import count_true, inside
from libre_jax._engine.capacity import demand_of, enlarged
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.status import Status


def paused_if_crowded(setup: Setup, search: Search) -> Search:
    """Pause a run whose arrays are nearly full. It precedes proposing, so no batch is pending."""
    if not search.layout.pauses:
        return search
    pauses = search.running & _crowded(setup, search).any()
    status = jnp.where(pauses, int(Status.FULL), search.progress.status)
    return replace(search, progress=replace(search.progress, status=status))


def is_paused(search: Search) -> Bool[Array, ""]:
    return (search.progress.status == Status.FULL) & ~search.overflowed


def essentials(paused: Search) -> Search:
    """A paused run without its hash table, queue levels and scores, which are built anew."""
    trials, queue = replace(paused.trials, table=None), replace(paused.queue, levels=())
    return replace(paused, trials=trials, queue=queue, scores=None)


def resumed(paused: Search, unused: Search) -> Search:
    """A paused run, in the larger arrays of one that has not begun."""
    progress, ranking, cells, groups, ratings, tracing = inside(
        *(
            (each.progress, each.ranking, each.cells, each.groups, each.ratings, each.tracing)
            for each in (unused, paused)
        )
    )
    return replace(
        unused,
        trials=unused.trials.with_trials_of(paused.trials),
        ranking=ranking,
        cells=cells,
        queue=unused.queue.with_rows_of(paused.queue),
        groups=groups,
        neighbours=unused.neighbours and unused.neighbours.with_lists_of(paused.neighbours),
        ratings=ratings,
        tracing=tracing,
        progress=replace(progress, status=jnp.int32(Status.RUNNING)),
    )


def next_capacity(setup: Setup, search: Search) -> Int[Array, " 4"]:
    """Enlarge what is full, and what would be soon."""
    layout, neighbours = search.layout, search.neighbours
    tight = jnp.stack(
        [
            search.trials.count > layout.trials // 2,
            search.queue.count > layout.cells // 4 * 3,
            search.groups.overflowed | (_groups_in_use(search) > layout.groups * 3 // 4),
            neighbours is not None and neighbours.overflowed,
        ]
    )
    tight |= _crowded(setup, search) if layout.pauses else False
    larger, same = (np.array(each.room, np.int32) for each in (enlarged(layout), layout))
    return jnp.where(tight, larger, same)


def _crowded(setup: Setup, search: Search) -> Bool[Array, " 4"]:
    """What the next turn could overflow. Groups and neighbours have a margin that mostly holds."""
    layout, neighbours = search.layout, search.neighbours
    trials = jnp.minimum(search.trials.count + layout.points_per_turn, setup.max_evals)
    demand = demand_of(setup)
    children = layout.cells_per_turn * max(demand.children, demand.points_per_cell + 1)
    return jnp.stack(
        [
            (trials > layout.trials)
            | (layout.traces and search.progress.iterations > layout.trials),
            layout.divides and search.queue.count + children > layout.cells,
            _groups_in_use(search) > layout.groups * 15 // 16 - layout.is_straight,
            neighbours is not None and neighbours.longest > layout.neighbours * 7 // 8,
        ]
    )


def _groups_in_use(search: Search) -> Int[Array, ""]:
    # Straight-line turns never use a slot again.
    used = search.groups.size if search.layout.is_straight else search.queue.least
    return count_true(used < jnp.inf)
