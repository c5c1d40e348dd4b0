"""Fitting an xarray `DataArray`. If Dask backs it, the fit is lazy, and runs chunk by chunk."""

import threading
import uuid
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from libre_jax._fit.arrays import Method, fit_curves
from libre_jax._fit.curves import Curves, axes_of
from libre_jax._fit.parameters import Range

_FIELDS = {
    "x": (["parameter"], float),
    "errors": (["parameter"], float),
    "at_bound": (["parameter"], bool),
    "covariance": (["parameter", "other_parameter"], float),
    "reduced_chi2": ([], float),
    "status": ([], np.int32),
    "success": ([], bool),
}

_FUNCTIONS: dict[str, Callable[..., Any]] = {}
"""One copy of each fit's model, since the copy unpickled for each chunk would compile anew."""

_LOCK, _KEPT = threading.Lock(), 16


def fit_labelled(
    method: Method,
    xdata: Any,
    cube: Any,
    sigma: Any,
    ranges: list[Range],
    p0: list[Any] | None,
    axis: int | tuple[int, ...],
) -> Any:
    import xarray as xr

    is_tuple, names = isinstance(xdata, tuple), method.parameters.names
    xs = [_variable(cube, each) for each in (xdata if is_tuple else (xdata,))]
    along = _dimensions_of_a_curve(cube, xs, axis)
    outputs = [*names, *(f"{name}_{end}" for name in names for end in ("error", "at_bound"))]
    taken = {*_FIELDS, "parameter", "other_parameter", *cube.coords, *cube.dims} - {
        "x",
        "errors",
        "at_bound",
    }
    if clashes := [name for name in outputs if name in taken or name in cube.coords]:
        raise ValueError(f"The result has its own use for the names {clashes}. Rename them.")
    curve = (
        cube.isel({name: 0 for name in cube.dims if name not in along}, drop=True)
        if cube.size
        else cube
    )
    if not isinstance(sigma := 1.0 if sigma is None else sigma, xr.DataArray):
        dims = cube.dims if np.shape(sigma) == cube.shape else along[: np.ndim(sigma)]
        sigma = xr.DataArray(sigma, dims=dims)
    by_point = [cube, *(each.broadcast_like(curve) for each in (sigma, *xs))]
    by_point = [a.chunk(dict.fromkeys(along, -1)) if a.chunks else a for a in by_point]
    others = [name for name in cube.dims if name not in along]
    by_curve = [
        each
        if isinstance(each, xr.DataArray)
        else xr.DataArray(each, dims=others[len(others) - np.ndim(each) :])
        for each in [end for own in ranges for end in own[:2]] + (p0 or [])
    ]
    chunk = _Chunk(
        method,
        [each._replace(low=None, high=None) for each in ranges],
        len(along),
        len(xs),
        is_tuple,
    )
    arrays = xr.apply_ufunc(
        chunk,
        *by_point,
        *by_curve,
        input_core_dims=[along] * len(by_point) + [[]] * len(by_curve),
        output_core_dims=[dims for dims, _ in _FIELDS.values()],
        output_dtypes=[dtype for _, dtype in _FIELDS.values()],
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {"parameter": len(names), "other_parameter": len(names)}
        },
        keep_attrs=False,
    )
    fields = dict(zip(_FIELDS, arrays, strict=True))
    columns = {
        "": fields.pop("x"),
        "_error": fields.pop("errors"),
        "_at_bound": fields.pop("at_bound"),
    }
    named = {
        name + ending: column.isel(parameter=i)
        for ending, column in columns.items()
        for i, name in enumerate(names)
    }
    result = xr.Dataset(named | fields, {"parameter": list(names), "other_parameter": list(names)})
    return result.assign_coords(
        {k: v for k, v in cube.coords.items() if not set(v.dims) & set(along)}
    )


def _variable(cube: Any, given: Any) -> Any:
    if isinstance(given, Hashable) and (given in cube.coords or given in cube.dims):
        given = cube[given]
    if not hasattr(given, "dims"):
        raise ValueError(
            f"For an xarray, xdata is a DataArray or the name of one of its coordinates, "
            f"{list(dict.fromkeys([*cube.coords, *cube.dims]))}, not {given!r}."
        )
    if given.dtype.kind not in "biuf":
        raise TypeError(
            f"xdata must hold numbers, and {given.name} holds {given.dtype}. For dates, pass "
            '(cube.time - cube.time[0]) / numpy.timedelta64(1, "D").'
        )
    return given


def _dimensions_of_a_curve(cube: Any, xs: list[Any], axis: int | tuple[int, ...]) -> list[Hashable]:
    """The dimensions of the independent variables, or those of `axis` if they span the cube."""
    along = [name for name in cube.dims if any(name in x.dims for x in xs)]
    if not along:
        raise ValueError(f"xdata shares no dimension with ydata, which has {cube.dims}.")
    # Several variables that span the cube are an image's coordinates, unless an axis is named.
    is_own = any(x.ndim == cube.ndim for x in xs) and (len(xs) == 1 or axis != -1)
    return [along[i] for i in axes_of(cube.shape, axis)] if is_own else along


class _Chunk:
    """The fit of one chunk's NumPy arrays, in the order in which `fit_labelled` passes them."""

    def __init__(
        self, method: Method, ranges: list[Range], axes: int, variables: int, is_tuple: bool
    ) -> None:
        self._method, self._ranges, self._token = method, ranges, uuid.uuid4().hex
        self._axes, self._variables, self._is_tuple = axes, variables, is_tuple

    def __call__(self, y: np.ndarray, sigma: np.ndarray, *rest: np.ndarray) -> tuple[Any, ...]:
        with _LOCK:
            function = _FUNCTIONS.setdefault(self._token, self._method.function)
            if len(_FUNCTIONS) > _KEPT:
                del _FUNCTIONS[next(iter(_FUNCTIONS))]
        points = y.shape[y.ndim - self._axes :]
        xs = tuple(
            x.reshape(points) if x.size == np.prod(points) else np.broadcast_to(x, y.shape)
            for x in rest[: self._variables]
        )
        ends, p0 = np.split(np.arange(self._variables, len(rest)), [2 * len(self._ranges)])
        ranges = [
            each._replace(low=rest[low], high=rest[high])
            for each, (low, high) in zip(self._ranges, ends.reshape(-1, 2), strict=True)
        ]
        curves = Curves(
            xs if self._is_tuple else xs[0],
            y,
            np.broadcast_to(sigma, y.shape),
            tuple(range(-self._axes, 0)),
        )
        method = self._method._replace(function=function)
        fit = fit_curves(method, curves, ranges, [rest[i] for i in p0] or None, False)
        return tuple(np.asarray(getattr(fit, name)) for name in _FIELDS)
