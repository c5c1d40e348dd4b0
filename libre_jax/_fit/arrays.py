"""Fitting curves that are in memory, a block at a time."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from libre_jax._core.covariance import inverse_from_triangles
from libre_jax._engine.status import Status
from libre_jax._fit.chunks import Widths
from libre_jax._fit.curves import Curves
from libre_jax._fit.model import Formula, HostModel, as_model, widths_for
from libre_jax._fit.parameters import Parameters, Range, as_box, by_curve
from libre_jax._fit.problem import Problem, for_rows
from libre_jax._fit.result import Fit
from libre_jax._fit.search import Found, searched
from libre_jax._host.progress import progress_bar
from libre_jax._host.settings import (
    current_device,
    engine_settings,
    for_threads,
    off_devices,
    offered_devices,
)
from libre_jax._host.threads import submitted
from libre_jax._inputs.traceable import Traceable

_CHUNKS_AT_ONCE, _CHUNKS_FOR_A_THREAD = 64, 8
"""The most chunks in a block, and the fewest that are worth a thread of their own."""

_ON_THE_HOST = threading.RLock()
"""A model that JAX doesn't compile may not be safe for threads."""


class Method(NamedTuple):
    """All of a fit that is no array."""

    function: Callable[..., Any]
    parameters: Parameters
    loss: str
    scale: float
    absolute_sigma: bool
    effort: float


class Fitting:
    """The fits of some curves, which the blocks fill in."""

    def __init__(
        self, method: Method, curves: Curves, ranges: list[Range], p0: list[Any] | None
    ) -> None:
        self._method, self._curves, parameters = method, curves, method.parameters
        count, size = len(curves), len(parameters.names)
        self._box = as_box(parameters, ranges, curves.shape)
        self._guesses = None if p0 is None else by_curve(["p0"] * size, p0, curves.shape)
        details = parameters, curves.points, curves.is_tuple, curves.is_complex
        self._formula = Formula(Traceable.of(off_devices(method.function)), *details)
        self._length = int(np.prod(curves.points)) * (1 + curves.is_complex)
        self.ran_on_host = False
        self._columns = {
            "x": np.full((count, size), np.nan),
            "covariance": np.full((count, size, size), np.nan),
            "reduced_chi2": np.full(count, np.nan),
            "at_bound": np.zeros((count, size), bool),
            "status": np.full(count, Status.TOO_FEW_POINTS, np.int32),
            "nfev": np.zeros(count, np.int32),
            "doubtful": np.zeros(count, bool),
            "chi2": np.full(count, np.nan),
            "dof": np.zeros(count, np.int32),
        }

    def run(self, progress: bool | None, labels: Any = None, threads: bool = True) -> Fit:
        count, shape, width = len(self._curves), self._curves.shape, Widths.of(self._length).wide
        most_threads = count // (_CHUNKS_FOR_A_THREAD * width) if threads else 1
        offered = offered_devices()
        devices = for_threads(offered)[:most_threads] if most_threads > 1 else [current_device()]
        rounds = -(-count // (_CHUNKS_AT_ONCE * width * len(devices)))
        blocks = np.array_split(np.arange(count), rounds * len(devices)) if count else []
        with progress_bar(progress if rounds > 1 else bool(progress), "Curves", count) as advance:
            if len(devices) == 1:
                for rows in blocks:
                    advance(self._fit_block(rows, devices[0]))
            else:
                pool = ThreadPoolExecutor(len(devices))
                try:
                    work = zip(blocks, cycle(devices))
                    for future in [submitted(pool, self._fit_block, *each) for each in work]:
                        advance(future.result())
                finally:
                    pool.shutdown(wait=False, cancel_futures=True)
        shaped = {name: a.reshape(shape + a.shape[1:])[()] for name, a in self._columns.items()}
        names = self._method.parameters.names
        return Fit(names, **shaped, _formula=self._formula, _curves=self._curves, _labels=labels)

    def _fit_block(self, rows: Int[np.ndarray, " k"], device: Any) -> int:
        """Curves with too few points, such as those outside a mask, cost nothing."""
        method, free = self._method, list(self._method.parameters.free)
        inputs, y, weights = self._curves.block(rows)
        if method.loss == "poisson" and (y < 0).any():
            raise ValueError('With loss="poisson", ydata holds counts, and some here are negative.')
        box = self._box if len(self._box) == 1 else self._box[rows]
        freedom = np.broadcast_to(np.count_nonzero(weights, axis=1) - len(free), len(y))
        has_box = np.broadcast_to(np.isfinite(box).all(axis=(1, 2)), len(y))
        self._columns["dof"][rows] = freedom
        self._columns["status"][rows[(freedom >= 0) & ~has_box]] = Status.NO_FINITE_VALUE
        if not len(usable := np.flatnonzero((freedom >= 0) & has_box)):
            return len(rows)
        box, weights = (a if len(a) == 1 else a[usable] for a in (box, weights))
        inputs = inputs.only(usable).with_fixed(box[:, 0], free)
        low, high = box[:, 0, free], box[:, 1, free]
        guesses = None if self._guesses is None else for_rows(self._guesses, rows[usable])[:, free]
        with engine_settings(x64=True), jax.default_device(device):
            with _ON_THE_HOST:
                inner = 0.53 * low[0] + 0.47 * high[0]
                model = as_model(self._formula, inputs, inner, Widths.of(self._length).wide)
            log = np.array(method.parameters.log)[free]
            settings = log, method.loss, method.scale, widths_for(len(self._curves), self._length)
            problem = Problem(model, inputs.own, y[usable], weights, low, high, *settings)
            if isinstance(model, HostModel):
                self.ran_on_host = True
                with _ON_THE_HOST:
                    found = searched(problem, guesses, method.effort)
            else:
                found = searched(problem, guesses, method.effort)
        for name, column in _columns(method, found, box, freedom[usable]).items():
            self._columns[name][rows[usable]] = column
        return len(rows)


@np.errstate(all="ignore")
def _columns(
    method: Method, found: Found, box: Float[np.ndarray, "#k 2 n"], freedom: Int[np.ndarray, " k"]
) -> dict[str, np.ndarray]:
    free, has_value = np.array(method.parameters.free), found.misfit < np.inf
    has_slopes = np.isfinite(found.triangle).all(axis=(1, 2))
    inverse, undetermined = inverse_from_triangles(
        np.where(has_slopes[:, None, None], found.triangle, 0)
    )
    misfit = np.where(has_value, found.misfit, np.nan)
    reduced = np.where(freedom > 0, misfit / freedom, np.nan)
    if not (method.absolute_sigma or method.loss == "poisson"):
        inverse *= reduced[:, None, None]
        undetermined |= (freedom < 1)[:, None]
    x, columns = np.broadcast_to(box[:, 0], (len(misfit), box.shape[2])).copy(), free[found.order]
    x[:, free] = found.x
    covariance = np.zeros(x.shape + x.shape[1:])
    covariance[:, columns[:, None], columns] = np.where(
        undetermined[:, None] | undetermined[..., None], np.inf, inverse
    )
    x[~has_value] = covariance[~has_value | ~has_slopes] = np.nan
    status = np.where(found.converged, Status.CONVERGED, Status.MAX_EVALS)
    return {
        "x": x,
        "covariance": covariance,
        "reduced_chi2": reduced,
        "at_bound": ((x == box[:, 0]) | (x == box[:, 1])) & np.isin(range(x.shape[1]), free),
        "status": np.where(has_value, status, Status.NO_FINITE_VALUE),
        "nfev": found.trials,
        "doubtful": found.doubtful,
        "chi2": misfit,
    }
