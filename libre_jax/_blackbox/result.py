"""What a run outside JAX has found, from its log."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from libre_jax._blackbox.covariance import FitReview
from libre_jax._blackbox.driver.run import Run
from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.ending.caveats import Caveat, caveats_of, in_words, nan_caveats, warn_of
from libre_jax._engine.ending.conclusion import concluded
from libre_jax._engine.ending.minima import distinct_minima
from libre_jax._engine.merits.feasibility import Assessment, Feasibility
from libre_jax._engine.searches.verdicts import Verdicts
from libre_jax._engine.status import Status
from libre_jax._engine.tables import History
from libre_jax.strategies._verdict.verdict import REACH

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def result_of(
    run: Run, history: bool = False, covariance: bool = False, brief: bool = False, args: Any = ()
) -> "OptimizeResult":
    """The run's result. A `brief` result, for a callback, has no minima and no review of a fit."""
    from scipy.optimize import OptimizeResult

    log, closest, space = run.log, run.answers.closest, run.region.space
    as_front = run.front_options.front or (log.objectives or 1) > 1
    # A callback comes after every iteration, and mostly needs no more than the best trial.
    is_simple = brief and not (history or as_front or log.constraints or log.prior or log.restored)
    is_simple = is_simple and not run.answers.outside
    keys = [log.best.key] if is_simple and log.best else list(log.prior | log.known())
    points, assessed = _judged(run, keys)
    made = np.arange(len(points)) < len(keys)
    code, success, eligible, best = concluded(run.status, assessed, made, bool(run.stops), np)
    status, found = Status(int(code)), assessed.feasible.any()
    if status == Status.NO_FINITE_VALUE and (log.constraints or (closest and not len(log))):
        status = Status.INFEASIBLE
    x = points[best]
    fun: Any = float(assessed.values[best, 0]) if eligible.any() else np.nan
    if as_front:
        x, fun = (a[_front(assessed.values, eligible)] for a in (points, assessed.values))
    fit = fit_review(run, x, args) if found and not as_front and not brief else None
    if fit is not None and status != Status.RUNNING and fit.has_too_few_points:
        status, success = Status.TOO_FEW_POINTS, False
    caveats, verdicts, nans = 0, None, None
    if not brief and (search := run.stepper.snapshot()) is not None:
        verdicts, nans = search.progress.local.verdicts, search.progress.nans
        caveats = int(caveats_of(verdicts, run.region.box, x, np) | nan_caveats(nans, np))
        warn_of(caveats, plans=[run.plan])
    result = OptimizeResult(
        message=status.advice + in_words(caveats, [run.plan]),
        success=bool(success) and not caveats & Caveat.WIDE_BOX,
        status=status,
        x=space.points(x) if as_front else space.point(x),
        fun=fun,
        nfev=len(log),
        nit=run.iterations,
        nfail=log.failures,
        first_hit=run.first_hit,
        algorithm=run.algorithm.name,
    )
    # The plan is an attribute and not a key, so that it isn't printed with the result.
    vars(result)["plan"] = run.plan
    vars(result)["_is_descended"] = verdicts is not None and _has_ended_near(verdicts, run, x)
    if covariance:
        # Doubts only warn, since an error here would lose the finished trials.
        result.covariance = fit and fit.covariance()
        warn_of(0, result.covariance)
    if nans is not None:
        result.nnan = int(nans.sum())
    if log.derivatives:
        result.njev = log.derivatives
    if run.region.is_constrained or log.constraints:
        result.maxcv = closest[0] if closest and not len(log) else _maxcv(run, np.atleast_2d(x))
    if not as_front and not brief:
        ids = _minima(run, points, assessed)
        result.xl, result.funl = space.points(points[ids]), assessed.values[ids, 0]
    if history:
        feasible = None if assessed.violation is None else assessed.feasible
        trials = History(points, assessed.values, assessed.le, assessed.eq, feasible)
        own = jax.tree.map(lambda column: column[len(log.prior) : len(keys)], trials)
        result.history = replace(
            own, x=space.columns(own.x), fun=own.fun if as_front else own.fun[:, 0]
        )
    return result


def fit_review(run: Run, x: Float[np.ndarray, " n"], args: Any) -> FitReview | None:
    """None unless the trial at `x` has residuals."""
    is_fit = x.tobytes() in run.log or x.tobytes() in run.log.restored
    is_fit = is_fit and len(run.log.evaluation(x.tobytes()).residuals) > 0
    return FitReview(run.log, x, run.region, args) if is_fit else None


def best_point(run: Run) -> Float[np.ndarray, " n"]:
    return run.region.space.vector(result_of(run, brief=True).x)


def _has_ended_near(verdicts: Verdicts, run: Run, x: Float[np.ndarray, " n"]) -> bool:
    """Whether the best descent has run to its end, and beside `x`."""
    distance = np.linalg.norm(np.asarray(verdicts.x) - run.region.units_of(x[None])[0])
    return bool(float(verdicts.lowest) < np.inf and distance < REACH)


def _minima(run: Run, points: Float[np.ndarray, "k n"], assessed: Assessment) -> np.ndarray:
    if not assessed.feasible.any():
        return np.empty(0, int)
    values = np.where(assessed.feasible, assessed.values[:, 0], np.inf)
    if (search := run.stepper.snapshot()) is None or (
        ends := search.progress.local.best_ends
    ) is None:
        return np.array([values.argmin()])
    units = run.region.units_of
    ends = ends._replace(x=units(np.array([run.region.at(x) for x in np.asarray(ends.x)])))  # type: ignore[arg-type]
    ids, least = distinct_minima(ends, units(points), values, np)
    return ids[least < np.inf]


def _judged(run: Run, keys: list[bytes]) -> tuple[Float[np.ndarray, "k n"], Assessment]:
    """The points of `keys` and their assessment. With no keys, one failed point stands in."""
    log, closest = run.log, run.answers.closest
    form = OutcomeShape(log.objectives or 1)
    if not keys:
        stand_in = list(log.values)[:1] or ([closest[1]] if closest else [])
        points = log.points(stand_in) if stand_in else np.full((1, log.variables), np.nan)
        return points, Feasibility(form, None, None, np).judged(np.full((1, form.size), np.nan))
    rows, slopes = log.table(log.told(key) or log.restored[key] for key in keys), None
    if log.constraints:
        le, eq = log.levels(keys)
        form = form._replace(le=le.shape[1], eq=eq.shape[1], ranks_constraints=True)
        rows, seen = np.hstack([rows, le, eq]), run.answers.form
        if seen.ranks_constraints and (search := run.stepper.snapshot()) is not None:
            # The engine's constraints include the cheap ones, after the outcome's own.
            all_slopes = seen.split(search.ranking.slopes)
            slopes = np.append(all_slopes["le"][: form.le], all_slopes["eq"][: form.eq])
    with np.errstate(all="ignore"):
        assessed = Feasibility(form, slopes, run.tolerance, np).judged(rows)
    if run.answers.outside:
        cheap = np.array([run.answers.outside.get(key, 0.0) for key in keys])
        violation = cheap if assessed.violation is None else cheap + assessed.violation
        assessed = assessed._replace(feasible=assessed.feasible & (cheap == 0), violation=violation)
    return log.points(keys), assessed


def _front(values: Float[np.ndarray, "k m"], eligible: Bool[np.ndarray, " k"]) -> np.ndarray:
    """The indices of the front, sorted by value. Of equal values, the first trial is kept."""
    from moocore import is_nondominated

    kept = np.flatnonzero(eligible)
    kept = kept[np.unique(values[kept], axis=0, return_index=True)[1]]
    return kept[is_nondominated(values[kept])] if values.shape[1] > 1 and len(kept) else kept[:1]


def _maxcv(run: Run, points: Float[np.ndarray, "k n"]) -> float:
    worst = 0.0
    for x in points if len(run.log) or run.log.prior else ():
        le, eq = run.log.constraints.get(x.tobytes(), ((), ()))
        cheap = run.region.nonlinear_levels(x)[1] if run.region.has_equalities else ()
        broken = run.region.violation(x, slack=run.answers.slack)
        worst = max([worst, broken, *le, *map(abs, (*eq, *cheap))])
    return float(worst)
