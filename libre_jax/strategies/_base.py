"""The three rules that a researcher can replace: estimate, bound and selection."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from libre_jax._core.cell import Cell


class Context(eqx.Module):
    """What is known of the whole search when an iteration starts. Slopes are per unit-cube length.

    Attributes:
        alpha: The algorithm's weight on the global slope.
        steepest: The largest slope seen so far between two trials of a cell.
        largest_diameter: The diameter of the largest cell.
        widest: The longest side of the user's box, which turns a slope in the user's units into
            one in the unit cube.
    """

    alpha: Float[Array, ""]
    steepest: Float[Array, ""]
    largest_diameter: Float[Array, ""]
    widest: Float[Array, ""]


class Estimate(eqx.Module):
    """A Lipschitz constant for all cells."""

    @abstractmethod
    def __call__(self, context: Context) -> Float[Array, ""]:
        """The constant to put in the bound."""


class Bound(eqx.Module):
    """A lower bound on the function over one cell, given a Lipschitz constant."""

    linear: ClassVar[bool] = False
    """Declares that `self(cell, L) == self(cell, 0) - L * cell.diameter`, which is faster."""

    @abstractmethod
    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]: ...


class Candidates(eqx.Module):
    """The best cell of each size, by growing size, in arrays with gaps.

    Attributes:
        diameter: Each group's size.
        bound: Each group's least lower bound; inf in a gap.
        valid: False in a gap.
        best: The lowest value found.
    """

    diameter: Float[Array, " groups"]
    bound: Float[Array, " groups"]
    valid: Bool[Array, " groups"]
    best: Float[Array, ""]


class Selection(eqx.Module):
    """Chooses the groups whose best cells an iteration divides."""

    def init(self) -> PyTree:
        """The memory that the first call gets."""
        return None

    @abstractmethod
    def __call__(self, candidates: Candidates, memory: PyTree) -> tuple[Bool[Array, " groups"], PyTree]:
        """Mark the chosen groups, and pass on the memory."""
