"""A partition that is chosen once the dimension is known."""

from libre_jax.partitions._base import Tiling
from libre_jax.partitions._boxes import Boxes
from libre_jax.partitions._simplices import Simplices


class SimplicesOrBoxes(Simplices):
    def for_dimension(self, dimension: int) -> Tiling:
        return Simplices() if dimension <= 5 else Boxes()
