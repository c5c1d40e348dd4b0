"""A sweep goes in stages, each at one capacity, until every run fits or the memory is used up."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from libre_jax._drivers.hardware import most_lanes
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps import lanes
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.collector import ResultCollector
from libre_jax._drivers.sweeps.workers import Workers
from libre_jax._engine.capacity import MANY_GROUPS, widened
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Result
from libre_jax._engine.state import Layout, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._host.programs import Compiled, remembered
from libre_jax._host.settings import engine_settings
from libre_jax._host.warn import warn


@dataclass
class Stages:
    objective: Objective
    plan: Plan
    setup: Setup
    cases: Cases
    first: Layout
    history: bool
    devices: Sequence[Any]
    memory: int
    seconds_compiling: float = 0.0
    collector: ResultCollector = field(default_factory=ResultCollector)
    _paused: dict[int, Search] = field(default_factory=dict)

    def prepare(self) -> list[Compiled]:
        """The programs of the first stage, which are still compiling."""
        workers, devices = self._workers(*self._first_stage())
        return workers.prepare(devices)

    def run(self, advance_bar: Callable[[int], None] = lambda count: None) -> Result:
        """The engine's own results, in a row for each case."""
        self.collector = ResultCollector(advance_bar)
        stages = [self._first_stage()]
        while stages:
            layout, waiting = stages.pop()
            if not waiting:
                continue
            self._run_stage(layout, waiting)
            stages.append((layout, waiting))
            full, room = self.collector.take_full()
            if not full:
                continue
            moving = deque(number for numbers, _ in full for number in numbers.tolist())
            wanted = layout.with_room(room)
            if (larger := _shrunk_to_fit(self.cases, wanted, self.memory, layout)) == layout:
                self.collector.give_up(full)
                for number in moving:
                    self._paused.pop(number, None)
                continue
            if self._suits_all(larger):
                moving += stages.pop()[1]
            stages.append((larger, moving))
        result = self.collector.result()
        if ended := np.count_nonzero(result.status == Status.FULL):
            warn(
                f"{ended} of {len(self.cases)} runs ended early, with the status FULL: raise "
                f"memory from {self.memory} bytes."
            )
        return result

    def _first_stage(self) -> tuple[Layout, deque[int]]:
        return _shrunk_to_fit(self.cases, self.first, self.memory), deque(self.cases.by_problem())

    def _run_stage(self, layout: Layout, waiting: deque[int]) -> None:
        start = time.perf_counter()
        workers, devices = self._workers(layout, waiting)
        wait([program.executable for program in workers.prepare(devices)])
        self.seconds_compiling += time.perf_counter() - start
        workers.run(devices)

    def _workers(self, layout: Layout, waiting: deque[int]) -> tuple[Workers, Sequence[Any]]:
        if not self._room(layout):
            self._paused.clear()
        room, wide = self._room(layout), widened(self.setup, layout)
        workers = min(len(self.devices), self._running(room), len(waiting))
        share = 1 << (-(-len(waiting) // workers) - 1).bit_length()
        rated = not self.setup.plan.has_fixed_keys(layout.objectives)
        count = min(most_lanes(self.devices[0], wide, rated), self._running(room) // workers, share)
        spare = room - count * workers
        # With many groups only full runs move to larger arrays, so go on while they can pause.
        self.collector.tolerate(spare - count * workers if layout.groups >= MANY_GROUPS else 0)
        return Workers(
            self.objective,
            self.cases,
            self.history,
            wide,
            count,
            waiting,
            self._paused,
            spare,
            self.collector.add,
        ), self.devices[:workers]

    def _suits_all(self, layout: Layout) -> bool:
        """Whether runs that don't need these arrays lose little in them."""
        keeps_workers = self._running(self._room(layout)) >= len(self.devices)
        return keeps_workers and layout.groups <= MANY_GROUPS

    def _room(self, layout: Layout) -> int:
        """How many searches of this layout the memory holds."""
        taken = sum(array.nbytes for array in jax.tree.leaves(list(self._paused.values())))
        return max(self.memory - taken, 0) // _lane_bytes(self.cases, layout)

    @staticmethod
    def _running(room: int) -> int:
        """How many searches may run at once. A third of the room is left for runs that pause."""
        return max(room * 2 // 3, 1)


@engine_settings(x64=True)
def _lane_bytes(cases: Cases, layout: Layout) -> int:
    return remembered(lanes.lane_bytes, cases.stacked(np.int64(0)), layout=layout)


def _shrunk_to_fit(
    cases: Cases, layout: Layout, memory: int, floor: Layout | None = None
) -> Layout:
    """Halve the arrays until one lane fits. Growth that doesn't fit at all returns `floor`."""
    least = floor or layout._replace(trials=8, cells=64)
    while (needed := _lane_bytes(cases, layout)) > memory:
        halved = layout._replace(
            trials=max(layout.trials // 2, least.trials),
            cells=max(layout.cells // 64 * 32, least.cells),
        )
        if halved == layout and floor is not None:
            return floor
        if halved == layout:
            raise ValueError(f"memory is {memory} bytes, and a search needs {needed} or more.")
        layout = halved
    return layout
