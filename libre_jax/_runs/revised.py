"""Runs as they would have ended with a smaller budget or another tolerance, from their courses."""

from typing import Any

import numpy as np

from libre_jax._runs.frame import Runs


def at_tolerance(frame: Any, tolerance: float) -> Any:
    """Solved within this distance of the minimum: relatively, if that is larger than 1."""
    runs = Runs(frame)
    _refuse(runs, ~runs.has("course"), "A tolerance needs each run's course")
    _refuse(runs, np.isnan(least := runs["minimum"]), "A tolerance needs each problem's minimum")
    hit = runs.first_at_most(least + tolerance * np.maximum(abs(least), 1))
    ended_early = (runs["stopped"] & runs["solved"]) | (runs["value"] <= runs["floor"])
    if (is_open := ended_early & (hit == np.inf) & (runs["trials"] < runs["budget"])).any():
        raise ValueError(
            f"{is_open.sum()} runs met their stop before they came within {tolerance:g} of the "
            "minimum. Give a larger tolerance, or run with a tighter stop or with none."
        )
    solved = hit < np.inf
    return frame.assign(
        solved=solved,
        stopped=True,
        first_hit=np.where(solved, hit, np.nan),
        trials=np.where(solved, hit, runs["trials"]).astype(int),
        iterations=np.nan,
    )


def within(frame: Any, max_evals: int, per_variable: bool = False) -> Any:
    """Only the trials within this budget count."""
    runs = Runs(frame)
    budget = max_evals * (runs["dimension"] if per_variable else np.ones(len(runs)))
    _refuse(runs, np.isnan(budget), "A budget for each variable needs each problem's dimension")
    if (runs["budget"] < budget).all():
        raise ValueError(f"The runs had a smaller budget than {max_evals}. Run them with this one.")
    is_cut, has_value = runs["trials"] > budget, ~np.isnan(runs["value"])
    lacks = is_cut & ~runs["stopped"] & ~runs.has("course") & ~runs.has("curve")
    _refuse(runs, lacks, "A smaller budget needs each run's course")
    best = np.where(runs.has("course"), runs.best_at(budget[:, None])[:, 0], np.nan)
    hit = np.where(np.isnan(runs["first_hit"]), runs["trials"], runs["first_hit"])
    is_front = ~np.isnan(runs["hypervolume"])
    volume = np.where(is_front, runs.progress_at(budget[:, None])[:, 0], np.nan)

    def cut(name: str, then: Any) -> np.ndarray:
        return np.where(is_cut, then, runs[name])

    return frame.assign(
        budget=np.fmin(runs["budget"], budget),
        solved=runs["solved"]
        & (~is_cut | np.where(runs["stopped"], hit <= budget, best != np.inf)),
        trials=cut("trials", budget),
        first_hit=np.where(runs["first_hit"] <= budget, runs["first_hit"], np.nan),
        value=cut("value", np.where(has_value, best, np.nan)),
        # How near such a run came to feasible isn't stored.
        violation=cut(
            "violation", np.where(best == np.inf, runs["violation"] + np.inf, runs["violation"])
        ),
        hypervolume=cut("hypervolume", volume),
        course=_cut(runs["course"], budget),
        curve=_cut(runs["curve"], budget),
        **{name: cut(name, np.nan) for name in ("iterations", "front", "uniformity")},
    )


def _cut(curves: np.ndarray, budgets: np.ndarray) -> list[Any]:
    pairs = zip(curves, budgets, strict=True)
    return [a[a[:, 0] <= most] if isinstance(a, np.ndarray) else None for a, most in pairs]


def _refuse(runs: Runs, lacking: np.ndarray, need: str) -> None:
    if lacking.any():
        raise ValueError(
            f"{need}, which {runs['algorithm'][lacking][0]} on {runs['problems'][lacking][0]} "
            "lacks. Published runs have no course, and neither have those of an earlier release."
        )
