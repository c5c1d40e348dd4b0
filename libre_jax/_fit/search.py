"""The search for some curves: descents from a table's basins, and a finer table if in doubt."""

import hashlib
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._drivers.hardware import worker_devices
from libre_jax._drivers.sweep import Sweep
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Converged
from libre_jax._fit.design import Design
from libre_jax._fit.losses import ROBUST
from libre_jax._fit.matching import best_starts, starts_from_subsets
from libre_jax._fit.model import Data, Model, rows_of
from libre_jax._fit.review import Measures, is_minimum, measured
from libre_jax._plan.resolve import descents_alone
from libre_jax.problems._set import ProblemSet
from libre_jax.strategies import Descents, LevenbergMarquardt
from libre_jax.strategies._starts.guesses import Guesses

_STARTS, _TRIALS = 4, 256
"""The starts and the budget of trials for one run of the engine."""

_PASSES = (1, 1), (4, 3)
"""For each pass: the factor on the table's size, and how many runs a curve may get."""

_LANES = 32

_SCHEDULE = Descents(basin=1e-3, head_start=_TRIALS)
_PLAN = descents_alone(LevenbergMarquardt(), Guesses(spacing=1.0), _SCHEDULE, "fit")

_DESIGNS: dict[Any, Design] = {}
_DESIGNING, _KEPT = threading.Lock(), 4


class Found(NamedTuple):
    unit: Float[np.ndarray, "curves d"]
    measures: Measures
    converged: Bool[np.ndarray, " curves"]
    nfev: Int[np.ndarray, " curves"]


def searched(model: Model, data: Data, guesses: Float[np.ndarray, "curves d"] | None) -> Found:
    """The best fit found for each curve. Where a guess is NaN, the table's best start fills in."""
    design, count = _design(model, data), len(jax.tree.leaves(data)[0])
    rows, found = np.arange(count), None
    for factor, runs in _PASSES:
        own = rows_of(data, rows)
        table = design.table(factor * design.size)
        places, floors = best_starts(model, table, own, design.linear, runs * _STARTS + 1)
        if model.loss != "linear":
            # The table is matched by least squares, which says little about another loss.
            floors = np.where(floors < np.inf, -np.inf, floors)
        if model.loss in ROBUST:
            others = starts_from_subsets(model, table, own, design.linear, 2 * _STARTS)
            places = np.hstack([others, places])
            floors = np.hstack([np.full(others.shape[:2], -np.inf), floors])
        if found is not None:
            places[:, -2], floors[:, -2] = found.unit[rows], -np.inf
        elif guesses is not None:
            # The guess takes the place of the last start, which is then left for the next pass.
            places[:, -2] = np.where(np.isnan(guesses), places[:, 0], guesses)
            floors[:, -1], floors[:, -2] = floors[:, -2], -np.inf
        new = _descended(model, own, places[:, :-1], floors[:, :-1], is_alone=count == 1)
        found = new if found is None else _merged(found, rows, new)
        is_settled = new.converged & new.measures.looks_like_noise
        is_settled &= (new.measures.misfit <= floors[:, -1]) | new.measures.is_exact
        if not len(rows := rows[~is_settled & (new.measures.points > len(places[0, 0]))]):
            break
    assert found is not None
    return found


def _descended(
    model: Model,
    data: Data,
    places: Float[np.ndarray, "curves k d"],
    floors: Float[np.ndarray, "curves k"],
    is_alone: bool,
) -> Found:
    """Descend from the starts, `_STARTS` to a run. A run ends if no other basin can be lower."""
    count, dimension = len(places), places.shape[2]
    places, floors = places.reshape(-1, _STARTS, dimension), floors.reshape(-1, _STARTS)
    runs = len(places) // count
    due = np.flatnonzero((floors < np.inf).any(axis=1) | (np.arange(len(places)) % runs == 0))
    # A full set of lanes has the same compiled code for any number of curves.
    devices = worker_devices(None)[: 1 if is_alone else None]
    lanes = (_STARTS if is_alone else _LANES) * len(devices)
    padded = np.resize(due, max(len(due), lanes))
    problems = ProblemSet(model, [(0, 1)] * dimension, (rows_of(data, padded // runs),))
    bar = np.nan_to_num(floors[padded, 1:].min(axis=1))
    options: Any = {"x0": places[padded], "autodiff": True, "devices": devices}
    result = Sweep(problems, _PLAN, stop=Converged(bar), max_evals=_TRIALS, **options).searched()
    has_finished = np.isin(result.status, (Status.CONVERGED, Status.EXHAUSTED))
    misfits, nfev = np.full(len(places), np.inf), np.zeros(len(places), int)
    ends, finished = places[:, 0].copy(), np.zeros(len(places), bool)
    misfits[due], ends[due], nfev[due], finished[due] = (
        np.asarray(column)[: len(due)]
        for column in (result.fun, result.x, result.nfev, has_finished)
    )
    misfits = np.where(np.isnan(misfits), np.inf, misfits)
    best = misfits.reshape(count, runs).argmin(axis=1) + runs * np.arange(count)
    measures = measured(model, ends[best], data)
    # A descent also ends where a slope is infinite, as that of a square root is at 0.
    converged = finished[best] & np.isfinite(measures.gram).all(axis=(1, 2))
    if len(unsure := np.flatnonzero(~converged)):
        # The budget may have ended in a later descent, when the best one was done.
        converged[unsure] = is_minimum(rows_of(measures, unsure), ends[best][unsure])
    return Found(ends[best], measures, converged, nfev.reshape(count, runs).sum(axis=1))


def _merged(old: Found, rows: Int[np.ndarray, " k"], new: Found) -> Found:
    """`old`, with `rows` overwritten by `new`, whose runs also started from the old ends."""
    for whole, part in zip(
        *map(jax.tree.leaves, (old, new._replace(nfev=old.nfev[rows] + new.nfev))), strict=True
    ):
        whole[rows] = part
    return old


def _design(model: Model, data: Data) -> Design:
    """The model's `Design`. The last few are cached, so chunks of an array share their tables."""
    example = rows_of(data._replace(weights=None, y=None), 0)
    plain = model.without_weights()
    arrays, structure = jax.tree.flatten((plain, example))
    digest = hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).digest()
    with _DESIGNING:
        key = structure, digest
        _DESIGNS[key] = design = _DESIGNS.pop(key, None) or Design(plain, example)
        if len(_DESIGNS) > _KEPT:
            del _DESIGNS[next(iter(_DESIGNS))]
    return design
