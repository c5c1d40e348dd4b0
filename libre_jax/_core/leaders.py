"""Each group's first cell by a score of several numbers, kept up as cells come and go.

Rows lie in pages, and a table has each group's first cell on each page. A divided cell stays in
the table until it comes first in its group. Then its page and the group's line of the table are
read again, so a division costs about the square root of the number of cells.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import WORD, count_true, first_matches, indices, materialized, reduced
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat
from libre_jax._core.queue import Queue

Keys = list[Int[Array, "..."]]
"""Integers that are compared one after another."""
_NOBODY = jnp.iinfo(jnp.int32).max


class Leaders(eqx.Module):
    scores: Keys
    """Of each row."""
    table: Keys
    """By group and page: the first cell's score, and then its age."""
    stamps: Int[Array, " entries"]
    """An entry of the table counts only if this is the `epoch`, so nothing is ever wiped."""
    epoch: Int[Array, ""]
    first: Keys
    """By group: the first cell's score, and then its age."""
    scored: Int[Array, ""]
    page: int = eqx.field(static=True)
    prefers_newest: bool = eqx.field(static=True)

    @classmethod
    def empty(cls, rows: int, groups: int, kinds: list[DTypeLike], prefers_newest: bool) -> Self:
        page = max(1 << (rows.bit_length() // 2), 2 * WORD)
        pages, zero = -(-rows // page), jnp.int32(0)
        table, first = (
            [jnp.zeros(length, kind) for kind in (*kinds, jnp.int32)]
            for length in (groups * pages, groups)
        )
        scores, stamps = [jnp.zeros(pages * page, kind) for kind in kinds], table[-1]
        return cls(scores, table, stamps, zero, first, zero, page, prefers_newest)

    @property
    def rows(self) -> Int[Array, " groups"]:
        return jnp.abs(self.first[-1])

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(self, scored=jnp.where(where, 0, self.scored))

    def updated(
        self,
        queue: Queue,
        score: Callable[[Array], tuple[Keys, Bool[Array, " k"]]],
        due: Bool[Array, ""],
        serial: bool,
        nans: Int[Array, ""] | None,
    ) -> tuple[Self, Int[Array, ""] | None]:
        """If it is `due`, score the new rows, and replace the first cells that were divided.

        `score` also says which rows have a NaN, and those are added to `nans` unless that is None.
        """
        chunk, is_new = WORD if serial else 2 * WORD, due & (self.scored == 0)
        leaders = replace(
            self,
            epoch=self.epoch + is_new,
            first=[jnp.where(is_new, _last(keys), keys) for keys in self.first],
            scored=jnp.where(due, queue.count, self.scored),
        )

        def enter(carry: tuple[Array, Self, Any]) -> tuple[Array, Self, Any]:
            start, leaders, nans = carry
            keys, has_nan = score(rows := start + indices(chunk))
            if nans is not None:
                is_first = (rows >= self.scored) & (rows < queue.count)
                nans += count_true(has_nan & is_first & (take(queue.group, rows) >= 0))
            return start + chunk, leaders._entered(queue, rows, keys), nans

        def are_gone(leaders: Self) -> Bool[Array, " groups"]:
            is_elsewhere = take(queue.group, leaders.rows) != indices(len(leaders.rows))
            return due & (leaders.first[-1] != _NOBODY) & is_elsewhere

        def succeed(carry: tuple[Array, Self]) -> tuple[Array, Self]:
            gone, leaders = carry
            found = first_matches(gone.reshape(-1, WORD), 2 if serial else 8)
            leaders = leaders._succeeded(queue, found.line * WORD + found.column, found.valid)
            return are_gone(leaders), leaders

        start = jnp.where(due, self.scored // chunk * chunk, queue.count)
        _, leaders, nans = repeat(lambda c: c[0] < queue.count, enter, (start, leaders, nans))
        return repeat(lambda c: c[0].any(), succeed, (are_gone(leaders), leaders))[1], nans

    @property
    def _pages(self) -> int:
        return len(self.scores[0]) // self.page

    def _ages(self, rows: Int[Array, "..."]) -> Int[Array, "..."]:
        return -rows if self.prefers_newest else rows

    def _entered(self, queue: Queue, rows: Int[Array, " k"], scores: Keys) -> Self:
        """With some more rows, which lie on one page."""
        group, keys = take(queue.group, rows), [*scores, self._ages(rows)]
        # A queue that has overflowed counts rows that it doesn't hold.
        queued = (rows < jnp.minimum(queue.count, len(queue.group))) & (group >= 0)
        rivals = queued & (group == group[:, None])
        is_best = queued & ~(rivals & _precedes(keys, [key[:, None] for key in keys])).any(axis=1)
        entry = group * self._pages + rows // self.page
        is_vacant = take(self.stamps, entry) != self.epoch
        on_page, in_group = (
            materialized(is_best & (vacant | _precedes(keys, [take(a, at) for a in holders])))
            for holders, at, vacant in [(self.table, entry, is_vacant), (self.first, group, False)]
        )
        return replace(
            self,
            scores=_written(self.scores, rows, scores, queued),
            table=_written(self.table, entry, keys, on_page),
            stamps=put(self.stamps, entry, self.epoch, on_page),
            first=_written(self.first, group, keys, in_group),
        )

    def _succeeded(self, queue: Queue, groups: Int[Array, " k"], valid: Bool[Array, " k"]) -> Self:
        """With the next in line in place of these groups' first cells."""
        page = take(self.rows, groups) // self.page
        rows = page[:, None] * self.page + indices(self.page)
        group = take(queue.group.reshape(-1, WORD), rows[:, ::WORD] // WORD).reshape(rows.shape)
        keys = [*(take(a.reshape(-1, self.page), page) for a in self.scores), self._ages(rows)]
        least = _least(keys, (group == groups[:, None]) & (rows < queue.count))
        table = _written(self.table, groups * self._pages + page, least, valid)
        stamps, *lines = (take(a.reshape(-1, self._pages), groups) for a in (self.stamps, *table))
        first = _written(self.first, groups, _least(lines, stamps == self.epoch), valid)
        return replace(self, table=table, first=first)


def _last(keys: Array) -> Any:
    return jnp.iinfo(keys.dtype).max


def _written(arrays: Keys, places: Int[Array, " k"], keys: Keys, where: Bool[Array, " k"]) -> Keys:
    return [put(array, places, key, where) for array, key in zip(arrays, keys, strict=True)]


def _precedes(these: Keys, those: Keys) -> Bool[Array, "..."]:
    is_before = these[-1] < those[-1]
    for this, that in zip(these[-2::-1], those[-2::-1], strict=True):
        is_before = (this < that) | ((this == that) & is_before)
    return is_before


def _least(keys: Keys, eligible: Bool[Array, "k n"]) -> Keys:
    """Of each line; the last integers that there are if nothing in it is eligible."""
    found = []
    for key in keys:
        found.append(materialized(reduced(jnp.minimum, jnp.where(eligible, key, _last(key)))))
        eligible &= key == found[-1][:, None]
    return found
