"""The basins of each curve's misfit on a grid: the entries that beat their neighbours."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from libre_jax._fit.design import Grid
from libre_jax._fit.tables import Matches, Tables

_PART = 1 << 12
"""A larger grid is tabulated and matched in parts of about this many entries."""

_DROP = 0.5
"""A parabola's least value is below its best entry by at most a quarter of the mean rise to that
entry's two neighbours. This allows for twice as much."""


class Basins(NamedTuple):
    """Each curve's most promising basins, in that order. Where it has too few, floors are inf."""

    floors: Float[np.ndarray, "k count"]
    """How low the misfit may get in each basin."""
    misfits: Float[np.ndarray, "k count"]
    entries: Int[np.ndarray, "k count"]
    coefficients: Float[np.ndarray, "k count s"]


def basins_of(
    tables: Tables,
    grid: Grid,
    rows: Int[np.ndarray, " k"],
    count: int,
    width: int,
    around: Float[np.ndarray, "curves d"] | None,
) -> Basins:
    """With `around` each curve has a table of its own. Otherwise `width` curves go at once."""
    length, stride = grid.shape[0], grid.size // grid.shape[0]
    step, best = max(_PART // stride, 6), None
    for start in range(0, length, step):
        # A part is some layers of the grid, and one more on each side for their neighbours.
        first, last = max(start - 1, 0), min(start + step + 1, length)
        part = range(first * stride, last * stride)
        inner = slice((start - first) * stride, (start + step - first) * stride)
        if around is None:
            match = tables.shared(grid, part, width)
        else:
            match, width = tables.own(grid, part, around), max(16 * _PART // len(part), 1)
        chunks = [
            _minima(match(rows[i : i + width]), (last - first, *grid.shape[1:]), inner, count)
            for i in range(0, len(rows), width)
        ]
        most = max(chunk.floors.shape[1] for chunk in chunks)
        new = Basins(*map(np.concatenate, zip(*(_widened(c, most) for c in chunks), strict=True)))
        new.entries[...] += part.start
        if best is not None:
            new = _best(Basins(*map(np.hstack, zip(best, new, strict=True))), count)
        best = new
    assert best is not None
    return best


@np.errstate(all="ignore")
def _minima(matches: Matches, shape: tuple[int, ...], inner: slice, count: int) -> Basins:
    misfits, size = np.ascontiguousarray(matches.misfits), math.prod(shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    indices = np.unravel_index(np.arange(size), shape)
    is_minimum = np.zeros(misfits.shape, bool)
    is_minimum[:, inner] = misfits[:, inner] < np.inf
    for stride, index in zip(strides, indices, strict=True):
        falls, is_apart = misfits[:, stride:] < misfits[:, :-stride], index[stride:] == 0
        is_minimum[:, stride:] &= falls | is_apart
        is_minimum[:, :-stride] &= ~falls | is_apart
    found = np.flatnonzero(is_minimum)
    (rows, entries), flat = np.divmod(found, size), misfits.ravel()
    lowest, rise = flat[found], np.zeros(len(found))
    for stride, index, length in zip(strides, indices, shape, strict=True):
        if length > 1:
            down = np.where(index > 0, -stride, stride)[entries]
            up = np.where(index < length - 1, stride, -stride)[entries]
            rises = flat[found + down] - lowest, flat[found + up] - lowest
            # Beside a wall or a NaN, the gentler side tells more.
            rise += np.nan_to_num(
                np.minimum(np.add(*rises) / 2, 4 * np.minimum(*rises) + lowest), posinf=0
            )
    places = np.arange(len(rows)) - np.searchsorted(rows, np.arange(len(misfits)))[rows]
    floors = np.full((len(misfits), places.max(initial=0) + 1), np.inf)
    chosen, values = np.zeros(floors.shape, int), floors.copy()
    floors[rows, places], chosen[rows, places] = lowest - _DROP * rise, entries
    values[rows, places] = lowest
    best = _best(Basins(floors, values, chosen, chosen[..., None]), count)
    coefficients = matches.coefficients[:, np.arange(len(misfits))[:, None], best.entries]
    return best._replace(coefficients=np.moveaxis(coefficients, 0, -1))


def _best(basins: Basins, count: int) -> Basins:
    """The basin of the least misfit first, and then those with the lowest floors."""
    keys, rows = basins.floors.copy(), np.arange(len(basins.floors))
    keys[rows, basins.misfits.argmin(axis=1)] = -np.inf
    order = np.argsort(keys, axis=1)[:, :count]
    return Basins(*(array[rows[:, None], order] for array in basins))


def _widened(basins: Basins, count: int) -> Basins:
    have = basins.floors.shape[1]
    wide = Basins(*(array[:, np.minimum(np.arange(count), have - 1)] for array in basins))
    wide.floors[:, have:] = wide.misfits[:, have:] = np.inf
    return wide
