"""Boxes sampled at their centres. A row holds the centre's trial and each side's cuts."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, staged
from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable, slope
from libre_jax.partitions._base import (
    Demand,
    Offspring,
    Outlook,
    Proposal,
    Shapes,
    Tiling,
    sorts_ahead,
)


class BoxRows(NamedTuple):
    centre: Int[Array, " k"]
    cuts: Int[Array, "k d"]


class _CentredBoxes(Tiling):
    parts: eqx.AbstractClassVar[int]
    """How many parts a cut makes of a side."""

    def cover_points(self, dimension: int) -> Float[Array, "1 d"]:
        return jnp.full((1, dimension), 0.5)

    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        dimension = trials.points.shape[1]
        rows = BoxRows(first[:, None], jnp.zeros((1, 1, dimension), jnp.int8))
        size = self._size(rows.cuts, trials.points.dtype)
        return Offspring(rows, size, jnp.ones(1, jnp.int32), jnp.zeros_like(trials.lowest)[:, None])

    def shapes(self, rows: BoxRows, trials: Trials) -> Shapes:
        centre = take(trials.points, rows.centre)
        half = self._side(rows.cuts, centre.dtype) / 2
        corners = jnp.stack([centre - half, centre + half], axis=1)
        return Shapes(rows.centre[:, None], corners, self._size(rows.cuts, centre.dtype))

    def _side(self, cuts: Int[Array, "..."], dtype: DTypeLike) -> Float[Array, "..."]:
        return take(jnp.asarray(float(self.parts) ** -np.arange(64), dtype), cuts.astype(jnp.int32))

    def _size(self, cuts: Int[Array, "... d"], dtype: DTypeLike) -> Float[Array, "..."]:
        """Half the diagonal, from tables so that equal boxes get equal bits."""
        dimension, fewest = cuts.shape[-1], cuts.min(axis=-1)
        long = np.arange(dimension + 1)
        shape = jnp.asarray(np.sqrt(long + (dimension - long) / self.parts**2) / 2, dtype)
        return self._side(fewest, dtype) * take(
            shape, count_true(cuts == fewest[..., None], axis=-1)
        )


class Boxes(_CentredBoxes):
    """DIRECT's partition: a box is trisected along each of its longest sides, the best first.

    Attributes:
        coarse: Measure a box by half its longest side, as locally biased DIRECT does. That makes
            fewer groups, but a bound that can lie above the function.
    """

    coarse: bool = eqx.field(default=False, static=True)
    parts = 3

    def demand(self, dimension: int) -> Demand:
        return Demand(
            cover_points=1,
            cover_cells=1,
            rows_per_trial=2,
            groups_per_halving=(1 if self.coarse else dimension) / math.log2(3),
            cells_per_turn=max(min(64 // dimension, 8), 1),
            points_per_turn=max(2 * dimension, 16),
            points_per_cell=2 * dimension,
        )

    def propose(self, rows: BoxRows, trials: Trials, run: Outlook) -> Proposal:
        centre, fewest = take(trials.points, rows.centre), rows.cuts.min(axis=1)
        step, dimension = self._side(fewest + 1, centre.dtype), centre.shape[1]
        moves = np.kron(np.eye(dimension), [[1], [-1]]).astype(centre.dtype)
        long = rows.cuts == fewest[:, None]
        points = centre[:, None] + step[:, None, None] * moves
        return Proposal(points, jnp.repeat(long, 2, axis=1), (long, step))

    def divide(
        self,
        rows: BoxRows,
        division: tuple[Bool[Array, "k d"], Array],
        ids: Int[Array, "k 2*d"],
        trials: Trials,
    ) -> Offspring:
        (long, step), (count, dimension) = division, rows.cuts.shape
        values = trials.value_of(ids.reshape(count, dimension, 2))
        earlier, axis = sorts_ahead(staged(values.min(axis=-1))), indices(dimension)
        turn = staged(jnp.where(long, count_true(earlier & long[:, None], axis=2), dimension))

        # The middle box comes first, then the two outer boxes of each cut.
        child = indices(2 * dimension + 1)
        cut = jnp.where(child == 0, dimension - 1, (child - 1) // 2)
        side = jnp.max(jnp.where(turn[:, None] == cut[:, None], axis, 0), axis=2)
        source = 2 * (side + dimension * indices(count)[:, None]) + (child + 1) % 2
        centres = jnp.where(child == 0, rows.centre[:, None], take(ids.reshape(-1), source))
        cuts = staged(rows.cuts[:, None] + (turn[:, None] <= cut[:, None]).astype(jnp.int8))
        slopes = slope(values, trials.value_of(rows.centre)[..., None, None], step[:, None, None])
        steepest = jnp.max(jnp.where(long[..., None], slopes, 0), axis=(2, 3))
        size = self._size(cuts, step.dtype)
        return Offspring(BoxRows(centres, cuts), size, 2 * count_true(long, axis=1) + 1, steepest)

    def dips(
        self, rows: BoxRows, division: tuple[Array, Array], ids: Int[Array, "k 2*d"], trials: Trials
    ) -> tuple[Array, Array]:
        values, centre = (
            trials.value_of(ids.reshape(len(ids), -1, 2))[0],
            trials.value_of(rows.centre)[0, :, None, None],
        )
        falls = jnp.where(is_usable(jnp.maximum(values, centre)), centre - values, jnp.nan)
        lower = jnp.where(values <= values[..., ::-1], falls.sum(axis=2, keepdims=True), jnp.nan)
        return lower.reshape(ids.shape) / division[1][:, None] ** 2, division[1]

    def _size(self, cuts: Int[Array, "... d"], dtype: DTypeLike) -> Float[Array, "..."]:
        return (
            self._side(cuts.min(axis=-1), dtype) / 2 if self.coarse else super()._size(cuts, dtype)
        )


class HalvedBoxes(_CentredBoxes):
    """A box is halved at its first longest side, and both halves are sampled."""

    parts = 2

    def demand(self, dimension: int) -> Demand:
        return Demand(1, 1, 1, dimension, cells_per_turn=8, points_per_turn=16, points_per_cell=2)

    def propose(self, rows: BoxRows, trials: Trials, run: Outlook) -> Proposal:
        centre = take(trials.points, rows.centre)
        cut = indices(centre.shape[1]) == jnp.argmin(rows.cuts, axis=1)[:, None]
        step = self._side(rows.cuts.min(axis=1) + 2, centre.dtype)
        move = jnp.where(cut, step[:, None], 0)
        points = jnp.stack([centre - move, centre + move], axis=1)
        return Proposal(points, jnp.ones((len(centre), 2), bool), (cut, step))

    def divide(
        self,
        rows: BoxRows,
        division: tuple[Bool[Array, "k d"], Array],
        ids: Int[Array, "k 2"],
        trials: Trials,
    ) -> Offspring:
        cut, step = division
        cuts = jnp.stack([rows.cuts + cut.astype(jnp.int8)] * 2, axis=1)
        slopes = slope(trials.value_of(ids), trials.value_of(rows.centre)[..., None], step[:, None])
        count = jnp.full(len(ids), 2, jnp.int32)
        return Offspring(
            BoxRows(ids, cuts), self._size(cuts, step.dtype), count, slopes.max(axis=2)
        )
