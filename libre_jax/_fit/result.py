"""The result of `fit`."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._engine.status import Status
from libre_jax._fit.curves import Curves
from libre_jax._fit.model import Model
from libre_jax._host.settings import engine_settings
from libre_jax.plot._fits import curve_and_residuals

_ADVICE = {
    Status.CONVERGED: "The fit has converged.",
    Status.MAX_EVALS: "The best descent didn't converge. Narrow the bounds, or fix a parameter.",
    Status.NO_FINITE_VALUE: "No misfit was finite. Check the model, the bounds and the data.",
    Status.TOO_FEW_POINTS: "The curve has fewer points than free parameters.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The fits of some curves. Each array has the curves' axes in front, and one curve has none.

    Attributes:
        names: The parameters' names, in the model's order.
        x: The parameters. They are NaN for a curve that could not be fitted at all.
        covariance: As from `curve_fit`. It is 0 for a fixed parameter, and inf for a parameter
            that the data don't determine.
        reduced_chi2: The sum of squared residuals, in units of sigma, over the degrees of
            freedom. For another loss it is twice that loss; for "poisson", the deviance.
        at_bound: Whether each parameter ended on one of its bounds, where its error means less.
        status: A `Status` code: `CONVERGED`, `MAX_EVALS`, `NO_FINITE_VALUE` or `TOO_FEW_POINTS`.
        nfev: The trials of the curve's descents.
    """

    names: tuple[str, ...]
    x: Float[np.ndarray, "*curves n"]
    covariance: Float[np.ndarray, "*curves n n"]
    reduced_chi2: Float[np.ndarray, " *curves"]
    at_bound: Bool[np.ndarray, "*curves n"]
    status: Int[np.ndarray, " *curves"]
    nfev: Int[np.ndarray, " *curves"]
    _model: Model = field(kw_only=True)
    _curves: Curves = field(kw_only=True)

    @property
    def params(self) -> dict[str, Float[np.ndarray, " *curves"]]:
        """The parameters by name."""
        return dict(zip(self.names, np.moveaxis(self.x, -1, 0), strict=True))

    @property
    def errors(self) -> Float[np.ndarray, "*curves n"]:
        """The standard errors, in the order of `x`."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def success(self) -> Bool[np.ndarray, " *curves"]:
        """Whether each fit has converged."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words: a string, or an array of them."""
        return np.array([_ADVICE.get(code) for code in Status], object)[self.status]

    def plot(self, index: int | tuple[int, ...] = 0, ax: Any = None) -> Any:
        """Draw one curve with its fit, and its residuals below. Returns the upper axes.

        Args:
            index: The curve's place in the result's arrays. One number counts through all curves.
            ax: The matplotlib axes to divide between the two panels. By default a new figure.
        """
        curves = self._curves
        row = np.arange(len(curves)).reshape(curves.shape if isinstance(index, tuple) else -1)[
            index
        ]
        block, values = curves.block(np.array([row])), self.x.reshape(len(curves), -1)[row]
        xs = tuple(x if own is None else own[0] for x, own in zip(*block.inputs, strict=True))
        y = np.where(block.weights[0] > 0, block.y[0], np.nan)
        with engine_settings(x64=True):
            fitted = np.asarray(self._model.at(values, xs))
            if len(xs) > 1 or xs[0].shape != y.shape:
                return curve_and_residuals(np.arange(len(y)), y, fitted, None, ax)
            fine = np.linspace(xs[0].min(), xs[0].max(), 400)
            try:
                line = (
                    fine,
                    np.broadcast_to(
                        self._model.call(values, (fine,) if curves.is_tuple else fine), 400
                    ),
                )
            except (TypeError, ValueError):
                line = None  # The model works only at its own points.
        return curve_and_residuals(xs[0], y, fitted, line, ax)

    def __repr__(self) -> str:
        count, width = np.size(self.status), max(map(len, (*self.names, "reduced chi2")))
        statuses = Counter(np.ravel(self.message)).most_common()
        if not np.ndim(self.status):
            lines = [statuses[0][0]]
            for name, value, error, held in zip(
                self.names, self.x, self.errors, self.at_bound, strict=True
            ):
                note = "  (on its bound)" if held else ""
                lines.append(f"  {name:<{width}}  {value:.6g} +/- {error:.2g}{note}")
            return "\n".join([*lines, f"  {'reduced chi2':<{width}}  {self.reduced_chi2:.4g}"])
        lines = [f"{some} of {count} curves: {text}" for text, some in statuses] or ["No curves."]
        if not (good := self.success).any():
            return "\n".join(lines)
        headings = "median", "5%", "95%", "median error", "on a bound"
        lines.append(" " * (2 + width) + "".join(f"{text:>14}" for text in headings))
        columns = zip(
            self.names, self.x[good].T, self.errors[good].T, self.at_bound[good].T, strict=True
        )
        rows = [
            (name, [*_spread(x), np.median(errors), held.sum()])
            for name, x, errors, held in columns
        ]
        for name, numbers in [*rows, ("reduced chi2", _spread(self.reduced_chi2[good]))]:
            lines.append(f"  {name:<{width}}" + "".join(f"{number:>14.5g}" for number in numbers))
        return "\n".join(lines)


def _spread(numbers: Float[np.ndarray, " k"]) -> list[float]:
    return np.quantile(numbers, [0.5, 0.05, 0.95], method="nearest").tolist()
