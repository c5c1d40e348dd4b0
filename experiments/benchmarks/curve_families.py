"""Ten families of curves from different fields. Each has 48 points with normal noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    model: Callable[..., Any]
    x: np.ndarray
    bounds: list[tuple[float, float]]
    noise: float


def _even(start: float, stop: float) -> np.ndarray:
    return np.linspace(start, stop, 48)


def _uneven(stop: float) -> np.ndarray:
    return np.sort(np.random.default_rng(1).uniform(0, stop, 48))


def _peak(x: Any, centre: Any, width: Any) -> Any:
    return jnp.exp(-(((x - centre) / width) ** 2) / 2)


FAMILIES = {
    "fluorescence decay": Family(
        lambda t, a, k, c: a * jnp.exp(-k * t) + c, _even(0, 5), [(1, 10), (0.1, 5), (-2, 2)], 0.05
    ),
    "ringing": Family(
        lambda t, a, w, c, p: a * jnp.exp(-c * t) * jnp.sin(w * t + p),
        _even(0, 6),
        [(0.5, 3), (1, 12), (0, 0.8), (-3.2, 3.2)],
        0.05,
    ),
    "variable star": Family(
        lambda t, a, w, b: a * jnp.sin(w * t) + b * jnp.cos(w * t),
        _uneven(6),
        [(0.3, 2), (1, 60), (-2, 2)],
        0.05,
    ),
    "faint spectral line": Family(
        lambda x, a, m, s, c: a * _peak(x, m, s) + c,
        _even(0, 10),
        [(0.5, 3), (0.5, 9.5), (0.15, 1), (-1, 1)],
        0.5,
    ),
    "dose and response": Family(
        lambda x, low, high, m, h: low + (high - low) / (1 + 10 ** (h * (m - x))),
        _even(-9, -3),
        [(-10, 20), (60, 120), (-8, -4), (0.4, 3)],
        5.0,
    ),
    "oral dose": Family(
        lambda t, a, ka, ke, lag: (
            a
            * (
                jnp.exp(-ke * jnp.logaddexp(0, 8 * (t - lag)) / 8)
                - jnp.exp(-ka * jnp.logaddexp(0, 8 * (t - lag)) / 8)
            )
        ),
        _even(0, 24),
        [(2, 20), (0.6, 4), (0.03, 0.4), (0, 3)],
        0.2,
    ),
    "two overlapping peaks": Family(
        lambda x, a, m, s, b, n, u: a * _peak(x, m, s) + b * _peak(x, n, u),
        _even(0, 10),
        [(0.5, 3), (1, 9), (0.3, 1.2)] * 2,
        0.05,
    ),
    "faint Ramsey fringes": Family(
        lambda t, a, w, p, tau, c: a * jnp.cos(w * t + p) * jnp.exp(-((t / tau) ** 2)) + c,
        _even(0, 4),
        [(0.15, 0.5), (2, 30), (-1.5, 1.5), (1.5, 6), (0.3, 0.7)],
        0.12,
    ),
    "diffusion MRI": Family(
        lambda b, s, f, fast, slow: s * (f * jnp.exp(-b * fast) + (1 - f) * jnp.exp(-b * slow)),
        _even(0, 1) ** 2,
        [(0.5, 2), (0.05, 0.4), (8, 80), (0.3, 3)],
        0.02,
    ),
    "two tones": Family(
        lambda t, a, w, p, b, v, q: a * jnp.sin(w * t + p) + b * jnp.sin(v * t + q),
        _even(0, 6),
        [(0.5, 2), (1, 12), (-3.2, 3.2)] * 2,
        0.05,
    ),
}
