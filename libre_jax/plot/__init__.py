"""Pictures, on matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from libre_jax.plot._fronts import front
from libre_jax.plot._landscape import level_lines, sawtooth
from libre_jax.plot._progress import convergence, curves, operating_characteristics
from libre_jax.plot._search import animation, hull, partition

__all__ = [
    "animation",
    "convergence",
    "curves",
    "front",
    "hull",
    "level_lines",
    "operating_characteristics",
    "partition",
    "sawtooth",
]
