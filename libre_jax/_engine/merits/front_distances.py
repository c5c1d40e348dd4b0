"""With several objectives, each cell's distance from the front.

A cell is measured against the whole front only when it is new, when a point that entered the front
is nearer than the cell's nearest front point, or when that nearest point left the front.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import (
    WORD,
    count_true,
    first_matches,
    fold,
    from_ordered_bits,
    indices,
    lowest_of,
    materialized,
)
from libre_jax._core.front import Front, listed
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat
from libre_jax._core.queue import Queue
from libre_jax._core.trials import Trials
from libre_jax._core.values import as_key, is_usable
from libre_jax.strategies._tightness import FrontTightness

_UNMEASURED = -1.0
_LINES, _ROWS, _CHANGES, _POINTS = 128, 16, 4, 256
"""What one pass of a loop takes: lines of cells, cells to measure, changed points, front points."""


class _FrontChanges(NamedTuple):
    """The front, in normalized units, and how it changed."""

    points: Float[Array, "chunks m points"]
    size: Int[Array, ""]
    changed: Float[Array, "trials m"]
    entered: Bool[Array, " trials"]
    changes: Int[Array, ""]


class FrontDistances(eqx.Module):
    front: Front
    bounds: tuple[Float[Array, " rows"], ...]
    spacing: Float[Array, " rows"]
    dominated: Bool[Array, " rows"]
    nans: Int[Array, ""] | None = None
    """While the distances by a plug-in are refreshed, how many were NaN."""

    @classmethod
    def empty(cls, trials: int, rows: int, objectives: int, dtype: DTypeLike) -> Self:
        bounds = tuple(jnp.zeros(rows, dtype) for _ in range(objectives))
        return cls(Front.empty(trials), bounds, jnp.zeros(rows, dtype), jnp.zeros(rows, bool))

    def with_bounds(
        self, rows: Int[Array, " k"], bounds: Float[Array, "m k"], valid: Bool[Array, " k"]
    ) -> Self:
        written = tuple(
            put(old, rows, new, valid) for old, new in zip(self.bounds, bounds, strict=True)
        )
        return replace(self, bounds=written, spacing=put(self.spacing, rows, _UNMEASURED, valid))

    def refreshed(
        self,
        tightness: FrontTightness,
        queue: Queue,
        trials: Trials,
        unit: Float[Array, " m"],
        first: Int[Array, ""],
    ) -> tuple["FrontDistances", Queue]:
        """Bring the front and all keys up to date, if there are new bounds from row `first` on."""

        def refresh(
            carry: tuple[Array, FrontDistances, Queue],
        ) -> tuple[Array, FrontDistances, Queue]:
            due, distances, queue = carry
            front = distances.front.updated(trials, due)
            news = _front_changes(distances.front, front, trials, unit)
            start = jnp.where(due, jnp.where(news.changes > 0, 0, first), queue.count) // WORD

            def review(
                carry: tuple[Array, FrontDistances, Queue],
            ) -> tuple[Array, FrontDistances, Queue]:
                line, distances, queue = carry
                return line + _LINES, *distances._reviewed(tightness, queue, news, line)

            carry = start, replace(distances, front=front), queue
            _, distances, queue = repeat(
                lambda carry: due & (carry[0] * WORD < queue.count), review, carry
            )
            return jnp.zeros_like(due), distances, queue

        _, distances, queue = repeat(
            lambda carry: carry[0], refresh, (first < queue.count, self, queue)
        )
        return distances, queue

    def _reviewed(
        self, tightness: FrontTightness, queue: Queue, news: _FrontChanges, line: Int[Array, ""]
    ) -> tuple["FrontDistances", Queue]:
        lines = line + indices(min(_LINES, len(self.spacing) // WORD))
        *bounds, spacing, dominated, group, key = (
            materialized(take(a.reshape(-1, WORD), lines))
            for a in (*self.bounds, self.spacing, self.dominated, queue.group, queue.key)
        )

        def compare(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, affected = carry
            chunk = start + indices(_CHANGES)
            for point, entered in zip(
                take(news.changed, chunk), take(news.entered, chunk), strict=True
            ):
                behind = jnp.stack(
                    [value - bound for value, bound in zip(point, bounds, strict=True)]
                )
                apart = tightness.spacing(jnp.where(dominated, -behind, behind))
                takes_over = (apart < spacing) | (
                    tightness.signed & ~dominated & fold(jnp.logical_and, behind <= 0)
                )
                # The margin allows for the last bits, which differ between two compiled formulas.
                affected |= jnp.where(entered, takes_over, apart <= spacing * (1 + 1e-5))
            return start + _CHANGES, affected

        start = jnp.int32(0), spacing == _UNMEASURED
        affected = repeat(lambda carry: carry[0] < news.changes, compare, start)[1]
        made = lines[:, None] * WORD + indices(WORD) < queue.count
        affected &= made & (group >= 0) & is_usable(from_ordered_bits(key))

        def measure_some(
            carry: tuple[Array, FrontDistances, Queue],
        ) -> tuple[Array, FrontDistances, Queue]:
            done, distances, queue = carry
            found = first_matches(affected, _ROWS, skip=done)
            rows = (line + found.line) * WORD + found.column
            return done + _ROWS, *distances._measured(tightness, queue, news, rows, found.valid)

        count = count_true(affected)
        _, distances, queue = repeat(
            lambda carry: carry[0] < count, measure_some, (jnp.int32(0), self, queue)
        )
        return distances, queue

    def _measured(
        self,
        tightness: FrontTightness,
        queue: Queue,
        news: _FrontChanges,
        rows: Int[Array, " k"],
        valid: Bool[Array, " k"],
    ) -> tuple["FrontDistances", Queue]:
        bounds = materialized(jnp.stack([take(bound, rows) for bound in self.bounds]))

        def scan(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chunk, least = carry
            behind = take(news.points, chunk)[:, None] - bounds[..., None]
            measures = (
                fold(jnp.maximum, behind),
                tightness.spacing(behind),
                tightness.spacing(-behind),
            )
            return chunk + 1, jnp.minimum(
                least, jnp.stack([lowest_of(measure) for measure in measures])
            )

        start = jnp.int32(0), jnp.full((3, len(rows)), jnp.inf, bounds.dtype)
        lead, gain, loss = repeat(lambda carry: carry[0] * _POINTS < news.size, scan, start)[1]
        dominated = tightness.signed & (lead <= 0)
        spacing = jnp.where(dominated, loss, gain)
        keys = jnp.where(dominated, 1, -1) * tightness.distance(spacing)
        distances = replace(
            self,
            spacing=put(self.spacing, rows, spacing, valid),
            dominated=put(self.dominated, rows, dominated, valid),
            nans=None if self.nans is None else self.nans + count_true(valid & jnp.isnan(keys)),
        )
        return distances, queue.rekey(rows, as_key(keys), valid)


def _front_changes(
    old: Front, new: Front, trials: Trials, unit: Float[Array, " m"]
) -> _FrontChanges:
    (members, size), (changed, changes) = listed(new.member), listed(old.member != new.member)
    members = jnp.append(members, jnp.full(-len(members) % _POINTS, members[0])).reshape(
        -1, _POINTS
    )
    points = trials.raw_value_of(members).swapaxes(0, 1) / unit[:, None]
    return _FrontChanges(
        points, size, trials.raw_value_of(changed).T / unit, take(new.member, changed), changes
    )
