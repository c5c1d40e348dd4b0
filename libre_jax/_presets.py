"""Named algorithms."""

from jaxtyping import ArrayLike

from libre_jax._core.checks import real
from libre_jax._engine.algorithm import Algorithm
from libre_jax.partitions import Simplices
from libre_jax.strategies import GlobalSlope, LowestVertex, Supported


def libre(alpha: ArrayLike = 0.4) -> Algorithm:
    """LIBRE, algorithm 4. A larger `alpha` searches more globally."""
    return Algorithm(Simplices(), GlobalSlope(), LowestVertex(), Supported(), real("alpha", alpha, 0))
