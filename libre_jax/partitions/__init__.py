"""Ways to cover the unit cube with cells and to divide them."""

from libre_jax.partitions._boxes import Boxes, HalvedBoxes
from libre_jax.partitions._centroids import Centroids
from libre_jax.partitions._intervals import Intervals
from libre_jax.partitions._simplices import RoundedSimplices, Simplices

__all__ = ["Boxes", "Centroids", "HalvedBoxes", "Intervals", "RoundedSimplices", "Simplices"]
