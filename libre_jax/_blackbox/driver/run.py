"""A run whose evaluations happen outside: it joins the engine, the region and the log."""

import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.checkpoints.journal import Record
from libre_jax._blackbox.driver.answers import Answers, Forms
from libre_jax._blackbox.driver.stepper import Stepper
from libre_jax._blackbox.evaluations.evaluated import Evaluation, Expected
from libre_jax._blackbox.evaluations.guesses import as_known, best_known
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._blackbox.feasible.region import Region
from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.plan import Plan
from libre_jax._engine.state import Setup
from libre_jax._engine.status import Status
from libre_jax._plan.job import Job, Options, as_guesses
from libre_jax._plan.resolve import Requested, requested, resolve
from libre_jax._plan.setup import plan_for, setup_for
from libre_jax.strategies import ByOutcome

_LISTED = 16
_FREE_PER_TRIAL, _FREE_AT_LEAST = 10, 1000
"""Infeasible and repeated points cost no budget, so a run ends after 10 of them for each trial
of its budget, plus 1,000."""


class FrontOptions(NamedTuple):
    """Whether a run looks for a front, and how."""

    front: bool | None
    """True for a front, False for a minimum. With None, the number of objectives decides."""
    normalize: bool = True


class Run:
    def __init__(
        self, region: Region, front_options: FrontOptions, options: Options, source: Any = None
    ) -> None:
        self.region, self.front_options, self.given = region, front_options, options.algorithm
        self.is_asynchronous = bool(options.asynchronous)
        self._job = job = options.job(region.domain, OutcomeShape(), source, region.box)
        self.budget, self.stops, self.tolerance = job.budget, job.stops, job.tolerance
        self.batch, self.minima = job.batch, job.minima
        self.x0 = np.empty((0, len(region.lower)))
        if options.x0 is not None:
            self.x0 = region.canonical(as_guesses(options.x0, region.box, region.space))
        self._warned: set[str] = set()
        self.log = EvaluationLog(len(region.lower), 1 if front_options.front is False else None)
        self.answers = Answers(region, self.log, self.budget, self.tolerance)
        self.status = Status.RUNNING
        self.deadline = np.inf
        """By `time.monotonic`."""
        self._start()

    def settle(self) -> None:
        """Advance until a point waits for its value or the run has ended."""
        log = self.log
        while self.status == Status.RUNNING and not log.waiting:
            if (log.expected, log.priors_added) != self._basis:
                self._start()
            self._step(self.stepper)
            self.status = self.stepper.status

    def tell(self, key: bytes, evaluation: Evaluation, run_at: bytes | None = None) -> None:
        """`run_at` is the point that was evaluated, if that is not the one that was asked for."""
        notes = {} if run_at is None else self.log.move(key, run_at)
        self._record(run_at or key, evaluation, notes)
        if run_at is not None:
            self.answers.screen(run_at)

    def restore(self, records: Iterable[Record]) -> None:
        """Take in stored trials, and check each against the constraints, which may have changed."""
        for record in records:
            self.log.restore([record])
            self.answers.screen(np.array(record[0], float).tobytes())

    def add_known(self, xs: Any, values: Any) -> None:
        """Add earlier results. The engine starts over from the best, and reuses its trials."""
        self.log.add_prior(as_known(xs, values, self.region))

    def waiting(self) -> list[bytes]:
        """A round of the points that wait for their values."""
        return list(islice(self.log.waiting, self.batch or None))

    @property
    def iterations(self) -> int:
        return self.stepper.iterations

    @property
    def first_hit(self) -> int:
        """The number of the trial that met a stop, or 0."""
        hits = {stepper.hit for stepper in self.steppers} - {None}
        told = self.log.known() if hits else ()
        return next((number for number, key in enumerate(told, 1) if key in hits), 0)

    @property
    def steppers(self) -> list[Stepper]:
        return [self.stepper]

    def prepare(self, expected: Expected) -> None:
        """Compile for outcomes like these. It changes nothing, so another thread may call it."""
        self._stepper(self._resolved_for(expected, self.answers.guesses, None)).prepare()

    def _step(self, stepper: Stepper) -> None:
        stepper.step()
        # While cheap constraints refuse every point, no evaluation comes to look at the clock.
        if self.answers.closest and time.monotonic() >= self.deadline:
            has_ended = stepper.status or stepper.told.status or len(self.log) >= self.budget
            stepper.status = stepper.status if has_ended or stepper.waiting else Status.MAX_TIME

    def _record(self, key: bytes, evaluation: Evaluation, notes: dict[str, Any]) -> None:
        self.log.tell(key, evaluation, notes)

    def _start(self) -> None:
        """Resolve the plan and start the main stepper anew, for the outcomes' current form."""
        log, answers = self.log, self.answers
        self.objectives, self._basis = log.objectives or 1, (log.expected, log.priors_added)
        answers.guesses = np.vstack([self.x0, best_known(log, self.region)])
        self.resolved = resolved = self._resolved_for(log.expected, answers.guesses, self._warned)
        self.algorithm, self.plan = resolved.algorithm, resolved.plan
        answers.paid, answers.form, answers.moves_points = resolved.forms
        self.stepper = self._stepper(resolved)

    def _stepper(self, resolved: "Resolved") -> Stepper:
        return Stepper(resolved.setup, self.answers, resolved.forms, self.budget)

    def _resolved_for(
        self, expected: Expected, guesses: Float[np.ndarray, "k n"], warned: set[str] | None
    ) -> "Resolved":
        """The plan and setup for outcomes like `expected`. With `warned` None, nothing warns."""
        region, objectives = self.region, expected.objectives or 1
        paid = expected.form or OutcomeShape(objectives)
        job = self._job._replace(
            form=paid._replace(objectives=max(objectives, 1 + bool(self.front_options.front))),
            stops=tuple(map(region.reduced, self.stops)),
            guesses=region.units_of(guesses) if len(guesses) else None,
            normalize=self.front_options.normalize,
            knows_form=expected.settled,
        )
        algorithm = requested(self.given, job)
        if job.form.objectives == 1 and algorithm.has_descents:
            job = job._replace(form=self.answers.with_cheap_constraints(paid))
        plan = resolve(algorithm, job)[0] if warned is None else plan_for(algorithm, job, warned)
        running = plan
        if not job.knows_form:
            # A failed trial doesn't show what the plan's searches may need, such as residuals.
            descent = plan.descent and ByOutcome()
            running = replace(plan, descent=descent, explorers=(), front_steps=None)
        is_built_in = all(type(s).__module__.startswith("libre_jax.") for s in running.searches)
        forms = self.answers.forms(paid, plan.has_descents, is_built_in and not job.has_integers)
        # Points that cost nothing are trials to the engine, so it may get further than the budget.
        limit = min(_FREE_PER_TRIAL * self.budget + _FREE_AT_LEAST, np.iinfo(np.int32).max)
        setup = setup_for(
            region.fitted(running),
            job._replace(budget=limit),
            np.float64,
            trusted=min(len(self.x0) + 1, len(guesses)),
            minima=self.minima or _LISTED,
        )
        return Resolved(algorithm, plan, job, setup, forms)


class Resolved(NamedTuple):
    """All that follows from a run's options and the form of its outcomes."""

    algorithm: Requested
    plan: Plan
    job: Job
    setup: Setup
    forms: Forms
