"""What a run outside JAX has found, from its log."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from libre_jax._blackbox.covariance import covariance_from
from libre_jax._blackbox.evaluated import is_finite
from libre_jax._blackbox.run import Run
from libre_jax._engine.ranking import ConstrainedRanking
from libre_jax._engine.result import History
from libre_jax._engine.state import Search
from libre_jax._engine.status import MET, SPENT, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def result_of(run: Run, history: bool = False, covariance: bool = False) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    log, closest, status = run.log, run.answers.closest, run.status
    as_front, found = run.front_options.front or run.objectives > 1, len(log) > log.failures
    trials, violation = _history(run) if history or as_front or log.constraints else (None, None)
    if trials is not None and (as_front or log.constraints):
        chosen, found = _chosen(trials, violation)
        x, fun = trials.x[chosen], trials.fun[chosen]
        if not as_front:
            x, fun = (x[0], float(fun[0, 0])) if len(chosen) else _lowest(run)
    else:
        x, fun = _lowest(run)
    if not found and status != Status.RUNNING:
        missed = bool(log.constraints or (closest and not len(log)))
        status = Status.INFEASIBLE if missed else Status.NO_FINITE_VALUE
    result = OptimizeResult(
        message=status.advice,
        success=status in (MET if run.stops else SPENT),
        status=status,
        x=x,
        fun=fun,
        nfev=len(log),
        nit=run.iterations,
        nfail=log.failures,
        first_hit=run.first_hit,
        algorithm=run.algorithm.name,
    )
    if covariance:
        # By now the trials are paid for, so an error would lose them.
        has_fit = found and log.expected.form is not None and log.expected.form.residuals
        result.covariance = covariance_from(log, x, run.region) if has_fit else None
    if log.derivatives:
        result.njev = log.derivatives
    if run.region.is_constrained or log.constraints:
        result.maxcv = closest[0] if closest and not len(log) else _maxcv(run, np.atleast_2d(x))
    if history and trials is not None:
        values = trials.fun if as_front else trials.fun[:, 0]
        result.history = History(trials.x, values, trials.le, trials.eq, trials.feasible)
    return result


def _history(run: Run) -> tuple[History, Float[np.ndarray, " trials"] | None]:
    """With constraints, also each trial's violation as the search measures it."""
    log, known = run.log, run.log.known()
    x, values = log.points(known), log.table(known.values())
    if not log.constraints:
        return History(x, values), None
    le, eq = log.levels(list(known))
    excess = np.hstack([le.clip(0), np.abs(eq)])
    tolerances, slopes = np.full(excess.shape[1], run.tolerance or 0.0), np.ones(excess.shape[1])
    if run.stepper.trials and run.answers.form.ranks_constraints:
        own = np.r_[: le.shape[1], run.answers.form.le + np.arange(eq.shape[1])]
        tolerances, slopes = run.stepper.read(_tolerances_and_slopes)[:, own]
    feasible = (excess <= tolerances).all(axis=1) & _succeeded(values)
    violation = np.linalg.norm(excess / np.where(slopes > 0, slopes, 1), axis=1)
    return History(x, values, le, eq, feasible), violation


def _tolerances_and_slopes(search: Search) -> Float[Array, "2 constraints"]:
    ranking = search.ranking
    assert isinstance(ranking, ConstrainedRanking)
    return jnp.stack([ranking.tolerances, ranking.constraint_slopes])


def _succeeded(values: Float[np.ndarray, "k m"]) -> Bool[np.ndarray, " k"]:
    return np.array([is_finite(row) for row in values.tolist()], bool)


def _chosen(trials: History, violation: np.ndarray | None) -> tuple[np.ndarray, bool]:
    """The front of the feasible trials, and True; or else the least violating trial."""
    from moocore import is_nondominated

    values = trials.fun
    kept = np.flatnonzero(_succeeded(values) if trials.feasible is None else trials.feasible)
    if not len(kept):
        return kept if violation is None else np.nanargmin(violation, keepdims=True), False
    # Of equal values the first trial stays, and the front comes out sorted.
    kept = kept[np.unique(values[kept], axis=0, return_index=True)[1]]
    return kept[is_nondominated(values[kept])] if values.shape[1] > 1 else kept[:1], True


def _lowest(run: Run) -> tuple[np.ndarray, float]:
    log, closest = run.log, run.answers.closest
    options: list[Any] = [(v[0], 0, key) for key, v in log.restored.items() if is_finite(v)]
    if options := [log.best, *options] if log.best else options:
        value, _, key = min(options, key=lambda option: option[0])
        return log.points([key])[0], value
    keys = list(log.values)[:1] or ([closest[1]] if closest else [])
    return log.points(keys)[0] if keys else np.full(log.variables, np.nan), np.nan


def _maxcv(run: Run, points: Float[np.ndarray, "k n"]) -> float:
    worst = 0.0
    for x in points if len(run.log) else ():
        le, eq = run.log.constraints.get(x.tobytes(), ((), ()))
        cheap = run.region.nonlinear_levels(x)[1] if run.region.has_equalities else ()
        worst = max([worst, *le, *map(abs, (*eq, *cheap))])
    return float(worst)
