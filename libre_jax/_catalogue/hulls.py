"""Selections that scan for a lower convex hull, as the solver glbSolve does."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from libre_jax._catalogue.partitions import cuts_of
from libre_jax._catalogue.slopes import Flags, Number, level_of, only, rank
from libre_jax.strategies import Candidates, Selection

Place = Int[Array, ""]
_TWELVE_DECIMALS = 1e12


def anchor_of(candidates: Candidates, best: Any, epsilon: Any) -> Place:
    """The group that beats the best value, by a share of it, with the least Lipschitz constant."""
    gain = jnp.maximum(epsilon * jnp.abs(best), 1e-8)
    needed = (candidates.bound - best + gain) / candidates.diameter
    return jnp.argmin(jnp.where(candidates.valid, needed, jnp.inf))


def _slopes_from(here: Place, sizes: Array, values: Array, kept: Flags) -> Float[Array, " groups"]:
    slopes = (values - values[here]) / (sizes - sizes[here])
    slopes = jnp.nan_to_num(slopes, nan=0.0)
    return jnp.where(kept & (jnp.arange(len(kept)) > here), slopes, jnp.inf)


def _last(kept: Flags) -> Place:
    return jnp.where(kept, jnp.arange(len(kept)), -1).max()


def lower_hull(first: Place, sizes: Array, values: Array, kept: Flags) -> Flags:
    """From the group `first` to the largest, with the points on its edges."""
    last, places = _last(kept), jnp.arange(len(kept))

    def wrap(carry: tuple[Place, Flags]) -> tuple[Place, Flags]:
        following = jnp.argmin(_slopes_from(carry[0], sizes, values, kept))
        return following, carry[1] | (places == following)

    return lax.while_loop(lambda carry: carry[0] < last, wrap, (first, places == first))[1]


def _after_slip(first: Place, sizes: Array, values: Array, kept: Flags) -> Place:
    """Where the toolbox's hull begins.

    When its scan drops the second point, and the next lies above the line from the first to the
    last, it drops the first too, and goes on dropping while that holds.
    """
    last = _last(kept)

    def step(carry: tuple[Place, Array, Array]) -> tuple[Place, Array, Array]:
        here, is_slipping, _ = carry
        slopes = _slopes_from(here, sizes, values, kept)
        second = jnp.argmax(slopes < jnp.inf)
        lower = jnp.argmax(slopes < slopes[second])
        following = jnp.where(is_slipping & (slopes[second] > slopes[last]), second, lower)
        slips = (following > here) & (slopes[following] > slopes[last])
        return jnp.where(slips, following, here), slips, slips

    return lax.while_loop(lambda carry: carry[2], step, (first, jnp.array(False), first < last))[0]


def stall_after(candidates: Candidates, record: Array, stalled: Array) -> tuple[Array, Array]:
    """The record, and for how many iterations the best value has stayed within 1% of it."""
    stays = jnp.abs(candidates.best - record) < 0.01 * jnp.abs(candidates.best)
    return jnp.where(stays, record, candidates.best), jnp.where(stays, stalled + 1, 0)


class ByHull(Selection):
    """The hull of the groups from the anchor on, after sizes and values are rounded.

    Attributes:
        epsilon: The gain that the anchor must promise, as a share of the best value.
        slip: Whether the hull loses its first points as it does in the toolbox, which is a flaw.
        slack: How far a group may lie above the line from the anchor to the largest group.
        tolerance: Boxes this near to their group's value count as ties.
    """

    epsilon: Number = 1e-4
    slip: bool = True
    slack: Number = 1e-8
    tolerance: Number = 1e-12

    def seen(self, candidates: Candidates) -> tuple[Candidates, Any]:
        """The groups that the rule sees, and its epsilon."""
        return candidates, self.epsilon

    def deepest(self, candidates: Candidates, anchor: Int[Array, ""]) -> Int[Array, ""]:
        """The rank of the smallest group to keep, given that of the anchor."""
        return anchor

    def _kept(self, candidates: Candidates) -> tuple[Flags, Place]:
        candidates, epsilon = self.seen(candidates)
        ranks, anchor = rank(candidates.valid), anchor_of(candidates, candidates.best, epsilon)
        return candidates.valid & (ranks <= self.deepest(candidates, ranks[anchor])), anchor

    def __call__(self, candidates: Candidates) -> Flags:
        (kept, anchor), sizes, values = (
            self._kept(candidates),
            candidates.diameter,
            candidates.bound,
        )
        last = _last(kept)
        slope = (values[last] - values[anchor]) / (sizes[last] - sizes[anchor])
        is_low = values <= values[anchor] + slope * (sizes - sizes[anchor]) + self.slack
        low = kept & (is_low | (anchor == last) | (jnp.arange(len(kept)) == last))
        points = sizes, jnp.round(values * _TWELVE_DECIMALS), low
        first = _after_slip(jnp.argmax(low), *points) if self.slip else jnp.argmax(low)
        return jnp.where(kept.sum() <= 2, kept, lower_hull(first, *points))

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        """A tie that rounds to a higher value is off the hull, except at its end."""
        (kept, _), values = self._kept(candidates), candidates.bound
        rounded = (jnp.round(values * _TWELVE_DECIMALS) + 0.5) / _TWELVE_DECIMALS
        keeps_all = (kept.sum() <= 2) | (rank(kept) == 0)
        return jnp.minimum(values + self.tolerance, jnp.where(keeps_all, jnp.inf, rounded))


class _Stalling(ByHull):
    def init(self) -> Any:
        return jnp.inf, 0

    def remember(self, candidates: Candidates) -> Any:
        return stall_after(candidates, *candidates.memory)


class GloballyBiased(_Stalling):
    """After a stall of 2 d iterations, nine in ten keep to the largest quarter of the groups."""

    def deepest(self, candidates: Candidates, anchor: Int[Array, ""]) -> Int[Array, ""]:
        stalled = candidates.memory[1]
        is_global = (stalled > 2 * len(candidates.best_point)) & (stalled % 10 != 0)
        return anchor - is_global * (3 * anchor // 4)


class GloballyBiasedNearRecord(_Stalling):
    """As `GloballyBiased`, but a stall counts only the iterations whose anchor is near the best."""

    def remember(self, candidates: Candidates) -> Any:
        (record, stalled), best = candidates.memory, candidates.best
        has_gained = jnp.abs(best - record) > 0.01 * jnp.abs(best)
        is_near = candidates.bound[anchor_of(candidates, best, self.epsilon)] - best < 0.01
        return jnp.where(has_gained, best, record), jnp.where(has_gained, 0, stalled) + is_near

    def deepest(self, candidates: Candidates, anchor: Int[Array, ""]) -> Int[Array, ""]:
        stalled = candidates.memory[1]
        return anchor - ((stalled > 5) & (stalled % 5 != 0)) * ((3 * anchor + 2) // 4)


class HullOnLevels(ByHull):
    """MrDIRECT's levels. Epsilon is for the highest, `middle_epsilon` for the next, and then 0."""

    middle_epsilon: Number = 1e-2

    needs_cells = True

    def seen(self, candidates: Candidates) -> tuple[Candidates, Any]:
        level, seen = level_of(candidates)
        return seen, jnp.array([0, self.middle_epsilon, self.epsilon])[level]


class TwoPhasesByDepth(ByHull):
    """ADC's: in a stall, only the groups down to half the depth of the best group are kept."""

    def init(self) -> Any:
        return jnp.inf, 0, 0, False

    def remember(self, candidates: Candidates) -> Any:
        (record, stalled, global_ones, _), dimension = candidates.memory, len(candidates.best_point)
        record, stalled = stall_after(candidates, record, stalled)
        global_ones += (is_global := stalled > dimension + 1)
        starts_over = is_global & (global_ones % (2 ** min(dimension + 1, 30) + 1) == 0)
        return record, jnp.where(starts_over, 0, stalled), global_ones, is_global

    def deepest(self, candidates: Candidates, anchor: Int[Array, ""]) -> Int[Array, ""]:
        depths, valid = cuts_of(candidates.diameter, len(candidates.best_point)), candidates.valid
        best = _last(candidates.bound == candidates.bound.min())
        shallow = only(candidates, depths <= (depths[_last(valid)] + depths[best]) // 2)
        return jnp.where(candidates.memory[-1], shallow.valid.sum() - 1, anchor)
