"""With constraints, merits go out of date. All trials and cells are then ranked anew."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from libre_jax._core.indexing import take
from libre_jax._core.loops import repeat
from libre_jax._core.queue import Queue
from libre_jax._core.values import as_key
from libre_jax._engine.merits.ranking import ConstrainedRanking
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.turn.absorb import first_keys

_CELLS = 32
_STEEPEST = 2
"""A merit rises by the objective's slope and by that of its penalty, which is as large."""


def rerank(setup: Setup, search: Search, between: Bool[Array, ""]) -> Search:
    if not isinstance(search.ranking, ConstrainedRanking):
        return search
    due = between & search.ranking.is_outdated(search.trials)
    ranking, trials = search.ranking.refreshed(search.trials, due)
    made, progress = jnp.where(due, search.queue.count, 0), search.progress

    def rekey(carry: tuple[Array, Queue]) -> tuple[Array, Queue]:
        start, queue = carry
        rows, valid, start = queue.queued_from(start, _CELLS)
        cells = jax.tree.map(lambda a: take(a, rows), search.cells)
        views = setup.plan.partition.describe(cells, trials)
        keys = first_keys(
            setup, search, views, rows, take(search.groups.size, take(queue.group, rows))
        )
        return start, queue.rekey(rows, as_key(keys), valid & due)

    _, queue = repeat(lambda carry: carry[0] < made, rekey, (jnp.int32(0), search.queue))
    slopes = _STEEPEST * ranking.slopes[: trials.objectives]
    progress = replace(
        progress,
        steepest=jnp.where(due & (trials.objectives == 1), slopes, progress.steepest),
        local=progress.local.reranked(setup.plan, trials, due),
    )
    ratings = search.ratings and replace(
        search.ratings, count=jnp.where(due, 0, search.ratings.count)
    )
    return replace(
        search, trials=trials, ranking=ranking, queue=queue, ratings=ratings, progress=progress
    )
