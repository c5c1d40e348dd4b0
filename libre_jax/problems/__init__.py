"""Standard test problems."""

from libre_jax.problems._gkls import gkls

__all__ = ["gkls"]
