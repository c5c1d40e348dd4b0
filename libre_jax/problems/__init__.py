"""Standard test problems."""

from libre_jax.problems._classic import classic
from libre_jax.problems._fronts import dtlz, pe1, pe2, zdt
from libre_jax.problems._gkls import gkls

__all__ = ["classic", "dtlz", "gkls", "pe1", "pe2", "zdt"]
