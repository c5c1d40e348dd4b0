"""Every point evaluated so far, with a hash table to find a point again."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    count_true,
    fold,
    indices,
    repeat,
    running_total,
)
from libre_jax._core.indexing import put, put_least, take

_VACANT = jnp.iinfo(jnp.int32).max
_SLOTS_PER_TRIAL = 4


class Request(eqx.Module):
    """New points that wait for their values. The first `count` are real; the rest repeat one."""

    points: Float[Array, "width d"]
    slots: Int[Array, " width"]
    count: Int[Array, ""]

    @property
    def valid(self) -> Bool[Array, " width"]:
        return indices(len(self.points)) < self.count


class Trials(eqx.Module):
    """Points of the unit cube and their values, in the order of evaluation."""

    points: Float[Array, "capacity d"]
    values: Float[Array, " capacity"]
    table: Int[Array, " slots"] | None
    count: Int[Array, ""]
    failures: Int[Array, ""]
    best: Int[Array, ""]
    lowest: Float[Array, ""]
    highest: Float[Array, ""]

    @classmethod
    def empty(cls, capacity: int, dimension: int, dtype: DTypeLike, *, indexed: bool) -> Self:
        slots = 1 << (_SLOTS_PER_TRIAL * capacity - 1).bit_length()
        zero, infinity = jnp.int32(0), jnp.array(jnp.inf, dtype)
        return cls(
            points=jnp.zeros((capacity, dimension), dtype),
            values=jnp.zeros(capacity, dtype),
            table=jnp.full(slots, _VACANT, jnp.int32) if indexed else None,
            count=zero,
            failures=zero,
            best=zero,
            lowest=infinity,
            highest=-infinity,
        )

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(
            self,
            table=None if self.table is None else jnp.where(where, _VACANT, self.table),
            count=jnp.where(where, 0, self.count),
            failures=jnp.where(where, 0, self.failures),
            best=jnp.where(where, 0, self.best),
            lowest=jnp.where(where, jnp.inf, self.lowest),
            highest=jnp.where(where, -jnp.inf, self.highest),
        )

    def value_of(self, ids: Int[Array, " *shape"]) -> Float[Array, " *shape"]:
        """The values of some trials, with inf for every failed one."""
        values = take(self.values, ids)
        return jnp.where(jnp.isfinite(values), values, jnp.inf)

    def opening_request(self, points: Float[Array, "n d"], count: Int[Array, ""]) -> Request:
        """Ask for the first `count` of some distinct points, as the first trials."""
        if self.table is None:
            return Request(points, indices(len(points)), count)
        size, ids = len(self.table), indices(len(points))

        def settle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            table, slots, homeless = carry
            table = put_least(table, slots, ids, homeless & (take(table, slots) == _VACANT))
            homeless = take(table, slots) != ids
            return table, (slots + homeless) % size, homeless

        start = jnp.full(size, _VACANT, jnp.int32), _hash(points, size), ids >= 0
        _, slots, _ = lax.while_loop(lambda carry: carry[2].any(), settle, start)
        return Request(points, slots, count)

    def request(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], width: int, room: Array
    ) -> tuple[Request, Int[Array, " n"], Int[Array, ""]]:
        """Number the needed points, and ask for up to `room` that are new, in order.

        Returns the request, each point's trial id, and how many leading points have one.
        """
        position = indices(len(points))
        if self.table is None:
            slots, known, twin = position, jnp.full_like(position, _VACANT), position
            missing, clash = needed, jnp.zeros_like(needed)
        else:
            slots, known = self._probe(self.table, points, needed)
            missing = needed & (known == _VACANT)
            # Equal points end at the same vacant slot. An unequal one there waits for a later turn.
            rivals = missing & (slots[:, None] == slots)
            twin = jnp.min(jnp.where(rivals, position, len(points)), axis=1)
            clash = missing & fold(jnp.logical_or, (take(points, twin) != points).T)
        new = missing & (twin == position)
        rank = running_total(new.astype(jnp.int32))
        served = jnp.min(jnp.where(clash | (new & (rank > room)), position, len(points)))
        new &= position < served
        source = put(jnp.zeros(width, jnp.int32), rank - 1, position, new)
        ids = jnp.where(missing, self.count + take(rank, twin) - 1, known)
        return Request(take(points, source), take(slots, source), count_true(new)), ids, served

    def record(self, request: Request, values: Float[Array, " width"]) -> Self:
        valid = request.valid
        ids = self.count + indices(len(values))
        finite = valid & jnp.isfinite(values)
        usable = jnp.where(finite, values, jnp.inf)
        lowest = jnp.min(usable)
        best = jnp.min(jnp.where(usable == lowest, ids, _VACANT))
        return replace(
            self,
            points=put(self.points, ids, request.points, valid),
            values=put(self.values, ids, values, valid),
            table=None if self.table is None else put(self.table, request.slots, ids, valid),
            count=self.count + request.count,
            failures=self.failures + count_true(valid & ~finite),
            best=jnp.where(lowest < self.lowest, best, self.best),
            lowest=jnp.minimum(self.lowest, lowest),
            highest=jnp.maximum(self.highest, jnp.max(jnp.where(finite, values, -jnp.inf))),
        )

    def _probe(
        self, table: Int[Array, " slots"], points: Float[Array, "n d"], needed: Bool[Array, " n"]
    ) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """Linear probing: the slot that holds each point or is vacant for it, and its content."""

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slots, searching = carry
            slots = (slots + searching) & (len(table) - 1)
            ids = take(table, slots)
            differs = fold(jnp.logical_or, (take(self.points, ids) != points).T)
            return slots, searching & (ids != _VACANT) & differs

        start = _hash(points, len(table)) - 1, needed
        slots, _ = repeat(lambda carry: carry[1].any(), advance, start)
        return slots, take(table, slots)


def _hash(points: Float[Array, "n d"], size: int) -> Int[Array, " n"]:
    if points.dtype == jnp.float64:
        wide = lax.bitcast_convert_type(points, jnp.uint64)
        words = (wide ^ (wide >> 32)).astype(jnp.uint32)
    else:
        words = lax.bitcast_convert_type(points, jnp.uint32)
    mixed = jnp.zeros(len(points), jnp.uint32)
    for word in words.T:
        mixed = (mixed ^ word ^ (word >> 15)) * jnp.uint32(0x9E3779B1)
        mixed ^= mixed >> 16
    return (mixed * jnp.uint32(0x85EBCA6B) >> (33 - size.bit_length())).astype(jnp.int32)
