"""A model as a base curve plus multiples of other curves, one for each parameter that is solved."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from libre_jax._fit.chunks import in_chunks
from libre_jax._fit.model import HostModel
from libre_jax._fit.problem import Problem
from libre_jax._fit.structure import Structure, Wave


class Basis:
    """The map between the solved parameters and the coefficients of the basis curves.

    The base curve has the linear parameters as near to 0 as their bounds allow. So an answer of
    1e-17 in the range (-1, 1) keeps its digits, and so does a small wave on an offset of 1e9.
    """

    def __init__(self, structure: Structure, low: np.ndarray, high: np.ndarray) -> None:
        """`low` and `high` enclose the boxes of all curves."""
        self._solved = list(structure.solved)
        low, high, place = low[self._solved], high[self._solved], self._solved.index
        self._waves = [Wave(place(a), place(p), rate) for a, p, rate in structure.waves]
        self._origin = np.clip(0, low, high)
        self._steps = np.where(high - self._origin >= self._origin - low, high, low) - self._origin
        for a, p, _ in self._waves:
            self._origin[[a, p]] = 0, (low[p] + high[p]) / 2
            self._steps[[a, p]] = max(-low[a], high[a])
        self._settings = self._origin + np.eye(len(low) + 1, len(low), -1) * self._steps
        for a, p, rate in self._waves:
            self._settings[1 + p, [a, p]] = self._steps[a], self._origin[p] + np.pi / 2 / rate

    def __len__(self) -> int:
        return len(self._solved)

    def mapped(self, function: Any, problem: Problem, rows: np.ndarray, x: np.ndarray) -> Any:
        """`function(variants, rows)` for chunks of these points, joined.

        The first variant is the base curve. Its differences to the others are the basis curves.
        """
        model, fixed = problem.model, (self._settings, tuple(self._solved))
        if isinstance(model, HostModel):
            whole = model.variants(x, problem.own, rows, *fixed)
            return in_chunks(lambda k: function(whole[k], rows[k]), len(x), problem.widths.wide)
        return in_chunks(
            lambda k: function(model.variants(x[k], problem.own, rows[k], *fixed), rows[k]),
            len(x),
            model.width,
        )

    @np.errstate(all="ignore")
    def curves(
        self, problem: Problem, rows: Int[np.ndarray, " k"], x: Float[np.ndarray, "k d"]
    ) -> tuple[Float[np.ndarray, "k r"], Float[np.ndarray, "k s r"]]:
        """The base curves and the basis curves at some points."""
        variants = self.mapped(lambda variants, _: variants, problem, rows, x)
        return variants[:, 0], variants[:, 1:] - variants[:, :1]

    def limits(self, low: np.ndarray, high: np.ndarray) -> Float[np.ndarray, "2 k s"]:
        """The ranges of the coefficients. For a wave, they enclose its sector of a ring."""
        low, high = low[:, self._solved], high[:, self._solved]
        limits = np.sort((np.array([low, high]) - self._origin) / self._steps, axis=0)
        for a, p, rate in self._waves:
            half = rate * np.maximum(high[:, p] - self._origin[p], self._origin[p] - low[:, p])
            sizes = limits[..., a].copy()
            corners = np.vstack([sizes, sizes * np.cos(np.minimum(half, np.pi))])
            side = np.abs(sizes).max(axis=0) * np.sin(np.minimum(half, np.pi / 2))
            limits[..., a], limits[..., p] = (corners.min(0), corners.max(0)), (-side, side)
        return limits

    def completed(
        self,
        x: np.ndarray,
        coefficients: Float[np.ndarray, "k s"],
        low: np.ndarray,
        high: np.ndarray,
    ) -> Float[np.ndarray, "k d"]:
        """`x`, with the solved parameters that these coefficients stand for."""
        x = x.copy()
        x[:, self._solved] = self._origin + coefficients * self._steps
        for a, p, rate in self._waves:
            along, across = coefficients[:, a], coefficients[:, p]
            x[:, self._solved[a]] = np.hypot(along, across) * self._steps[a]
            x[:, self._solved[p]] = self._origin[p] + np.arctan2(across, along) / rate
            x = turned_into_box(Wave(self._solved[a], self._solved[p], rate), x, low, high)
        return np.clip(x, low, high)


def turned_into_box(wave: Wave, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The same wave, as near to the box as can be. Half a turn changes the amplitude's sign."""
    a, p, rate = wave
    middle = np.round(((low + high)[:, p] / 2 - x[:, p]) * rate / np.pi)
    halves = middle + np.array([0, -1, 1])[:, None]
    sizes, phases = x[:, a] * (1 - 2 * (halves % 2)), x[:, p] + halves * np.pi / rate
    misses = np.abs(
        sizes * np.exp(1j * rate * phases)
        - sizes.clip(low[:, a], high[:, a]) * np.exp(1j * rate * phases.clip(low[:, p], high[:, p]))
    )
    x, best = x.copy(), (misses.argmin(axis=0), np.arange(len(x)))
    x[:, a], x[:, p] = sizes[best], phases[best]
    return x


@np.errstate(all="ignore")
def orthonormal(
    curves: Float[np.ndarray, "k s r"],
) -> tuple[Float[np.ndarray, "k s r"], Float[np.ndarray, "k s s"]]:
    """Q and R of each set of curves, by Gram-Schmidt. One that depends on the others becomes 0."""
    directions, triangle = curves.copy(), np.zeros((len(curves), *curves.shape[1:2] * 2))
    for i in range(curves.shape[1]):
        own, later = directions[:, i], directions[:, i + 1 :]
        length = np.sqrt(np.vecdot(own, own))
        triangle[:, i, i] = length * (length > 1e-12 * np.linalg.norm(triangle[:, :, i], axis=1))
        own /= np.where(triangle[:, i, i] > 0, length, np.inf)[:, None]
        triangle[:, i, i + 1 :] = np.vecdot(later, own[:, None])
        later -= triangle[:, i, i + 1 :, None] * own[:, None]
    return directions, triangle


def outside(
    directions: Float[np.ndarray, "k s r"], curves: Float[np.ndarray, "k r"]
) -> Float[np.ndarray, "k r"]:
    """What is left of each curve once its parts along some orthonormal directions are gone."""
    for direction in directions.swapaxes(0, 1):
        curves = curves - np.vecdot(curves, direction)[:, None] * direction
    return curves
