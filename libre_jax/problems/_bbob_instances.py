"""The random numbers of BBOB's instances, from the generator that the suite defined in 2009."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MODULUS, _MULTIPLIER = 2**31 - 1, 16807
PEAKS = {21: 101, 22: 21}
"""Of Gallagher's two functions."""


class Instance(NamedTuple):
    """Its fields are the arguments of a formula, after the point."""

    minimizer: Float[np.ndarray, " d"]
    minimum: float
    outer: Float[np.ndarray, "d d"]
    """The rotation that the suite calls R."""
    inner: Float[np.ndarray, "d d"]
    """The one that it calls Q."""
    peaks: Float[np.ndarray, "peaks d"]
    steepness: Float[np.ndarray, "peaks d"]


def _uniform(count: int, seed: int) -> Float[np.ndarray, " count"]:
    """Park and Miller's generator, with Bays and Durham's shuffle."""
    state, warm_up = max(seed, 1), []
    for _ in range(40):
        warm_up.append(state := state * _MULTIPLIER % _MODULUS)
    table, drawn = warm_up[::-1][:32], [warm_up[-1]]
    for _ in range(count):
        state, slot = state * _MULTIPLIER % _MODULUS, drawn[-1] // 67108865
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def _normal(count: int, seed: int) -> Float[np.ndarray, " count"]:
    radius, angle = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _rotation(dimension: int, seed: int) -> Float[np.ndarray, "d d"]:
    """By Gram and Schmidt, in the suite's order of sums, as rugged functions show last bits."""
    columns = _normal(dimension**2, seed).reshape(dimension, dimension)
    for i, column in enumerate(columns):
        for earlier in columns[:i]:
            column -= np.cumsum(column * earlier)[-1] * earlier
        column /= np.sqrt(np.cumsum(column**2)[-1])
    return columns.T


def instance(function: int, number: int, dimension: int, peaks: int) -> Instance:
    """Gallagher's peaks are padded to this many, with infinitely distant ones."""
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * number
    ratio = _normal(1, seed)[0] / _normal(1, seed + 1)[0]
    minimum = float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))
    outer, inner = _rotation(dimension, seed + 1_000_000), _rotation(dimension, seed)
    uniform = _uniform(dimension, seed + 1_000_000 * (function == 12))
    x = 8 * np.floor(1e4 * uniform) / 1e4 - 4
    x[x == 0] = -1e-5
    places, steepness = np.full((peaks, dimension), 1e4), np.ones((peaks, dimension))
    match function:
        case 4:
            x[::2] = np.abs(x[::2])
        case 5:
            x = 5 * np.sign(x)
        case 8:
            x *= 0.75
        case 9 | 19:
            x = 0.5 * inner.sum(axis=0) / max(1, dimension**0.5 / 8)
        case 20:
            x = np.where(uniform < 0.5, -1, 1) * 4.2096874637 / 2
        case 21 | 22:
            own, steepness[: PEAKS[function]] = _gallagher(PEAKS[function], dimension, seed)
            x, places[: len(own)] = own[0], own @ inner.T
        case 24:
            x = np.where(_normal(dimension, seed) < 0, -1.25, 1.25)
    return Instance(x, minimum, outer, inner, places, steepness)


def _gallagher(count: int, dimension: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The peaks' places, the highest first, and how steep each is along each axis."""
    reach, first = (5.0, 1000**0.5) if count == PEAKS[21] else (4.9, 1000.0)
    conditions = np.append(first, 1000 ** (_uniform(count - 1, seed).argsort() / (count - 2)))
    orders = np.array([_uniform(dimension, seed + 1000 * i).argsort() for i in range(count)])
    places = 2 * reach * _uniform(count * dimension, seed).reshape(count, dimension) - reach
    places[0] *= 0.8
    return places, conditions[:, None] ** (orders / (dimension - 1) - 0.5)
