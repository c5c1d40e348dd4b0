"""The user's data as rows of float64 numbers, with a weight of 0 where a point is missing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.array_utils import normalize_axis_tuple


class Inputs(NamedTuple):
    """The independent variables, each either shared or with a leading axis of curves."""

    shared: tuple[Any, ...]
    own: tuple[Any, ...]
    """Each variable is None in one of the two."""

    def only(self, rows: np.ndarray) -> "Inputs":
        return Inputs(self.shared, tuple(None if each is None else each[rows] for each in self.own))

    def with_fixed(self, values: Float[np.ndarray, "#curves n"], free: Sequence[int]) -> "Inputs":
        """These inputs, followed by the parameters that aren't free."""
        fixed = [(a, (a == a[0]).all()) for a in np.delete(values, free, axis=1).T]
        return Inputs(
            (*self.shared, *(each[0] if is_shared else None for each, is_shared in fixed)),
            (*self.own, *(None if is_shared else each for each, is_shared in fixed)),
        )


class Block(NamedTuple):
    """Some curves. A complex curve has its real parts and then its imaginary parts."""

    inputs: Inputs
    y: Float[np.ndarray, "curves r"]
    weights: Float[np.ndarray, "#curves r"]
    """One over sigma. There is one row if all curves have the same."""


class Curves:
    """The curves to fit. `ydata` isn't copied, so a memory map is read a block at a time."""

    def __init__(self, xdata: Any, ydata: Any, sigma: Any, axis: int | tuple[int, ...]) -> None:
        given = _as_numbers("ydata", ydata, "biufc")
        self._axes = axes_of(given.shape, axis)
        self._whole, self._y = given.shape, self._points_last(given)
        self.shape = self._y.shape[: given.ndim - len(self._axes)]
        self.points = self._y.shape[len(self.shape) :]
        if not math.prod(self.points):
            raise ValueError(f"ydata has shape {given.shape}, so its curves have no points.")
        self.is_complex, self.is_tuple = given.dtype.kind == "c", isinstance(xdata, tuple)
        xs = [_as_numbers("xdata", x) for x in (xdata if self.is_tuple else (xdata,))]
        self._is_own = [bool(self.shape) and x.shape == given.shape for x in xs]
        self._xs = [
            self._points_last(x) if is_own else as_floats(x)
            for x, is_own in zip(xs, self._is_own, strict=True)
        ]
        self._sigma = self._spread(_as_numbers("sigma", 1.0 if sigma is None else sigma))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def block(self, rows: np.ndarray) -> Block:
        y, sigma = self._rows(self._y, rows), self._rows(self._sigma, rows)
        present, shared, own = np.isfinite(y) & np.isfinite(sigma), [], []
        for given, is_own in zip(self._xs, self._is_own, strict=True):
            x = self._rows(given, rows) if is_own else given
            known = np.isfinite(x)
            if is_own:
                present &= known
                x, is_own = _shared_if_equal(x, known)
            elif not known.all():
                present &= self._known_points(known)
            shared.append(None if is_own else _filled(x[None])[0])
            own.append(_filled(x) if is_own else None)
        if (present & (sigma <= 0)).any():
            raise ValueError("sigma must be above 0. Mark a point to leave out with NaN.")
        weights = np.divide(1, sigma, np.zeros(y.shape), where=present).reshape(len(y), -1)
        weights = weights[:1] if (weights == weights[0]).all() else weights
        y = np.where(present, y, 0).reshape(len(y), -1)
        if self.is_complex:
            y, weights = np.hstack([y.real, y.imag]), np.tile(weights, 2)
        return Block(Inputs(tuple(shared), tuple(own)), y, weights)

    def inputs_at(self, xdata: Any, rows: np.ndarray) -> Inputs:
        """New independent variables. One is a curve's own if it has the curves' axes in front."""
        given = xdata if self.is_tuple else (xdata,)
        if self.is_tuple and (not isinstance(xdata, tuple) or len(xdata) != len(self._xs)):
            raise ValueError(f"xdata must be a tuple of {len(self._xs)} variables, as in the fit.")
        shared, own = [], []
        for each, old, was_own in zip(given, self._xs, self._is_own, strict=True):
            x, axes = _as_numbers("xdata", each), len(self.points) if was_own else old.ndim
            x = self._points_last(x) if was_own and x.shape == self._whole else x
            is_own = x.ndim == len(self.shape) + axes and x.shape[: len(self.shape)] == self.shape
            is_own &= bool(self.shape)
            shared.append(None if is_own else as_floats(x))
            own.append(self._rows(x, rows) if is_own else None)
        return Inputs(tuple(shared), tuple(own))

    def _points_last(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, self._axes, range(-len(self._axes), 0))

    def _spread(self, sigma: np.ndarray) -> np.ndarray:
        """`sigma` for each point of each curve. If shaped like one curve, all curves share it."""
        if sigma.shape == self.points:
            return np.broadcast_to(as_floats(sigma), self._y.shape)
        try:
            return self._points_last(np.broadcast_to(as_floats(sigma), self._whole))
        except ValueError:
            raise ValueError(
                f"sigma has shape {sigma.shape}. It needs that of one curve, {self.points}, or "
                f"one that broadcasts to ydata's, {self._whole}. A covariance matrix won't do."
            ) from None

    def _rows(self, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return as_floats(array[np.unravel_index(rows, self.shape)] if self.shape else array[None])

    def _known_points(self, known: np.ndarray) -> np.ndarray:
        """The points where all of `xdata` is finite. Its leading axes may hold variables."""
        known = known.all(axis=tuple(range(max(known.ndim - len(self.points), 0))))
        try:
            return np.broadcast_to(known, self.points)
        except ValueError:
            raise ValueError(
                f"xdata has NaN, but its shape {known.shape} doesn't say at which points of a "
                f"curve of shape {self.points}."
            ) from None


def axes_of(shape: tuple[int, ...], axis: int | tuple[int, ...]) -> tuple[int, ...]:
    try:
        return normalize_axis_tuple(axis, len(shape))
    except (TypeError, ValueError):
        raise ValueError(f"ydata has shape {shape}, which has no axis {axis}.") from None


def _as_numbers(name: str, given: Any, kinds: str = "biuf") -> np.ndarray:
    try:
        array = _with_masks(given)
        if array.dtype.kind == "O" and hasattr(given, "to_numpy"):
            array = given.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in kinds:
        raise TypeError(
            f"{name} must be an array of numbers, and holds {array.dtype}. Pad curves of unequal "
            'length with NaN, and turn dates into numbers, as in (t - t[0]) / timedelta64(1, "D").'
        )
    return array


def _with_masks(given: Any) -> np.ndarray:
    """NumPy's own conversion would drop the masks of a list's rows, and that of a Dask array."""
    if hasattr(given, "dask"):
        given = given.compute()
    if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
        rows = [_with_masks(row) for row in given]
        return np.ma.stack(rows) if any(map(np.ma.isMaskedArray, rows)) else np.array(rows)
    return given if np.ma.isMaskedArray(given) else np.asarray(given)


def as_floats(array: np.ndarray) -> np.ndarray:
    """In float64 or complex128, with NaN where it is masked."""
    wide = array.astype(complex if array.dtype.kind == "c" else float)
    return np.asarray(np.ma.filled(wide, np.nan))


def _shared_if_equal(x: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, bool]:
    """One common x and False, if the curves' x differ only in gaps; or else `x` and True."""
    common = np.fmax.reduce(x, axis=0)
    return (common, False) if ((x == common) | ~known).all() else (x, True)


def _filled(x: np.ndarray) -> np.ndarray:
    """`x` with each row's largest number in its gaps, since NaN would spoil the derivatives."""
    known = np.isfinite(x)
    largest = x.max(axis=tuple(range(1, x.ndim)), where=known, initial=-np.inf, keepdims=True)
    return np.where(known, x, np.where(np.isfinite(largest), largest, 1))
