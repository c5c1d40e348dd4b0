"""Runs cases at one capacity, on a thread for each core or device."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._drivers.cases import Cases
from libre_jax._drivers.lanes import PendingCases, advance, advance_without_divisions, new_pool
from libre_jax._drivers.objective import Objective
from libre_jax._engine.result import Result
from libre_jax._engine.state import Layout

_SECONDS_PER_CALL = 0.2
"""Compiled code returns this often, for the progress bar and for Ctrl-C."""


@dataclass
class Workers:
    objective: Objective
    cases: Cases
    history: bool
    layout: Layout
    lanes: int
    waiting: deque[int]
    deliver: Callable[[Int[np.ndarray, " k"], Result], bool]
    """Takes finished cases, one call at a time, and says whether to start more."""
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _starting: bool = True
    _cancelled: bool = False

    def run(self, devices: Sequence[Any]) -> None:
        """Work on the waiting cases. Those never started stay there."""
        numbers = list(self.waiting)
        shares = [deque(numbers[worker :: len(devices)]) for worker in range(len(devices))]
        with ThreadPoolExecutor(len(devices)) as executor:
            try:
                list(executor.map(partial(self._guarded, shares), devices, shares))
            finally:
                self._cancelled = True
        self.waiting.clear()
        self.waiting.extend(chain.from_iterable(shares))

    def _guarded(self, shares: list[deque[int]], device: Any, own: deque[int]) -> None:
        try:
            with jax.enable_x64(True), jax.default_device(device):
                self._work(shares, own)
        except BaseException:
            self._cancelled = True
            raise

    def _claim(self, shares: list[deque[int]], own: deque[int], most: int) -> list[int]:
        """Take from the worker's own share or, once that is used up, half of the largest."""
        if not own:
            largest = max(shares, key=len)
            own.extend([largest.pop() for _ in range((len(largest) + 1) // 2)])
        return [own.popleft() for _ in range(min(len(own), most))]

    def _work(self, shares: list[deque[int]], own: deque[int]) -> None:
        pool = new_pool(self.cases.stacked(np.zeros(self.lanes, int)), layout=self.layout)
        objective = jax.device_put(self.objective)
        run = advance if self.layout.divides else advance_without_divisions
        offered, busy, turns = 8 * self.lanes, 0, 500
        while not self._cancelled:
            with self._lock:
                mine = self._claim(shares, own, offered) if self._starting else []
                last = not (self._starting and own)
            if not mine and not busy:
                return
            numbers = np.array(mine + [0] * (offered - len(mine)), np.int32)
            pending = PendingCases(
                numbers,
                self.cases.stacked(numbers),
                np.int32(len(mine)),
                np.bool_(last),
                np.int32(turns),
            )
            start = time.perf_counter()
            pool, report = run(objective, pool, pending, history=self.history)
            report = jax.tree.map(np.asarray, report)
            rate = max(int(report.turns), 1) / (time.perf_counter() - start)
            turns = int(min(max(rate * _SECONDS_PER_CALL, turns / 2, 1), 1e6))
            started, finished = int(report.started), int(report.finished)
            busy += started - finished
            with self._lock:
                own.extendleft(reversed(mine[started:]))
                if finished:
                    results = jax.tree.map(lambda a, count=finished: a[:count], report.results)
                    self._starting &= self.deliver(report.numbers[:finished], results)
