"""Runs cases at one capacity, on a thread for each core or device."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, takewhile
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._drivers.hardware import as_on_worker
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.lanes import (
    IDLE,
    Lanes,
    PendingCases,
    advance_for,
    new_lanes,
    resume,
    search_in,
)
from libre_jax._engine.result import Result
from libre_jax._engine.state import Layout, Search
from libre_jax._host.programs import Compiled
from libre_jax._host.threads import submitted

_GROWTH = 4
_SECONDS_PER_CALL = 0.2
"""Compiled code returns this often, for the progress bar and for Ctrl-C."""
_OFFERED_PER_LANE, _OFFERED_TO_A_KERNEL = 8, 64
"""The cases offered in a call. Each needs room for a result, which is large with a history."""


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
    width: int
    """The lanes of each worker."""
    waiting: deque[int]
    paused: dict[int, Search]
    """The searches of paused runs, by case number, in the host's memory."""
    room_to_pause: int
    """How many more paused runs the memory holds. Any other full run must start again."""
    deliver: Callable[[Int[np.ndarray, " k"], Result], bool]
    """Takes finished cases, one call at a time, and says whether to start more."""
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _compiled: dict[Any, tuple[Compiled, Compiled]] = field(default_factory=dict)
    _starting: bool = True
    _cancelled: bool = False

    def prepare(self, devices: Sequence[Any]) -> list[Compiled]:
        """Trace the programs for each device. They compile side by side in the background."""
        for device in dict.fromkeys(devices):
            with as_on_worker(device):
                self._compiled[device] = self._programs()
        return list(chain.from_iterable(self._compiled.values()))

    def _programs(self) -> tuple[Compiled, Compiled]:
        cases = self.cases.stacked(np.zeros(self.width, int))
        allocate = new_lanes.compiled(cases, layout=self.layout)
        pending = self._pending([], self._offered, last=False, turns=0)
        arguments = self.objective, allocate.shapes, pending
        return allocate, advance_for(self.layout).compiled(*arguments, history=self.history)

    @property
    def _offered(self) -> int:
        is_quick = self.layout.serial and not self.history
        return _OFFERED_TO_A_KERNEL if is_quick else _OFFERED_PER_LANE * self.width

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
                self._work(shares, own, *self._compiled[device])
        except BaseException:
            self._cancelled = True
            raise

    def _claim(self, shares: list[deque[int]], own: deque[int], most: int) -> list[int]:
        """Take from the worker's own share or, once that is used up, half of the largest."""
        if not own:
            largest = max(shares, key=len)
            own.extend([largest.pop() for _ in range((len(largest) + 1) // 2)])
        return [own.popleft() for _ in range(min(len(own), most))]

    def _work(
        self, shares: list[deque[int]], own: deque[int], allocate: Compiled, advance: Compiled
    ) -> None:
        objective, offered = jax.device_put(self.objective), self._offered
        lanes = allocate(self.cases.stacked(np.zeros(self.width, int)))
        # Only a serial layout is known to have a cheap objective.
        busy, pace, wanted = 0, _Pace(2000 if self.layout.serial else 2), offered
        while not self._cancelled:
            with self._lock:
                mine = self._claim(shares, own, wanted) if self._starting else []
            if not mine and not busy:
                return
            while mine and mine[0] in self.paused and busy < self.width:
                lanes, busy = self._resumed(lanes, mine.pop(0)), busy + 1
            new = list(takewhile(lambda number: number not in self.paused, mine))
            last = new == mine and not (self._starting and own)
            pending, start = self._pending(new, offered, last, pace.turns), time.perf_counter()
            lanes, report = advance(objective, lanes, pending)
            report = jax.tree.map(np.asarray, report)
            pace.note(max(int(report.turns), 1), time.perf_counter() - start)
            started, finished = int(report.started), int(report.finished)
            busy += started - finished
            # Claim only about as many cases as will start, since idle workers can't take them over.
            wanted = min(2 * int(started * pace.turns / max(report.turns, 1)) + self.width, offered)
            self._keep_paused(lanes, report.paused)
            with self._lock:
                own.extendleft(reversed(mine[started:]))
                if finished:
                    results = jax.tree.map(lambda a, count=finished: a[:count], report.results)
                    self._starting &= self.deliver(report.numbers[:finished], results)

    def _pending(self, new: list[int], offered: int, last: bool, turns: int) -> PendingCases:
        numbers = np.array(new + [0] * (offered - len(new)), np.int32)
        return PendingCases(
            numbers,
            self.cases.stacked(numbers),
            np.int32(len(new)),
            np.bool_(last),
            np.int32(turns),
        )

    def _resumed(self, lanes: Lanes, number: int) -> Lanes:
        lane, case = np.int32(np.argmax(np.array(lanes.number) == IDLE)), np.int32(number)
        return resume(lanes, lane, case, self.cases.stacked(case), self.paused.pop(number))

    def _keep_paused(self, lanes: Lanes, numbers: Int[np.ndarray, " lanes"]) -> None:
        for lane in np.flatnonzero(numbers != IDLE):
            with self._lock:
                self.room_to_pause -= 1
                if self.room_to_pause < 0:
                    return
            self.paused[int(numbers[lane])] = jax.device_get(search_in(lanes, np.int32(lane)))
