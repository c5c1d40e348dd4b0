"""How methods fare as the trials go by."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from libre_jax._engine.status import MET, SPENT
from libre_jax._inputs.checks import real
from libre_jax.plot._common import (
    axes,
    by_name,
    feasible_in,
    history_of,
    legend,
    library,
    open_frame,
    styles,
)


def convergence(results: Any, minimum: Any = None, ax: Any = None) -> Any:
    """The best value against the trials, for a result with its history or a dict of names to such.

    With the known `minimum`, or one for each problem, the distance to it is drawn on a log scale,
    down to the values' precision. A result of many runs gives their median and their band.
    Infeasible trials don't count as best.

    Args:
        results: One result, or a dict of names to results.
        minimum: The least value, if it is known.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    records = {}
    for name, result in by_name(results).items():
        x, values = history_of(result)
        if values.ndim == x.ndim:
            raise ValueError(
                "convergence is for one objective. For several, draw "
                "measures.hypervolume_history with plot.curves."
            )
        counted = np.isfinite(values) & feasible_in(result)
        best = np.fmin.accumulate(np.where(counted, values, np.nan), axis=-1)
        if minimum is not None:
            least = np.asarray(real("minimum", minimum))[..., None]
            best = np.maximum(best - least, np.finfo(best.dtype).eps * np.abs(least))
            best = np.maximum(best, np.min(best, where=best > 0, initial=np.inf))
        records[name] = best.reshape(-1, best.shape[-1])
    ax, lines = axes(ax), []
    for best, style in zip(records.values(), styles(ax), strict=False):
        trials = np.arange(1, best.shape[1] + 1)
        lines += _median_and_band(ax, trials, best, style, steps=True)
    if minimum is None:
        ax.set(ylabel="Best value")
    else:
        ax.set(ylabel="Best value less the minimum", yscale="log")
    return _against_trials(ax, lines, records)


def operating_characteristics(results: Any, ax: Any = None) -> Any:
    """The share of problems solved against the trials.

    Give a result of `sweep`, or a dict of names to such results or to arrays with each run's
    trials, such as `first_hit`. In an array, 0 or inf marks an unsolved run.

    Args:
        results: One result, or a dict of names to results.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    trials = {
        name: np.sort(np.ravel(_trials_to_solve(each))) for name, each in by_name(results).items()
    }
    ax, lines = axes(ax), []
    finite = [n for counts in trials.values() for n in counts if n < np.inf] or [1]
    for counts, style in zip(trials.values(), styles(ax), strict=False):
        x = np.r_[min(finite), counts[counts < np.inf], max(finite)]
        share = np.minimum(np.arange(len(x)), len(x) - 2) / len(counts)
        lines += ax.step(x, 100 * share, where="post", **style)
    ax.set(ylabel="Solved (%)", ylim=(-2, 102))
    return _against_trials(ax, lines, trials)


def curves(trials: Any, runs: Any, ax: Any = None) -> Any:
    """Any measure at some numbers of trials: an array, or a dict of names to arrays.

    An array with a row for each of several runs gives their median and their band.

    Args:
        trials: The numbers of trials.
        runs: The measure at each of those numbers.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    named, ax, lines = by_name(runs), axes(ax), []
    for values, style in zip(named.values(), styles(ax), strict=False):
        lines += _median_and_band(ax, trials, np.atleast_2d(values), style)
    return _against_trials(ax, lines, named)


def _trials_to_solve(result: Any) -> np.ndarray:
    if hasattr(result, "nfev"):
        status = getattr(result, "status", -1)
        if np.any(np.asarray(result.success) & np.isin(status, SPENT) & ~np.isin(status, MET)):
            raise ValueError("Without a stop, no run counts as solved. Give the runs a stop.")
        return np.where(result.success, np.asarray(result.nfev), np.inf)
    trials = np.asarray(result, float)
    return np.where(trials > 0, trials, np.inf)


def _median_and_band(
    ax: Any, trials: Any, runs: np.ndarray, style: dict[str, str], steps: bool = False
) -> list[Any]:
    # A run has no value before its first finite one.
    runs = np.ma.masked_invalid(np.asarray(runs, float))
    if len(runs) > 1:
        band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
        low, high = runs.min(axis=0), runs.max(axis=0)
        ax.fill_between(trials, low, high, step="post" if steps else None, **band)
    drawn = "steps-post" if steps else "default"
    return ax.plot(trials, np.ma.median(runs, axis=0).filled(np.nan), drawstyle=drawn, **style)


def _against_trials(ax: Any, lines: list[Any], names: Mapping[Any, Any]) -> Any:
    ax.set(xscale="log", xlabel="Trials")
    ticker, (low, high) = library("ticker"), ax.get_xlim()
    # Three labels take about 1.8 inches.
    has_room = np.log10(high / low) < max(ax.bbox.width / ax.figure.dpi / 1.8, 1.5)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if has_room else (1,)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    open_frame(ax)
    legend(ax, lines, names)
    return ax
