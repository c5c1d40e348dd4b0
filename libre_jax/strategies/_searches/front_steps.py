"""Steps from a small elite of trials that is spread over the front."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, running_total
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat
from libre_jax._core.sequences import normal_numbers, uniform_numbers
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, OnLattice, Tunable, setting

_SIZE, _ENTRANTS = 48, 16
"""The size of the elite, and how many new trials compete for it at a time."""
_VACANT = -1
_FARTHEST = 2.0
"""Distances are in units of the front's extent, and capped."""
_MOVES = 0, 1, 2, 1, 0, 1, 2, 3
"""In turn: along the front, in a few variables, by crossing, and by a difference."""


class Members(NamedTuple):
    x: Float[Array, "n d"]
    values: Float[Array, "n m"]
    held: Bool[Array, " n"]


class _Standing(NamedTuple):
    beaten: Int[Array, " n"]
    """How many other members dominate each. Of two equal members, the first dominates."""
    is_end: Bool[Array, " n"]
    offsets: Float[Array, "m n n"]
    """The difference in each objective from each member to each other."""

    @classmethod
    def of(cls, values: Float[Array, "n m"], held: Bool[Array, " n"]) -> Self:
        position, columns = indices(len(held)), values.T
        no_worse = (columns[:, None] <= columns[..., None]).all(axis=0)
        beats = no_worse & (~no_worse.T | (position < position[:, None])) & held
        beaten = jnp.where(held, count_true(beats, axis=1), len(held))
        front = jnp.where(beaten == 0, columns, jnp.inf)
        is_end = (position == jnp.argmin(front, axis=1)[:, None]).any(axis=0)
        lowest, highest = (
            front.min(axis=1),
            columns.max(axis=1, where=beaten == 0, initial=-jnp.inf),
        )
        extent = jnp.where(highest > lowest, highest - lowest, 1)[:, None]
        scaled = jnp.where(
            is_usable(columns),
            (columns - lowest[:, None]) / extent,
            1 / jnp.finfo(values.dtype).eps,
        )
        return cls(beaten, is_end, scaled[:, None] - scaled[..., None])


class Elite(NamedTuple):
    ids: Int[Array, " size"]
    seen: Int[Array, ""]
    """How many trials have competed."""

    @classmethod
    def empty(cls) -> Self:
        return cls(jnp.full(_SIZE, _VACANT, jnp.int32), jnp.int32(0))

    def members(self, trials: Trials) -> Members:
        return Members(take(trials.points, self.ids), trials.value_of(self.ids).T, self.ids >= 0)

    def updated(self, trials: Trials, due: Bool[Array, ""]) -> "Elite":
        end = jnp.where(due, trials.count, self.seen)

        def compete(elite: Elite) -> Elite:
            entrants = elite.seen + indices(_ENTRANTS)
            ids = jnp.concatenate([elite.ids, jnp.where(entrants < end, entrants, _VACANT)])
            kept = _survivors(trials.value_of(ids).T, ids >= 0)
            slots = running_total(kept.astype(jnp.int32)) - 1
            ids = put(jnp.full_like(elite.ids, _VACANT), slots, ids, kept)
            return Elite(ids, jnp.minimum(elite.seen + _ENTRANTS, end))

        return repeat(lambda elite: elite.seen < end, compete, self)


def _survivors(values: Float[Array, "n m"], held: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Which trials stay. The most dominated leave first, then any that another nearly dominates."""
    standing, position = _Standing.of(values, held), indices(len(held))
    order = standing.beaten * len(held) + position
    kept = held & ((count_true(order < order[:, None], axis=1) < _SIZE) | (standing.beaten == 0))
    lead = jnp.where(position == position[:, None], jnp.inf, standing.offsets.max(axis=0))

    def thin(kept: Bool[Array, " n"]) -> Bool[Array, " n"]:
        worth = jnp.where(
            kept & ~standing.is_end, jnp.where(kept, lead, jnp.inf).min(axis=1), jnp.inf
        )
        return kept & ~((position == jnp.argmin(worth)) & (count_true(kept) > _SIZE))

    return repeat(lambda kept: count_true(kept) > _SIZE, thin, kept)


class FrontSteps(Tunable, OnLattice):
    """For several objectives: small moves from an elite of trials that is spread over the front.

    Attributes:
        share: The most of all trials that steps take. The rest keep dividing the box.
        after: The trials for each variable that divisions make before the first step.
        end_weight: The extra weight of each objective's best point as a parent. An average point of
            the front has the weight 1.
        thin: While the front has fewer points than this, dominated ones are parents too.
        widest: The longest move in a few variables, in the unit cube.
        finest: The shortest move in a few variables, in the unit cube.
        more_variables: How many variables beyond one such a move changes, on average.
    """

    share: Number = setting(0.9, most=1)
    after: Number = setting(8.0)
    end_weight: Number = setting(2.0)
    thin: Number = setting(12.0)
    widest: Number = setting(0.5)
    finest: Number = setting(0.004)
    more_variables: Number = setting(0.5)

    def propose(
        self, members: Members, seed: Int[Array, ""], count: int
    ) -> Float[Array, "count d"]:
        """Parents are drawn by the gaps around them, from a fixed sequence."""
        x, (size, dimension), objectives = members.x, members.x.shape, members.values.shape[1]
        standing, position = _Standing.of(members.values, members.held), indices(size)
        on_front = standing.beaten == 0
        distance = jnp.minimum(jnp.abs(standing.offsets).sum(axis=0), _FARTHEST)
        distance = jnp.where(
            members.held & (position != position[:, None]), distance, 2 * _FARTHEST
        )
        gap = jnp.where(on_front, jnp.where(on_front, distance, _FARTHEST).min(axis=1), 0)
        weight = gap / gap.sum() * count_true(on_front) + self.end_weight * standing.is_end
        weight += members.held * (count_true(on_front) < self.thin) * 0.5**standing.beaten
        ends = jnp.sum(weight * (position <= position[:, None]), axis=1)

        draws = uniform_numbers(seed, (count, 6 + dimension)).astype(x.dtype)
        noise = normal_numbers(~seed, (count, dimension)).astype(x.dtype)
        first, second, third = count_true(ends < ends[-1] * draws[:, :3].T[..., None], axis=2)
        parent, mate, chances = take(x, first), take(x, second), draws[:, 6:]
        apart = take(distance, first)
        rank = count_true(apart[:, None] < apart[..., None], axis=2)
        nearness = jnp.floor(draws[:, 3:4] * 2 * objectives)
        neighbour = take(
            x, jnp.argmax(jnp.where(rank <= nearness, apart, -1), axis=1).astype(jnp.int32)
        )
        size_draw, one = draws[:, 4:5], jnp.floor(draws[:, 5:6] * dimension) == indices(dimension)

        inward = jnp.where(
            take(standing.is_end, first)[:, None], 4 * size_draw - 3.3, 2 * size_draw - 1.2
        )
        scale = self.widest * (self.finest / self.widest) ** size_draw
        few = one | (chances < self.more_variables / dimension)
        nudged = parent + few * scale * noise
        if (lattice := self._lattice) is not None:
            nudged += few * jnp.sign(noise) * lattice.steps(x[0])
            nudged = jnp.where(few & lattice.unordered, size_draw, nudged)
        moves = [
            parent + inward * (neighbour - parent),
            nudged,
            jnp.where(chances < 0.5, parent, mate) + 0.05 * noise * (mate - parent),
            parent + (one | (chances < 0.5)) * 0.5 * (mate - take(x, third)),
        ]
        move = jnp.array(_MOVES)[(seed + indices(count)) % len(_MOVES)][:, None]
        return jnp.clip(jnp.select([move == i for i in range(len(moves))], moves), 0, 1)
