"""The result of `fit`."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._engine.status import Status
from libre_jax._fit.chunks import Widths
from libre_jax._fit.curves import Curves, Inputs
from libre_jax._fit.model import Formula, as_model
from libre_jax._host.settings import engine_settings
from libre_jax._inputs.traceable import Traceable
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
        reduced_chi2: `chi2` over `dof`.
        at_bound: Whether each parameter ended on one of its bounds, where its error means less.
        status: A `Status` code: `CONVERGED`, `MAX_EVALS`, `NO_FINITE_VALUE` or `TOO_FEW_POINTS`.
        nfev: The trials of the curve's descents.
        doubtful: Whether a better minimum may have been missed. Fit such a curve again with a
            higher `effort`, or with narrower bounds.
        chi2: The sum of squared residuals, in units of sigma. For another loss it is twice that
            loss; for "poisson", the deviance.
        dof: The degrees of freedom: the points that aren't missing, less the free parameters. A
            complex point counts twice.
    """

    names: tuple[str, ...]
    x: Float[np.ndarray, "*curves n"]
    covariance: Float[np.ndarray, "*curves n n"]
    reduced_chi2: Float[np.ndarray, " *curves"]
    at_bound: Bool[np.ndarray, "*curves n"]
    status: Int[np.ndarray, " *curves"]
    nfev: Int[np.ndarray, " *curves"]
    doubtful: Bool[np.ndarray, " *curves"]
    chi2: Float[np.ndarray, " *curves"]
    dof: Int[np.ndarray, " *curves"]
    _formula: Formula = field(kw_only=True)
    _curves: Curves = field(kw_only=True)
    _labels: Any = field(kw_only=True)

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

    @property
    def residuals(self) -> Float[np.ndarray, "..."]:
        """The data less the fitted curves, in the data's units, and NaN at missing points.

        They are computed when you ask, from `ydata`, which a fit refers to and doesn't copy.
        """
        curves = self._curves
        found = np.empty((len(curves), *curves.points), complex if curves.is_complex else float)
        for rows in self._blocks():
            inputs, y, weights = curves.block(rows)
            misses = np.where(weights > 0, y - self._at(self._formula, inputs, rows), np.nan)
            if curves.is_complex:
                misses = np.dot([1, 1j], misses.reshape(len(rows), 2, -1))
            found[rows] = misses.reshape(len(rows), *curves.points)
        return found.reshape(curves.shape + curves.points)

    def predict(self, xdata: Any) -> Float[np.ndarray, "..."]:
        """The fitted curves at new points. A curve that could not be fitted is NaN.

        Args:
            xdata: The independent variable, or a tuple of them as in `fit`. All curves share it,
                unless it has the curves' axes in front.
        """
        curves, formula = self._curves, replace(self._formula, points=None)
        parts = [self._at(formula, curves.inputs_at(xdata, rows), rows) for rows in self._blocks()]
        if not parts:
            return np.empty(curves.shape + np.shape(xdata[0] if curves.is_tuple else xdata))
        return np.concatenate(parts).reshape(curves.shape + parts[0].shape[1:])[()]

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each curve, labelled as in `ydata` if that was a table.

        A parameter `a` has the columns `a`, `a_error` and `a_at_bound`. Then come `chi2`, `dof`,
        `reduced_chi2`, `nfev`, `status`, `success` and `doubtful`, each with `fit_` in front if a
        parameter has that name.
        """
        import pandas as pd

        shape, index = self._curves.shape, self._labels
        if len(shape) > 1:
            index = pd.MultiIndex.from_product(list(map(range, shape)))
        arrays = {"": self.x, "_error": self.errors, "_at_bound": self.at_bound}
        columns = {
            name + ending: array[..., i].ravel()
            for ending, array in arrays.items()
            for i, name in enumerate(self.names)
        }
        for name in ("chi2", "dof", "reduced_chi2", "nfev", "status", "success", "doubtful"):
            columns["fit_" * (name in columns) + name] = np.ravel(getattr(self, name))
        return pd.DataFrame(columns, index)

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
        inputs, ys, weights = curves.block(rows := np.array([row]))
        xs = [x if own is None else own[0] for x, own in zip(*inputs, strict=True)]
        y, fitted = np.where(weights > 0, ys, np.nan)[0], self._at(self._formula, inputs, rows)[0]
        if len(xs) > 1 or xs[0].shape != y.shape:
            return curve_and_residuals(np.arange(len(y)), y, fitted, None, ax)
        fine = np.linspace(xs[0].min(), xs[0].max(), 400)
        try:
            formula = replace(self._formula, points=fine.shape)
            line = fine, self._at(formula, Inputs((fine,), (None,)), rows)[0]
        except (TypeError, ValueError, IndexError):
            line = None  # The model works only at its own points.
        return curve_and_residuals(xs[0], y, fitted, line, ax)

    def _blocks(self) -> Iterator[Int[np.ndarray, " k"]]:
        step = 64 * Widths.of(int(np.prod(self._curves.points))).wide
        rows = np.arange(len(self._curves))
        return (rows[start : start + step] for start in rows[::step])

    def _at(self, formula: Formula, inputs: Inputs, rows: Int[np.ndarray, " k"]) -> np.ndarray:
        """Some of the fitted curves. Those without a fit borrow the parameters of another."""
        every, free = self.x.reshape(-1, len(self.names)), list(formula.parameters.free)
        has_fit = np.isfinite(every[rows]).all(axis=1)
        spare = np.nan_to_num(every[np.isfinite(every[:, 0]).argmax()], nan=1)
        x = np.where(has_fit[:, None], every[rows], spare)
        shape = inputs.own[0].shape[1:] if inputs.shared[0] is None else inputs.shared[0].shape
        inputs = inputs.with_fixed(x, free)
        with engine_settings(x64=True):
            width = Widths.of(int(np.prod(formula.points or shape))).wide
            model = as_model(formula, inputs, x[0, free], width)
            found = model.curves(x[:, free], inputs.own, np.arange(len(x)))
        if found.ndim == 1:
            # The model is a constant.
            found = np.multiply.outer(found, np.ones(shape))
        return np.where(has_fit, found.T, np.nan).T

    def __reduce__(self) -> tuple[Callable[..., "Fit"], tuple[Any, ...]]:
        """The model may be a lambda or a local function, which plain pickling refuses."""
        import cloudpickle

        rest = {name: value for name, value in vars(self).items() if name != "_formula"}
        function, *details = (getattr(self._formula, each.name) for each in fields(Formula))
        return _restored, (cloudpickle.dumps(function.tree()), details, rest)

    def __repr__(self) -> str:
        count, width = np.size(self.status), max(map(len, (*self.names, "reduced chi2")))
        statuses = Counter(np.ravel(self.message)).most_common()
        if not np.ndim(self.status):
            lines = [
                statuses[0][0] + " A better minimum may have been missed." * bool(self.doubtful)
            ]
            for name, value, error, held in zip(
                self.names, self.x, self.errors, self.at_bound, strict=True
            ):
                note = "  (on its bound)" if held else ""
                lines.append(f"  {name:<{width}}  {value:.6g} +/- {error:.2g}{note}")
            return "\n".join([*lines, f"  {'reduced chi2':<{width}}  {self.reduced_chi2:.4g}"])
        lines = [f"{some} of {count} curves: {text}" for text, some in statuses] or ["No curves."]
        if doubtful := self.doubtful.sum():
            lines.append(f"{doubtful} of {count} curves: A better minimum may have been missed.")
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


def _restored(model: bytes, details: list[Any], rest: dict[str, Any]) -> Fit:
    return Fit(**rest, _formula=Formula(Traceable.of(pickle.loads(model)), *details))


def _spread(numbers: Float[np.ndarray, " k"]) -> list[float]:
    return np.quantile(numbers, [0.5, 0.05, 0.95], method="nearest").tolist()
