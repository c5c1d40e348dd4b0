"""Runs a `Partition`, which is written for one cell, on the engine's rows of many cells."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    count_true,
    in_precision_of,
    indices,
    materialized,
    running_total,
    total,
)
from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax._core.values import slope
from libre_jax._inputs.fields import shapes_in_a_run
from libre_jax._inputs.traceable import Traceable
from libre_jax.partitions._base import (
    SIZES_PER_HALVING,
    Demand,
    Offspring,
    Outlook,
    Proposal,
    Record,
    Shapes,
    Tiling,
    sorted_by,
)
from libre_jax.partitions._partition import Partition
from libre_jax.partitions._pieces import Box, Piece

_SIZE_BITS = 0.6
"""The share of a size's bits that count. The rest may differ between equal cells by rounding."""
_UNTOLD: Any = dict.fromkeys(("memory", "values", *Record._fields))
"""What only the cell that is being divided has."""


class PieceRows(NamedTuple):
    ids: Int[Array, "k samples"]
    """The trials at the cell's points, in the partition's own order."""
    piece: Any
    """The cell without its points."""


class _Division(NamedTuple):
    points: Float[Array, "k points d"]
    needed: Bool[Array, "k points"]
    memories: Any
    record: Record


class PlugIn(Tiling):
    rule: Partition

    covers_cube: ClassVar[bool] = False
    repeats_points: ClassVar[bool] = True
    reads_record: ClassVar[bool] = True

    @property
    def samples_vertices(self) -> bool:  # type: ignore[override]
        return self.rule.samples_vertices

    def demand(self, dimension: int) -> Demand:
        return _demand(Traceable.of(self.rule).skeleton, shapes_in_a_run(self.rule), dimension)

    def first_memory(self, dimension: int) -> Any:
        return self.rule.init(dimension)

    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        return stacked(self.rule.cover(dimension)).points.reshape(-1, dimension)

    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        cells = in_precision_of(trials.points, stacked(self.rule.cover(trials.points.shape[1])))
        ids = first.reshape(len(cells.points), -1)
        rows, size = jax.tree.map(
            lambda a: a[:, None], (PieceRows(ids, _bare(cells)), self._sizes(cells))
        )
        return Offspring(rows, size, jnp.ones(len(ids), jnp.int32), _steepest(ids, ids, trials))

    def propose(self, rows: PieceRows, trials: Trials, run: Outlook) -> Proposal:
        assert run.record is not None
        cells, before, after = self._parents(rows, trials, run.record), None, None
        if run.memory is not None:

            def remember(memory: Any, cell: Any) -> tuple[Any, tuple[Any, Any]]:
                new = self.rule.remember(_changed(cell, memory=memory))
                new = jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, memory)
                return new, (memory, new)

            _, (before, after) = lax.scan(remember, run.memory, cells)
        points = jax.vmap(lambda cell: jnp.asarray(self.rule.sample(cell)))(
            _changed(cells, memory=before)
        )
        points = materialized(points.astype(trials.points.dtype))
        needed = ~jnp.isnan(points).any(axis=2)
        inside = jnp.where(needed[..., None], jnp.clip(points, 0, 1), 0)
        return Proposal(inside, needed, _Division(points, needed, before, run.record), after)

    def divide(
        self, rows: PieceRows, division: _Division, ids: Int[Array, "k points"], trials: Trials
    ) -> Offspring:
        cells = _changed(self._parents(rows, trials, division.record), memory=division.memories)
        values = jnp.where(division.needed, trials.value_of(ids)[0], jnp.inf)
        # A point that was left out gets the id of the parent's first trial, which changes nothing.
        ids = jnp.where(division.needed, ids, rows.ids[:, :1])
        known = jnp.concatenate([rows.ids, ids], axis=1)

        def divided(cell: Any, points: Array, values: Array, known: Array, at: Array) -> Any:
            children = in_precision_of(points, stacked(self.rule.children(cell, points, values)))
            apart = materialized(total((children.points[:, :, None] - at) ** 2))
            is_nearest = apart == apart.min(axis=2, keepdims=True)
            own = PieceRows(jnp.where(is_nearest, known, 0).max(axis=2), _bare(children))
            order = _existing_first(children.exists)
            made = jax.tree.map(lambda a: take(a, order), (own, self._sizes(children)))
            return *made, count_true(children.exists)

        at = take(trials.points, known)
        made, size, born = jax.vmap(divided)(cells, division.points, values, known, at)
        return Offspring(made, size, born, _steepest(ids, known, trials))

    def shapes(self, rows: PieceRows, trials: Trials) -> Shapes:
        cells, samples = self._cells(rows, trials), rows.ids
        if samples.shape[1] > 1:
            samples = sorted_by(trials.value_of(samples), samples)
        corners = jax.vmap(lambda cell: cell.corners)(cells)
        return Shapes(samples, corners, self._sizes(cells), cells.notes)

    def _cells(self, rows: PieceRows, trials: Trials) -> Any:
        return _changed(rows.piece, points=take(trials.points, rows.ids))

    def _parents(self, rows: PieceRows, trials: Trials, record: Record) -> Any:
        told = jax.tree.map(lambda a: lax.broadcast(a, (len(rows.ids),)), record)
        values = trials.value_of(rows.ids)[0]
        return _changed(self._cells(rows, trials), values=values, **told._asdict())

    def _sizes(self, cells: Any) -> Float[Array, " k"]:
        size = jax.vmap(self.rule.size)(cells).astype(cells.points.dtype)
        bits = lax.bitcast_convert_type(size, f"int{8 * size.dtype.itemsize}")
        step = 1 << int(jnp.finfo(size.dtype).nmant * (1 - _SIZE_BITS))
        return lax.bitcast_convert_type((bits + step // 2) & -step, size.dtype)


def as_tiling(partition: Tiling | Partition) -> Tiling:
    return PlugIn(partition) if isinstance(partition, Partition) else partition


def stacked(cells: Sequence[Piece]) -> Any:
    """One piece whose arrays have a leading axis of cells."""
    if not isinstance(cells, Sequence) or not cells or not all(isinstance(c, Piece) for c in cells):
        raise TypeError(f"A partition's cover and children are a list of Box or Simplex: {cells!r}")
    own = [replace(cell, **_UNTOLD) for cell in cells]
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *own)


def _changed(cells: Any, **fields: Any) -> Any:
    """As `replace`, without the converters, which are meant for a single cell's arrays."""
    changed = jax.tree.map(lambda same: same, cells)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def _bare(cells: Any) -> Any:
    return _changed(cells, points=None, exists=jnp.ones_like(cells.exists))


def _existing_first(exists: Bool[Array, " c"]) -> Int[Array, " c"]:
    ends = running_total(exists.astype(jnp.int32))
    return count_true(ends <= indices(len(exists))[:, None], axis=1)


def _steepest(
    these: Int[Array, "k a"], those: Int[Array, "k b"], trials: Trials
) -> Float[Array, "m k"]:
    """The largest slope from any of `these` trials to any of `those`."""
    apart = take(trials.points, these)[:, :, None] - take(trials.points, those)[:, None]
    values = trials.value_of(these)[..., None], trials.value_of(those)[:, :, None]
    return slope(*values, jnp.sqrt(total(apart**2))).max(axis=(2, 3))


@lru_cache(maxsize=64)
def _demand(skeleton: Any, shapes: tuple[Any, ...], dimension: int) -> Demand:
    def first_division(*settings: Array) -> tuple[Any, Array, Any]:
        rule: Partition = Traceable[Partition](list(settings), skeleton).tree()
        cover = stacked(rule.cover(dimension))
        cell = jax.tree.map(lambda a: a[0], cover)
        told = {"values": cell.points[:, 0], **Record(cell.points[0], cell.points[0, 0])._asdict()}
        cell = _changed(cell, memory=rule.init(dimension), **told)
        points = jnp.asarray(rule.sample(cell))
        return cover, points, stacked(rule.children(cell, points, points[:, 0]))

    cover, points, children = jax.eval_shape(first_division, *shapes)
    (cells, samples, _), points, children = cover.points.shape, len(points), len(children.points)
    is_box = isinstance(cover, Box)
    # Neighbours may share their points, and then a trial pays for the division of several cells.
    sharing = 1 if samples == 1 else dimension if is_box else math.factorial(min(dimension, 6))
    return Demand(
        cover_points=cells * samples,
        cover_cells=cells,
        rows_per_trial=-(-children // points) * sharing,
        groups_per_halving=max(dimension, 2) if is_box else SIZES_PER_HALVING,
        cells_per_turn=max(min(128 // points, 8), 1),
        points_per_turn=max(points, 16),
        points_per_cell=points,
        children=children,
        headroom=4,
    )
