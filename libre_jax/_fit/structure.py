"""How a model depends on its parameters, as seen from its curves at a few points of the box."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from libre_jax._core.sequences import even_points
from libre_jax._fit.problem import Problem

_PROBES = 6

ROUNDING = 1e-13
"""A difference of curves is rounding if it is below this share of their size."""


class Wave(NamedTuple):
    """A term a cos(rate p + anything), which is linear in a cos(rate p) and a sin(rate p)."""

    amplitude: int
    phase: int
    rate: float


class Structure(NamedTuple):
    linear: tuple[int, ...]
    """The model is linear in all of these at once. Those of a constant term come first."""
    waves: tuple[Wave, ...]
    groups: tuple[tuple[int, ...], ...]
    """The remaining parameters. The model is a sum of terms, each with one of these groups."""

    @property
    def solved(self) -> tuple[int, ...]:
        """The parameters that follow from the others by linear algebra."""
        return (*self.linear, *(wave.phase for wave in self.waves))

    @property
    def searched(self) -> list[int]:
        return sorted(i for group in self.groups for i in group)


def probes(count: int, dimension: int, seed: int) -> Float[np.ndarray, "count dimension"]:
    """Fixed points of the unit cube. Each parameter has one in each of `count` equal parts."""
    random = np.random.default_rng(seed)
    parts = random.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (parts + 0.1 + 0.8 * even_points(count + 1, dimension)[1:]) / count


def probed(problem: Problem, rows: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "*k r"]:
    """The model's weighted curves, with 0 at the points that are missing."""
    weights = problem.weights[0]
    return np.where(weights > 0, problem.curves(rows, x) * weights, 0)


@np.errstate(all="ignore")
def structure_of(problem: Problem) -> Structure:
    """`problem` has a few typical curves, which share their weights."""
    from scipy.sparse.csgraph import connected_components

    dimension, rows = len(problem.log), np.arange(_PROBES) % len(problem)
    unit = probes(_PROBES, dimension, 0)
    x, other = problem.from_unit(rows, unit), problem.from_unit(rows, (unit + 0.43) % 1)
    interacts = _interactions(problem, rows, x, other)
    is_straight = _is_straight(problem, rows, x)
    linear: list[int] = []
    # Of two factors only one is linear. That of more terms, an overall scale, saves more.
    for i in np.argsort(-interacts.sum(axis=1), kind="stable").tolist():
        if is_straight[i] and not interacts[i, linear].any():
            linear.append(i)
    waves: dict[int, Wave] = {}
    for i in np.flatnonzero(~is_straight & ~problem.log).tolist():
        partners = [j for j in linear if interacts[i, j]]
        is_free = len(partners) == 1 and partners[0] not in waves
        if is_free and (rate := _rate(problem, rows, x, partners[0], i)):
            waves[partners[0]] = Wave(partners[0], i, rate)
    rest = np.setdiff1d(range(dimension), [*linear, *(wave.phase for wave in waves.values())])
    count, labels = connected_components(interacts[np.ix_(rest, rest)])
    return Structure(
        tuple(sorted(linear, key=lambda i: (interacts[i].any(), i))),
        tuple(waves.values()),
        tuple(tuple(rest[labels == label].tolist()) for label in range(count)),
    )


def _size(curves: Float[np.ndarray, "*k r"]) -> Float[np.ndarray, " *k"]:
    return np.abs(curves).max(axis=-1)


def _interactions(
    problem: Problem, rows: np.ndarray, x: np.ndarray, other: np.ndarray
) -> Bool[np.ndarray, "d d"]:
    """Two parameters interact if the effect of moving one depends on the other."""
    axes = np.eye(x.shape[1], dtype=bool)
    base, moved = probed(problem, rows, x), probed(problem, rows, np.where(axes[:, None], other, x))
    interacts = np.zeros_like(axes)
    pairs = np.array(list(combinations(range(len(axes)), 2)), int).reshape(-1, 2)
    # In parts, since there are many pairs, and curves can be long.
    for start in range(0, len(pairs), step := max((1 << 20) // base.size, 1)):
        i, j = pairs[start : start + step].T
        both = probed(problem, rows, np.where((axes[i] | axes[j])[:, None], other, x))
        mixed = _size(both - moved[i] - moved[j] + base)
        sizes = _size(both) + _size(moved)[i] + _size(moved)[j] + _size(base)
        is_known = np.isfinite(mixed)
        interacts[i, j] = (is_known & (mixed > ROUNDING * sizes)).any(axis=1) | ~is_known.any(
            axis=1
        )
    return interacts | interacts.T


def _is_straight(problem: Problem, rows: np.ndarray, x: np.ndarray) -> Bool[np.ndarray, " d"]:
    """Whether the curve moves along a straight line as a parameter crosses its whole range."""
    low, high = problem.box(rows)
    axes, share = np.eye(x.shape[1], dtype=bool)[:, None], ((x - low) / (high - low)).T[..., None]
    first, last = (probed(problem, rows, np.where(axes, end, x)) for end in (low, high))
    bends = _size(first * (1 - share) + last * share - probed(problem, rows, x))
    is_known = np.isfinite(bends)
    is_flat = bends <= ROUNDING * (_size(first) + _size(last))
    has_effect = _size(last - first) > 1e3 * bends
    return (is_flat | ~is_known).all(axis=1) & has_effect.any(axis=1)


def _rate(problem: Problem, rows: np.ndarray, x: np.ndarray, amplitude: int, phase: int) -> float:
    """The radians in a unit of `phase`, or 0 if it is no phase, or spans too little to matter.

    A sinusoid g has g(p - h) + g(p + h) = 2 cos(rate h) g(p) for every h.
    """
    low, high = (end[:, phase] for end in problem.box(rows))
    steps = (high - low).min() * np.array([0.07, 0.45])
    points = np.tile(x, (7, 1, 1))
    points[..., phase] = (low + high) / 2 + np.r_[0, steps, -steps, 0, steps[1]][:, None]
    points[:5, :, amplitude], points[5:, :, amplitude] = (
        np.abs(problem.box(rows)).max(0)[:, amplitude],
        0,
    )
    curves = probed(problem, rows, points)
    terms = (curves - curves[5])[:, np.isfinite(curves).all(axis=(0, 2))]
    sums = terms[1:3] + terms[3:5]
    rate = np.arccos(np.sum(sums[0] * terms[0]) / np.sum(2 * terms[0] ** 2)) / steps[0]
    misses = [*(sums - 2 * np.cos(rate * steps)[:, None, None] * terms[0]), terms[6]]
    is_wave = np.linalg.norm(misses) <= 1e-4 * np.linalg.norm(terms[0])
    return float(rate) if is_wave and rate * (high - low).max() > 2 else 0.0
