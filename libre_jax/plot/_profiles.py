"""The share of problems or targets that each algorithm has mastered."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from libre_jax._engine.status import MET, SPENT
from libre_jax._inputs.checks import real
from libre_jax._runs import profiles
from libre_jax._runs.frame import COUNTS, Runs, is_frame
from libre_jax._runs.scores import to_solve
from libre_jax._runs.swept import as_frame
from libre_jax.plot._common import axes, by_setting, legend, log_axis, open_frame, styles

_MOST_STEPS = 1000
_NO_STOP = "Without a stop, no run counts as solved. Give the runs a stop."


def operating_characteristics(results: Any, ax: Any = None, measure: str = "trials") -> Any:
    """The share of problems solved against the trials, with a curve for each setting.

    Args:
        results: A result of `sweep`, a frame from `studies.frame`, or a dict of names to results or
            to arrays with each run's trials. In an array, 0 or inf marks an unsolved run.
        ax: The matplotlib axes to draw on. By default a new figure.
        measure: "trials", or "first_hit" to count only up to the trial that met the stop.
    """
    if not is_frame(results):
        found = {
            name: _trials_to_solve(r, _count(measure)) for name, r in by_setting(results).items()
        }
    elif not (runs := Runs(as_frame(results)))["stopped"].all():
        raise ValueError(_NO_STOP)
    else:
        found = profiles.by_algorithm(runs, to_solve(runs, _count(measure)))
    return _shares(axes(ax), found, "Trials")


def performance_profiles(
    results: Any, tolerance: float | None = None, ax: Any = None, measure: str = "trials"
) -> Any:
    """Dolan and Moré's: the share of problems solved within a factor of the fewest trials of any.

    It covers the problems that every algorithm has run. The arguments are those of `data_profiles`.
    """
    found = profiles.performance_ratios(
        Runs(as_frame(results)), _checked(tolerance), _count(measure)
    )
    return _shares(axes(ax), found, "Trials over the fewest of any algorithm")


def data_profiles(
    results: Any, tolerance: float | None = None, ax: Any = None, measure: str = "trials"
) -> Any:
    """Moré and Wild's: the share of runs that solve their problem in so many times d + 1 trials.

    Args:
        results: A result of `sweep`, a dict of names to such, or a frame from `studies.frame`.
        tolerance: The share of the gap from the first value to the minimum that may be left. By
            default a run must meet its stop, or 1e-3 if it has none.
        ax: The matplotlib axes to draw on. By default a new figure.
        measure: By a stop: "trials", or "first_hit" to count only up to the trial that met it.
    """
    found = profiles.gradients_to_solve(
        Runs(as_frame(results)), _checked(tolerance), _count(measure)
    )
    return _shares(axes(ax), found, "Trials over d + 1")


def targets_reached(results: Any, ax: Any = None) -> Any:
    """As in COCO: the share of 51 distances from the minimum, 1e2 to 1e-8, that the runs reach.

    Args:
        results: A result of `sweep`, a dict of names to such, or a frame from `studies.frame`.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    at, found = profiles.targets_reached(Runs(as_frame(results)))
    curves = {name: (at, shares) for name, shares in found.items()}
    return _percentages(axes(ax), curves, "Trials for each variable", "Targets reached (%)")


def _count(measure: str) -> str:
    if measure not in COUNTS:
        raise ValueError(f'measure must be "trials" or "first_hit", not {measure!r}.')
    return measure


def _checked(tolerance: float | None) -> float | None:
    return None if tolerance is None else real("tolerance", tolerance, 0, 1)


def _trials_to_solve(result: Any, count: str) -> np.ndarray:
    if not hasattr(result, "nfev"):
        trials = np.asarray(result, float)
        return np.where(trials > 0, trials, np.inf)
    status = getattr(result, "status", -1)
    if np.any(np.asarray(result.success) & np.isin(status, SPENT) & ~np.isin(status, MET)):
        raise ValueError(_NO_STOP)
    hits = np.asarray(result.first_hit) if count == "first_hit" else 0
    return np.where(result.success, np.where(hits, hits, np.asarray(result.nfev)), np.inf)


def _shares(ax: Any, needed: Mapping[Any, np.ndarray], words: str) -> Any:
    solved = {name: np.sort(a[a < np.inf]) for name, a in needed.items()}
    finite, curves = np.concatenate(list(solved.values())), {}
    ends = (finite.min(), finite.max()) if len(finite) else (1, 1)
    for name, counts in solved.items():
        kept = np.unique(np.linspace(1, len(counts), min(len(counts), _MOST_STEPS)).round()).astype(
            int
        )
        shares = np.r_[0, kept, len(counts)] / np.size(needed[name])
        curves[name] = np.r_[ends[0], counts[kept - 1], ends[1]], 100 * shares
    return _percentages(ax, curves, words, "Solved (%)")


def _percentages(ax: Any, curves: Mapping[Any, tuple[Any, Any]], across: str, up: str) -> Any:
    pairs = zip(curves.values(), styles(ax, len(curves)), strict=False)
    lines = [ax.step(*curve, where="post", **style)[0] for curve, style in pairs]
    ax.set(ylabel=up, ylim=(-2, 102))
    log_axis(ax, across)
    open_frame(ax)
    legend(ax, lines, curves)
    return ax
