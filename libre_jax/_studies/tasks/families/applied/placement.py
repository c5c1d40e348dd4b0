"""Placing points in the unit square. A point is a complex number."""

import numpy as np
from jaxtyping import Complex, Float

from libre_jax._studies.tasks.families.applied.model import frozen_random, model


def _points(x: Float[np.ndarray, " 2*n"]) -> Complex[np.ndarray, " n"]:
    return x[::2] + 1j * x[1::2]


_CUSTOMERS, _DEMANDS = _points(frozen_random(7).rand(100)), frozen_random(8).randint(1, 10, 50)


@model([(0, 1)] * 10, 34.4843705, "found")
def facilities(x: Float[np.ndarray, "10"]) -> float:
    """Place five depots, by the weighted distances of 50 synthetic customers to their nearest."""
    return np.abs(_points(x)[:, None] - _CUSTOMERS).min(axis=0) @ _DEMANDS


SENSORS = frozen_random(9).rand(20)
_ANCHORS, _RADIO_RANGE = _points(np.array([0.1, 0.1, 0.9, 0.2, 0.8, 0.9, 0.2, 0.8])), 0.5


def _ranges(x: Float[np.ndarray, "20"]) -> Float[np.ndarray, "sensors nodes"]:
    return np.abs(_points(x)[:, None] - np.concatenate([_points(x), _ANCHORS]))


_RANGES = _ranges(SENSORS)
_LINKS = np.triu(_RANGES < _RADIO_RANGE, 1)


@model([(0, 1)] * 20, 0.0, "exact")
def sensors(x: Float[np.ndarray, "20"]) -> float:
    """Locate ten sensors from exact, synthetic ranges to neighbours, by the squared errors.

    Four anchors have known places.
    """
    return np.sum((_ranges(x) - _RANGES)[_LINKS] ** 2)


_FIRST, _SECOND = np.triu_indices(7, 1)


@model([(0, 1)] * 14, 2 * 3**0.5 - 4, "exact")
def packing(x: Float[np.ndarray, "14"]) -> float:
    """Spread seven points in a square, and return minus their least distance.

    It is the same as packing equal circles.
    """
    points = _points(x)
    return -np.abs(points[_FIRST] - points[_SECOND]).min()
