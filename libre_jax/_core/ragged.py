"""Tables of many runs, which differ in length. They stay unpadded until an array is asked for."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int


class Ragged(NamedTuple):
    rows: Any
    """A pytree of arrays with the rows of all runs, one run after another."""
    lengths: Int[np.ndarray, " *runs"]

    @classmethod
    def joined(cls, parts: Sequence["Ragged"]) -> "Ragged":
        rows = jax.tree.map(lambda *arrays: end_to_end(arrays), *(part.rows for part in parts))
        return cls(rows, np.concatenate([part.lengths.ravel() for part in parts]))

    def taken(self, places: Int[np.ndarray, " *chosen"]) -> "Ragged":
        """The runs at some places, which count through all axes."""
        every = self.lengths.ravel()
        lengths, flat = every[places], np.ravel(places)
        if np.array_equal(flat, np.arange(len(every))):
            return Ragged(self.rows, np.asarray(lengths))
        moves = np.cumsum(every)[flat] - np.cumsum(lengths)
        rows = np.arange(lengths.sum()) + np.repeat(moves, np.ravel(lengths))
        return Ragged(jax.tree.map(lambda a: a[rows], self.rows), np.asarray(lengths))

    def padded(self, column: np.ndarray) -> np.ndarray:
        """One array of `rows`, with the runs' axes in front, as long as the longest run."""
        is_real = np.arange(self.lengths.max(initial=0)) < self.lengths[..., None]
        table = _blank(is_real.shape + column.shape[1:], column.dtype)
        table[is_real] = column
        return table

    def split(self, column: np.ndarray) -> list[np.ndarray]:
        """One array of `rows`, as a list with a piece for each run."""
        ends = np.cumsum(self.lengths).tolist()
        return [column[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def lazy(self) -> Any:
        """A `Table` of the kind of `rows`, which pads each field when it is first read."""
        table = object.__new__(type(self.rows))
        vars(table)["_ragged"] = self
        return table


class Table:
    """The base of dataclasses that `Ragged.lazy` can stand for. No field may have a default."""

    def __getattr__(self, name: str) -> Any:
        ragged = ragged_in(self)
        if ragged is None or name not in {field.name for field in dataclasses.fields(ragged.rows)}:
            raise AttributeError(f"A {type(self).__name__} has no {name!r}.")
        return vars(self).setdefault(name, jax.tree.map(ragged.padded, getattr(ragged.rows, name)))


def ragged_in(table: Any) -> Ragged | None:
    return vars(table).get("_ragged") if isinstance(table, Table) else None


def end_to_end(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """As `np.concatenate`, with the later axes padded to the longest."""
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) == 1:
        return np.concatenate(arrays)
    table = _blank((sum(map(len, arrays)), *np.max(list(shapes), axis=0)), np.result_type(*arrays))
    for end, array in zip(np.cumsum(list(map(len, arrays))), arrays, strict=True):
        table[end - len(array) : end][tuple(map(slice, array.shape))] = array
    return table


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
