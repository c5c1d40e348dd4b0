"""The base class for a researcher's own way of dividing the box."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PyTree


class Partition(eqx.Module):
    """A way to cover the unit cube with cells and to divide them, written for one cell at a time.

    A cell is a `Box` or a `Simplex`. To divide it, the engine evaluates the points of `sample`,
    and passes their values to `children`. A point that was evaluated before costs no trial, if
    its coordinates are exactly the same.
    """

    samples_vertices: ClassVar[bool] = False
    """Declares that each cell's points are its vertices, which some bounds need."""

    @abstractmethod
    def cover(self, dimension: int) -> Sequence[Any]:
        """The first cells. Together they fill the unit cube, and their points are evaluated."""

    @abstractmethod
    def sample(self, cell: Any) -> Float[Array, "k d"]:
        """The points to evaluate, in order. Always equally many: a row of NaN is left out."""

    @abstractmethod
    def children(
        self, cell: Any, points: Float[Array, "k d"], values: Float[Array, " k"]
    ) -> Sequence[Any]:
        """The cells that replace `cell`. Their points come from `points` and `cell.points`.

        A value is inf where the trial failed or was left out. With several objectives the values
        are those of the first.
        """

    def size(self, cell: Any) -> Float[Array, ""]:
        """The measure by which cells are grouped and compete. Bounds see it as the diameter."""
        return cell.diameter

    def init(self, dimension: int) -> PyTree:
        """The run's memory before any division, for rules that depend on earlier divisions."""
        return None

    def remember(self, cell: Any) -> PyTree:
        """The run's memory after `cell` is divided. The memory before that is `cell.memory`."""
        return cell.memory
