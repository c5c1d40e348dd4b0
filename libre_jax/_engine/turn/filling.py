"""Points that fill a round which the local search and the divisions leave short."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.arrays import indices
from libre_jax._core.indexing import take
from libre_jax._core.sequences import normal_numbers, spread_point
from libre_jax._core.trials import Trials

_SPARE = 2
"""Twice a round's points are drawn, because some may be repeats."""
_FIRST_SPREAD = 1 << 21
_WIDEST, _SCALES = 0.25, 8


def fillers(trials: Trials, batch: int) -> Float[Array, "k d"]:
    """Spare points, alternately near the best trial at several scales, and spread over the box."""
    position, dimension = indices(_SPARE * batch), trials.points.shape[1]
    scale = _WIDEST * 0.5 ** (position // 2 % _SCALES)
    near = take(trials.points, trials.best) + scale[:, None] * normal_numbers(
        ~trials.count, (len(position), dimension)
    )
    far = spread_point(_FIRST_SPREAD + _SPARE * trials.count + position // 2, dimension)
    is_near = (position % 2 == 0) & (trials.objectives == 1) & (trials.lowest[0] < jnp.inf)
    far = jnp.where(position[:, None] % 2 == 0, 1 - far, far)
    return jnp.clip(jnp.where(is_near[:, None], near, far), 0, 1).astype(trials.points.dtype)
