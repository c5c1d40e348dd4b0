"""The numbers behind the field's figures, each by algorithm.

Performance profiles are from E. Dolan and J. Moré, Mathematical Programming 91 (2002), 201-213, and
data profiles from J. Moré and S. Wild, SIAM Journal on Optimization 20 (2009), 172-191.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._runs.frame import Runs, numbered
from libre_jax._runs.scores import Scores, to_solve

TOLERANCES = 1e-1, 1e-3, 1e-5, 1e-7
USUAL_TOLERANCE = 1e-3

ByAlgorithm = dict[str, Float[np.ndarray, "..."]]


def gaps_of(runs: Runs) -> tuple[Float[np.ndarray, " runs"], Float[np.ndarray, " runs"]]:
    """For each run, its problem's least value and first value.

    The least is the known minimum, or else the best of any run. Solvers start at different points,
    so the first is the median of theirs.
    """
    import pandas as pd

    ids = runs.problem_ids
    least, best = (
        pd.Series(runs[name]).groupby(ids).transform("min") for name in ("minimum", "value")
    )
    first = pd.Series(runs.first_values).groupby(ids).transform("median")
    return least.fillna(best).to_numpy(), first.to_numpy()


def needed(
    runs: Runs, tolerance: float | None, count: str = "trials"
) -> Float[np.ndarray, " runs"]:
    """The trials that solve each run's problem, or inf: by its stop, or to a tolerance.

    To a tolerance, a run must close all but that share of the gap from the first value to the
    least. One that was ended by a hit has solved its problem by then, whatever the tolerance.
    """
    if tolerance is None and runs["stopped"].all():
        return to_solve(runs, count)
    if (lacking := ~runs.has("course") & ~runs["stopped"]).any():
        raise ValueError(
            f"This needs each run's course, which {runs['algorithm'][lacking][0]} lacks."
        )
    least, first = gaps_of(runs)
    with np.errstate(invalid="ignore"):
        bars = least + (USUAL_TOLERANCE if tolerance is None else tolerance) * (first - least)
    has_hit = runs["stopped"] & (~np.isnan(runs["first_hit"]) | ~runs.has("course"))
    hits = np.where(has_hit, to_solve(runs, "first_hit"), np.inf)
    return np.minimum(runs.first_at_most(np.fmax(bars, runs["floor"])), hits)


def by_algorithm(runs: Runs, numbers: np.ndarray) -> ByAlgorithm:
    codes, names = numbered(runs["algorithm"])
    return {name: numbers[codes == code] for code, name in enumerate(names)}


def gradients_to_solve(runs: Runs, tolerance: float | None, count: str = "trials") -> ByAlgorithm:
    """For a data profile: the trials over d + 1."""
    if np.isnan(runs["dimension"]).any():
        raise ValueError("A data profile needs each problem's dimension. Add that column.")
    return by_algorithm(runs, needed(runs, tolerance, count) / (runs["dimension"] + 1))


def performance_ratios(runs: Runs, tolerance: float | None, count: str = "trials") -> ByAlgorithm:
    """The trials over the fewest of any algorithm, on each problem that all have run."""
    scores = Scores.of(runs, needed(runs, tolerance, count)).shared()
    if not len(scores.table):
        raise ValueError("A performance profile needs problems that every algorithm has run.")
    with np.errstate(invalid="ignore"):
        ratios = scores.table / scores.table.min(axis=1, keepdims=True)
    return dict(zip(scores.algorithms, np.where(np.isnan(ratios), np.inf, ratios).T, strict=True))


def log_spaced(most: float, count: int = 100) -> Float[np.ndarray, " k"]:
    return np.unique(np.geomspace(1, max(most, 2), count).round())


def targets_reached(runs: Runs) -> tuple[np.ndarray, ByAlgorithm]:
    """Trials for each variable, and the percentage of all pairs of a run and a target by then."""
    if not runs.has_progress.all():
        raise ValueError("Targets need each problem's minimum, and each run's course.")
    at = log_spaced((runs["trials"] / runs["dimension"]).max() + 0.5)
    shares = runs.progress_at(np.outer(runs["dimension"], at))
    return at, {name: 100 * a.mean(axis=0) for name, a in by_algorithm(runs, shares).items()}


def errors(runs: Runs) -> tuple[np.ndarray, ByAlgorithm, str]:
    """Trials, each run's distance from the least value by then, and what that distance is.

    Without known minima it is a share of the first gap, so that problems of any scale compare.
    """
    if not runs.has("course").all():
        raise ValueError("Convergence curves need each run's course.")
    at, (least, first) = log_spaced(runs["trials"].max()), gaps_of(runs)
    is_known = not np.isnan(runs["minimum"]).any()
    unit: Any = 1 if is_known else np.where(first > least, first - least, 1)[:, None]
    with np.errstate(invalid="ignore"):
        gaps = np.maximum(
            runs.best_at(at) - least[:, None], np.finfo(float).eps * abs(least)[:, None]
        )
    gaps = np.where(np.isnan(gaps / unit), np.inf, gaps / unit)
    gaps = np.maximum(gaps, np.min(gaps, where=gaps > 0, initial=np.inf))
    words = "Best value less the minimum" if is_known else "Share of the first gap that is left"
    return at, by_algorithm(runs, gaps), words
