"""Pictures, on matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from libre_jax.plot._fronts import front
from libre_jax.plot._landscape import level_lines, sawtooth
from libre_jax.plot._profiles import (
    data_profiles,
    operating_characteristics,
    performance_profiles,
    targets_reached,
)
from libre_jax.plot._progress import convergence, curves, trace
from libre_jax.plot._search import animation, hull, partition

__all__ = [
    "animation",
    "convergence",
    "curves",
    "data_profiles",
    "front",
    "hull",
    "level_lines",
    "operating_characteristics",
    "partition",
    "performance_profiles",
    "sawtooth",
    "targets_reached",
    "trace",
]
