"""Ways to cover the unit cube with cells and to divide them."""

from libre_jax.partitions._simplices import Simplices

__all__ = ["Simplices"]
