"""Runs cases at one capacity, on a thread for each core or device."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, takewhile
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._drivers.hardware import as_on_worker
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.collector import Finished
from libre_jax._drivers.sweeps.lanes import (
    IDLE,
    OFFERED_PER_LANE,
    Lanes,
    PendingCases,
    advance_for,
    moved_at_once,
    new_lanes,
    resume,
    searches_in,
)
from libre_jax._engine.state import Layout, Search
from libre_jax._host.programs import Compiled
from libre_jax._host.threads import submitted

_GROWTH = 4
_SECONDS_PER_CALL = 0.2
"""Compiled code returns this often, for the progress bar and for Ctrl-C."""
_OFFERED_TO_A_KERNEL = 64


class Paused(NamedTuple):
    """A run among some that left their lanes together. They stay on the device."""

    searches: Search
    place: int


@dataclass
class _Pace:
    """How many turns the next call may take."""

    turns: int
    seconds: float = _SECONDS_PER_CALL

    def note(self, turns: int, seconds: float) -> None:
        if self.turns == 1:
            # If one turn is slow, the call's overhead may be the cause, so allow longer calls.
            self.seconds = max(self.seconds, 4 * seconds)
        # A run's first turns are its cheapest, so the calls grow by steps.
        most = min(_GROWTH * self.turns, 1e6)
        self.turns = int(min(max(turns * self.seconds / seconds, self.turns / 2, 1), most))


@dataclass
class Workers:
    objective: Objective
    cases: Cases
    history: bool
    layout: Layout
    widths: dict[Any, int]
    """The lanes of each worker, by its device."""
    waiting: deque[int]
    paused: dict[int, Paused]
    """By case number."""
    room_to_pause: int
    """How many more paused runs the memory holds. Any other full run must start again."""
    deliver: Callable[[Finished], bool]
    """Takes finished cases, one call at a time, and says whether to start more."""
    turns: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _compiled: dict[Any, tuple[Compiled, Compiled]] = field(default_factory=dict)
    _starting: bool = True
    _cancelled: bool = False

    def prepare(self, devices: Sequence[Any]) -> list[Compiled]:
        """Trace the programs for each device. They compile side by side in the background."""
        for device in dict.fromkeys(devices):
            with as_on_worker(device):
                self._compiled[device] = self._programs(self.widths[device])
        return list(chain.from_iterable(self._compiled.values()))

    def _programs(self, width: int) -> tuple[Compiled, Compiled]:
        allocate = new_lanes.compiled(self.cases.stacked(np.zeros(width, int)), layout=self.layout)
        arguments = self.arguments(allocate.shapes)
        return allocate, advance_for(self.layout).compiled(*arguments, history=self.history)

    def arguments(self, lanes: Lanes) -> tuple[Any, ...]:
        """Those of the program that advances these lanes."""
        return self.objective, lanes, self._pending([], self._offered(len(lanes.number)), False, 0)

    def _offered(self, width: int) -> int:
        """A card is sent all that is offered in each call, and has lanes enough without more."""
        per_lane = 2 if self.layout.is_straight else OFFERED_PER_LANE
        return _OFFERED_TO_A_KERNEL if self.layout.serial else per_lane * width

    def run(self, devices: Sequence[Any]) -> None:
        """Work on the waiting cases, after `prepare`. Those never started stay there."""
        numbers = list(self.waiting)
        shares = [deque(numbers[worker :: len(devices)]) for worker in range(len(devices))]
        with ThreadPoolExecutor(len(devices)) as executor:
            try:
                work = partial(submitted, executor, self._guarded, shares)
                for future in list(map(work, devices, shares)):
                    future.result()
            finally:
                self._cancelled = True
        self.waiting.clear()
        self.waiting.extend(chain.from_iterable(shares))

    def _guarded(self, shares: list[deque[int]], device: Any, own: deque[int]) -> None:
        try:
            with as_on_worker(device):
                self._work(shares, own, device)
        except BaseException:
            self._cancelled = True
            raise

    def _claim(self, shares: list[deque[int]], own: deque[int], most: int) -> list[int]:
        """Take from the worker's own share or, once that is used up, half of the largest."""
        if not own:
            largest = max(shares, key=len)
            own.extend([largest.pop() for _ in range((len(largest) + 1) // 2)])
        return [own.popleft() for _ in range(min(len(own), most))]

    def _work(self, shares: list[deque[int]], own: deque[int], device: Any) -> None:
        (allocate, advance), width = self._compiled[device], self.widths[device]
        objective, offered = jax.device_put(self.objective), self._offered(width)
        lanes = allocate(self.cases.stacked(np.zeros(width, int)))
        # Only a serial layout is known to have a cheap objective.
        busy, pace, wanted = 0, _Pace(2000 if self.layout.serial else 2), offered
        while not self._cancelled:
            with self._lock:
                mine = self._claim(shares, own, wanted) if self._starting else []
            if not mine and not busy:
                return
            while mine and mine[0] in self.paused and busy < width:
                together = self._together(mine[: width - busy])
                lanes, busy = self._resumed(lanes, together, device), busy + len(together)
                del mine[: len(together)]
            new = list(takewhile(lambda number: number not in self.paused, mine))
            last = new == mine and not (self._starting and own)
            pending, start = self._pending(new, offered, last, pace.turns), time.perf_counter()
            lanes, report = advance(objective, lanes, pending)
            started, finished, turns = map(int, (report.started, report.finished, report.turns))
            pace.note(max(turns, 1), time.perf_counter() - start)
            busy += started - finished
            # Claim only about as many cases as will start, since idle workers can't take them over.
            wanted = min(2 * int(started * pace.turns / max(turns, 1)) + width, offered)
            self._keep_paused(lanes, np.asarray(report.paused))
            runs = finished and Finished.of(report, self.layout.room, self.layout.is_straight)
            with self._lock:
                own.extendleft(reversed(mine[started:]))
                self.turns += turns
                if runs:
                    self._starting &= self.deliver(runs)

    def _pending(self, new: list[int], offered: int, last: bool, turns: int) -> PendingCases:
        numbers = np.array(new + [0] * (offered - len(new)), np.int32)
        return PendingCases(
            numbers,
            self.cases.stacked(numbers),
            np.int32(len(new)),
            np.bool_(last),
            np.int32(turns),
        )

    def _together(self, numbers: list[int]) -> list[int]:
        """The first of these cases, and those after it that paused along with it."""
        first = self.paused[numbers[0]].searches
        return list(
            takewhile(lambda n: n in self.paused and self.paused[n].searches is first, numbers)
        )

    def _resumed(self, lanes: Lanes, together: list[int], device: Any) -> Lanes:
        paused = [self.paused.pop(number) for number in together]
        searches, own = paused[0].searches, [each.place for each in paused]
        numbers, places = np.full((2, len(searches.starved)), IDLE, np.int32)
        numbers[own] = together
        places[own] = np.flatnonzero(np.array(lanes.number) == IDLE)[: len(own)]
        cases = self.cases.stacked(np.maximum(numbers, 0))
        return resume(lanes, places, numbers, cases, jax.device_put(searches, device))

    def _keep_paused(self, lanes: Lanes, numbers: Int[np.ndarray, " lanes"]) -> None:
        places, size = np.flatnonzero(numbers != IDLE).astype(np.int32), moved_at_once(len(numbers))
        for some in (places[start : start + size] for start in range(0, len(places), size)):
            with self._lock:
                self.room_to_pause -= size
                if self.room_to_pause < 0:
                    return
            searches = searches_in(lanes, np.resize(some, size))
            for place, lane in enumerate(some):
                self.paused[int(numbers[lane])] = Paused(searches, place)
