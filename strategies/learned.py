"""A rule of nine numbers, which `experiments/learned/train.py` has learned on GKLS functions.

It is LIBRE with four changes. A cell's level mixes in how much its values differ. The Lipschitz
estimate changes as the largest cell shrinks. While the record stalls, cells that are far smaller
than the largest must wait. And cells that nearly tie are divided together.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

import libre_jax as lj
from libre_jax.strategies import (
    Bound,
    Candidates,
    Cell,
    Context,
    Estimate,
    Selection,
    Supported,
    whole,
)

LEARNED = 0, 0, 0, 0, 0, 0, 0, 0, 0


class MixedLevel(Bound):
    """The lowest value, plus weights on the mean's and the highest's lead, and on the slope."""

    weights: Float[Array, " 3"] = whole()
    linear = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.lowest + self._lift(cell) - lipschitz * cell.diameter

    def traced(self, cell: Cell) -> dict[str, Any]:
        return {"lift": self._lift(cell)}

    def _lift(self, cell: Cell) -> Float[Array, ""]:
        rises = cell.values - cell.lowest
        mean, highest, steepest = self.weights
        return (
            mean * rises.mean()
            + highest * rises.max()
            + steepest * cell.steepest_edge * cell.diameter
        )


class ShrinkingSlope(Estimate):
    """The global estimate, times a factor and a power of the largest diameter."""

    weights: Float[Array, " 2"] = whole()
    uniform = True

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        log_factor, power = self.weights
        share = context.alpha * jnp.exp(log_factor) * context.largest_diameter**power
        return share * context.steepest


class ShallowHull(Selection):
    """The hull over a power of the diameter, down to a depth that falls while the record stalls."""

    weights: Float[Array, " 4"] = whole()

    def init(self) -> tuple[float, int]:
        return jnp.inf, 0

    def remember(self, candidates: Candidates) -> tuple[Array, Array]:
        record, stalled = candidates.memory
        return candidates.best, jnp.where(candidates.best < record, 0, stalled + 1)

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        size = candidates.diameter / jnp.where(candidates.valid, candidates.diameter, 0).max()
        seen = candidates.valid & (size >= 0.5 ** self._depth(candidates))
        bound, size = jnp.where(seen, candidates.bound, jnp.inf), size ** jnp.exp(self.weights[0])
        return Supported()(replace(candidates, diameter=size, bound=bound, valid=seen))

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        """The margin grows with a cell's size, by the slope at which the largest cell may gain."""
        largest = jnp.argmax(jnp.where(candidates.valid, candidates.diameter, 0))
        slope = abs(candidates.best - candidates.bound[largest]) / candidates.diameter[largest]
        return candidates.bound + 0.1 * jnp.exp(self.weights[3]) * slope * candidates.diameter

    def traced(self, candidates: Candidates) -> dict[str, Any]:
        return {"depth": self._depth(candidates)}

    def _depth(self, candidates: Candidates) -> Float[Array, ""]:
        """How many halvings below the largest cell it looks."""
        _, in_a_stall, log_patience, _ = self.weights
        fading = 1 + candidates.memory[1] / jnp.exp(log_patience)
        return jnp.maximum(4 + in_a_stall, 0) + 16 / fading**2


def algorithm(weights: ArrayLike | tuple[float, ...] = LEARNED) -> lj.Algorithm:
    bound, estimate, selection = np.split(np.asarray(weights, float), [3, 5])
    built = lj.libre(0.4, MixedLevel(bound), ShrinkingSlope(estimate), ShallowHull(selection))
    return replace(built, name="learned")
