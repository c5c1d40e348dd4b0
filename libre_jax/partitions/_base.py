"""What the engine needs from a way of covering and dividing the unit cube."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from libre_jax._core.cell import Cell
from libre_jax._core.trials import Trials

Rows = PyTree
"""Cells as a partition stores them: arrays with one leading entry for each cell."""


class Proposal(NamedTuple):
    """The points needed to divide `k` cells, and what to remember until their values come."""

    points: Float[Array, "k m d"]
    needed: Bool[Array, "k m"]
    plan: Any


class Offspring(NamedTuple):
    """New cells, `c` places for each of `k` parents, of which the first `count` are filled."""

    rows: Rows
    size: Float[Array, "k c"]
    count: Int[Array, " k"]
    steepest: Float[Array, " k"]
    """The largest slope that each division revealed."""


class Demand(NamedTuple):
    """What a partition needs in some dimension, for sizing arrays before any is allocated."""

    cover_points: int
    cover_cells: int
    rows_per_trial: int
    groups_per_halving: float
    cells_per_turn: int
    points_per_turn: int


class Partition(eqx.Module):
    samples_vertices: ClassVar[bool] = False
    """Whether cells are sampled at their vertices, which neighbours share."""

    @abstractmethod
    def demand(self, dimension: int) -> Demand: ...

    @abstractmethod
    def cover_points(self, dimension: int) -> Float[Array, "n d"]:
        """The first trials."""

    @abstractmethod
    def cover(self, dimension: int, trials: Trials) -> Offspring:
        """The first cells, given the first trials."""

    @abstractmethod
    def propose(self, rows: Rows, trials: Trials) -> Proposal: ...

    @abstractmethod
    def divide(self, rows: Rows, plan: Any, ids: Int[Array, "k m"], trials: Trials) -> Offspring:
        """Divide cells, given the trial that each proposed point became."""

    @abstractmethod
    def describe(self, rows: Rows, trials: Trials) -> Cell:
        """The strategies' view of some cells, with a leading axis."""


def halvings(dtype: DTypeLike) -> int:
    """Cells smaller than 2 to the minus this are never divided: 40 in float64, 18 in float32."""
    return round(jnp.finfo(dtype).nmant * 0.77)
