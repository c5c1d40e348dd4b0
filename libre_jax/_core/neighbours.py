"""For each vertex, the simplices that have it."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    count_true,
    fold,
    from_ordered_bits,
    indices,
    inside,
    materialized,
    ordered_bits,
    reduced,
    staged,
)
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat

CHUNK = 32
"""A vertex's list is read in pieces of this length."""


class Neighbours(eqx.Module):
    """Each vertex's list of simplices. A child takes its parent's place, so a list has no gaps."""

    lists: Int[Array, " entries"]
    """Rows, laid out as (trial, place)."""
    length: Int[Array, " trials"]
    places: Int[Array, "rows vertices"]
    """Where each simplex stands in the list of each of its vertices."""
    measures: Float[Array, "rows m"]
    tops: tuple[Int[Array, " pieces"], ...]
    """For each objective, the largest measure in each piece of a list, as `ordered_bits`.

    The tuple is empty if the estimate counts only some of a vertex's simplices.
    """
    longest: Int[Array, ""]

    @classmethod
    def empty(
        cls,
        trials: int,
        width: int,
        cells: tuple[int, int],
        measure: Float[Array, " m"],
        all_count: bool,
    ) -> Self:
        lists, length, places = (
            jnp.zeros(shape, jnp.int32) for shape in (trials * width, trials, cells)
        )
        top = jnp.zeros(trials * width // CHUNK, ordered_bits(measure).dtype)
        measures = jnp.zeros((cells[0], len(measure)), measure.dtype)
        return cls(lists, length, places, measures, (top,) * len(measure) * all_count, jnp.int32(0))

    @property
    def overflowed(self) -> Bool[Array, ""]:
        return self.longest > self._width

    @property
    def _width(self) -> int:
        return len(self.lists) // len(self.length)

    def cleared(self, where: Bool[Array, ""]) -> Self:
        length, longest = (jnp.where(where, 0, a) for a in (self.length, self.longest))
        # A reader that cleared the old lengths for itself would keep them alive, at a copy's cost.
        return replace(self, length=materialized(length), longest=longest)

    def with_lists_of(self, smaller: Any) -> Self:
        def by_trial(each: Self) -> Self:
            lists, tops = jax.tree.map(
                lambda a: a.reshape(len(each.length), -1), (each.lists, each.tops)
            )
            return replace(each, lists=lists, tops=tops)

        larger = inside(by_trial(self), by_trial(smaller))
        return jax.tree.map(lambda new, old: new.reshape(old.shape), larger, self)

    def inherited(
        self,
        parents: Int[Array, "k vertices"],
        rows: Int[Array, " k"],
        children: Int[Array, "k 2 vertices"],
    ) -> Int[Array, "k 2 vertices"]:
        """The parent's place in the list of each child's vertex, or -1 if it needs a new one."""
        same = children[..., None] == parents[:, None, None]
        unclaimed = ~same[:, :1].any(axis=2, keepdims=True) | (indices(2) == 0)[:, None, None]
        return jnp.max(
            jnp.where(same & unclaimed, take(self.places, rows)[:, None, None], -1), axis=-1
        )

    def add(
        self,
        rows: Int[Array, " n"],
        vertices: Int[Array, "n vertices"],
        inherited: Int[Array, "n vertices"],
        measures: Float[Array, "n m"],
        valid: Bool[Array, " n"],
    ) -> Self:
        vertex, inherited = vertices.reshape(-1), inherited.reshape(-1)
        real = jnp.repeat(valid, vertices.shape[1])
        appended, position = real & (inherited < 0), indices(len(vertex))
        rivals = staged(jnp.where(appended, vertex, -1)) == vertex[:, None]
        ahead = count_true(rivals & (position < position[:, None]), axis=1)
        place = staged(jnp.where(appended, take(self.length, vertex) + ahead, inherited))
        fits = place < self._width
        last = appended & (ahead + 1 == count_true(rivals, axis=1))
        entries = vertex * self._width + place
        added = replace(
            self,
            lists=put(self.lists, entries, jnp.repeat(rows, vertices.shape[1]), real & fits),
            length=put(self.length, vertex, place + 1, last),
            places=put(self.places, rows, place.reshape(vertices.shape), valid),
            measures=put(self.measures, rows, measures, valid),
            longest=jnp.maximum(self.longest, jnp.max(jnp.where(real, place + 1, 0))),
        )
        return added._with_tops(vertex, place // CHUNK, real & fits) if self.tops else added

    def add_one_by_one(self, *columns: Array) -> Self:
        """As `add`, which compares all pairs. The valid simplices must come first."""

        def add_next(carry: tuple[Array, Self]) -> tuple[Array, Self]:
            index, neighbours = carry
            rows, vertices, inherited, measures, _ = (take(a, index[None]) for a in columns)
            return index + 1, neighbours.add(
                rows, vertices, inherited, measures, (index < count)[None]
            )

        count = count_true(columns[-1])
        return repeat(lambda carry: carry[0] < count, add_next, (jnp.int32(0), self))[1]

    def _with_tops(
        self, vertex: Int[Array, " k"], piece: Int[Array, " k"], changed: Bool[Array, " k"]
    ) -> Self:
        number = vertex * (self._width // CHUNK) + piece
        # What lies past a list's end reads as its piece's first entry.
        last = staged(take(self.length, vertex) - piece * CHUNK)
        rows = staged(take(self.lists.reshape(-1, CHUNK), number))
        rows = staged(jnp.where(indices(CHUNK) < last[:, None], rows, rows[:, :1]))
        measures = staged(take(self.measures, rows))
        largest = (jnp.max(ordered_bits(measures[..., i]), axis=1) for i in range(len(self.tops)))
        tops = (put(old, number, new, changed) for old, new in zip(self.tops, largest, strict=True))
        return replace(self, tops=tuple(tops))

    def largest_measure(
        self,
        vertices: Int[Array, "n vertices"],
        valid: Bool[Array, " n"],
        cells: Int[Array, "rows vertices"],
        differing: int | None,
    ) -> Float[Array, "m n"]:
        """The largest measure among each simplex's neighbours, itself included.

        Neighbours share a vertex, and differ in at most `differing` vertices unless that is None.
        """
        if differing is None:
            return jnp.stack([self._largest_top(tops, vertices) for tops in self.tops])
        # Such a simplex has at least one of any `differing + 1` vertices.
        hubs = vertices[:, : differing + 1]
        length = jnp.where(valid[:, None], jnp.minimum(take(self.length, hubs), self._width), 0)

        def read(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, largest = carry
            rows = take(self.lists.reshape(-1, CHUNK), (hubs * self._width + start) // CHUNK)
            listed = start + indices(CHUNK) < length[..., None]
            theirs, count = take(cells, rows), vertices.shape[1]
            shared = sum(
                theirs[..., a] == vertices[:, b, None, None]
                for a in range(count)
                for b in range(count)
            )
            listed &= shared >= count - differing
            measures = jnp.where(listed[..., None], take(self.measures, rows), -jnp.inf)
            return start + CHUNK, jnp.maximum(largest, jnp.max(measures, axis=(1, 2)))

        start = (
            jnp.int32(0),
            jnp.full((len(hubs), self.measures.shape[1]), -jnp.inf, self.measures.dtype),
        )
        return repeat(lambda carry: carry[0] < length.max(), read, start)[1].T

    def _largest_top(
        self, tops: Int[Array, " pieces"], vertices: Int[Array, "n vertices"]
    ) -> Float[Array, " n"]:
        own = take(tops.reshape(len(self.length), -1), vertices)
        used = indices(own.shape[2]) * CHUNK < staged(take(self.length, vertices))[..., None]
        own = jnp.where(used, own, jnp.iinfo(own.dtype).min)
        return from_ordered_bits(reduced(jnp.maximum, fold(jnp.maximum, own.swapaxes(0, 1))))
