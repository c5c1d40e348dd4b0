"""A rule of eight numbers, which `experiments/learned/train.py` has learned on GKLS functions.

It is LIBRE with three changes. The Lipschitz estimate changes as the largest cell shrinks. While
the record stalls, cells that are far smaller than the largest must wait. And cells that nearly tie
are divided together. With all weights at 0 it is the guess from which training starts.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

import libre_jax as lj
from libre_jax.strategies import Candidates, Cell, Context, Estimate, Selection, Supported, whole

LEARNED = -0.442, -0.31, -0.071, 1.344, -0.5, -0.054, -1.383, 0.023


class ShrinkingSlope(Estimate):
    """The global estimate, times a factor and a power of the largest diameter."""

    weights: Float[Array, " 2"] = whole()
    uniform = True

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return self._share(context) * context.steepest

    def traced(self, context: Context) -> dict[str, Any]:
        return {"share": self._share(context)}

    def _share(self, context: Context) -> Float[Array, ""]:
        log_factor, power = self.weights
        return context.alpha / 2 * jnp.exp(log_factor) * context.largest_diameter**power


class ShallowHull(Selection):
    """The hull over a power of the diameter, down to a depth that falls while the record stalls.

    The depth and the margin for ties each have two weights: one plain, and one on the dimension.
    """

    log_power: Float[Array, ""] = whole()
    log_patience: Float[Array, ""] = whole()
    depth: Float[Array, " 2"] = whole()
    log_margin: Float[Array, " 2"] = whole()

    def init(self) -> tuple[float, int]:
        return jnp.inf, 0

    def remember(self, candidates: Candidates) -> tuple[Array, Array]:
        record, stalled = candidates.memory
        return candidates.best, jnp.where(candidates.best < record, 0, stalled + 1)

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        size = candidates.diameter / jnp.where(candidates.valid, candidates.diameter, 0).max()
        seen = candidates.valid & (size >= 0.5 ** self._halvings(candidates))
        bound, size = jnp.where(seen, candidates.bound, jnp.inf), size ** jnp.exp(self.log_power)
        return Supported()(replace(candidates, diameter=size, bound=bound, valid=seen))

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        """The margin grows with a cell's size, by the slope at which the largest cell may gain."""
        largest = jnp.argmax(jnp.where(candidates.valid, candidates.diameter, 0))
        slope = abs(candidates.best - candidates.bound[largest]) / candidates.diameter[largest]
        margin = 0.02 * jnp.exp(_by_dimension(self.log_margin, candidates))
        return candidates.bound + margin * slope * candidates.diameter

    def traced(self, candidates: Candidates) -> dict[str, Any]:
        return {"depth": self._halvings(candidates)}

    def _halvings(self, candidates: Candidates) -> Float[Array, ""]:
        """How far below the largest cell it looks."""
        fading = 1 + candidates.memory[1] / jnp.exp(self.log_patience)
        return jnp.maximum(3 + _by_dimension(self.depth, candidates), 1) + 16 / fading**2


def _by_dimension(weights: Float[Array, " 2"], candidates: Candidates) -> Float[Array, ""]:
    """Training saw 2 to 4 variables, so the trend is followed only a little further."""
    return weights[0] + weights[1] * (min(len(candidates.best_point), 5) - 3)


def algorithm(weights: ArrayLike | tuple[float, ...] = LEARNED) -> lj.Algorithm:
    w: Any = np.asarray(weights, float)
    selection = ShallowHull(w[2], w[3], w[4:6], w[6:])
    return replace(lj.libre(lipschitz=ShrinkingSlope(w[:2]), selection=selection), name="learned")
