"""The values of several objectives as users pass them."""

from typing import Any

import numpy as np
from jaxtyping import Float


def as_rows(values: Any) -> Float[np.ndarray, "k m"]:
    """From one point, a row for each point, or the one front of a sweep."""
    rows = np.atleast_2d(np.asarray(values, float))
    if np.prod(rows.shape[:-2]) != 1:
        raise ValueError(
            f"The values have shape {rows.shape}. Give one front, a row for each point."
        )
    return rows.reshape(rows.shape[-2:])


def finite_rows(values: Any) -> Float[np.ndarray, "k m"]:
    rows = as_rows(values)
    return rows[np.isfinite(rows).all(axis=1)]


def fronts_in(given: Any, of_history: bool = False) -> tuple[list[Any], tuple[int, ...]]:
    """The values of each run, from a result or an array; and the shape of the runs."""
    if not hasattr(given, "nfev"):
        shape = np.shape(given)
        is_one = np.prod(shape[:-2]) == 1
        return ([given], ()) if is_one else (list(np.reshape(given, (-1, *shape[-2:]))), shape[:-2])
    runs = np.shape(given.nfev)
    if np.ndim(given.fun) != len(runs) + 2:
        raise ValueError("This result has one objective, and so no front.")
    if not of_history:
        return list(np.reshape(given.fun, (np.size(given.nfev), *np.shape(given.fun)[-2:]))), runs
    if getattr(given, "history", None) is None:
        raise ValueError("This result lacks its trials. Pass history=True when you make it.")
    fronts = []
    for run in (given[at] if runs else given for at in np.ndindex(runs)):
        feasible = True if run.history.feasible is None else np.c_[run.history.feasible]
        fronts.append(np.where(feasible, run.history.fun, np.nan)[: int(run.nfev)])
    return fronts, runs
