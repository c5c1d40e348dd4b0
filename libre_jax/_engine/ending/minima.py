"""The distinct minima of a run, each as a trial that was made. `xp` is NumPy, or JAX's."""

from typing import Any

from jaxtyping import Float, Int

from libre_jax.strategies._schedule.minima import SAME_MINIMUM
from libre_jax.strategies._starts.sites import Sites

_BESIDE = 1e-3
"""In the unit cube: a descent's end stands for the best feasible trial this near."""


def distinct_minima(
    ends: Sites, points: Float[Any, "trials d"], values: Float[Any, " trials"], xp: Any
) -> tuple[Int[Any, " k"], Float[Any, " k"]]:
    """The minima's trial ids and values, best first. A value of inf marks an unused entry."""
    squared = sum((ends.x[:, i, None] - points[:, i]) ** 2 for i in range(points.shape[1]))
    nearby = xp.where((squared <= _BESIDE**2) & (ends.value < xp.inf)[:, None], values, xp.inf)
    nearby = xp.vstack([values, nearby])
    order = xp.argsort(nearby.min(axis=1), stable=True)
    ids, least = nearby.argmin(axis=1)[order], nearby.min(axis=1)[order]
    apart = ((points[ids][:, None] - points[ids]) ** 2).sum(axis=2)
    repeated = xp.tril(apart <= SAME_MINIMUM**2, -1).any(axis=1)
    least = xp.where(repeated, xp.inf, least)
    order = xp.argsort(least, stable=True)[: len(ends.value)]
    return ids[order], least[order]
