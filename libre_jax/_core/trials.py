"""Every point evaluated so far, with a hash table to find a point again."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, UInt

from libre_jax._core.arrays import count_true, fold, indices, inside, running_total
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat
from libre_jax._core.values import succeeded

_VACANT = jnp.iinfo(jnp.int32).max
_SLOTS_PER_TRIAL = 8
FEW_POINTS = 64
"""For at most this many points, comparing all pairs compiles faster than a sort."""


class Request(eqx.Module):
    """New points that wait for their values. The first `count` are real; the rest are padding."""

    points: Float[Array, "width d"]
    slots: Int[Array, " width"]
    count: Int[Array, ""]
    source: Int[Array, " width"]
    """Each point's place among those that were proposed."""
    probed: Int[Array, " n"] | None = None
    """In straight-line code: 0, unless some proposed point needs more probes.

    Then nothing is asked for, so the next turn proposes the same points, and goes on from here.
    """

    @property
    def valid(self) -> Bool[Array, " width"]:
        return indices(len(self.points)) < self.count


class Trials(eqx.Module):
    """Points of the unit cube and their values, in the order of evaluation."""

    points: Float[Array, "capacity d"]
    values: tuple[Float[Array, " capacity"], ...]
    """An array for each objective."""
    table: UInt[Array, " slots"] | None
    """Trial ids plus `epoch`. All other entries are vacant, so a restart need wipe nothing."""
    epoch: UInt[Array, ""]
    count: Int[Array, ""]
    best: Int[Array, ""]
    """The trial with the lowest first objective."""
    lowest: Float[Array, " m"]
    highest: Float[Array, " m"]
    opening: int = eqx.field(default=0, static=True)
    """How many trials the first batch has."""
    fills_rounds: bool = eqx.field(default=False, static=True)
    """Whether a request must hold the same points whatever the table's size."""
    revalued: bool = eqx.field(default=False, static=True)
    """Whether values can change, so that no order by value lasts."""
    probes: int = eqx.field(default=0, static=True)
    """How many slots a turn looks at for each point; 0 for as many as it takes."""

    @classmethod
    def empty(
        cls, capacity: int, dimension: int, objectives: int, dtype: DTypeLike, *, indexed: bool
    ) -> Self:
        slots = 1 << (_SLOTS_PER_TRIAL * capacity - 1).bit_length()
        zero, infinity = jnp.int32(0), jnp.full(objectives, jnp.inf, dtype)
        return cls(
            points=jnp.zeros((capacity, dimension), dtype),
            values=tuple(jnp.zeros(capacity, dtype) for _ in range(objectives)),
            table=jnp.zeros(slots, jnp.uint32) if indexed else None,
            epoch=jnp.uint32(1),
            count=zero,
            best=zero,
            lowest=infinity,
            highest=-infinity,
        )

    @property
    def objectives(self) -> int:
        return len(self.values)

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(
            self,
            epoch=self.epoch + jnp.where(where, self.count, 0).astype(jnp.uint32),
            count=jnp.where(where, 0, self.count),
        ).without_extremes(where)

    def without_extremes(self, where: Bool[Array, ""]) -> Self:
        return replace(
            self,
            best=jnp.where(where, 0, self.best),
            lowest=jnp.where(where, jnp.inf, self.lowest),
            highest=jnp.where(where, -jnp.inf, self.highest),
        )

    def raw_value_of(self, ids: Int[Array, " *shape"]) -> Float[Array, "m *shape"]:
        return jnp.stack([take(values, ids) for values in self.values])

    def value_of(self, ids: Int[Array, " *shape"]) -> Float[Array, "m *shape"]:
        """The values of some trials. A trial that failed in any objective has inf in all."""
        values = self.raw_value_of(ids)
        return jnp.where(fold(jnp.logical_and, jnp.isfinite(values)), values, jnp.inf)

    def opening_request(self, points: Float[Array, "n d"], count: Int[Array, ""]) -> Request:
        """Ask for the first `count` of some distinct points, as the first trials."""
        position = indices(len(points))
        if self.table is None:
            return Request(points, position, count, position)
        return Request(points, _first_slots(_hash(points, len(self.table))), count, position)

    def with_trials_of(self, smaller: "Trials") -> "Trials":
        """These unused, larger arrays, filled with the trials of `smaller`."""
        ids, table = indices(len(smaller.points)), self.table
        if table is not None:
            made = ids < smaller.count
            slots = _first_slots(jnp.where(made, _hash(smaller.points, len(table)), len(table)))
            table = put(table, slots, self.epoch + ids.astype(jnp.uint32), made)
        points, values = inside((self.points, self.values), (smaller.points, smaller.values))
        return replace(smaller, points=points, values=values, table=table, epoch=self.epoch)

    def request(
        self,
        points: Float[Array, "n d"],
        needed: Bool[Array, " n"],
        limits: tuple[int, int, Array],
        probed: Int[Array, " n"] | None = None,
    ) -> tuple[Request, Int[Array, " n"], Int[Array, ""]]:
        """Number the needed points, and ask for the new ones, in order.

        The limits are the points of a cell, the request's width and the budget. Returns the
        request, each point's trial id, and how many leading points have one.
        """
        per_cell, width, budget = limits
        position, stalled = indices(len(points)), None
        if self.table is None:
            slots, known, twin = position, jnp.full_like(position, _VACANT), position
            missing, clash = needed, jnp.zeros_like(needed)
        else:
            home = _hash(points, len(self.table))
            if self.probes:
                slots, probed, stalled = self._probe_some(points, needed, home, probed)
            else:
                slots = self._probe(points, needed, home)
            known = self._content(slots)
            missing = needed & (known == _VACANT)
            twin, clash = _rivals(points, slots, missing)
            if self.fills_rounds:
                slots, twin, clash = self._settled(points, missing, (slots, twin, clash))
        new = missing & (twin == position)
        rank = running_total(new.astype(jnp.int32))
        # Only the end of the budget may leave a cell half served.
        cell_start = position - position % per_cell if self.table is None else position
        served = jnp.where(new & (rank > budget), position, len(points))
        served = jnp.min(jnp.where(clash | (new & (rank > width)), cell_start, served))
        served = served if stalled is None else jnp.where(stalled, 0, served)
        new &= position < served
        if self.probes:
            source = jnp.where(new & (rank - 1 == indices(width)[:, None]), position, 0).max(axis=1)
        else:
            source = put(jnp.zeros(width, jnp.int32), rank - 1, position, new)
        ids = jnp.where(missing, self.count + take(rank, twin) - 1, known)
        request = Request(
            take(points, source), take(slots, source), count_true(new), source, probed
        )
        return request, ids, served

    def record(self, request: Request, values: Float[Array, "width m"], first: bool) -> Self:
        """The `first` trials of a run are written in one piece, which is faster on a CPU."""
        valid, write = request.valid, _put_first if first and not self.probes else put
        ids = self.count + indices(len(values))
        return replace(
            self.valued(ids, values, valid, write),
            points=write(self.points, ids, request.points, valid),
            table=None
            if self.table is None
            else put(self.table, request.slots, self.epoch + ids.astype(jnp.uint32), valid),
            count=self.count + request.count,
        )

    def valued(
        self,
        ids: Int[Array, " k"],
        values: Float[Array, "k m"],
        valid: Bool[Array, " k"],
        write: Callable[..., Array] = put,
    ) -> Self:
        finite = valid & succeeded(values)
        usable = jnp.where(finite, values.T, jnp.inf)
        lowest = jnp.min(usable, axis=1)
        best = jnp.min(jnp.where(usable[0] == lowest[0], ids, _VACANT))
        return replace(
            self,
            values=tuple(
                write(old, ids, new, valid) for old, new in zip(self.values, values.T, strict=True)
            ),
            best=jnp.where(lowest[0] < self.lowest[0], best, self.best),
            lowest=jnp.minimum(self.lowest, lowest),
            highest=jnp.maximum(
                self.highest, jnp.max(jnp.where(finite, values.T, -jnp.inf), axis=1)
            ),
        )

    def _settled(
        self,
        points: Float[Array, "n d"],
        missing: Bool[Array, " n"],
        claims: tuple[Array, Array, Array],
    ) -> tuple[Array, Array, Array]:
        """Points that clash with an earlier one probe on, until each has a slot."""

        def probe_on(claims: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slots, _, clash = claims
            slots = jnp.where(clash, self._probe(points, clash, slots + 1), slots)
            return slots, *_rivals(points, slots, missing)

        return repeat(lambda claims: claims[2].any(), probe_on, claims)

    def _content(self, slots: Int[Array, "..."]) -> Int[Array, "..."]:
        ids = take(self.table, slots) - self.epoch
        return jnp.where(ids < self.count.astype(jnp.uint32), ids.astype(jnp.int32), _VACANT)

    def _wrapped(self, slots: Int[Array, "..."]) -> Int[Array, "..."]:
        assert self.table is not None
        return slots & (len(self.table) - 1)

    def _holds_another(
        self, slots: Int[Array, "*k n"], points: Float[Array, "n d"]
    ) -> Bool[Array, "*k n"]:
        ids = self._content(slots)
        theirs = take(self.points, ids)
        differs = (theirs[..., i] != points[:, i] for i in range(points.shape[1]))
        return (ids != _VACANT) & reduce(jnp.logical_or, differs)

    def _probe(
        self, points: Float[Array, "n d"], needed: Bool[Array, " n"], home: Int[Array, " n"]
    ) -> Int[Array, " n"]:
        """Linear probing: the slot that holds each point, or is vacant for it."""

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            slots, searching = carry
            slots = self._wrapped(slots + searching)
            return slots, searching & self._holds_another(slots, points)

        return repeat(lambda carry: carry[1].any(), advance, (home - 1, needed))[0]

    def _probe_some(
        self,
        points: Float[Array, "n d"],
        needed: Bool[Array, " n"],
        home: Int[Array, " n"],
        done: Int[Array, " n"] | None,
    ) -> tuple[Int[Array, " n"], Int[Array, " n"], Bool[Array, ""]]:
        """As `_probe`, on a fixed number of slots. Also `Request.probed`, and whether it stalls."""
        done = jnp.zeros_like(home) if done is None else done
        steps = done + indices(self.probes)[:, None]
        goes_on = needed & self._holds_another(self._wrapped(home + steps), points)
        probed = jnp.where(goes_on, done + self.probes, steps).min(axis=0)
        stalled = (probed == done + self.probes).any()
        return self._wrapped(home + probed), jnp.where(stalled, probed, 0), stalled


def _put_first(array: Array, ids: Int[Array, " k"], rows: Array, valid: Bool[Array, " k"]) -> Array:
    """As `put`, where the ids count up from 0 if any is valid."""
    if not 1 < len(rows) <= len(array):
        return put(array, ids, rows, valid)
    valid = valid.reshape(-1, *(1,) * (array.ndim - 1))
    return lax.dynamic_update_slice_in_dim(array, jnp.where(valid, rows, array[: len(rows)]), 0, 0)


def _first_slots(home: Int[Array, " n"]) -> Int[Array, " n"]:
    """Linear probing in an empty table: by home slot, each point lands past the one before."""
    position = indices(len(home))
    if len(home) > FEW_POINTS:
        order = jnp.argsort(home).astype(jnp.int32)
        landed = position + lax.cummax(take(home, order) - position)
        return put(position, order, landed, position >= 0)
    rank = count_true(
        (home < home[:, None]) | ((home == home[:, None]) & (position < position[:, None])), axis=1
    )
    return rank + jnp.max(jnp.where(rank <= rank[:, None], home - rank, -len(home)), axis=1)


def _rivals(
    points: Float[Array, "n d"], slots: Int[Array, " n"], missing: Bool[Array, " n"]
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """For each point, the first point that claims its vacant slot, and whether the two differ."""
    twin = jnp.min(
        jnp.where(missing & (slots[:, None] == slots), indices(len(slots)), len(slots)), axis=1
    )
    return twin, missing & fold(jnp.logical_or, (take(points, twin) != points).T)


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
    # The last quarter is no point's home, so that the first trials can't run past the end.
    home = (mixed * jnp.uint32(0x85EBCA6B) >> (33 - size.bit_length())).astype(jnp.int32)
    return home - (home >> 2)
