"""Standard test problems."""

from libre_jax.problems._bbob import bbob
from libre_jax.problems._classic import classic
from libre_jax.problems._directgolib.library import directgolib
from libre_jax.problems._fronts import dtlz, pe1, pe2, zdt
from libre_jax.problems._gkls import gkls, gkls_pairs

__all__ = ["bbob", "classic", "directgolib", "dtlz", "gkls", "gkls_pairs", "pe1", "pe2", "zdt"]
