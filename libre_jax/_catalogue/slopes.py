"""DIRECT's selection, and the variants that change its epsilon or hide some groups from it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from libre_jax._catalogue.partitions import cuts_of
from libre_jax.strategies import (
    Candidates,
    Cell,
    Entry,
    PotentiallyOptimal,
    RankedSelection,
    Selection,
)

Flags = Bool[Array, " groups"]
Number = Float[ArrayLike, ""]


def promising(candidates: Candidates, gain: Any) -> Flags:
    """The groups that, for some Lipschitz constant, are the lowest and beat the best by `gain`."""
    return PotentiallyOptimal(0.0)(replace(candidates, best=candidates.best - gain))


def only(candidates: Candidates, seen: Flags) -> Candidates:
    valid = candidates.valid & seen
    return replace(candidates, valid=valid, bound=jnp.where(valid, candidates.bound, jnp.inf))


def rank(valid: Flags) -> Int[Array, " groups"]:
    """For each group, how many larger ones there are."""
    return valid.sum() - jnp.cumsum(valid)


def level_of(candidates: Candidates) -> tuple[Int[Array, ""], Candidates]:
    """MrDIRECT's level, and the smallest groups that hold that level's share of all boxes."""
    level = jnp.array([2, 1, 0, 1, 1, 0, 1])[(candidates.iteration - 1) % 7]
    share, boxes = jnp.array([0.1111111111, 0.9, 1])[level], candidates.cells
    wanted = jnp.maximum(jnp.floor(share * boxes.sum() + 0.5), 1)
    return level, only(candidates, jnp.cumsum(boxes) - boxes < wanted)


class BySlopes(Selection):
    """DIRECT's rule, with the boxes within `tolerance` of a group's value counted as ties."""

    epsilon: Number = 1e-4
    tolerance: Number = 1e-13

    def gain(self, candidates: Candidates) -> Float[Array, ""]:
        return jnp.abs(candidates.best) * self.epsilon

    def __call__(self, candidates: Candidates) -> Flags:
        return promising(candidates, self.gain(candidates))

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        return candidates.bound + self.tolerance


def _gain_from(typical: Array, cuts: int, rule: BySlopes, candidates: Candidates) -> Array:
    """The gain as a share of the way to a typical value, once all boxes have had some cuts."""
    largest, best = jnp.where(candidates.valid, candidates.diameter, 0).max(), candidates.best
    is_late = (cuts_of(largest, len(candidates.best_point)) >= cuts) & (best != 0)
    return jnp.abs(jnp.where(is_late, best - typical, best)) * rule.epsilon


class FromMedian(BySlopes):
    needs_median = True

    def gain(self, candidates: Candidates) -> Float[Array, ""]:
        return _gain_from(candidates.median, 2, self, candidates)


class FromMean(BySlopes):
    needs_mean = True

    def gain(self, candidates: Candidates) -> Float[Array, ""]:
        return _gain_from(candidates.mean, 3, self, candidates)


class WhenStalled(BySlopes):
    """Epsilon counts only after 6 to 49 iterations in a row that each gained less than 1e-4."""

    def init(self) -> tuple[float, int]:
        return jnp.inf, 0

    def remember(self, candidates: Candidates) -> tuple[Array, Array]:
        before, stalled = candidates.memory
        return candidates.best, jnp.where(before - candidates.best < 1e-4, stalled + 1, 0)

    def gain(self, candidates: Candidates) -> Float[Array, ""]:
        stalled = candidates.memory[1]
        return jnp.where((stalled >= 6) & (stalled < 50), super().gain(candidates), 0)


class OnLevels(BySlopes):
    needs_cells = True

    def __call__(self, candidates: Candidates) -> Flags:
        return super().__call__(level_of(candidates)[1])


class NewestBySlopes(RankedSelection):
    """DIRECT's rule on one box of each group, the newest of its best. The largest goes first."""

    epsilon: Number = 1e-4
    ends_only: bool = False
    """Whether to take only the largest and the smallest of the groups that the rule chooses."""

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [(entry.bound, -cell.notes)]

    def __call__(self, candidates: Candidates) -> Flags:
        chosen = candidates.valid & promising(candidates, self.epsilon * jnp.abs(candidates.best))
        is_end = (rank(chosen) == 0) | (jnp.cumsum(chosen) == 1)
        return chosen & is_end if self.ends_only else chosen

    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        return -candidates.diameter
