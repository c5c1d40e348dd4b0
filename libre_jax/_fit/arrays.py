"""Fitting curves that are in memory, a block at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._core.lattice import Kind, Scale
from libre_jax._drivers.progress import progress_bar
from libre_jax._engine.status import Status
from libre_jax._fit.curves import Block, Curves
from libre_jax._fit.model import Data, Model, rows_of
from libre_jax._fit.parameters import Parameters, Range, as_box, by_curve
from libre_jax._fit.result import Fit
from libre_jax._fit.review import inverted
from libre_jax._fit.search import Found, searched
from libre_jax._host.settings import engine_settings
from libre_jax._inputs.traceable import Traceable

_NUMBERS_AT_ONCE, _CURVES_AT_ONCE = 1 << 21, 1 << 15


class Method(NamedTuple):
    """All of a fit that is no array."""

    function: Callable[..., Any]
    parameters: Parameters
    loss: str
    scale: float
    absolute_sigma: bool


def fit_curves(
    method: Method, curves: Curves, ranges: list[Range], p0: list[Any] | None, progress: bool | None
) -> Fit:
    parameters, count = method.parameters, len(curves)
    box, size = as_box(parameters, ranges, curves.shape), len(parameters.names)
    guesses = None if p0 is None else by_curve(["p0"] * size, p0, curves.shape)
    nothing = Data((), None, None, None)
    details = method.loss, curves.points, curves.is_tuple, curves.is_complex
    model = Model(
        Traceable.of(method.function), nothing, np.float64(method.scale), parameters, *details
    )
    columns = {
        "x": np.full((count, size), np.nan),
        "covariance": np.full((count, size, size), np.nan),
        "reduced_chi2": np.full(count, np.nan),
        "at_bound": np.zeros((count, size), bool),
        "status": np.full(count, Status.TOO_FEW_POINTS, np.int32),
        "nfev": np.zeros(count, np.int32),
    }
    step = int(np.clip(_NUMBERS_AT_ONCE // np.prod(curves.points), 1, _CURVES_AT_ONCE))
    shown = progress if count > step else bool(progress)
    with engine_settings(x64=True), progress_bar(shown, "Curves", count) as advance:
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            own_box, own_guesses = (
                a if a is None or len(a) == 1 else a[rows] for a in (box, guesses)
            )
            assert own_box is not None
            usable, found = _fit_block(model, curves.block(rows), own_box, own_guesses)
            if found is not None:
                for name, column in _columns(method, found).items():
                    columns[name][rows[usable]] = column
            advance(len(rows))
    shaped = {name: a.reshape(curves.shape + a.shape[1:])[()] for name, a in columns.items()}
    return Fit(parameters.names, **shaped, _model=model, _curves=curves)


def _fit_block(
    model: Model,
    block: Block,
    box: Float[np.ndarray, "#curves 2 n"],
    guesses: Float[np.ndarray, "#curves n"] | None,
) -> tuple[np.ndarray, Found | None]:
    """Curves with too few points, such as those outside a mask, are left out and cost nothing."""
    if model.loss == "poisson" and (block.y < 0).any():
        raise ValueError('With loss="poisson", ydata holds counts, and some here are negative.')
    points = np.broadcast_to((block.weights > 0).sum(axis=1), len(block.y))
    usable = np.flatnonzero(points >= len(model.parameters.free))
    if not len(usable):
        return usable, None
    shared = [array[0] if len(array) == 1 else None for array in (box, block.weights)]
    own = [None if len(array) == 1 else array for array in (box, block.weights)]
    data = rows_of(Data(block.inputs.own, own[0], own[1], block.y), usable)
    model = replace(model, shared=Data(block.inputs.shared, shared[0], shared[1], None))
    if guesses is not None:
        guesses = _in_unit_cube(model.parameters, guesses, box)
        guesses = np.broadcast_to(guesses, (len(block.y), guesses.shape[1]))[usable]
    return usable, searched(model.checked(rows_of(data, 0)), data, guesses)


@np.errstate(all="ignore")
def _in_unit_cube(
    parameters: Parameters, values: Float[np.ndarray, "#curves n"], box: np.ndarray
) -> Float[np.ndarray, "#curves d"]:
    """A guess outside the bounds is moved onto them."""
    scale = Scale(box[:, 0], box[:, 1], tuple(Kind(log) for log in parameters.log), np)
    return scale.to_unit(np.clip(values, scale.lower, scale.upper))[:, list(parameters.free)]


@np.errstate(all="ignore")
def _columns(method: Method, found: Found) -> dict[str, np.ndarray]:
    measures, free = found.measures, np.array(method.parameters.free)
    inverse, undetermined = inverted(measures.information)
    freedom = measures.points - len(free)
    reduced = np.where(freedom > 0, measures.misfit / freedom, np.nan)
    if not (method.absolute_sigma or method.loss == "poisson"):
        inverse *= reduced[:, None, None]
        undetermined |= (freedom < 1)[:, None]
    covariance = np.zeros(measures.values.shape + measures.values.shape[1:])
    covariance[:, free[:, None], free] = np.where(
        undetermined[:, None] | undetermined[..., None], np.inf, inverse
    )
    at_bound, has_value = np.zeros(measures.values.shape, bool), np.isfinite(measures.misfit)
    at_bound[:, free] = (np.abs(found.unit - 0.5) > 0.5 - 1e-9) & has_value[:, None]
    status = np.where(found.converged, Status.CONVERGED, Status.MAX_EVALS)
    return {
        "x": np.where(has_value[:, None], measures.values, np.nan),
        "covariance": np.where(has_value[:, None, None], covariance, np.nan),
        "reduced_chi2": reduced,
        "at_bound": at_bound,
        "status": np.where(has_value, status, Status.NO_FINITE_VALUE),
        "nfev": found.nfev,
    }
