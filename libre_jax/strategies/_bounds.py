"""Lower bounds from one vertex."""

from typing import ClassVar

from jaxtyping import Array, Float

from libre_jax._core.cell import Cell
from libre_jax.strategies._base import Bound


class LowestVertex(Bound):
    """`v_min`, (3.11): the lowest sampled value, less the constant times the diameter."""

    linear: ClassVar[bool] = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.lowest - lipschitz * cell.diameter
