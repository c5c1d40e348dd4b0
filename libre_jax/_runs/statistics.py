"""Ranks, tests and intervals, through scipy."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._runs.frame import COUNTS, Runs
from libre_jax._runs.scores import VALUES, Scores, costs, measured

Table = list[dict[str, Any]]
ByProblem = Mapping[Any, list[float]]
_NEGATED = "not "


def mean_ranks(scores: Scores) -> Float[np.ndarray, " algorithms"]:
    from scipy.stats import rankdata

    return rankdata(scores.table, axis=1).mean(axis=0)


def ranks(runs: Runs, measure: str, baseline: str) -> Table:
    """On the problems that all algorithms have run. Without the baseline, the first stands in."""
    from scipy import stats

    scores = Scores.of(runs, costs(runs, measure)).shared()
    table, names = scores.table, scores.algorithms
    if not len(table) or len(names) < 2:
        return []
    usual, differ = names.index(baseline) if baseline in names else 0, (table != table[:, :1]).any()
    is_testable = len(names) > 2 and len(table) > 1 and differ
    # Friedman's test reads only the ranks, and those have no inf.
    friedman = stats.friedmanchisquare(*stats.rankdata(table, axis=1).T) if is_testable else None
    sizes, others = _comparable(runs, measure, table), [i for i in range(len(names)) if i != usual]
    gaps = sizes - sizes[:, [usual]]
    p = [float(stats.wilcoxon(gaps[:, i]).pvalue) if gaps[:, i].any() else 1.0 for i in others]
    tests = dict(zip(others, zip(p, holm(np.array(p)).tolist(), strict=True), strict=True))
    rows = []
    for i, (name, rank) in enumerate(zip(names, mean_ranks(scores).tolist(), strict=True)):
        own, theirs = table[:, i], table[:, usual]
        counts = {"wins": own < theirs, "ties": own == theirs, "losses": own > theirs}
        rows.append(
            {"algorithm": name, "ranked_problems": len(table), "mean_rank": rank}
            | {key: None if i == usual else int(flags.sum()) for key, flags in counts.items()}
            | dict(zip(("wilcoxon_p", "holm_p"), tests.get(i, (None, None)), strict=True))
            | {"friedman_p": friedman and float(friedman.pvalue)}
        )
    return rows


def _comparable(runs: Runs, measure: str, table: np.ndarray) -> np.ndarray:
    """Finite numbers whose differences compare across problems, for the signed-rank test."""
    if measure in COUNTS:
        return np.minimum(table, measured(runs, measure).max())
    if measure not in (*VALUES, "hypervolume"):
        return table
    # Values have each problem's own scale. They are placed in its range, with no value above that.
    is_finite = np.isfinite(table)
    low = np.where(is_finite, table, np.inf).min(axis=1, keepdims=True)
    high = np.where(is_finite, table, -np.inf).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.where(is_finite, (table - low) / np.where(high > low, high - low, 1), 2)


def holm(p: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def breakdown(runs: Runs, measure: str) -> Table:
    """Ranks and solved problems for each dimension, and with and without each property."""
    scores = Scores.of(runs, costs(runs, measure)).shared()
    rows = []
    for subset, chosen in _subsets(runs.where(scores.runs)):
        if 0 < chosen.sum() < len(chosen):
            own = scores.where(chosen)
            solved = (own.table < np.inf).sum(axis=0).tolist()
            rows += [
                {"subset": subset, "algorithm": name, "ranked_problems": len(own.table)}
                | {"solved": count if measure in COUNTS else None, "mean_rank": rank}
                for name, count, rank in zip(
                    own.algorithms, solved, mean_ranks(own).tolist(), strict=True
                )
            ]
    return rows


def _subsets(problems: Runs) -> Iterator[tuple[str, np.ndarray]]:
    dimensions = problems["dimension"]
    for dimension in np.unique(dimensions[~np.isnan(dimensions)]):
        yield f"d = {dimension:g}", dimensions == dimension
    own = [set(text.split(", ")) - {""} for text in map(str, problems["properties"])]
    for word in sorted(set().union(*own), key=lambda w: (w.removeprefix(_NEGATED), len(w))):
        yield word, np.array([word in each for each in own])


def differences(
    own: ByProblem, baseline: ByProblem
) -> tuple[Float[np.ndarray, " pairs"], float | None]:
    """The difference on each shared problem, and the 95% margin of their mean.

    Seeds on one problem aren't independent pairs, so they are averaged. On a lone problem they are
    all that varies, and each run is set beside the baseline's mean.
    """
    shared = [(runs, baseline[problem]) for problem, runs in own.items() if problem in baseline]
    if len(shared) == 1:
        runs, others = map(np.array, shared[0])
        return runs - others.mean(), _margin(runs, others)
    gaps = np.array([sum(runs) / len(runs) - sum(others) / len(others) for runs, others in shared])
    return gaps, _margin(gaps)


def _margin(*samples: Float[np.ndarray, " _"]) -> float | None:
    """The half-width of Welch's 95% interval, which for one sample is Student's."""
    from scipy.special import stdtrit

    parts = [(each.var(ddof=1) / len(each), len(each) - 1) for each in samples if len(each) > 1]
    if not (variance := sum(part for part, _ in parts)):
        return 0.0 if parts else None
    freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)
    return float(stdtrit(freedom, 0.975) * variance**0.5)


def paired(runs: Runs, measure: str, baseline: str) -> Table:
    """Each algorithm beside the baseline, on the problems that both have run."""
    scores, samples = Scores.of(runs, costs(runs, measure)), runs.by("algorithm")
    if baseline not in samples:
        return []
    usual, rows = _by_problem(samples[baseline], measure), []
    theirs = scores.table[:, scores.algorithms.index(baseline)]
    for name, own in zip(scores.algorithms, scores.table.T, strict=True):
        if name == baseline or not (pairs := int((~np.isnan(own) & ~np.isnan(theirs)).sum())):
            continue
        gaps, margin = differences(_by_problem(samples[name], measure), usual)
        # A mean of values over several problems would be that of the one with the largest scale.
        mean = float(gaps.mean()) if len(gaps) and (pairs == 1 or measure not in VALUES) else None
        ends = (None, None) if mean is None or margin is None else (mean - margin, mean + margin)
        counts = {"wins": own < theirs, "losses": own > theirs, "ties": own == theirs}
        rows.append(
            {"algorithm": name, "pairs": pairs if pairs > 1 else len(gaps), "mean_difference": mean}
            | dict(zip(("interval_from", "interval_to"), ends, strict=True))
            | {key: int(flags.sum()) if pairs > 1 else None for key, flags in counts.items()}
        )
    return rows


def _by_problem(runs: Runs, measure: str) -> dict[Any, list[float]]:
    found: dict[Any, list[float]] = {}
    values = measured(runs, measure)
    kept = np.isfinite(values)
    for problem, value in zip(runs.problem_ids[kept].tolist(), values[kept].tolist(), strict=True):
        found.setdefault(problem, []).append(value)
    return found
