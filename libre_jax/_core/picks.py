"""An iteration's agenda as a list of cells, for a selection that picks them one by one."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, ordered_bits, reduced
from libre_jax._core.loops import repeat, straight_line
from libre_jax._core.values import precedes


class Picks(eqx.Module):
    """Each array has a line for each ranking, and a column for each group."""

    rows: Int[Array, "rankings groups"]
    order: Int[Array, "rankings groups"]
    """As `ordered_bits`. The lowest is divided first, and of equals the oldest."""
    wanted: Bool[Array, "rankings groups"]

    @classmethod
    def none(cls, rankings: int, groups: int, dtype: DTypeLike) -> Self:
        nothing = jnp.zeros((rankings, groups), dtype)
        return cls(nothing.astype(jnp.int32), ordered_bits(nothing), nothing > 0)

    @classmethod
    def of(
        cls, rows: Int[Array, "r g"], order: Float[Array, "r g"], chosen: Bool[Array, "r g"]
    ) -> Self:
        """A cell that several rankings pick counts for the first of them."""
        is_earlier = (indices(len(rows)) < indices(len(rows))[:, None])[..., None]
        is_repeated = (is_earlier & chosen & (rows == rows[:, None])).any(axis=1)
        return cls(rows, ordered_bits(order), chosen & ~is_repeated)

    def without(self, done: Bool[Array, "..."]) -> Self:
        return replace(self, wanted=self.wanted & ~done)

    def next_rows(self, width: int) -> tuple[Int[Array, " width"], Int[Array, "rankings groups"]]:
        """Up to `width` rows, padded with -1, and the place that each pick has among them."""
        rows, order, wanted = (a.reshape(-1) for a in (self.rows, self.order, self.wanted))
        last, none = jnp.iinfo(order.dtype).max, jnp.iinfo(jnp.int32).max

        if straight_line.value:
            keys = jnp.stack([order, rows])
            places = count_true(wanted & precedes(keys[:, None], keys[..., None]), axis=1)
            places = jnp.where(wanted, places, width)
            found = jnp.where(places == indices(width)[:, None], rows, -1).max(axis=1)
            return found, places.reshape(self.rows.shape)

        def is_open(carry: tuple[Array, Array, Array]) -> Bool[Array, ""]:
            return (carry[0] < width) & (carry[2] == none).any()

        def one_more(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, found, places = carry
            left = (places == none) & (count < width)
            left &= order == reduced(jnp.minimum, jnp.where(left, order, last))
            row = reduced(jnp.minimum, jnp.where(left, rows, none))
            found = jnp.where((indices(width) == count) & (row != none), row, found)
            return count + 1, found, jnp.where(left & (rows == row), count, places)

        start = (
            jnp.int32(0),
            jnp.full(width, -1, jnp.int32),
            jnp.where(wanted, none, jnp.int32(width)),
        )
        _, found, places = repeat(is_open, one_more, start)
        return found, places.reshape(self.rows.shape)
