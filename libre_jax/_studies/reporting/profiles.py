"""Data profiles, as in J. More and S. Wild, SIAM Journal on Optimization 20 (2009), 172-191."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._studies.reporting.samples import Sample

TOLERANCES = 1e-1, 1e-3, 1e-5, 1e-7


def gradients_to_solve(
    groups: Iterable[Mapping[str, Sample]], tolerance: float
) -> dict[str, Float[np.ndarray, " runs"]]:
    """For each algorithm's runs, the trials over d + 1 that solve the problem; inf if none do.

    A run must close all but `tolerance` of the gap from a first value to the best of any run.
    Solvers start at different points, so the first value is the median of theirs.
    """
    by_problem: dict[Any, list[tuple[str, int, np.ndarray]]] = defaultdict(list)
    for samples in groups:
        for algorithm, sample in samples.items():
            for part in sample.parts:
                for row in part.rows:
                    course = np.reshape(json.loads(row.curve or "[]"), (-1, 2))
                    by_problem[part.problems, row.problem].append(
                        (algorithm, row.dimension, course)
                    )
    needed = defaultdict(list)
    for runs in by_problem.values():
        ends = np.array([course[[0, -1], 1] for *_, course in runs if len(course)] or [np.zeros(2)])
        best = ends[:, 1].min()
        bar = best + tolerance * (np.median(ends[:, 0]) - best)
        for algorithm, dimension, course in runs:
            trials = course[course[:, 1] <= bar, 0].min(initial=np.inf)
            needed[algorithm].append(trials / (dimension + 1))
    return {algorithm: np.array(each) for algorithm, each in needed.items()}
