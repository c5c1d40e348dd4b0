"""Selections that take one box from a group, and break ties by the toolbox's numbers."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._catalogue.hulls import anchor_of
from libre_jax._catalogue.slopes import Flags, Number, only, rank
from libre_jax.strategies import (
    Bound,
    Candidates,
    Cell,
    Entry,
    GlobalAndLocal,
    RankedSelection,
    Supported,
)


def by_number(candidates: Candidates) -> Float[Array, " groups"]:
    """An order of divisions, for scores that end with minus the box's number."""
    return -candidates.ties[-1]


def distance(cell: Cell, point: Float[Array, " d"]) -> Float[Array, ""]:
    """From the box's centre."""
    return jnp.sqrt(jnp.sum((cell.points.mean(axis=0) - point) ** 2))


class MeanValue(Bound):
    """A box that is sampled at two vertices is rated by the mean of their values."""

    linear = True

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        return cell.values.mean() - lipschitz * cell.diameter


class Staircases(RankedSelection):
    """Each group whose best box is strictly better than those of all larger groups.

    Attributes:
        by_value: Whether boxes are ranked by their values.
        by_distance: Whether they are ranked by their distance from the best point.
        delayed: Whether that is the best point of one iteration earlier, which is a flaw.
        smallest_first: Whether each ranking's boxes are divided by growing size, and not by number.
    """

    by_value: bool = True
    by_distance: bool = False
    delayed: bool = False
    smallest_first: bool = True

    def init(self) -> Any:
        return (0.5, 0.5) if self.delayed else None

    def remember(self, candidates: Candidates) -> Any:
        return (candidates.memory[1], candidates.best_point) if self.delayed else None

    def tie_rule(self, cell: Cell) -> tuple[Any, ...]:
        return (-cell.notes,)

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        best = entry.memory[0] if self.delayed else entry.best_point
        scores = [entry.bound] * self.by_value + [distance(cell, best)] * self.by_distance
        return [(score, *self.tie_rule(cell)) for score in scores]

    def __call__(self, candidates: Candidates) -> Flags:
        return GlobalAndLocal()(candidates)

    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        groups = len(candidates.valid)
        by_size = jnp.arange(groups) + groups * candidates.ranking
        return by_size if self.smallest_first else by_number(candidates)


class EveryGroup(RankedSelection):
    """The best box of every group, or of the largest `groups_per_variable` times d groups."""

    groups_per_variable: Number = jnp.inf

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [(entry.bound, -cell.notes)]

    def __call__(self, candidates: Candidates) -> Flags:
        return rank(candidates.valid) < self.groups_per_variable * len(candidates.best_point)

    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        return by_number(candidates)


class EveryGroupLargestFirst(EveryGroup):
    def division_order(self, candidates: Candidates) -> Float[Array, " groups"]:
        return -candidates.diameter


class OldestOnHull(RankedSelection):
    """The lower convex hull, from the group that could gain `epsilon` with the least slope."""

    epsilon: Number = 1e-4

    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [(entry.bound, cell.notes)]

    def __call__(self, candidates: Candidates) -> Flags:
        anchor = anchor_of(candidates, candidates.bound.min(), self.epsilon)
        return Supported()(only(candidates, jnp.arange(len(candidates.valid)) >= anchor))
