"""How methods fare as the trials go by."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._inputs.checks import real, suggestion
from libre_jax._runs import profiles
from libre_jax._runs.frame import Runs, is_frame
from libre_jax._runs.steps import Steps
from libre_jax._runs.swept import as_frame
from libre_jax.plot._common import (
    axes,
    by_name,
    by_setting,
    feasible_in,
    history_of,
    legend,
    log_axis,
    open_frame,
    styles,
)

_EVERY_TRIAL, _MOST_BANDS, _BARS = 2000, 3, 4
_TRACED = {
    "nfev": "Trials",
    "fun": "Best value",
    "steepest": "Steepest slope",
    "constant": "Lipschitz constant",
    "divided": "Cells divided",
    "smallest": "Smallest diameter divided",
    "largest": "Largest diameter divided",
    "mean_size": "Mean diameter divided",
    "memory": "Memory",
}


def convergence(results: Any, minimum: Any = None, ax: Any = None) -> Any:
    """The best value against the trials. Several runs give their median and their quartiles.

    With the known `minimum`, or one for each problem, the distance to it is drawn on a log scale,
    down to the values' precision. Infeasible trials don't count as best.

    Args:
        results: A result of `sweep`, or another with its history; a dict of names to such; or a
            frame from `studies.frame`, which knows its minima.
        minimum: The least value, if it is known.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    if is_frame(results):
        at, errors, words = profiles.errors(Runs(as_frame(results)))
        return _drawn(axes(ax), {name: (at, a) for name, a in errors.items()}, words, "log", True)
    found = {}
    for name, result in by_setting(results).items():
        most, runs = int(np.max(result.nfev)), np.arange(np.size(result.nfev))
        at = np.arange(1, most + 1) if most <= _EVERY_TRIAL else profiles.log_spaced(most, 500)
        best = Steps.of(_courses_of(result)).at(runs, at, np.nan)
        if minimum is not None:
            least = np.reshape(_for_each_run(real("minimum", minimum), result), (-1, 1))
            best = np.maximum(best - least, np.finfo(_precision_of(result)).eps * np.abs(least))
            best = np.maximum(best, np.min(best, where=best > 0, initial=np.inf))
        found[name] = at, np.where(np.isnan(best), np.inf, best)
    words = "Best value" if minimum is None else "Best value less the minimum"
    return _drawn(axes(ax), found, words, None if minimum is None else "log", True)


def curves(trials: Any, runs: Any, ax: Any = None) -> Any:
    """Any measure at some numbers of trials: an array, or a dict of names to arrays.

    An array with a row for each of several runs gives their median and their quartiles.

    Args:
        trials: The numbers of trials.
        runs: The measure at each of those numbers.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    named = {
        name: np.ma.masked_invalid(np.atleast_2d(a).astype(float))
        for name, a in by_name(runs).items()
    }
    return _drawn(axes(ax), {name: (trials, a.filled(np.nan)) for name, a in named.items()})


def trace(results: Any, column: Any = "steepest", ax: Any = None) -> Any:
    """A column of a sweep's trace against the iterations, for one run or as quartiles over many.

    Quartiles are over the runs that go on, for as long as a tenth of them do.

    Args:
        results: A result of `sweep` with `trace=True`, or a dict of names to such.
        column: The name of a field of the trace or of a plug-in's own number; or a function of the
            trace, such as `lambda trace: trace.memory[1]`.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    found = {}
    for name, result in by_setting(results).items():
        if getattr(result, "trace", None) is None:
            raise ValueError(
                "This picture needs a result with its trace. Pass trace=True to sweep."
            )
        numbers, length = _column_of(result.trace, column), np.max(result.nit)
        if np.shape(numbers) != (*np.shape(result.nit), length) or numbers is None:
            raise ValueError(
                f"{column!r} is not one number for each iteration. Pick one with a function, as in "
                "lambda trace: trace.memory[0] or trace.fun[..., 0]."
            )
        goes_on = np.arange(length) < np.reshape(result.nit, (-1, 1))
        shown = goes_on.mean(axis=0) >= 0.1
        rows = np.where(goes_on, np.reshape(numbers, goes_on.shape), np.nan)
        found[name] = np.flatnonzero(shown) + 1, rows[:, shown]
    words = _TRACED.get(column, column) if isinstance(column, str) else ""
    is_size = column in ("smallest", "largest", "mean_size")
    ax = _drawn(axes(ax), found, words, "log" if is_size else None)
    ax.set_xlabel("Iteration")
    return ax


def _column_of(trace: Any, column: Any) -> Any:
    if callable(column):
        return column(trace)
    if column not in (names := [*_TRACED, *trace.own]):
        raise ValueError(f"The trace has no {column!r}. {suggestion(str(column), names)}")
    numbers = trace.own[column] if column in trace.own else getattr(trace, column)
    return numbers if hasattr(numbers, "shape") else None


def _courses_of(result: Any) -> list[np.ndarray]:
    if (course := getattr(result, "course", None)) is not None:
        count = np.size(result.nfev)
        pairs = np.stack([course.trial, course.fun], axis=-1).reshape(count, -1, 2)
        return [each[each[:, 0] > 0] for each in pairs]
    if (
        getattr(result, "nfront", None) is not None
        or (found := history_of(result))[1].ndim == found[0].ndim
    ):
        raise ValueError(
            "convergence is for one objective. For several, draw measures.hypervolume_history "
            "with plot.curves."
        )
    values = np.where(np.isfinite(found[1]) & feasible_in(result), found[1], np.nan)
    best = np.fmin.accumulate(values.reshape(-1, values.shape[-1]), axis=-1)
    return [np.column_stack([np.arange(1, len(each) + 1), each]) for each in best]


def _precision_of(result: Any) -> np.dtype:
    return np.result_type(np.asarray(result.fun).dtype, np.float32)


def _for_each_run(minima: Any, result: Any) -> np.ndarray:
    origin = getattr(getattr(result, "_plan", None), "origin", None)
    if origin is None or not np.ndim(minima) or np.size(minima) != origin.problem_count:
        return np.broadcast_to(minima, np.shape(result.nfev))
    return np.ravel(minima)[origin.problem_of(result._origin_and_runs()[1])]


def _drawn(
    ax: Any,
    found: Mapping[Any, tuple[Any, Float[np.ndarray, "runs k"]]],
    words: str | None = None,
    scale: str | None = None,
    steps: bool = False,
) -> Any:
    """A few curves get bands. More would hide each other, so each gets a few bars instead."""
    lines = []
    for number, ((at, runs), style) in enumerate(
        zip(found.values(), styles(ax, len(found)), strict=False)
    ):
        at, (low, middle, high) = np.asarray(at), _quartiles(runs)
        lines += ax.plot(
            at, middle, drawstyle="steps-post" if steps else "default", zorder=3, **style
        )
        if len(runs) > 1 and len(found) <= _MOST_BANDS:
            band = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            ax.fill_between(at, low, high, step="post" if steps else None, **band)
        elif len(runs) > 1 and len(at):
            shares = (np.arange(_BARS) + (number + 0.5) / len(found)) / _BARS
            bars = np.searchsorted(at, max(at[0], 1) * (at[-1] / max(at[0], 1)) ** shares).clip(
                0, len(at) - 1
            )
            ax.vlines(
                at[bars], low[bars], high[bars], color=style["color"], linewidth=0.7, alpha=0.6
            )
    ax.set(**{key: each for key, each in (("yscale", scale),) if each})
    if words:
        ax.set_ylabel(words, parse_math=False)
    log_axis(ax, "Trials")
    open_frame(ax)
    legend(ax, lines, found)
    return ax


def _quartiles(runs: Float[np.ndarray, "runs k"]) -> Float[np.ndarray, "3 k"]:
    """NaN marks a run that doesn't count there, and inf one that has no value yet."""
    ordered, counts = np.sort(runs, axis=0), (~np.isnan(runs)).sum(axis=0)
    places = np.c_[[0.25, 0.5, 0.75]] * np.maximum(counts - 1, 0)
    below, above = (
        np.take_along_axis(ordered, f(places).astype(int), 0) for f in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(above), below + (places % 1) * (above - below), np.nan)
