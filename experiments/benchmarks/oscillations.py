"""Small fits: the frequency and decay of noisy, damped oscillations of 32 samples."""

import jax.numpy as jnp
import numba
import numpy as np
from jaxtyping import Array, Float

BOUNDS = np.array([(5.0, 60.0), (0.0, 3.0)])
SAMPLES = 32


def made(count: int) -> tuple[Float[np.ndarray, "count 2"], Float[np.ndarray, "count samples"]]:
    """The true parameters, and the curves."""
    random, t = np.random.default_rng(0), np.linspace(0, 1, SAMPLES)
    truth = random.uniform(*BOUNDS.T, size=(count, 2))
    clean = np.exp(-truth[:, 1:] * t) * np.sin(truth[:, :1] * t)
    return truth, clean + 0.1 * random.standard_normal(clean.shape)


def misfit(x: Float[Array, " 2"], curve: Float[Array, " samples"]) -> Float[Array, ""]:
    t = jnp.linspace(0, 1, SAMPLES)
    return jnp.mean((jnp.exp(-x[1] * t) * jnp.sin(x[0] * t) - curve) ** 2)


@numba.njit
def compiled_misfit(x: np.ndarray, curve: np.ndarray) -> float:
    total = 0.0
    for i in range(SAMPLES):
        t = i / (SAMPLES - 1)
        total += (np.exp(-x[1] * t) * np.sin(x[0] * t) - curve[i]) ** 2
    return total / SAMPLES
