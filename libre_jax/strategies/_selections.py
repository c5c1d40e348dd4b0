"""Rules that trade a group's lower bound against its size."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from libre_jax._core.arrays import count_true, first_lowest, indices, materialized, running_total
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.loops import repeat, straight_line
from libre_jax._inputs.checks import real, whole_number
from libre_jax.strategies._base import Candidates, Entry, RankedSelection, Selection


class Supported(Selection):
    """`supported`: the lower convex hull, from the least bound to the largest diameter."""

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        return hull_successors(candidates) >= 0


class Pareto(Selection):
    """`pareto`: every group but those that a larger one beats with a strictly lower bound."""

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        return candidates.valid & (candidates.bound == _least_from_here_on(candidates.bound))


class GlobalAndLocal(RankedSelection):
    """`global_and_local`, DIRECT-GL's: two sets of cells that no larger cell matches.

    The first set is ranked by the bound, and the second by the distance from the cell's centre to
    the best point. Of equally good cells, the newest is taken.
    """

    @property
    def prefers_newest(self) -> bool:
        return True

    def rankings(self, cell: Cell, entry: Entry) -> tuple[Array, Array]:
        return entry.bound, jnp.sum((cell.corners.mean(axis=0) - entry.best_point) ** 2)

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        larger = jnp.append(_least_from_here_on(candidates.bound)[1:], jnp.inf)
        return candidates.bound < larger


def _least_from_here_on(least: Float[Array, " groups"]) -> Float[Array, " groups"]:
    shift = 1
    while shift < len(least):
        least = materialized(
            jnp.minimum(least, jnp.pad(least[shift:], (0, shift), constant_values=jnp.inf))
        )
        shift *= 2
    return least


class PotentiallyOptimal(Selection):
    """`direct`, (2.14) and (2.15): the hull, less the groups that promise too little.

    Attributes:
        epsilon: The least improvement to promise, as a share of the best value's size.
        ties: Whether all of a group's equally good cells are divided, or only the oldest.
    """

    epsilon: Float[ArrayLike, ""] = eqx.field(
        default=1e-4, converter=partial(real, "epsilon", least=0)
    )
    ties: bool = eqx.field(default=True, static=True)

    @property
    def divides_ties(self) -> bool:
        return self.ties

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        successor, diameter, bound = (
            hull_successors(candidates),
            candidates.diameter,
            candidates.bound,
        )
        steepness = (take(bound, successor) - bound) / (take(diameter, successor) - diameter)
        promising = bound - steepness * diameter <= candidates.best - self.epsilon * jnp.abs(
            candidates.best
        )
        return (successor == len(bound)) | ((successor >= 0) & promising)


class TwoPhase(Selection):
    """`two_phase`, GB-DISIMPL-V's: when the record stalls, look at the largest groups alone.

    Attributes:
        usual: The selection to apply in both phases.
        improvement: The share of its size by which the record must fall to end a stall.
        patience: How many iterations without that make a stall.
        share: The share of the groups that is seen in a stall.
        period: In a stall, all groups are seen once in this many iterations.
    """

    usual: Selection = eqx.field(default_factory=PotentiallyOptimal)
    improvement: Float[ArrayLike, ""] = eqx.field(
        default=0.01, converter=partial(real, "improvement", least=0)
    )
    patience: int = eqx.field(default=10, converter=partial(whole_number, "patience", least=0))
    share: Float[ArrayLike, ""] = eqx.field(
        default=0.3, converter=partial(real, "share", least=0, most=1)
    )
    period: int = eqx.field(default=10, converter=partial(whole_number, "period"))

    def __check_init__(self) -> None:
        if self.usual.ranks_cells:
            raise ValueError("TwoPhase sees only bounds, so it can't hold a RankedSelection.")

    @property
    def divides_ties(self) -> bool:
        return self.usual.divides_ties

    @property
    def prefers_newest(self) -> bool:
        return self.usual.prefers_newest

    needs_cells = property(lambda self: self.usual.needs_cells)  # type: ignore[assignment]
    needs_mean = property(lambda self: self.usual.needs_mean)  # type: ignore[assignment]
    needs_median = property(lambda self: self.usual.needs_median)  # type: ignore[assignment]

    def init(self) -> tuple[float, int, object]:
        return jnp.inf, 0, self.usual.init()

    def remember(self, candidates: Candidates) -> tuple[Array, Array, object]:
        record, stalled, inner = candidates.memory
        fell = (record == jnp.inf) | (candidates.best < record - self.improvement * jnp.abs(record))
        inner = self.usual.remember(replace(candidates, memory=inner))
        return jnp.where(fell, candidates.best, record), jnp.where(fell, 0, stalled + 1), inner

    def traced(self, candidates: Candidates) -> Mapping[str, Any]:
        return self.usual.traced(replace(candidates, memory=candidates.memory[2]))

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        (_, stalled, inner), valid = candidates.memory, candidates.valid
        groups = count_true(valid)
        larger = groups - running_total(valid.astype(jnp.int32))
        wide = (stalled <= self.patience) | (stalled % self.period == 0)
        seen = materialized(valid & (wide | (larger == 0) | (larger < self.share * groups)))
        bound = jnp.where(seen, candidates.bound, jnp.inf)
        return seen & self.usual(replace(candidates, bound=bound, valid=seen, memory=inner))


class LeastBound(Selection):
    """`least`: one cell with the least bound, whatever its size."""

    @property
    def divides_ties(self) -> bool:
        return False

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        position, least = indices(len(candidates.bound)), candidates.bound == candidates.bound.min()
        return position == jnp.max(jnp.where(least, position, 0))


class Covering(Selection):
    """`covering`: of the cells that could gain more than `epsilon`, all of the largest size."""

    epsilon: Float[ArrayLike, ""] = eqx.field(
        default=0.0, converter=partial(real, "epsilon", least=0)
    )

    def __call__(self, candidates: Candidates) -> Bool[Array, " groups"]:
        position, worthwhile = (
            indices(len(candidates.bound)),
            candidates.bound < candidates.best - self.epsilon,
        )
        return position == jnp.max(jnp.where(worthwhile, position, -1))

    def threshold(self, candidates: Candidates) -> Float[Array, " groups"]:
        return jnp.full_like(
            candidates.bound, jnp.nextafter(candidates.best - self.epsilon, -jnp.inf)
        )


def hull_successors(candidates: Candidates) -> Int[Array, " groups"]:
    """For each point of the hull the next one's index, or the length for the last; else -1.

    Gift wrapping takes a pass for each point of the hull, which has few. Straight-line code finds
    every point's successor at once, and then follows them in jumps of doubling length.
    """
    diameter, bound, valid = candidates.diameter, candidates.bound, candidates.valid
    position, end = indices(len(bound)), len(bound)
    first, last = first_lowest(bound), jnp.max(jnp.where(valid, position, -1))
    largest, ends = jnp.finfo(bound.dtype).max, jnp.where(position == last, jnp.int32(end), -1)

    def successor(here: Array, its_bound: Array, its_diameter: Array) -> Int[Array, ""]:
        rise = (bound - its_bound) / (diameter - its_diameter)
        rise = jnp.where(valid & (position > here), jnp.minimum(rise, largest), jnp.inf)
        return jnp.where(here < last, first_lowest(rise), last)

    def wrap(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        here, successors = carry
        following = successor(here, take(bound, here), take(diameter, here))
        return following, jnp.where((position == here) & (here < last), following, successors)

    if not straight_line.value:
        return repeat(lambda carry: carry[0] < last, wrap, (first, ends))[1]
    following = jax.vmap(successor)(position, bound, diameter)
    return jnp.where(_is_reached(following, first) & (position < last), following, ends)


def _is_reached(following: Int[Array, " n"], first: Int[Array, ""]) -> Bool[Array, " n"]:
    """Which places lie on the path from `first`, which only goes up."""
    position, jumps = indices(len(following)), [following]
    while 1 << len(jumps) < len(following):
        jumps.append(take(jumps[-1], jumps[-1]))
    here = jnp.full_like(position, first)
    for jump in reversed(jumps):
        here = jnp.where((landing := take(jump, here)) <= position, landing, here)
    return here == position
