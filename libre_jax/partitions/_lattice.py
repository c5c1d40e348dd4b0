"""Boxes for problems with integers or choices. Cuts fall between whole numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, total
from libre_jax._core.indexing import take
from libre_jax._core.lattice import Lattice
from libre_jax._core.trials import Trials
from libre_jax._core.values import slope
from libre_jax._inputs.tunable import OnLattice
from libre_jax.partitions._base import (
    Demand,
    Offspring,
    Outlook,
    Proposal,
    Shapes,
    Tiling,
    rounded_size,
)

_SIZES = 8
_THIRD = 0.34
"""A little more than a third, so that three numbers make three boxes."""


class LatticeRows(NamedTuple):
    centre: Int[Array, " k"]
    low: Float[Array, "k d"]
    high: Float[Array, "k d"]
    """A real variable's ends in the unit cube, and an integer's first and last number."""


class _Cut(NamedTuple):
    """The middle box, and then those beside it that aren't empty."""

    low: Float[Array, "k 3 d"]
    high: Float[Array, "k 3 d"]
    outer: Bool[Array, "k 2"]
    apart: Float[Array, "k 2"]


class LatticeBoxes(Tiling, OnLattice):
    """A box is trisected at its longest side.

    A side with a single whole number has length 0. A choice with two or more options has length 1.
    """

    @property
    def lattice(self) -> Lattice:
        assert self._lattice is not None
        return self._lattice

    def demand(self, dimension: int) -> Demand:
        return Demand(1, 1, 3, _SIZES, cells_per_turn=8, points_per_turn=16, points_per_cell=2)

    def cover_points(self, dimension: int) -> Float[Array, "1 d"]:
        return jnp.full((1, dimension), 0.5)

    def cover(self, first: Int[Array, " n"], trials: Trials) -> Offspring:
        lattice, dtype = self.lattice, trials.points.dtype
        low = jnp.where(lattice.discrete, jnp.array(lattice.lower, dtype), 0)[None, None]
        high = jnp.where(lattice.discrete, jnp.array(lattice.upper, dtype), 1)[None, None]
        rows, steepest = LatticeRows(first[:, None], low, high), jnp.zeros_like(trials.lowest)
        return Offspring(rows, self._size(low, high), jnp.ones(1, jnp.int32), steepest[:, None])

    def propose(self, rows: LatticeRows, trials: Trials, run: Outlook) -> Proposal:
        lattice, discrete, centre = (
            self.lattice,
            self.lattice.discrete,
            take(trials.points, rows.centre),
        )
        sides, (start, end) = self._sides(rows.low, rows.high), self._edges(rows.low, rows.high)
        cut = indices(centre.shape[1]) == jnp.argmax(sides, axis=1)[:, None]
        own = lattice.numbers(centre)
        first = jnp.clip(lattice.numbers(start + _THIRD * (end - start)), rows.low, own)
        last = jnp.clip(lattice.numbers(end - _THIRD * (end - start)), own, rows.high)
        stuck = (first == rows.low) & (last == rows.high)
        first = jnp.where(discrete, jnp.where(stuck, own, first), start + sides / 3)
        last = jnp.where(discrete, jnp.where(stuck, own, last), end - sides / 3)
        low = jnp.where(
            cut[:, None], jnp.stack([first, rows.low, last + discrete], 1), rows.low[:, None]
        )
        high = jnp.where(
            cut[:, None], jnp.stack([last, first - discrete, rows.high], 1), rows.high[:, None]
        )
        has_left = (low <= high).all(axis=2)[:, 1, None, None]
        low, high = (jnp.where(has_left, a, a[:, [0, 2, 1]]) for a in (low, high))
        outer = (low <= high).all(axis=2)[:, 1:]
        middles = sum(self._edges(low[:, 1:], high[:, 1:])) / 2
        points = lattice.snapped(jnp.where(cut[:, None], middles, centre[:, None]))
        apart = total(jnp.where(lattice.unordered, cut[:, None], jnp.abs(points - centre[:, None])))
        return Proposal(points, outer, _Cut(low, high, outer, apart))

    def divide(
        self, rows: LatticeRows, division: _Cut, ids: Int[Array, "k 2"], trials: Trials
    ) -> Offspring:
        slopes = slope(
            trials.value_of(ids), trials.value_of(rows.centre)[..., None], division.apart
        )
        children = LatticeRows(jnp.column_stack([rows.centre, ids]), division.low, division.high)
        size, born = self._size(division.low, division.high), 1 + count_true(division.outer, axis=1)
        return Offspring(children, size, born, jnp.where(division.outer, slopes, 0).max(axis=2))

    def shapes(self, rows: LatticeRows, trials: Trials) -> Shapes:
        corners = jnp.stack(
            [
                jnp.where(self.lattice.discrete, self.lattice.places(end), end)
                for end in (rows.low, rows.high)
            ],
            axis=1,
        )
        return Shapes(rows.centre[:, None], corners, self._size(rows.low, rows.high))

    def _edges(self, low: Float[Array, "*k d"], high: Float[Array, "*k d"]) -> tuple[Array, Array]:
        discrete, places = self.lattice.discrete, self.lattice.places
        return jnp.where(discrete, places(low - 0.5), low), jnp.where(
            discrete, places(high + 0.5), high
        )

    def _sides(self, low: Float[Array, "*k d"], high: Float[Array, "*k d"]) -> Float[Array, "*k d"]:
        start, end = self._edges(low, high)
        return jnp.where(low < high, jnp.where(self.lattice.unordered, 1, end - start), 0)

    def _size(self, low: Float[Array, "*k d"], high: Float[Array, "*k d"]) -> Float[Array, " *k"]:
        return rounded_size(jnp.sqrt(total(self._sides(low, high) ** 2)) / 2, _SIZES)
