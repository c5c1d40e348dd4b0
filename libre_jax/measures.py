"""How good a Pareto front is. Objectives are minimized, and rows with NaN or inf left out.

Each measure also takes a result, or the fronts of several runs, and then has a value for each run.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._inputs.rows import as_rows, finite_rows, fronts_in

__all__ = ["hypervolume", "hypervolume_history", "igd_plus", "uniformity"]


def _for_each_run(measure: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(measure)
    def measured(values: Any, *rest: Any, **options: Any) -> Any:
        fronts, runs = fronts_in(values, "history" in measure.__name__)
        found = [measure(front, *rest, **options) for front in fronts]
        if not runs:
            return found[0]
        # A shorter run keeps its last hypervolume.
        longest = max(map(np.size, found))
        found = [np.pad(a, (0, longest - a.size), "edge") if np.ndim(a) else a for a in found]
        return np.reshape(found, runs + np.shape(found[0]))

    return measured


@_for_each_run
def hypervolume(values: Any, reference: Any) -> Any:
    """The volume that some points dominate, up to a reference point. Larger is better.

    Args:
        values: The points' objectives, with a row for each point; or a result, for a value
            for each of its runs.
        reference: The corner that bounds the volume: a value for each objective, worse than the
            front's.
    """
    import moocore

    points = finite_rows(values)
    reference = _reference(reference, points)
    points = points[(points < reference).all(axis=1)] if points.size else points
    return float(moocore.hypervolume(points, ref=reference)) if points.size else 0.0


@_for_each_run
def hypervolume_history(values: Any, reference: Any, at: Any = None) -> Float[np.ndarray, " k"]:
    """The hypervolume after each trial of a history, or after the numbers of trials in `at`.

    Args:
        values: The objectives of all trials, in order; or a result with its history.
        reference: The corner that bounds the volume: a value for each objective, worse than the
            front's.
        at: Numbers of trials. By default every number.
    """
    from moocore import filter_dominated

    if np.ndim(values) < 2:
        raise ValueError("A hypervolume's history needs a row of objectives for each trial.")
    points = as_rows(values)
    counts = np.arange(1, len(points) + 1) if at is None else np.atleast_1d(at)
    if counts.dtype.kind not in "iu" or (np.diff(counts, prepend=0) < 0).any():
        raise ValueError(f"at must be whole numbers of trials in growing order, not {at!r}.")
    front, volume, volumes = points[:0], 0.0, []
    for start, end in zip(np.r_[0, counts], counts, strict=False):
        before = front
        if len(new := finite_rows(points[start:end])):
            front = filter_dominated(np.vstack([front, new]))
        volume = volume if np.array_equal(front, before) else hypervolume(front, reference)
        volumes.append(volume)
    return np.array(volumes)


@_for_each_run
def igd_plus(values: Any, true_front: Any) -> Any:
    """The mean distance by which some points fall short of the true front's. Smaller is better.

    Args:
        values: The points' objectives, with a row for each point; or a result, for a value
            for each of its runs.
        true_front: Points of the true front, as rows.
    """
    import moocore

    points, front = finite_rows(values), finite_rows(true_front)
    if not front.size or (points.size and points.shape[1] != front.shape[1]):
        raise ValueError(
            f"true_front has shape {front.shape}. It needs finite rows like the values'."
        )
    return float(moocore.igd_plus(points, ref=front)) if points.size else np.inf


@_for_each_run
def uniformity(values: Any) -> Any:
    """The root of the summed squared deviations of nearest-neighbour distances; 0 if even.

    Args:
        values: The points' objectives, with a row for each point; or a result, for a value
            for each of its runs.
    """
    from scipy.spatial import KDTree

    points = finite_rows(values)
    if len(points) < 2:
        return 0.0
    distances = KDTree(points).query(points, k=2)[0][:, 1]
    return float(np.linalg.norm(distances - distances.mean()))


def _reference(reference: Any, points: Float[np.ndarray, "k m"]) -> Float[np.ndarray, " m"]:
    point = np.asarray(reference, float)
    if not np.isfinite(point).all() or (points.size and point.shape not in ((), points.shape[1:])):
        raise ValueError(
            f"The reference point is {reference!r}. It needs a finite number for each of the "
            f"{points.shape[1]} objectives."
        )
    return np.broadcast_to(point, points.shape[1:]) if points.size else point
