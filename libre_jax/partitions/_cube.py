"""The triangulation of the unit cube, algorithm 2, and the geometry of simplices."""

import itertools
import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

MOST_VARIABLES = 8


def count_simplices(dimension: int) -> int:
    if dimension > MOST_VARIABLES:
        raise ValueError(
            f"Simplices need {dimension}! cells to cover a box in {dimension} variables, which "
            f"would not fit. They work in up to {MOST_VARIABLES}; for more, use direct() or "
            'libre(partition="boxes").'
        )
    return math.factorial(dimension)


def cube_corners(dimension: int) -> Int[np.ndarray, "corners d"]:
    """Corner i has the binary digits of i, lowest first."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1


def cube_simplices(dimension: int) -> Int[np.ndarray, "simplices vertices"]:
    """For each order of the axes, the corners on the path that climbs them in that order."""
    axes = np.array(list(itertools.permutations(range(dimension))))
    return np.pad(np.cumsum(1 << axes, axis=1), [(0, 0), (1, 0)])


def squared_distance(a: Float[Array, "d ..."], b: Float[Array, "d ..."]) -> Float[Array, "..."]:
    return reduce(jnp.add, [(a[i] - b[i]) ** 2 for i in range(len(a))])


def edge_lengths(x: Float[Array, "d vertices ..."]) -> list[Float[Array, "..."]]:
    """The squared lengths, in the order of `itertools.combinations`."""
    return [
        squared_distance(x[:, a], x[:, b]) for a, b in itertools.combinations(range(x.shape[1]), 2)
    ]
