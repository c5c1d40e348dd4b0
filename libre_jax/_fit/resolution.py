"""How fast a model's curve changes along each parameter, and so how fine a table must be."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._fit.basis import Basis, orthonormal, outside
from libre_jax._fit.problem import Problem
from libre_jax._fit.structure import ROUNDING, probed, probes

_CHANGE = 0.35
"""From one entry to the next, a term changes by this share of what it can change at all. For a
frequency, that is five entries to the width of a periodogram's peak."""

_CELLS, _TESTS = 8, 4
_SHORTEST = 1e-9


class Roughness(IntEnum):
    SMOOTH, KINKS, JUMPS = range(3)


class Axis(NamedTuple):
    """A parameter's range, as the unit interval, in cells that need entries at their own rate."""

    edges: Float[np.ndarray, " cells+1"]
    density: Float[np.ndarray, " cells"]

    @property
    def needed(self) -> float:
        return float(self.density @ np.diff(self.edges))

    def places(self, count: int) -> Float[np.ndarray, " count"]:
        """The middles of `count` parts in which the curve changes equally."""
        so_far = np.r_[0, np.cumsum(self.density * np.diff(self.edges))]
        return np.interp((np.arange(count) + 0.5) / count * so_far[-1], so_far, self.edges)

    def spacing(self, unit: Float[np.ndarray, " *k"]) -> Float[np.ndarray, " *k"]:
        return 1 / self.density[np.searchsorted(self.edges[1:-1], unit)]


@np.errstate(all="ignore")
def axis_of(problem: Problem, basis: Basis, parameter: int, group: tuple[int, ...]) -> Axis:
    """Step from some points of each cell, ever shorter, until the curve changes only a little.

    A change counts only as far as the solved parameters can't undo it.
    """
    edges = _edges(problem, parameter)
    cells = np.repeat(np.arange(len(edges) - 1), _TESTS)
    rows, steps = np.arange(len(cells)) % len(problem), np.diff(edges)[cells] / 2
    unit = probes(len(cells), len(problem.log), 1)
    shares = (np.arange(len(cells)) % _TESTS + unit[:, parameter]) / _TESTS
    unit[:, parameter] = edges[cells] + 2 * steps * shares
    steps = np.where(shares < 0.5, steps, -steps)
    x, weights = problem.from_unit(rows, unit), problem.weights[0]
    spanned = np.where(weights > 0, basis.curves(problem, rows, x)[1] * weights, 0)
    directions, here = orthonormal(spanned)[0], probed(problem, rows, x)
    rounding = ROUNDING / 10 * np.linalg.norm(here, axis=1)

    def change(tests: np.ndarray, moved: np.ndarray) -> np.ndarray:
        there = probed(problem, rows[tests], problem.from_unit(rows[tests], moved))
        return np.linalg.norm(outside(directions[tests], there - here[tests]), axis=1)

    tests, in_group = np.arange(len(cells)), np.isin(range(unit.shape[1]), group)
    far = [change(tests, (unit + shift * in_group) % 1) for shift in (0.29, 0.53, 0.77)]
    # The median, since a model that grows exponentially is vast in a corner of its box.
    whole, density = np.sort(np.nan_to_num(far), axis=0)[1], np.zeros(len(cells))
    tests = tests[whole > rounding]
    while len(tests):
        moved = unit[tests]
        moved[:, parameter] += steps[tests]
        share = np.nan_to_num(change(tests, moved) / whole[tests], posinf=0)
        needed = np.minimum(share, 0.5) / _CHANGE / np.abs(steps[tests])
        density[tests] = np.maximum(density[tests], needed)
        tests = tests[(share > 0.5) & (np.abs(steps[tests]) > _SHORTEST)]
        steps /= 6
    # Neighbouring cells pool their tests, so that chance leaves no gap and no crowd.
    density = np.sort(density.reshape(-1, _TESTS), axis=1)[:, 1:].mean(axis=1)
    counts = np.pad(density * np.diff(edges), 1, mode="edge")
    density = (counts[:-2] + 2 * counts[1:-1] + counts[2:]) / 4 / np.diff(edges)
    return Axis(edges, np.maximum(density, max(Axis(edges, density).needed / 4, 1)))


def _edges(problem: Problem, parameter: int) -> Float[np.ndarray, " cells+1"]:
    """Equal cells, and ever shorter ones towards 0, where a rate or a width does the most."""
    edges = np.linspace(0, 1, _CELLS + 1)
    low, high = problem.low[0, parameter], problem.high[0, parameter]
    if problem.log[parameter] or low == high:
        return edges
    distances = 4.0 ** -np.arange(6) / _CELLS / 2
    near = np.r_[distances, -distances] - low / (high - low)
    return np.union1d(edges, near[(near > 0) & (near < 1)])


@np.errstate(all="ignore")
def roughness(problem: Problem, parameter: int, axis: Axis) -> Roughness:
    """Whether the curve jumps or kinks along a parameter, as it does when an edge passes a point.

    Look ever closer at the largest second difference. At an eighth of the step, that of a smooth
    curve falls to 1/64, that of a kink to about 1/8, and that of a jump stays.
    """
    rows, unit = np.arange(_TESTS) % len(problem), probes(_TESTS, len(problem.log), 2)
    middles = axis.places(_TESTS)
    half = np.minimum(2 * axis.spacing(middles), np.minimum(middles, 1 - middles))
    points, bends = np.tile(unit, (17, 1, 1)), []
    for zoom in range(3):
        points[..., parameter] = middles + np.linspace(-1, 1, 17)[:, None] * half / 8**zoom
        curves = probed(problem, rows, problem.from_unit(rows, points))
        if not zoom:
            noise = 2e-5 * np.linalg.norm(curves[-1] - curves[0], axis=1)
            noise += ROUNDING * np.linalg.norm(curves[0], axis=1)
        second = np.nan_to_num(np.linalg.norm(np.diff(curves, 2, axis=0), axis=2), posinf=0)
        middles = points[second.argmax(axis=0) + 1, np.arange(_TESTS), parameter]
        bends.append(second.max(axis=0))
    falls = (bends[1] / bends[2]).min(where=bends[2] > noise, initial=np.inf)
    return Roughness(int(falls < 24) + int(falls < 2))
