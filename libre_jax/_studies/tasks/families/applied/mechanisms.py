"""The kinematics of a linkage and of a robot's arm."""

import numpy as np
from jaxtyping import Complex, Float
from numpy import pi

from libre_jax._studies.tasks.families.applied.model import model

_CRANK = np.exp(2j * pi * np.arange(12) / 12)


def _coupler_curve(x: Float[np.ndarray, "9"]) -> Complex[np.ndarray, " positions"]:
    crank, coupler, rocker, ground, along, across, east, north, tilt = x
    diagonal = ground - crank * _CRANK
    span = np.abs(diagonal)
    opening = np.arccos((coupler**2 + span**2 - rocker**2) / (2 * coupler * span))
    pen = crank * _CRANK + (along + 1j * across) * diagonal / span * np.exp(1j * opening)
    return east + 1j * north + np.exp(1j * tilt) * pen


LINKAGE = np.array([1.1, 3.3, 2.6, 3.6, 1.9, 1.4, -0.7, 0.4, 0.5])
_PATH = _coupler_curve(LINKAGE)


@model([(0.3, 2), *[(1.5, 5)] * 3, *[(-3, 3)] * 4, (-pi, pi)], 0.0, "exact")
def linkage(x: Float[np.ndarray, "9"]) -> float:
    """Size a four-bar linkage to trace 12 synthetic points on time, by the root mean square error.

    It fails where the crank can't turn fully.
    """
    return np.sqrt(np.mean(np.abs(_coupler_curve(x) - _PATH) ** 2))


_OFFSETS, _TWISTS = (0.35, 0, 0.45, 0, 0.4, 0, 0.15), (-1, 1, 1, -1, -1, 1, 1)
"""Each link's length in metres, and the sign of its quarter turn."""


def _pose(angles: Float[np.ndarray, "7"]) -> Float[np.ndarray, "4 4"]:
    pose = np.eye(4)
    for c, s, offset, t in zip(np.cos(angles), np.sin(angles), _OFFSETS, _TWISTS, strict=True):
        pose = pose @ np.array(
            [[c, 0, s * t, 0], [s, 0, -c * t, 0], [0, t, 0, offset], [0, 0, 0, 1]]
        )
    return pose


JOINTS = np.array([2.1, 1.2, -0.8, -1.5, 1.9, 1.1, -2.3])
_GOAL = _pose(JOINTS)


@model([(-2.9, 2.9), (-2, 2)] * 3 + [(-3, 3)], 0.0, "exact")
def robot_arm(x: Float[np.ndarray, "7"]) -> float:
    """Find the seven joint angles at which a made-up arm reaches a pose, by the squared errors."""
    errors = (_pose(x) - _GOAL) ** 2
    return errors[:, 3].sum() + 0.1 * errors[:, :3].sum()
