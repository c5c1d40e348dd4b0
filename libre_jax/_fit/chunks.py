"""Any number of rows, for compiled code that takes a fixed number."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._host.settings import current_device

T = TypeVar("T")


class Widths(NamedTuple):
    """How many curves a program takes at once. The narrow form serves the last few."""

    wide: int
    narrow: int

    @classmethod
    def of(cls, points: int) -> "Widths":
        """A CPU wants a chunk that stays in its cache, and an accelerator one that fills it."""
        numbers = 1 << (14 if current_device().platform == "cpu" else 20)
        wide = int(np.clip(numbers >> (points - 1).bit_length(), 1, numbers >> 6))
        return cls(wide, max(wide // 16, 1))

    def for_count(self, count: int) -> int:
        return self.wide if count > 4 * self.narrow else self.narrow


def rows_of(arrays: T, rows: Any) -> T:
    return jax.tree.map(lambda array: array[rows], arrays)


def padded(rows: Int[np.ndarray, " k"], width: int) -> Int[np.ndarray, " width"]:
    """`rows`, with the last one repeated. A model is thus called only with values that it takes."""
    return rows[np.minimum(np.arange(width), len(rows) - 1)]


def in_chunks(function: Callable[[Int[np.ndarray, " width"]], T], count: int, width: int) -> T:
    """The results of `function(rows)` for all rows up to `count`, as NumPy arrays."""
    rows = np.arange(count)
    parts = [function(padded(rows[start : start + width], width)) for start in rows[::width]]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
