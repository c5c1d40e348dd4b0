"""The user's guesses and earlier results, and the few of them that a search starts from."""

from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import (
    Evaluation,
    as_evaluation,
    is_finite,
    one_for_each,
)
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._blackbox.feasible.region import Region

_STARTS = 4
_APART = 0.1
"""In the unit cube: a known point this near a better one is no start of its own."""


def as_known(xs: Any, values: Any, region: Region) -> dict[bytes, Evaluation]:
    """Earlier results by point, if the region allows it. Of repeats, the first success counts."""
    points, lone = region.space.vectors(xs, len(region.lower))
    if (
        each := [values]
        if lone and not (isinstance(values, list) and len(values) == 1)
        else one_for_each(values, len(points))
    ) is None:
        raise ValueError(
            f"There are {len(points)} known points. Give a value or an Outcome for each."
        )
    known: dict[bytes, Evaluation] = {}
    for given, x, value in zip(points, region.canonical(points), each, strict=True):
        evaluation, earlier = as_evaluation(value, x), known.get(x.tobytes())
        if region.symmetric:
            slopes = evaluation.derivatives.reshape(-1, len(x))[:, np.argsort(given)[::-1]]
            evaluation = evaluation._replace(derivatives=slopes.ravel())
        if region.allows(x) and (earlier is None or not is_finite(earlier.values)):
            known[x.tobytes()] = evaluation
    return known


def best_known(log: EvaluationLog, region: Region) -> Float[np.ndarray, "k n"]:
    """The best few known points that lie apart. Fewer broken inequalities rank first."""
    keys = [key for key, values in log.prior.items() if is_finite(values)]
    if not keys:
        return np.empty((0, log.variables))
    broken: np.ndarray = np.zeros(len(keys))
    if log.constraints:
        broken = (log.levels(keys)[0] > 0).sum(axis=1)
    # With several objectives, a point ranks by its best place in any of them.
    ranks = (
        log.table(log.prior[key] for key in keys)
        .argsort(axis=0, kind="stable")
        .argsort(axis=0)
        .min(axis=1)
    )
    points = log.points(keys)[np.lexsort([ranks, broken])]
    units, chosen = region.units_of(points), list[int]()
    left = np.ones(len(points), bool)
    while left.any() and len(chosen) < _STARTS:
        chosen.append(first := int(left.argmax()))
        left &= np.linalg.norm(units - units[first], axis=1) > _APART
    return points[chosen]
