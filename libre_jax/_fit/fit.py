"""Fit a model to many curves, with no starting guess."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from libre_jax._fit import losses
from libre_jax._fit.arrays import Fitting, Method
from libre_jax._fit.curves import Curves
from libre_jax._fit.frames import Labels, by_name, is_pandas
from libre_jax._fit.labelled import fit_labelled
from libre_jax._fit.parameters import Range, as_parameters, guesses_in_order
from libre_jax._host.warn import warn
from libre_jax._inputs.checks import real, suggestion


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    bounds: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
    p0: Any = None,
    effort: float = 1,
    axis: int | tuple[int, ...] = -1,
    progress: bool | None = None,
) -> Any:
    """Find the best parameters within some bounds, for one curve or for millions, in float64.

    Returns a `Fit`. If `ydata` is an xarray `DataArray` it returns a `Dataset`, which is lazy if
    Dask backs the data. It warns once if some fits are `doubtful`, unless the result is lazy.

    Args:
        model: A function `model(x, a, b, ...)` as for `curve_fit`. With `jax.numpy` it is
            compiled. Any other code runs on the host, which is far slower.
        xdata: The independent variable, or a tuple of several. All curves share it, unless it has
            the shape of `ydata`. For an xarray, it is a coordinate's name or a `DataArray`.
        ydata: The curves: real or complex, with any number of other axes. NaN, inf or a mask
            marks a missing point, here and in `xdata` and `sigma`.
        bounds: For each parameter a (lower, upper) pair, a `Real`, or a number that fixes it, in
            a list or in a dict by name. An end may be an array with an entry for each curve.
        sigma: The points' standard deviations: a number, one for each point of a curve, or an
            array that broadcasts to `ydata`.
        absolute_sigma: Whether `sigma` is the true noise. Otherwise it only weighs the points, and
            the errors are scaled to the residuals.
        loss: "linear" for least squares; "soft_l1", "huber", "cauchy" or "arctan" against
            outliers, as in `least_squares`; or "poisson" for counts.
        f_scale: For a robust loss, the residual at which points begin to count as outliers. It is
            in units of `sigma`, if that is given.
        p0: A guess, from which one more descent starts: an array whose last axis has the
            parameters, or a dict with some of them.
        effort: A factor on the size of the search: its tables, and the descents that a curve may
            get. Raise it for curves that are `doubtful`. At 0 there is only one descent, as in
            `curve_fit`, from `p0` or else from the middle of the ranges.
        axis: The axis of `ydata` along which a curve lies, or several for an image. An xarray's
            follow from `xdata`, unless that has all the dimensions of `ydata`. Several such
            variables make one image, unless an axis other than -1 is given.
        progress: Whether to show a progress bar. By default only a long run in a terminal gets
            one. An xarray gets none.
    """
    parameters, ranges = as_parameters(model, bounds)
    if loss not in losses.NAMES:
        raise ValueError(f"There is no loss {loss!r}. {suggestion(str(loss), losses.NAMES)}")
    if loss == "poisson" and sigma is not None:
        raise ValueError('With loss="poisson" the counts give the noise. Leave sigma out.')
    if not (scale := float(real("f_scale", f_scale, 0))):
        raise ValueError("f_scale must be above 0.")
    if np.ndim(effort := real("effort", effort, 0)):
        raise ValueError("effort must be one number for all curves.")
    if hasattr(ydata, "data_vars"):
        raise TypeError(f"ydata is a Dataset. Pass one of its variables, {list(ydata.data_vars)}.")
    method = Method(model, parameters, loss, scale, bool(absolute_sigma), effort)
    _warn_of_units(xdata=xdata, ydata=ydata, sigma=sigma, bounds=ranges, p0=p0)
    labels = Labels(xdata, ydata, axis)
    p0 = by_name(p0, parameters.names)
    if not (is_pandas(p0) and p0.ndim == 1):
        p0 = labels.for_curves("p0", p0)
    guesses = None if p0 is None else guesses_in_order(parameters, p0)
    if hasattr(ydata, "coords") and not is_pandas(ydata):
        dataset, ran_on_host = fit_labelled(method, xdata, ydata, sigma, ranges, guesses, axis)
        if not dataset.chunks and "doubtful" not in (*parameters.names, *ydata.coords):
            _warn_of_results(dataset["doubtful"].values, ran_on_host)
        return dataset
    ranges = [
        Range(*labels.for_curves(f"The bounds of {name}", each))
        for name, each in zip(parameters.names, ranges, strict=True)
    ]
    curves = Curves(labels.for_points(xdata), ydata, labels.for_points(sigma), axis)
    result = (fitting := Fitting(method, curves, ranges, guesses)).run(progress, labels.curves)
    _warn_of_results(result.doubtful, fitting.ran_on_host)
    return result


def _warn_of_units(**arguments: Any) -> None:
    found = [f"{name} is in {unit}" for name, a in arguments.items() if (unit := _unit_of(a))]
    if found:
        warn(
            f"fit works on plain numbers and converts no unit, but {', and '.join(found)}. Convert "
            "the arguments to units that agree, and pass their .value or .magnitude.",
            UserWarning,
        )


def _unit_of(given: Any) -> str:
    """The unit of an array such as astropy's or pint's, or of the first few in a collection."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return next(filter(None, map(_unit_of, given[:64])), "")
    # The attributes of a pandas or an xarray object may be its labels, so look at what it holds.
    given = given.values if is_pandas(given) else given.data if hasattr(given, "dims") else given
    units = [getattr(given, name, None) for name in ("unit", "units")]
    is_date = getattr(getattr(given, "dtype", None), "kind", "f") in "mM"
    return "" if is_date else next((str(unit) for unit in units if unit is not None), "")


def _warn_of_results(doubtful: np.ndarray, ran_on_host: bool) -> None:
    if ran_on_host:
        warn(
            "JAX can't trace the model, so it ran on the host, with slopes from differences. With "
            "jax.numpy and jax.scipy.special, and jnp.where in place of `if`, it is far faster.",
            UserWarning,
        )
    if count := np.count_nonzero(doubtful):
        warn(
            f"{count} of {np.size(doubtful)} fits are doubtful: a better minimum may have been "
            "missed. The result's `doubtful` marks them. Fit those curves again with a higher "
            "effort, or with narrower bounds."
        )
