"""Lower bounds on the function over a cell. Equation numbers are those of the thesis."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from libre_jax._core.cell import Cell
from libre_jax._inputs.checks import real
from libre_jax.strategies._base import Bound
from libre_jax.strategies._edges import lowest_on_edges
from libre_jax.strategies._inner import Grid


class LowestVertex(Bound):
    """`v_min`, (3.11): the lowest sampled value, less the constant times the diameter."""

    linear: ClassVar[bool] = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.lowest - lipschitz * cell.diameter


class HighestVertex(Bound):
    """`v_max`, (3.14): the highest vertex value, less the constant times the diameter."""

    linear: ClassVar[bool] = True
    needs_vertices: ClassVar[bool] = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.highest - lipschitz * cell.diameter


class AllVertices(Bound):
    """`all_verts`, (3.16): the least height of the cones under all vertices.

    Attributes:
        inner: Searches the simplex for it: a `Grid`, `Bisections`, or your own function or module
            that maps a `Cell` and a Lipschitz constant to that height.
    """

    inner: Callable[[Cell, Array], Array] = eqx.field(default_factory=Grid)
    needs_vertices: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not callable(self.inner) or isinstance(self.inner, type):
            raise TypeError(
                "inner must be Grid(steps), Bisections(iterations), or a function of a cell and a "
                f"Lipschitz constant, not {self.inner!r}."
            )

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return self.inner(cell, lipschitz)


class Edges(Bound):
    """`edges`, (3.17): the least height on the edges of the vertices' cones. Inside may be lower.

    Attributes:
        tolerance: How far above that height the result may be, as a share of the constant times
            the diameter. The search for it ends after 32 steps in any case.
    """

    tolerance: Float[ArrayLike, ""] = eqx.field(
        default=1e-4, converter=lambda x: real("tolerance", x, 0, 1)
    )
    needs_vertices: ClassVar[bool] = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return lowest_on_edges(cell, lipschitz, self.tolerance * lipschitz * cell.diameter)
