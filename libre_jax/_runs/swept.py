"""The results of `sweep` as a frame of runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from libre_jax._engine.labelled import labels_of
from libre_jax._engine.origin import varying
from libre_jax._engine.result import Result
from libre_jax._engine.status import Status
from libre_jax._inputs.fields import plug_in_of
from libre_jax._runs.frame import completed, is_frame
from libre_jax.measures import hypervolume


def as_frame(given: Any) -> Any:
    """From a frame of runs, a sweep's result, or a dict of names to such results."""
    import pandas as pd

    if is_frame(given):
        return completed(given)
    named = given if isinstance(given, Mapping) else {None: given}
    if not named or not all(isinstance(each, Result) for each in named.values()):
        raise TypeError(
            "Give the result of sweep, a dict of names to such results, or a frame from "
            f"studies.frame, not {type(given).__name__}."
        )
    sets = list(dict.fromkeys(each._origin_and_runs()[0].problems for each in named.values()))
    frames = [_frame_of(result, name, sets) for name, result in named.items()]
    return completed(pd.concat(frames, ignore_index=True))


def algorithm_labels(result: Result, name: Any = None) -> np.ndarray:
    """For each run: its algorithm's name, and the settings that its sweep ran several of."""
    origin, runs = result._origin_and_runs()
    labels = labels_of(result, name)
    kinds = runs.ravel() - origin.problem_of(runs.ravel())
    _, firsts, places = np.unique(kinds, return_index=True, return_inverse=True)
    shown = {key: labels[key].ravel() for key in varying(origin.numbers)}
    texts = [
        " ".join(
            [
                labels["algorithm"].flat[i],
                *(f"{k}={a[i]:g}" for k, a in shown.items() if a[i] == a[i]),
            ]
        )
        for i in firsts
    ]
    return np.array(texts, object)[places].reshape(runs.shape)


def presets_by_label(given: Any) -> dict[str, str]:
    """An algorithm with a user's own part is no preset, and has no publication to cite."""
    presets: dict[str, str] = {}
    for name, result in (given if isinstance(given, Mapping) else {None: given}).items():
        origin, runs = result._origin_and_runs()
        pairs = zip(
            algorithm_labels(result, name).flat, np.ravel(origin.member_of(runs)), strict=True
        )
        names = ["" if plug_in_of(plan) else plan.name for plan in origin.plans]
        presets |= {label: names[member] for label, member in pairs}
    return presets


def _frame_of(result: Result, name: Any, sets: list[bytes]) -> Any:
    import pandas as pd

    origin, runs = result._origin_and_runs()
    if np.any(result.status == Status.FULL):
        raise ValueError(
            "Some runs ended with the status FULL, so their figures depend on the memory. Give "
            "sweep more of it, or leave them out with result[mask]."
        )
    problem, hit = origin.problem_of(runs.ravel()), np.ravel(result.first_hit)
    columns = {
        "problems": f"set {sets.index(origin.problems) + 1}" if len(sets) > 1 else "problems",
        "algorithm": algorithm_labels(result, name).ravel(),
        "problem": problem,
        "dimension": origin.dimension,
        "solved": np.ravel(result.success),
        "trials": np.ravel(result.nfev),
        "first_hit": np.where(hit > 0, hit, np.nan),
        "iterations": np.ravel(result.nit),
        "budget": origin.budget,
        "stopped": origin.has_stop,
        "nans": np.ravel(result.nnan),  # type: ignore[arg-type]
    }
    known = {"function": origin.names, "minimum": origin.minima, "properties": origin.properties}
    columns |= {key: np.asarray(each)[problem] for key, each in known.items() if each is not None}
    is_infeasible = np.ravel(result.status) == Status.INFEASIBLE
    if result.maxcv is not None:
        columns["violation"] = np.where(is_infeasible, np.ravel(result.maxcv), 0)
    if origin.courses is not None:
        courses, value = origin.courses.taken(runs.ravel()), np.ravel(result.fun)
        columns["value"] = np.where(is_infeasible | np.isnan(value), np.inf, value)
        columns["course"] = courses.split(np.column_stack([courses.rows.trial, courses.rows.fun]))
    elif origin.reference is None:
        raise ValueError(
            "Fronts are compared by their hypervolume, so their set needs a reference."
        )
    else:
        columns["front"] = np.ravel(result.nfront)  # type: ignore[arg-type]
        columns["hypervolume"] = np.ravel(hypervolume(result, origin.reference))
    return pd.DataFrame(columns)
