"""Fit a model to many curves, with no starting guess."""

from collections.abc import Callable
from typing import Any

from libre_jax._fit import losses
from libre_jax._fit.arrays import Method, fit_curves
from libre_jax._fit.curves import Curves
from libre_jax._fit.labelled import fit_labelled
from libre_jax._fit.parameters import as_parameters, guesses_in_order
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
    axis: int | tuple[int, ...] = -1,
    progress: bool | None = None,
) -> Any:
    """Find the best parameters within some bounds, for one curve or for millions, in float64.

    Returns a `Fit`. If `ydata` is an xarray `DataArray` it returns a `Dataset`, which is lazy if
    Dask backs the data.

    Args:
        model: A function `model(x, a, b, ...)` as for `curve_fit`, written with `jax.numpy`.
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
    method = Method(model, parameters, loss, scale, bool(absolute_sigma))
    guesses = None if p0 is None else guesses_in_order(parameters, p0)
    if hasattr(ydata, "data_vars"):
        raise TypeError(f"ydata is a Dataset. Pass one of its variables, {list(ydata.data_vars)}.")
    if hasattr(ydata, "coords"):
        return fit_labelled(method, xdata, ydata, sigma, ranges, guesses, axis)
    return fit_curves(method, Curves(xdata, ydata, sigma, axis), ranges, guesses, progress)
