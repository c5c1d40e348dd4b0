"""Fitting an xarray `DataArray`. If Dask backs it, the fit is lazy, and runs chunk by chunk."""

import threading
import uuid
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from libre_jax._fit.arrays import Fitting, Method
from libre_jax._fit.curves import Curves, as_floats, axes_of
from libre_jax._fit.parameters import Range

_FIELDS = {
    "x": (["parameter"], float),
    "errors": (["parameter"], float),
    "at_bound": (["parameter"], bool),
    "covariance": (["parameter", "other_parameter"], float),
    "reduced_chi2": ([], float),
    "status": ([], np.int32),
    "success": ([], bool),
    "doubtful": ([], bool),
    "chi2": ([], float),
    "dof": ([], np.int32),
}

_OPTIONAL = "doubtful", "chi2", "dof"
"""These give way to a parameter or a coordinate of the same name."""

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
) -> tuple[Any, bool]:
    """The `Dataset`, and whether the model is known to have run on the host."""
    import xarray as xr

    is_tuple, names = isinstance(xdata, tuple), method.parameters.names
    xs = [_variable(cube, each) for each in (xdata if is_tuple else (xdata,))]
    along = _dimensions_of_a_curve(cube, xs, axis)
    outputs = [*names, *(f"{name}_{end}" for name in names for end in ("error", "at_bound"))]
    kept = {name: each for name, each in cube.coords.items() if not set(each.dims) & set(along)}
    others = [name for name in cube.dims if name not in along]
    reserved = ["covariance", "reduced_chi2", "status", "success", "parameter", "other_parameter"]
    taken = Counter([*outputs, *reserved, *{*kept, *others}, *set(along) & set(reserved[-2:])])
    if clashes := [name for name, count in taken.items() if count > 1]:
        raise ValueError(
            f"The result has its own use for the names {clashes}. Rename those parameters of the "
            "model, or those coordinates of ydata, as in ydata.rename(status='flag')."
        )
    curve = (
        cube.isel({name: 0 for name in cube.dims if name not in along}, drop=True)
        if cube.size
        else cube
    )
    if not isinstance(sigma := 1.0 if sigma is None else sigma, xr.DataArray):
        sigma = _labelled_sigma(cube, along, sigma)
    by_point = [cube, *(each.broadcast_like(curve) for each in (sigma, *xs))]
    by_point = [a.chunk(dict.fromkeys(along, -1)) if a.chunks else a for a in by_point]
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
        any(each.chunks for each in (*by_point, *by_curve)),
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
    fields = {k: v for k, v in fields.items() if k not in _OPTIONAL or k not in taken}
    result = xr.Dataset(named | fields, {"parameter": list(names), "other_parameter": list(names)})
    return result.assign_coords(kept), chunk.ran_on_host


def _labelled_sigma(cube: Any, along: list[Hashable], sigma: Any) -> Any:
    """As for arrays, it is shaped like one curve or broadcasts against the whole."""
    import xarray as xr

    shape, curve = np.shape(sigma), tuple(cube.sizes[name] for name in along)
    dims = along if shape == curve else cube.dims[max(cube.ndim - len(shape), 0) :]
    if len(dims) < len(shape) or any(
        n not in (1, cube.sizes[d]) for n, d in zip(shape, dims, strict=True)
    ):
        raise ValueError(
            f"sigma has shape {shape}. It needs that of one curve, {curve}, or one that broadcasts "
            f"to ydata's, {cube.shape}. Or pass a DataArray, which is matched by name."
        )
    return xr.DataArray(sigma, dims=dims).squeeze()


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
        self,
        method: Method,
        ranges: list[Range],
        axes: int,
        variables: int,
        is_tuple: bool,
        is_lazy: bool,
    ) -> None:
        self._method, self._ranges, self._token = method, ranges, uuid.uuid4().hex
        self._axes, self._variables, self._is_tuple = axes, variables, is_tuple
        # Dask has its own threads.
        self._has_threads, self.ran_on_host = not is_lazy, False

    def __call__(self, y: np.ndarray, *others: np.ndarray) -> tuple[Any, ...]:
        with _LOCK:
            function = _FUNCTIONS.setdefault(self._token, self._method.function)
            if len(_FUNCTIONS) > _KEPT:
                del _FUNCTIONS[next(iter(_FUNCTIONS))]
        sigma, *rest = (as_floats(np.asanyarray(each)) for each in others)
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
        fitting = Fitting(method, curves, ranges, [rest[i] for i in p0] or None)
        fit = fitting.run(progress=False, threads=self._has_threads)
        self.ran_on_host = fitting.ran_on_host
        return tuple(np.asarray(getattr(fit, name)) for name in _FIELDS)
