"""For a selection with rankings of its own: the first cell of each group in each ranking."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    from_ordered_bits,
    indices,
    materialized,
    ordered_bits,
    repeat,
)
from libre_jax._core.indexing import put_least, take
from libre_jax._core.queue import Queue
from libre_jax._core.values import as_key
from libre_jax._engine.state import Search, Setup
from libre_jax.strategies import Entry

_CHUNK = 128

_Keys = list[Int[Array, " n"]]
"""The numbers of a score as `ordered_bits`, and last the signed row."""


class Picks(NamedTuple):
    """Each group's first cell in one ranking, and that cell's score, by the group's slot."""

    rows: Int[Array, " groups"]
    score: Float[Array, " groups"]


def first_in_rankings(
    setup: Setup,
    search: Search,
    bound_of: Callable[[Array, Array], Array],
    due: Bool[Array, ""],
) -> list[Picks]:
    """`bound_of` makes bounds from some cells' keys and sizes."""
    selection, queue, trials = setup.plan.selection, search.queue, search.trials
    end, dtype = jnp.where(due, queue.count, 0), trials.points.dtype

    def scored(rows: Int[Array, " k"]) -> list[_Keys]:
        stored = jax.tree.map(lambda a: take(a, rows), search.cells)
        cells = jax.tree.map(lambda a: a[0], setup.plan.partition.describe(stored, trials))
        size = take(search.groups.size, take(queue.group, rows))
        bound, best = bound_of(from_ordered_bits(take(queue.key, rows)), size), trials.best
        entries = Entry(bound, rows, take(trials.points, best))
        axes = 0, Entry(0, 0, None)  # type: ignore[arg-type]
        rankings = jax.vmap(selection.rankings, axes)(cells, entries)  # type: ignore[attr-defined]
        return [
            [materialized(ordered_bits(as_key(n.astype(dtype)))) for n in jax.tree.leaves(score)]
            + [-rows if selection.prefers_newest else rows]
            for score in rankings
        ]

    def scan(carry: tuple[Array, list[_Keys]]) -> tuple[Array, list[_Keys]]:
        start, leaders = carry
        rows = start + indices(_CHUNK)
        group = take(queue.group, rows)
        queued = (rows < end) & (group >= 0)
        pairs = zip(leaders, scored(rows), strict=True)
        return start + _CHUNK, [_challenged(*pair, group, queued) for pair in pairs]

    nobody = jax.tree.map(
        lambda keys: jnp.full(len(queue.least), jnp.iinfo(keys.dtype).max, keys.dtype),
        jax.eval_shape(scored, indices(_CHUNK)),
    )
    _, leaders = repeat(lambda carry: carry[0] < end, scan, (jnp.int32(0), nobody))
    return [Picks(jnp.abs(keys[-1]), from_ordered_bits(keys[0])) for keys in leaders]


def _challenged(
    leaders: _Keys, keys: _Keys, group: Int[Array, " k"], running: Bool[Array, " k"]
) -> _Keys:
    """Each group's leader, after some cells have been compared with it number by number."""
    updated, is_beaten = [], jnp.zeros(len(leaders[0]), bool)
    for old, own in zip(leaders, keys, strict=True):
        new = put_least(jnp.where(is_beaten, jnp.iinfo(old.dtype).max, old), group, own, running)
        is_beaten |= new < old
        running &= own == take(new, group)
        updated.append(new)
    return updated


def promoted(queue: Queue, picks: list[Picks], chosen: list[Bool[Array, " groups"]]) -> Queue:
    """The chosen picks get the least key that there is, by which the iteration finds them."""
    rows = jnp.concatenate([each.rows for each in picks])
    least = jnp.full(len(rows), jnp.finfo(queue.least.dtype).min, queue.least.dtype)
    return queue.rekey(rows, least, jnp.concatenate(chosen))
