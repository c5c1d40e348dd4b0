"""A run that always has a point for a free worker.

The main lane makes the trials of an ordinary run, and goes first. While it waits for a value, side
lanes of the same engine run further searches and divide further cells. All lanes share one log, so
no point is evaluated twice. The trials depend only on the order of the asking and the telling.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.checkpoints.journal import Record
from libre_jax._blackbox.driver import side_lanes
from libre_jax._blackbox.driver.lane import Lane
from libre_jax._blackbox.driver.run import FrontOptions, Run, RunOptions
from libre_jax._blackbox.driver.stepper import Stepper
from libre_jax._blackbox.evaluations.evaluated import Evaluation, is_finite
from libre_jax._blackbox.feasible.region import Region
from libre_jax._engine.merits.feasibility import EQ_TOLERANCE
from libre_jax._engine.state import Setup
from libre_jax._engine.status import Status

_DIVIDING_SHARE = 0.125
"""Beside searches, the side lane that divides gets this share of the busy workers."""

_MOST_DIVIDING, _NEW_LANES, _SPARES = 4, 4, 256
"""How many lanes divide where there is no search; and, for one point, how many new lanes and then
how many spare points are tried, which may all be known or infeasible."""


class AsynchronousRun(Run):
    def __init__(
        self, region: Region, front_options: FrontOptions, options: RunOptions, source: Any = None
    ) -> None:
        self.handed_out: set[bytes] = set()
        self._lost: list[bytes] = []
        self._clock = self._searches_begun = self._spares = 0
        self._is_settled = False
        super().__init__(region, front_options, options, source)

    def take(self, busy: Collection[bytes] | None = None) -> bytes | None:
        """The next point to evaluate. There is none if the run has ended or its budget is out.

        A caller that keeps track of the points under way passes them as `busy`.
        """
        while self._lost:
            if (lost := self._lost.pop()) in self.log.waiting:
                return lost
        self._clock += 1
        self.settle()
        if self.status != Status.RUNNING:
            return None
        taken = self.handed_out if busy is None else busy
        key = next((key for key in self._offers(taken) if key not in taken), None)
        if key is not None and busy is None:
            self.handed_out.add(key)
        return key

    def tell(self, key: bytes, evaluation: Evaluation, run_at: bytes | None = None) -> None:
        super().tell(key, evaluation, run_at)
        self.handed_out.discard(key)
        self._is_settled = False

    def settle(self) -> None:
        """Advance each lane until it waits for a value or has ended."""
        log, self._is_settled = self.log, True
        if (log.expected, log.priors_added) != self._basis:
            self._start()
        if self.status != Status.RUNNING:
            return
        for lane in self.lanes:
            self._advance(lane)
        hit = next((lane for lane in self.lanes if lane.hit and lane.status), None)
        is_spent = self.lane.status == Status.MAX_EVALS
        if hit is not None or (self.lane.status and not (is_spent and log.waiting)):
            self.status = (hit or self.lane).status
        else:
            self._searching: list[Lane] = [lane for lane in self._searching if not lane.status]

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
    def lanes(self) -> list[Lane]:
        return [self.lane, *self._searching, *self._dividing]

    def _notes(self) -> dict[str, Any]:
        return {"clock": [self._clock, self._is_settled]}

    def _start(self) -> None:
        super()._start()
        self._searching = []
        self._dividing: list[Lane] = []
        self._finished: bytes | None = None
        self._last_record: bytes | None = None

    def _advance(self, lane: Lane) -> None:
        is_one_search = lane in self._searching
        while not lane.status and not lane.waiting:
            self._step(lane)
            if is_one_search and not (lane.stepper.is_searching or lane.stepper.first_hit):
                lane.status = Status.CONVERGED

    def _offers(self, taken: Collection[bytes]) -> Iterator[bytes]:
        """Waiting points, the most useful first. New lanes begin only as the caller reads on."""
        log, descends = self.log, self.resolved.plan.has_descents
        for lane in [self.lane, *self._searching]:
            yield from lane.waiting
        cells = [key for lane in self._dividing for key in lane.waiting]
        under_way = sum(key in taken for key in cells)
        is_due = not descends or under_way + 1 <= _DIVIDING_SHARE * len(taken)
        yield from cells if is_due else ()
        # Until the main lane has its first values, nothing is compiled and nothing is known.
        for _ in range(_NEW_LANES if self.lane.stepper.trials and log.expected.settled else 0):
            if len(log.values) + len(log.restored) >= self.budget:
                break
            if is_due and len(self._dividing) < (1 if descends else _MOST_DIVIDING):
                setup = side_lanes.side_division(self.resolved, len(self._dividing))
                yield from self._begun(self._dividing, setup, self.budget, 0)
            elif descends and (setup := self._next_search()) is not None:  # type: ignore[assignment]
                width = self.lane.stepper.width
                yield from self._begun(self._searching, setup, side_lanes.SEARCH_TRIALS, width)
        yield from list(log.waiting)
        for _ in range(_SPARES):
            self._spares += 1
            if (key := self.answers.spare(self._spare())) in log.waiting:
                yield key

    def _begun(self, lanes: list[Lane], setup: Setup, budget: int, width: int) -> list[bytes]:
        stepper = Stepper(setup, self.answers.form, budget, self.answers.moves_points, width)
        lanes.append(lane := Lane(stepper, self.answers, self.log, bool(self.stops)))
        self._advance(lane)
        return lane.waiting

    def _next_search(self) -> Setup | None:
        if (record := self._record()) is None:
            return None
        number = None
        # A record that has stood since the last side search began may need a descent to finish it.
        if record != self._finished and record == self._last_record:
            self._finished = record
        else:
            number, self._searches_begun = self._searches_begun, self._searches_begun + 1
        self._last_record = record
        self.answers.keep_exact(np.frombuffer(record))
        return side_lanes.side_search(self.resolved, number, self._unit(record))

    def _record(self) -> bytes | None:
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
        anywhere = side_lanes.spread(-self._spares, self.region.domain.dimension)
        if self._spares % 2 or self.objectives > 1 or self.log.best is None:
            return anywhere
        reach = 0.25 * 0.5 ** (self._spares // 2 % 8)
        return (self._unit(self.log.best.key) + reach * (2 * anywhere - 1)).clip(0, 1)

    def _unit(self, key: bytes) -> Float[np.ndarray, " d"]:
        return self.region.units_of(self.log.points([key]))[0]


def new_run(region: Region, front: FrontOptions, options: RunOptions, source: Any = None) -> Run:
    return (AsynchronousRun if options.asynchronous else Run)(region, front, options, source)
