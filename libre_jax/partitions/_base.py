"""What the engine needs from a way of covering and dividing the unit cube."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax._core.values import precedes

SIZES_PER_HALVING = 16

Rows: TypeAlias = Any
"""Cells as a partition stores them: arrays with one leading entry for each cell."""


class Record(NamedTuple):
    """The best trial when an iteration started."""

    best_point: Float[Array, " d"]
    best_value: Float[Array, ""]


class Outlook(NamedTuple):
    """What a division may know of the whole run."""

    lipschitz: Float[Array, ""]
    memory: Any
    record: Record | None = None


class Proposal(NamedTuple):
    """The points needed to divide `k` cells, and what to remember until their values come."""

    points: Float[Array, "k points d"]
    needed: Bool[Array, "k points"]
    division: Any
    memories: Any = None
    """The run's memory after each cell's division, if the partition keeps one."""


class Offspring(NamedTuple):
    """New cells, `c` places for each of `k` parents, of which the first `born` are filled."""

    rows: Rows
    size: Float[Array, "k c"]
    born: Int[Array, " k"]
    steepest: Float[Array, "m k"]
    """The largest slope of each objective that each division revealed."""


class Shapes(NamedTuple):
    samples: Int[Array, "k samples"]
    """The trials that stand for each cell, sorted by their values."""
    corners: Float[Array, "k corners d"]
    diameter: Float[Array, " k"]
    notes: Any = None


class Demand(NamedTuple):
    """What a partition needs in some dimension, for sizing arrays before any is allocated."""

    cover_points: int
    cover_cells: int
    rows_per_trial: int
    groups_per_halving: float
    cells_per_turn: int
    points_per_turn: int
    points_per_cell: int = 1
    children: int = 0
    """The most children that a cell has. It matters only if above `points_per_cell + 1`."""
    headroom: int = 1
    """By how much to enlarge the first arrays where little is known of what a run will need."""


class Tiling(eqx.Module):
    """A partition as the engine uses it: on the rows of many cells at once."""

    samples_vertices: ClassVar[bool] = False
    """Whether cells are sampled at their vertices, which neighbours share."""

    covers_cube: ClassVar[bool] = True
    """False if the cover is that of a part of the cube."""

    repeats_points: ClassVar[bool] = False
    """Whether even the cover may ask for a point twice."""

    reads_record: ClassVar[bool] = False

    @property
    def shares_points(self) -> bool:
        """Whether a division may ask for a point that is a trial already."""
        return self.samples_vertices or self.repeats_points

    def for_dimension(self, dimension: int) -> "Tiling":
        return self

    def first_memory(self, dimension: int) -> Any:
        return None

    @abstractmethod
    def demand(self, dimension: int) -> Demand: ...

    @abstractmethod
    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        """The first trials."""

    @abstractmethod
    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        """The first cells, given the trial that each of the cover's points became."""

    @abstractmethod
    def propose(self, rows: Rows, trials: Trials, run: Outlook) -> Proposal: ...

    @abstractmethod
    def divide(
        self, rows: Rows, division: Any, ids: Int[Array, "k points"], trials: Trials
    ) -> Offspring:
        """Divide cells, given the trial that each proposed point became."""

    @abstractmethod
    def shapes(self, rows: Rows, trials: Trials) -> Shapes: ...

    def dips(
        self, rows: Rows, division: Any, ids: Int[Array, "k points"], trials: Trials
    ) -> tuple[Float[Array, "k points"], Float[Array, " k"]]:
        """How far each new sample dips below its neighbours, as a second difference, or NaN.

        Also the distance between the samples of each division.
        """
        diameter = self.shapes(rows, trials).diameter
        return jnp.full(ids.shape, jnp.nan, diameter.dtype), diameter / 2

    def describe(self, rows: Rows, trials: Trials) -> Cell:
        """The strategies' view of some cells, with leading axes of objectives and of cells."""
        samples, corners, diameter, notes = self.shapes(rows, trials)
        views = []
        for objective in range(trials.objectives):
            if objective or trials.revalued:
                samples = sorted_by(trials.value_of(samples)[objective, None], samples)
            values, lowest = (trials.value_of(ids)[objective] for ids in (samples, samples[:, 0]))
            views.append(
                Cell(take(trials.points, samples), values, lowest, diameter, corners, notes)
            )
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *views)


def sorts_ahead(values: Float[Array, "m k n"]) -> Bool[Array, "k n n"]:
    """For each entry of each short row, which others a stable sort puts before it."""
    position, mine, theirs = indices(values.shape[2]), values[..., None], values[..., None, :]
    return jnp.where(position < position[:, None], ~precedes(mine, theirs), precedes(theirs, mine))


def sorted_by(values: Float[Array, "m k n"], ids: Int[Array, "k n"]) -> Int[Array, "k n"]:
    """A stable sort of each short row of ids."""
    lands = sorts_ahead(values).sum(axis=2)[:, None] == indices(ids.shape[1])[:, None]
    return jnp.max(jnp.where(lands, ids[:, None], 0), axis=2)


def rounded_size(size: Float[Array, "..."], sizes: int = SIZES_PER_HALVING) -> Float[Array, "..."]:
    """Round up to one of a few sizes between two powers of two, for arbitrary diameters."""
    bits = lax.bitcast_convert_type(size, f"int{8 * size.dtype.itemsize}")
    step = (1 << int(jnp.finfo(size.dtype).nmant)) // sizes
    # A size that is round but for its last bits must not jump to the next one.
    return lax.bitcast_convert_type((bits + (step - step // 256)) & -step, size.dtype)


def halvings(dtype: DTypeLike) -> int:
    """Cells smaller than 2 to the minus this are never divided: 40 in float64, 18 in float32."""
    return round(jnp.finfo(dtype).nmant * 0.77)
