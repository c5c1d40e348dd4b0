"""The sizes that cells have. Cells of one size form a group, which has a slot in the queue."""

from functools import reduce
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import WORD, count_true, indices, source_after_move
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat, straight_line

NO_GROUP = -1


class Groups(eqx.Module):
    size: Float[Array, " groups"]
    """The cell size of the group in each slot; inf in a slot never used."""
    order: Int[Array, " groups"]
    """The slots by growing size."""
    rank: Int[Array, " groups"]
    """Each slot's place in that order."""
    overflowed: Bool[Array, ""]

    @classmethod
    def empty(cls, capacity: int, dtype: DTypeLike) -> Self:
        return cls(
            jnp.full(capacity, jnp.inf, dtype),
            indices(capacity),
            indices(capacity),
            jnp.array(False),
        )

    def assign(
        self,
        sizes: Float[Array, " n"],
        valid: Bool[Array, " n"],
        occupied: Bool[Array, " groups"],
        merges: bool,
    ) -> tuple["Groups", Int[Array, " n"]]:
        """Find each size's slot. A new size takes over the slot of the largest empty group.

        If none is empty the groups overflow or, with `merges`, it joins the closest size.
        """
        slots = indices(len(self.size))
        words = zip(self.size.reshape(-1, WORD), slots.reshape(-1, WORD), strict=True)
        matches = (jnp.where(sizes[:, None] == size, slot, NO_GROUP) for size, slot in words)
        found = reduce(jnp.maximum, matches).max(axis=1)

        if straight_line.value:
            return self._opened_at_once(sizes, valid, found)

        def homeless(carry: tuple[Groups, Array]) -> Bool[Array, " n"]:
            groups, found = carry
            return valid & (found == NO_GROUP) & ~groups.overflowed

        def open_one(carry: tuple[Groups, Array]) -> tuple[Groups, Array]:
            groups, found = carry
            size = jnp.max(jnp.where(homeless(carry), sizes, -jnp.inf))
            free = ~occupied & put(jnp.ones_like(occupied), found, False, valid & (found >= 0))
            slot = jnp.argmax(jnp.where(free, groups.size, -jnp.inf)).astype(jnp.int32)
            wanted = size > -jnp.inf
            opens = wanted & free.any()
            old = take(groups.rank, slot)
            new = jnp.where(opens, count_true((groups.size < size) & (slots != slot)), old)
            placed = wanted if merges else opens
            if merges:
                closest = jnp.argmin(jnp.abs(groups.size - size)).astype(jnp.int32)
                slot = jnp.where(opens, slot, closest)
            groups = Groups(
                size=jnp.where(opens & (slots == slot), size, groups.size),
                order=take(groups.order, source_after_move(slots, old, new)),
                rank=source_after_move(groups.rank, new, old),
                overflowed=groups.overflowed | (wanted & ~placed),
            )
            return groups, jnp.where(placed & (sizes == size), slot, found)

        groups, found = repeat(lambda carry: homeless(carry).any(), open_one, (self, found))
        return groups, jnp.where(valid, found, NO_GROUP)

    def _opened_at_once(
        self, sizes: Float[Array, " n"], valid: Bool[Array, " n"], found: Int[Array, " n"]
    ) -> tuple["Groups", Int[Array, " n"]]:
        """The dense form of `assign`. It takes only unused slots, which saves a GPU six kernels."""
        slots, position = indices(len(self.size)), indices(len(sizes))
        new = jnp.where(valid & (found == NO_GROUP), sizes, -jnp.inf)
        first = jnp.where(new[:, None] == new, position, len(new)).min(axis=1)
        larger = count_true((first == position) & (new > new[:, None]), axis=1)
        found = jnp.where(new > -jnp.inf, count_true(self.size < jnp.inf) + larger, found)
        opened = jnp.where(found == slots[:, None], new, -jnp.inf).max(axis=1)
        size = jnp.where(opened > -jnp.inf, opened, self.size)
        is_earlier = (size == size[:, None]) & (slots < slots[:, None])
        rank = count_true((size < size[:, None]) | is_earlier, axis=1)
        order = jnp.where(rank == slots[:, None], slots, 0).max(axis=1)
        # The last slot is kept free, so that its use can stand for an overflow.
        groups = Groups(size, order, rank, size[-1] < jnp.inf)
        return groups, jnp.where(valid & (found < len(slots)), found, NO_GROUP)
