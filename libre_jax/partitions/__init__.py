"""Ways to cover the unit cube with cells and to divide them."""

from libre_jax.partitions._boxes import Boxes, HalvedBoxes
from libre_jax.partitions._centroids import Centroids
from libre_jax.partitions._diagonals import BisectedBoxes
from libre_jax.partitions._intervals import Intervals
from libre_jax.partitions._partition import Partition
from libre_jax.partitions._pieces import Box, Simplex
from libre_jax.partitions._simplices import RoundedSimplices, Simplices

__all__ = [
    "BisectedBoxes",
    "Box",
    "Boxes",
    "Centroids",
    "HalvedBoxes",
    "Intervals",
    "Partition",
    "RoundedSimplices",
    "Simplex",
    "Simplices",
]
