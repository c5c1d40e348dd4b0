"""The rules that a researcher can replace: estimate, bound and selection."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from libre_jax._core.cell import Cell


class Context(eqx.Module):
    """What is known of one objective when an iteration starts. Slopes are per unit-cube length.

    Attributes:
        alpha: The algorithm's weight on the global slope.
        steepest: The largest slope seen so far between two trials of a cell.
        largest_diameter: The diameter of the largest cell.
        widest: The longest side of the user's box, which turns a slope in the user's units into
            one in the unit cube. A side on a log scale counts as it is stretched at its upper end.
        objective: Which objective this is, from 0.
        nearby: For a `NeighbourEstimate`, the largest measure among the cell and its neighbours.
        typical: For an estimate with `needs_typical`, the median slope of the last 16 samples.
        largest: For an estimate with `needs_largest`, the largest `measure` of all cells.
    """

    alpha: Float[Array, ""]
    steepest: Float[Array, ""]
    largest_diameter: Float[Array, ""]
    widest: Float[Array, ""]
    objective: Int[Array, ""]
    nearby: Float[Array, ""]
    typical: Float[Array, ""]
    largest: Float[Array, ""] = None  # type: ignore[assignment]


class Estimate(eqx.Module):
    """A Lipschitz constant for a cell.

    It is taken when the iteration that made the cell ends, and again whenever `steepest` or
    `largest` has changed.
    """

    uniform: ClassVar[bool] = False
    """Declares that all cells get the same constant, which is faster. `cell` is then None."""
    needs_typical: ClassVar[bool] = False
    """Declares that it reads `context.typical`."""
    needs_largest: ClassVar[bool] = False
    """Declares that it reads `context.largest`. It then needs a method `measure(cell)`."""

    @abstractmethod
    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        """The constant to put in the bound."""

    def traced(self, context: Context) -> Mapping[str, Any]:
        """Numbers of your own for a sweep's trace, by name, taken when an iteration starts."""
        return {}

    def __check_init__(self) -> None:
        if self.needs_largest and not hasattr(self, "measure"):
            raise TypeError(f"{type(self).__name__} declares needs_largest. Define measure(cell).")


class NeighbourEstimate(Estimate):
    """An estimate that reads `context.nearby`. It needs simplices sampled at their vertices."""

    differing: ClassVar[int | None] = None
    """Neighbours share a vertex, and differ in at most this many."""

    def measure(self, cell: Cell) -> Float[Array, ""]:
        """What a cell shows to its neighbours."""
        return cell.steepest_edge


class Bound(eqx.Module):
    """A lower bound on the function over one cell, given a Lipschitz constant."""

    linear: ClassVar[bool] = False
    """Declares that `self(cell, L) == self(cell, 0) - L * cell.diameter`, which is faster."""
    needs_vertices: ClassVar[bool] = False
    """Declares that it makes no sense for a cell with one sample."""

    @abstractmethod
    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        """The least value that the function could have in the cell."""

    def traced(self, cell: Cell) -> Mapping[str, Any]:
        """Numbers of your own for a sweep's trace, which has their means over the cells divided."""
        return {}


class Candidates(eqx.Module):
    """The best cell of each size, by growing size, in arrays with gaps.

    Attributes:
        diameter: Each group's size.
        bound: Each group's least lower bound; inf in a gap.
        valid: False in a gap.
        best: The lowest value found. With several objectives it is 0, and a bound is minus the
            tightness.
        iteration: The number of the iteration about to start, from 1.
        memory: What the selection's `remember` returned.
        best_point: The first trial with the lowest value, in the unit cube.
        cells: With `needs_cells`, how many cells each group has.
        mean: With `needs_mean`, that of all trials' values.
        median: With `needs_median`, that of all trials' values. Past 16,384 trials it may lack
            the last 64th of them.
        ranking: For a `RankedSelection`, which of its rankings this is, from 0.
        ties: For a `RankedSelection`, the later numbers of each group's least score.
    """

    diameter: Float[Array, " groups"]
    bound: Float[Array, " groups"]
    valid: Bool[Array, " groups"]
    best: Float[Array, ""]
    iteration: Int[Array, ""]
    memory: PyTree = None
    best_point: Float[Array, " d"] = None  # type: ignore[assignment]
    cells: Int[Array, " groups"] = None  # type: ignore[assignment]
    mean: Float[Array, ""] = None  # type: ignore[assignment]
    median: Float[Array, ""] = None  # type: ignore[assignment]
    ranking: int = eqx.field(default=0, static=True)
    ties: tuple[Float[Array, " groups"], ...] = ()


class Selection(eqx.Module):
    """Chooses the groups whose best cells an iteration divides.

    With `divides_ties`, the first iteration divides all cells, whatever is chosen.
    """

    ranks_cells: ClassVar[bool] = False
    """Whether it is a `RankedSelection`."""
    needs_cells: ClassVar[bool] = False
    """Declares that it reads `candidates.cells`."""
    needs_mean: ClassVar[bool] = False
    """Declares that it reads `candidates.mean`."""
    needs_median: ClassVar[bool] = False
    """Declares that it reads `candidates.median`."""

    @abstractmethod
    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        """Mark the chosen groups."""

    @property
    def divides_ties(self) -> bool:
        """Whether all of a group's equally good cells are divided, or only one."""
        return True

    @property
    def prefers_newest(self) -> bool:
        """Whether the newest of equally good cells is divided, not the oldest, if only one is."""
        return False

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        """A chosen group's cells are divided if their bounds are at most this."""
        return candidates.bound

    def init(self) -> PyTree:
        """The memory to start from. Its numbers are broadcast to the shapes of `remember`'s."""
        return None

    def remember(self, candidates: Candidates) -> PyTree:
        """The new memory, before each choice."""
        return candidates.memory

    def traced(self, candidates: Candidates) -> Mapping[str, Any]:
        """Numbers of your own for a sweep's trace, by name, taken at each choice."""
        return {}


class Entry(eqx.Module):
    """What a `RankedSelection` is told about a cell, besides the cell itself.

    Attributes:
        bound: The cell's lower bound.
        number: Its place in the order in which the run made its cells, from 0.
        best_point: The run's best trial so far, in the unit cube.
        memory: What the selection's `remember` returned.
    """

    bound: Float[Array, ""]
    number: Int[Array, ""]
    best_point: Float[Array, " d"]
    memory: PyTree = None


class RankedSelection(Selection):
    """A selection that ranks the cells of each group in its own ways, for example by distance.

    The selection is called once for each ranking, with each group's least score in place of its
    bound. A chosen group gives up the one cell that comes first in that ranking. All cells are
    scored again whenever the best point or the memory changes, if the ranking reads that.
    """

    ranks_cells: ClassVar[bool] = True

    @property
    def divides_ties(self) -> bool:
        """A ranking yields one cell of a group."""
        return False

    @abstractmethod
    def rankings(self, cell: Cell, entry: Entry) -> Sequence[Any]:
        """The cell's score in each ranking. The lowest score comes first.

        A score may be a tuple, whose later numbers break ties in the earlier ones. The cells' ages
        break the remaining ties.
        """

    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        """An iteration divides its picks by these numbers, the lowest first.

        The order matters to a partition that has a memory, and to the count at a first hit.
        """
        return candidates.diameter
