"""The built-in strategies, and the base classes for new ones."""

from libre_jax._core.cell import Cell
from libre_jax.strategies._base import Bound, Candidates, Context, Estimate, Selection
from libre_jax.strategies._bounds import LowestVertex
from libre_jax.strategies._estimates import GlobalSlope
from libre_jax.strategies._selections import Supported

__all__ = [
    "Bound",
    "Candidates",
    "Cell",
    "Context",
    "Estimate",
    "GlobalSlope",
    "LowestVertex",
    "Selection",
    "Supported",
]
