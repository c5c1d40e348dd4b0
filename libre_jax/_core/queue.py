"""A priority queue for each group of cells, all in one tree.

Cells are rows, numbered in the order they were made. A node of the tree spans a page of rows or 32
nodes, and knows the least key of every group in its span. Finding, adding or removing a cell
therefore costs a step for each level, whatever the number of cells.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    WORD,
    first_matches,
    from_ordered_bits,
    indices,
    ordered_bits,
    reduced,
    staged,
)
from libre_jax._core.indexing import put, put_least, take

FAN = WORD
DIVIDED = -2
"""Stands for the group of a row whose cell is no longer part of the partition."""
_SMALL_LEVEL = 1 << 21
"""If the lowest level has more entries than this, pages grow until it has at most two a row."""


class Ties(Enum):
    """Which of a group's rows under its bar are found."""

    ALL, OLDEST, NEWEST = range(3)


class Nodes(NamedTuple):
    """Some nodes of one level, each seen for one group."""

    group: Int[Array, " width"]
    number: Int[Array, " width"]
    valid: Bool[Array, " width"]


class Agenda(eqx.Module):
    """What is left of an iteration: the rows before `limit` with keys up to their group's bar."""

    bar: Int[Array, " groups"]
    """The code of each group's bar; the lowest integer for a group with nothing left to divide."""
    limit: Int[Array, ""]

    @classmethod
    def of(cls, bar: Float[Array, " groups"], limit: Int[Array, ""]) -> Self:
        """From bars by slot, with -inf for the groups to leave alone."""
        code = ordered_bits(bar)
        return cls(jnp.where(bar > -jnp.inf, code, jnp.iinfo(code.dtype).min), limit)

    @property
    def wanted(self) -> Bool[Array, " groups"]:
        return self.bar > jnp.iinfo(self.bar.dtype).min

    def without(self, done: Bool[Array, " groups"]) -> Self:
        return replace(self, bar=jnp.where(done, jnp.iinfo(self.bar.dtype).min, self.bar))


class Found(NamedTuple):
    """The next rows of an agenda, by growing size and then by age."""

    rows: Int[Array, " width"]
    groups: Int[Array, " width"]
    valid: Bool[Array, " width"]
    path: tuple[Nodes, ...]
    """The nodes above the rows, from the lowest level up."""
    page_rank: Int[Array, " pages"]
    page_ends: Int[Array, " pages"]
    first_unseen: Int[Array, ""]

    def first_unfinished(self, taken: Int[Array, ""]) -> Int[Array, ""]:
        """The rank of the first group with rows left, once `taken` of these are divided."""
        return jnp.min(jnp.where(self.page_ends > taken, self.page_rank, self.first_unseen))


class Queue(eqx.Module):
    key: Int[Array, " rows"]
    """Each row's key, as `ordered_bits`."""
    group: Int[Array, " rows"]
    levels: tuple[Int[Array, " entries"], ...]
    """Each level's least keys, laid out as (parent, group, child). The last has one per group."""
    count: Int[Array, ""]
    page: int = eqx.field(static=True)
    """How many rows a lowest node spans."""

    @classmethod
    def empty(cls, rows: int, groups: int, dtype: DTypeLike) -> Self:
        page = FAN
        while rows // page * groups > max(_SMALL_LEVEL, 2 * rows):
            page *= 2
        nodes, levels = -(-rows // page), []
        least = ordered_bits(jnp.full(groups, jnp.inf, dtype))
        while nodes > 1:
            nodes = -(-nodes // FAN)
            levels.append(jnp.zeros(nodes * groups * FAN, least.dtype))
        key, group = jnp.zeros(rows, least.dtype), jnp.zeros(rows, jnp.int32)
        return cls(key, group, (*levels, least), jnp.int32(0), page)

    @property
    def least(self) -> Float[Array, " groups"]:
        """Each group's least key; inf for an empty group."""
        return from_ordered_bits(self.levels[-1])

    @property
    def _none(self) -> Int[Array, ""]:
        return ordered_bits(jnp.array(jnp.inf, self.least.dtype))

    def cleared(self, where: Bool[Array, ""]) -> Self:
        levels = [
            self._blanked(level, jnp.int32(0), FAN * where, FAN) for level in self.levels[:-1]
        ]
        least = jnp.where(where, self._none, self.levels[-1])
        return replace(self, levels=(*levels, least), count=jnp.where(where, 0, self.count))

    def with_rows_of(self, smaller: "Queue") -> Self:
        rows, keys = indices(len(smaller.key)), from_ordered_bits(smaller.key)
        return self.cleared(jnp.array(True)).push(
            rows, keys, smaller.group, rows < smaller.count, smaller.count
        )

    def push(
        self,
        rows: Int[Array, " n"],
        keys: Float[Array, " n"],
        groups: Int[Array, " n"],
        valid: Bool[Array, " n"],
        count: Int[Array, ""],
    ) -> Self:
        """Add the next rows, which makes `count` in all. A negative group keeps a row unqueued."""
        levels, keys = [], staged(ordered_bits(keys))
        for depth, level in enumerate(self.levels):
            span = self._span(depth)
            if depth < len(self.levels) - 1:
                first, end = (FAN + (made + span - 1) // span for made in (self.count, count))
                level = self._blanked(level, first, end, len(rows) // span + 1)
            entries = self._entry(depth, groups, rows // span)
            levels.append(put_least(level, entries, keys, valid & (groups >= 0)))
        return replace(
            self,
            key=put(self.key, rows, keys, valid),
            group=put(self.group, rows, groups, valid),
            levels=tuple(levels),
            count=count,
        )

    def remove(
        self, rows: Int[Array, " n"], valid: Bool[Array, " n"], path: tuple[Nodes, ...]
    ) -> Self:
        return replace(self, group=put(self.group, rows, DIVIDED, valid))._repaired(path)

    def rekey(
        self, rows: Int[Array, " n"], keys: Float[Array, " n"], valid: Bool[Array, " n"]
    ) -> Self:
        """Change the keys of some queued rows."""
        path = self.path_to(rows, valid)
        return replace(self, key=put(self.key, rows, ordered_bits(keys), valid))._repaired(path)

    def path_to(
        self,
        rows: Int[Array, " n"],
        valid: Bool[Array, " n"],
        groups: Int[Array, " n"] | None = None,
    ) -> tuple[Nodes, ...]:
        """The nodes above some queued rows, from the lowest level up."""
        groups, depths = (
            take(self.group, rows) if groups is None else groups,
            range(len(self.levels)),
        )
        return tuple(Nodes(groups, rows // self._span(depth), valid) for depth in depths)

    def queued_from(self, start: Int[Array, ""], width: int) -> tuple[Array, Array, Int[Array, ""]]:
        """Up to `width` queued rows from `start` on, which of them are real, and the next start."""
        lines = start // FAN + indices(1 + 4 * width // FAN)
        rows = lines[:, None] * FAN + indices(FAN)
        queued = take(self.group.reshape(-1, FAN), lines) >= 0
        found = first_matches(queued & (rows >= start) & (rows < self.count), width)
        chosen = (lines[0] + found.line) * FAN + found.column
        return chosen, found.valid, jnp.where(found.valid[-1], chosen[-1], rows[-1, -1]) + 1

    def find(
        self, agenda: Agenda, order: Int[Array, " groups"], widths: tuple[int, int], ties: Ties
    ) -> Found:
        """Walk down to the agenda's next rows. `widths` limits the nodes a level and the rows."""
        wanted = take(agenda.wanted, order)
        rank, unseen = indices(len(order)), jnp.int32(len(order))
        if len(order) > widths[0]:
            top = first_matches(wanted.reshape(-1, WORD), widths[0])
            rank, wanted = top.line * WORD + top.column, top.valid
            order, unseen = take(order, rank), jnp.where(wanted[-1], rank[-1] + 1, len(order))
        nodes, path = Nodes(order, jnp.zeros_like(rank), wanted), []
        for depth in reversed(range(len(self.levels))):
            path.append(nodes)
            children = self._children(depth, nodes)
            fan, width = children.shape[1], widths[0] if depth else widths[1]
            # Children of this iteration can put a node under the bar, but they lie past the limit.
            first_rows = (nodes.number[:, None] * fan + indices(fan)) * (self._span(depth) // fan)
            low = (children <= take(agenda.bar, nodes.group)[:, None]) & (first_rows < agenda.limit)
            if ties == Ties.NEWEST:
                # Small cells are divided first, so no group that is still due has new rows yet.
                low &= indices(fan) == jnp.where(low, indices(fan), 0).max(axis=1, keepdims=True)
            below = first_matches(low & nodes.valid[:, None], width, one=ties == Ties.OLDEST)
            index = take(nodes.number, below.line) * fan + below.column
            nodes = Nodes(take(nodes.group, below.line), index, below.valid)
            if depth:
                unseen = jnp.min(jnp.where(below.ends > width, rank, unseen))
                rank = take(rank, below.line)
        above = tuple(reversed(path))
        return Found(nodes.number, nodes.group, nodes.valid, above, rank, below.ends, unseen)

    def _repaired(self, path: Sequence[Nodes]) -> Self:
        queue = self
        for depth, nodes in enumerate(path):
            least = staged(reduced(jnp.minimum, queue._children(depth, nodes)))
            levels = list(queue.levels)
            entries = self._entry(depth, nodes.group, nodes.number)
            levels[depth] = put(levels[depth], entries, least, nodes.valid)
            queue = replace(queue, levels=tuple(levels))
        return queue

    def _children(self, depth: int, nodes: Nodes) -> Int[Array, "width fan"]:
        """The least keys under each child of some nodes, whose level is `depth`."""
        if depth:
            lines = self.levels[depth - 1].reshape(-1, FAN)
            return take(lines, nodes.number * len(self.least) + nodes.group)
        lines = nodes.number[:, None] * (self.page // FAN) + indices(self.page // FAN)
        keys, groups = (
            take(a.reshape(-1, FAN), lines).reshape(-1, self.page) for a in (self.key, self.group)
        )
        made = nodes.number[:, None] * self.page + indices(self.page) < self.count
        return jnp.where(made & (groups == nodes.group[:, None]), keys, self._none)

    def _span(self, depth: int) -> int:
        """The rows under a node."""
        return self.page * FAN**depth

    def _entry(
        self, depth: int, group: Int[Array, " n"], node: Int[Array, " n"]
    ) -> Int[Array, " n"]:
        if depth == len(self.levels) - 1:
            return group
        return ((node >> 5) * len(self.least) + group) * FAN + (node & (FAN - 1))

    def _blanked(
        self, level: Array, first: Int[Array, ""], end: Int[Array, ""], most: int
    ) -> Array:
        """Clear the keys in parts `first` to `end` of a level. A part is a 32nd of a parent.

        Each new node blanks a part of the parent after its own. So a restart need only blank the
        first parent, and no turn has much to do.
        """
        parts = first + indices(most)
        return put(level.reshape(-1, len(self.least)), parts, self._none, parts < end).reshape(-1)
