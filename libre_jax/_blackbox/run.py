"""A run whose evaluations happen outside: it joins the engine, the region and the log."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from libre_jax._blackbox.log import EvaluationLog, Values, is_finite
from libre_jax._blackbox.region import Region
from libre_jax._blackbox.stepper import Stepper
from libre_jax._core.values import violation_code
from libre_jax._drivers.setup import (
    Stops,
    as_algorithm,
    as_budget,
    in_precision,
    known_minimizer,
    refuse_batches,
    refuse_other_objectives,
)
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.result import History
from libre_jax._engine.state import Setup
from libre_jax._engine.status import MET, SPENT, Status
from libre_jax._engine.stops import as_stops

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FREE_POINTS = 10, 1000
"""Infeasible and repeated points cost no budget. A run ends after this many a trial, plus this."""


class FrontOptions(NamedTuple):
    """Whether a run looks for a front, and how."""

    front: bool | None
    """A front, or else a minimum. With None, the number of objectives decides."""
    normalize: bool = True


class Run:
    def __init__(
        self,
        region: Region,
        front_options: FrontOptions,
        algorithm: Algorithm | None,
        max_evals: int | None,
        stop: Stops,
        source: Any = None,
    ) -> None:
        self.region, self.front_options, self.given = region, front_options, algorithm
        if front_options.front:
            self.given = as_algorithm(algorithm, region.domain.dimension, objectives=2)
        self.budget = as_budget(max_evals, region.domain)
        self.stops = as_stops(stop, region.box, *known_minimizer(source))
        self.log = EvaluationLog(
            len(region.lower), objectives=1 if front_options.front is False else None
        )
        self.status = Status.RUNNING
        self._infeasible: dict[bytes, Values] = {}
        self._closest: tuple[float, bytes] | None = None
        self._batch: list[bytes] | None = None
        self._start(1)

    def settle(self) -> None:
        """Advance until a point waits for its value or the run has ended."""
        log = self.log
        while self.status == Status.RUNNING and not log.waiting:
            if log.objectives:
                refuse_other_objectives(self.algorithm, log.objectives)
            if (log.objectives or 1) != self.objectives:
                self._start(log.objectives or 1)
            stepper = self.stepper
            if stepper.status != Status.RUNNING:
                self.status = stepper.status
            elif self._batch is None:
                self._batch = self._offered()
            else:
                self._absorb(self._batch)

    def result(self, history: bool) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        log, stepper, status = self.log, self.stepper, self.status
        found = len(log) > log.failures
        if not found and status != Status.RUNNING:
            status = Status.NO_FINITE_VALUE if len(log) or not self._closest else Status.INFEASIBLE
        result = OptimizeResult(
            message=status.advice, success=status in (MET if self.stops else SPENT), status=status
        )
        as_front = self.front_options.front or self.objectives > 1
        result.x, result.fun = self._front() if as_front else self._best()
        hit = (
            list(log.values).index(self._trail[stepper.first_hit - 1]) + 1
            if stepper.first_hit
            else 0
        )
        result.update(
            nfev=len(log),
            nit=self.iterations,
            nfail=log.failures,
            first_hit=hit,
            algorithm=self.algorithm.name,
        )
        if self.region.is_constrained:
            result.maxcv = 0.0 if len(log) or not self._closest else self._closest[0]
        if history:
            x, values = log.history()
            result.history = History(x, values if as_front else values[:, 0])
        return result

    def _start(self, objectives: int) -> None:
        region = self.region
        self.algorithm = as_algorithm(self.given, region.domain.dimension, objectives)
        refuse_batches(self.algorithm)
        normalize = (
            objectives > 1
            and self.front_options.normalize
            and self.algorithm.normalize is not False
        )
        algorithm = replace(region.fitted(self.algorithm), normalize=normalize)
        limit = min(_FREE_POINTS[0] * self.budget + _FREE_POINTS[1], np.iinfo(np.int32).max)
        stops = tuple(map(region.reduced, self.stops))
        setup = Setup(region.domain, algorithm, stops, np.int32(limit))
        self.stepper = Stepper(in_precision(setup, np.float64), objectives, self.budget)
        self.objectives, self.iterations = objectives, 0
        self._batch = None
        self._trail: list[bytes] = []

    def _offered(self) -> list[bytes]:
        """Sort the engine's next points into known, infeasible and wanted ones."""
        log, region = self.log, self.region
        keys = []
        for x in region.to_user(self.stepper.points):
            keys.append(key := x.tobytes())
            if key in log.values or key in self._infeasible:
                continue
            if key in log.restored:
                log.ask(key)
            elif len(log.values) + len(log.restored) >= self.budget:
                continue
            elif region.is_constrained and (violation := region.violation(x)) > 0:
                self._infeasible[key] = (violation_code(violation),)
                self._closest = min(self._closest or (violation, key), (violation, key))
            else:
                log.ask(key)
        return keys

    def _absorb(self, keys: list[bytes]) -> None:
        stepper, log = self.stepper, self.log
        rows = [log.values.get(key) or self._infeasible.get(key) for key in keys]
        unpaid = None in rows or not self.region.domain.free
        if not unpaid or self.stops:
            # Points past the budget count as failed, so that the others can still meet a stop.
            self._trail[stepper.trials :] = keys
            stepper.advance(log.table([row or (np.nan,) for row in rows]))
        self._batch = None
        if not unpaid:
            self.iterations = max(self.iterations, stepper.iterations)
        elif stepper.trials or not self.stops:
            self.status = stepper.hit_status if stepper.first_hit else Status.MAX_EVALS

    def _best(self) -> tuple[np.ndarray, float]:
        log = self.log
        options = [(values[0], 0, key) for key, values in log.restored.items() if is_finite(values)]
        if options := [log.best, *options] if log.best else options:
            value, _, key = min(options, key=lambda option: option[0])
            return log.points([key])[0], value
        keys = list(log.values)[:1] or ([self._closest[1]] if self._closest else [])
        return log.points(keys)[0] if keys else np.full(log.variables, np.nan), np.nan

    def _front(self) -> tuple[np.ndarray, np.ndarray]:
        from moocore import is_nondominated

        x, values = self.log.history()
        kept = np.flatnonzero([is_finite(row) for row in values.tolist()])
        # Of equal values the first trial stays, and the front comes out sorted.
        kept = kept[np.unique(values[kept], axis=0, return_index=True)[1]]
        kept = (
            kept[is_nondominated(values[kept])] if len(kept) and values.shape[1] > 1 else kept[:1]
        )
        return x[kept], values[kept]
