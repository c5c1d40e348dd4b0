"""For each vertex, the simplices that have it."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, materialized, repeat
from libre_jax._core.indexing import put, take

CHUNK = 32
"""A vertex's list is read in pieces of this length."""


class Neighbours(eqx.Module):
    """A list has no gaps, because a child takes over its parent's place in it."""

    lists: Int[Array, " entries"]
    """Rows, laid out as (trial, place)."""
    length: Int[Array, " trials"]
    places: Int[Array, "rows vertices"]
    """Where each simplex stands in the list of each of its vertices."""
    measures: Float[Array, "rows m"]
    overflowed: Bool[Array, ""]

    @classmethod
    def empty(
        cls, trials: int, width: int, cells: tuple[int, int], objectives: int, dtype: DTypeLike
    ) -> Self:
        lists, length, places = (
            jnp.zeros(shape, jnp.int32) for shape in (trials * width, trials, cells)
        )
        return cls(
            lists, length, places, jnp.zeros((cells[0], objectives), dtype), jnp.array(False)
        )

    @property
    def _width(self) -> int:
        return len(self.lists) // len(self.length)

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(
            self, length=jnp.where(where, 0, self.length), overflowed=self.overflowed & ~where
        )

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
        rivals = materialized(jnp.where(appended, vertex, -1)) == vertex[:, None]
        ahead = count_true(rivals & (position < position[:, None]), axis=1)
        place = materialized(jnp.where(appended, take(self.length, vertex) + ahead, inherited))
        fits = place < self._width
        last = appended & (ahead + 1 == count_true(rivals, axis=1))
        entries = vertex * self._width + place
        return replace(
            self,
            lists=put(self.lists, entries, jnp.repeat(rows, vertices.shape[1]), real & fits),
            length=put(self.length, vertex, place + 1, last),
            places=put(self.places, rows, place.reshape(vertices.shape), valid),
            measures=put(self.measures, rows, measures, valid),
            overflowed=self.overflowed | (real & ~fits).any(),
        )

    def largest_measure(
        self,
        vertices: Int[Array, "n vertices"],
        valid: Bool[Array, " n"],
        cells: Int[Array, "rows vertices"],
        differing: int | None,
    ) -> Float[Array, "m n"]:
        """Over the simplices that share a vertex and differ in at most `differing`."""
        # Such a simplex has at least one of any `differing + 1` vertices.
        hubs = vertices if differing is None else vertices[:, : differing + 1]
        length = jnp.where(valid[:, None], jnp.minimum(take(self.length, hubs), self._width), 0)

        def read(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, largest = carry
            rows = take(self.lists.reshape(-1, CHUNK), (hubs * self._width + start) // CHUNK)
            listed = start + indices(CHUNK) < length[..., None]
            if differing is not None:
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
