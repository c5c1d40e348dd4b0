"""What a selection may ask to know of the whole run. Nothing is kept that it hasn't declared."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, from_ordered_bits, indices, ordered_bits, reduced
from libre_jax._core.indexing import take
from libre_jax._core.loops import repeat
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable
from libre_jax.strategies import Selection

_CHUNK = 512
_ALWAYS_FRESH, _GROWTH = 1 << 14, 64
"""A median reads all trials. Past the first number of them, it waits for a 64th more."""


class Statistics(eqx.Module):
    cells: Int[Array, " groups"] | None
    """How many each group has, by its slot."""
    usable: Int[Array, ""] | None
    """How many trials have a value."""
    total: Float[Array, ""] | None
    median: Float[Array, ""] | None
    median_at: Int[Array, ""] | None

    @classmethod
    def fresh(cls, selection: Selection, groups: int, dtype: DTypeLike) -> Self:
        zero, nothing = jnp.int32(0), jnp.zeros((), dtype)
        return cls(
            jnp.zeros(groups, jnp.int32) if selection.needs_cells else None,
            zero if selection.needs_mean or selection.needs_median else None,
            nothing if selection.needs_mean else None,
            *((nothing, zero) if selection.needs_median else (None, None)),
        )

    def with_cells(self, slots: Int[Array, " k"], change: Int[Array, " k"]) -> Self:
        if self.cells is None:
            return self
        return replace(self, cells=self.cells.at[slots].add(jnp.where(slots >= 0, change, 0)))

    def with_trials(self, values: Float[Array, " k"], valid: Bool[Array, " k"]) -> Self:
        if self.usable is None:
            return self
        valid &= _counts(values)
        total = None if self.total is None else self.total + jnp.where(valid, values, 0).sum()
        return replace(self, usable=self.usable + count_true(valid), total=total)

    def refreshed(self, trials: Trials, due: Bool[Array, ""]) -> Self:
        if self.median is None or self.median_at is None or self.usable is None:
            return self
        has_grown = trials.count - self.median_at >= self.median_at // _GROWTH
        due &= (self.usable > 0) & (has_grown | (trials.count <= _ALWAYS_FRESH))
        median = _median(trials, self.usable, jnp.where(due, trials.count, 0))
        return replace(
            self,
            median=jnp.where(due, median, self.median),
            median_at=jnp.where(due, trials.count, self.median_at),
        )

    def shown(self, order: Int[Array, " groups"], valid: Bool[Array, " groups"]) -> dict[str, Any]:
        """As fields of `Candidates`."""
        return {
            "cells": None if self.cells is None else jnp.where(valid, take(self.cells, order), 0),
            "mean": None if self.total is None else self.total / jnp.maximum(self.usable, 1),  # type: ignore[arg-type]
            "median": self.median,
        }


def _counts(values: Float[Array, " k"]) -> Bool[Array, " k"]:
    return is_usable(values) & (values > -jnp.inf)


def _median(trials: Trials, usable: Int[Array, ""], end: Int[Array, ""]) -> Float[Array, ""]:
    """By bisection, in which each end of the bracket moves on to a value that is there."""
    lowest, highest = ordered_bits(trials.lowest[0]), ordered_bits(trials.highest[0])

    def split(pivot: Array) -> tuple[Array, Array, Array]:
        """How many values are at most the pivot, the highest of them, and the least other one."""

        def read(carry: Any) -> Any:
            start, count, below, above = carry
            values = take(trials.values[0], ids := start + indices(_CHUNK))
            bits, counts = ordered_bits(values), (ids < end) & _counts(values)
            is_low, is_high = counts & (bits <= pivot), counts & (bits > pivot)
            return (
                start + _CHUNK,
                count + reduced(jnp.add, is_low.astype(jnp.int32)).astype(jnp.int32),
                reduced(jnp.maximum, jnp.where(is_low, bits, below)),
                reduced(jnp.minimum, jnp.where(is_high, bits, above)),
            )

        zero = jnp.int32(0)
        return repeat(lambda carry: carry[0] < end, read, (zero, zero, lowest, highest))[1:]

    def narrowed(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        count, below, above = split((low >> 1) + (high >> 1) + (low & high & 1))
        is_open, is_enough = (low < high) & (end > 0), 2 * count >= usable
        return jnp.where(is_open & ~is_enough, above, low), jnp.where(
            is_open & is_enough, below, high
        )

    middle, _ = repeat(lambda ends: (ends[0] < ends[1]) & (end > 0), narrowed, (lowest, highest))
    count, _, above = split(middle)
    return from_ordered_bits(
        jnp.stack([middle, jnp.where(2 * count > usable, middle, above)])
    ).mean()
