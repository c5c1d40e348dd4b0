"""A run that always has a point for a free worker.

The main stepper makes the trials of an ordinary run, and goes first. While it waits for a value,
side steppers of the same engine run further searches and divide further cells. All share one log,
so no point is evaluated twice. The trials depend only on the order of the asking and the telling.
"""

import threading
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.checkpoints.journal import Record
from libre_jax._blackbox.driver import side_steppers
from libre_jax._blackbox.driver.run import FrontOptions, Run
from libre_jax._blackbox.driver.stepper import Stepper
from libre_jax._blackbox.evaluations.evaluated import Evaluation, is_finite
from libre_jax._blackbox.feasible.region import Region
from libre_jax._engine.merits.feasibility import EQ_TOLERANCE
from libre_jax._engine.state import Setup
from libre_jax._engine.status import Status
from libre_jax._plan.job import Options

_DIVIDING_SHARE = 0.125
"""Beside searches, the side stepper that divides gets this share of the busy workers."""

_MOST_DIVIDING, _NEW_STEPPERS, _SPARES = 4, 4, 256
"""How many steppers divide where there is no search; and, for one point, how many new steppers
and then how many spare points are tried, which may all be known or infeasible."""


class AsynchronousRun(Run):
    def __init__(
        self, region: Region, front_options: FrontOptions, options: Options, source: Any = None
    ) -> None:
        self.handed_out: set[bytes] = set()
        self._lost: list[bytes] = []
        self._clock = self._searches_begun = self._spares = 0
        self._is_settled = False
        self._inbox: list[tuple[bytes, Evaluation, dict[str, Any]]] = []
        self._receiving = threading.RLock()
        super().__init__(region, front_options, options, source)

    def take(self, busy: Collection[bytes] | None = None) -> bytes | None:
        """The next point to evaluate. There is none if the run has ended or its budget is out.

        A caller that keeps track of the points under way passes them as `busy`.
        """
        while self._lost:
            if (lost := self._lost.pop()) in self.log.waiting:
                return lost
        with self._receiving:
            self.read_inbox()
            self._clock, self._is_settled = self._clock + 1, True
        self._advance_all()
        if self.status != Status.RUNNING:
            return None
        taken = self.handed_out if busy is None else busy
        key = next((key for key in self._offers(taken) if key not in taken), None)
        if key is not None and busy is None:
            self.handed_out.add(key)
        return key

    def receive(
        self, key: bytes, evaluation: Evaluation, notes: dict[str, Any] | None = None
    ) -> None:
        """Check an evaluation and write it to the checkpoint at once. Any thread may call this.

        The steppers may be compiling meanwhile. They get it when they next settle, and its clock
        lets a resumed run give it to them at that same moment.
        """
        with self._receiving:
            expected = self.log.expected
            for point, outcome, _ in [*self._inbox, (key, evaluation, {})]:
                expected = expected.after(outcome, np.frombuffer(point))
            notes = (notes or {}) | {"clock": [self._clock, self._is_settled]}
            self._is_settled = False
            self._inbox.append((key, evaluation, notes))
            self.log.write(key, evaluation, notes)

    def read_inbox(self) -> None:
        """Put what was received into the log. Only the thread that drives the run may call it."""
        with self._receiving:
            while self._inbox:
                key, evaluation, notes = self._inbox.pop(0)
                self.log.enter(key, evaluation, notes)
                self.handed_out.discard(key)

    def settle(self) -> None:
        """Advance each stepper until it waits for a value or has ended."""
        with self._receiving:
            self.read_inbox()
            self._is_settled = True
        self._advance_all()

    def _advance_all(self) -> None:
        log = self.log
        if (log.expected, log.priors_added) != self._basis:
            self._start()
        if self.status != Status.RUNNING:
            return
        for stepper in self.steppers:
            self._advance(stepper)
        hit = next((stepper for stepper in self.steppers if stepper.hit and stepper.status), None)
        is_spent = self.stepper.status == Status.MAX_EVALS
        if hit is not None or (self.stepper.status and not (is_spent and log.waiting)):
            self.status = (hit or self.stepper).status
        else:
            self._searching: list[Stepper] = [
                stepper for stepper in self._searching if not stepper.status
            ]

    def restore(self, records: Iterable[Record]) -> None:
        """Ask and tell in the stored order. What was under way then is handed out again first."""
        for point, *content in records:
            notes = content[1] if content[1:] else {}
            clock, was_settled = notes.get("clock", (0, False))
            while self._clock < clock:
                self.take()
            if was_settled:
                self.settle()
            key = np.array(point, float).tobytes()
            asked = np.array(notes.get("asked", point), float).tobytes()
            if asked in self.log.waiting and not notes.get("known"):
                self.tell(asked, Evaluation.from_record(*content), None if key == asked else key)
            else:
                super().restore([[point, *content]])
        if self.log.waiting and len(self.log.values) + len(self.log.restored) > self.budget:
            # The replay has strayed, as after a change of budget, and asked for more than is left.
            self.log.forget_waiting()
            self.handed_out.clear()
            self._start()
        self._lost = [key for key in reversed(self.log.waiting) if key in self.handed_out]

    @property
    def steppers(self) -> list[Stepper]:
        return [self.stepper, *self._searching, *self._dividing]

    def _record(self, key: bytes, evaluation: Evaluation, notes: dict[str, Any]) -> None:
        try:
            self.receive(key, evaluation, notes)
        finally:
            self.read_inbox()

    def _start(self) -> None:
        super()._start()
        self._searching = []
        self._dividing: list[Stepper] = []
        self._finished: bytes | None = None
        self._last_record: bytes | None = None

    def _advance(self, stepper: Stepper) -> None:
        is_one_search = stepper in self._searching
        while not stepper.status and not stepper.waiting:
            self._step(stepper)
            if is_one_search and not (stepper.told.is_searching or stepper.told.first_hit):
                stepper.status = Status.CONVERGED

    def _offers(self, taken: Collection[bytes]) -> Iterator[bytes]:
        """Waiting points, the most useful first. New steppers begin as the caller reads on."""
        log, descends = self.log, self.resolved.plan.has_descents
        for stepper in [self.stepper, *self._searching]:
            yield from stepper.waiting
        cells = [key for stepper in self._dividing for key in stepper.waiting]
        under_way = sum(key in taken for key in cells)
        is_due = not descends or under_way + 1 <= _DIVIDING_SHARE * len(taken)
        yield from cells if is_due else ()
        # Until the main stepper has its first values, nothing is compiled and nothing is known.
        for _ in range(_NEW_STEPPERS if self.stepper.trials and log.expected.settled else 0):
            if len(log.values) + len(log.restored) >= self.budget:
                break
            if is_due and len(self._dividing) < (1 if descends else _MOST_DIVIDING):
                setup = side_steppers.side_division(self.resolved, len(self._dividing))
                yield from self._begun(self._dividing, setup, self.budget, 0)
            elif descends and (setup := self._next_search()) is not None:  # type: ignore[assignment]
                width = self.stepper.width
                yield from self._begun(self._searching, setup, side_steppers.SEARCH_TRIALS, width)
        yield from list(log.waiting)
        for _ in range(_SPARES):
            self._spares += 1
            if (key := self.answers.spare(self._spare())) in log.waiting:
                yield key

    def _begun(self, steppers: list[Stepper], setup: Setup, budget: int, width: int) -> list[bytes]:
        steppers.append(stepper := Stepper(setup, self.answers, self.resolved.forms, budget, width))
        self._advance(stepper)
        return stepper.waiting

    def _next_search(self) -> Setup | None:
        if (record := self._best_key()) is None:
            return None
        number = None
        # A record that has stood since the last side search began may need a descent to finish it.
        if record != self._finished and record == self._last_record:
            self._finished = record
        else:
            number, self._searches_begun = self._searches_begun, self._searches_begun + 1
        self._last_record = record
        self.answers.keep_exact(np.frombuffer(record))
        return side_steppers.side_search(self.resolved, number, self._unit(record))

    def _best_key(self) -> bytes | None:
        """The key of the best trial among the trials that break their constraints least."""
        log = self.log
        if not (log.constraints or log.prior or log.restored):
            return log.best.key if log.best else None
        known = {key: row for key, row in (log.prior | log.known()).items() if is_finite(row)}

        def rank(key: bytes) -> tuple[float, float]:
            le, eq = log.constraints.get(key, ((), ()))
            return max(EQ_TOLERANCE, *le, *map(abs, eq), 0), known[key][0]

        return min(known, key=rank, default=None)

    def _spare(self) -> Float[np.ndarray, " d"]:
        """By turns a point beside the record, at one of several scales, and one anywhere."""
        anywhere = side_steppers.spread(-self._spares, self.region.domain.dimension)
        if self._spares % 2 or self.objectives > 1 or self.log.best is None:
            return anywhere
        reach = 0.25 * 0.5 ** (self._spares // 2 % 8)
        return (self._unit(self.log.best.key) + reach * (2 * anywhere - 1)).clip(0, 1)

    def _unit(self, key: bytes) -> Float[np.ndarray, " d"]:
        return self.region.units_of(self.log.points([key]))[0]


def new_run(region: Region, front: FrontOptions, options: Options, source: Any = None) -> Run:
    return (AsynchronousRun if options.asynchronous else Run)(region, front, options, source)
