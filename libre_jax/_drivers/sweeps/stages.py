"""A sweep goes in stages, each at one capacity, until every run fits or the memory is used up."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from libre_jax._drivers.hardware import LANES_OF_A_CARD, most_lanes, own_memory
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps import lanes
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.collector import Finished, ResultCollector
from libre_jax._drivers.sweeps.workers import Paused, Workers
from libre_jax._engine.capacity import MANY_GROUPS, filling, widened
from libre_jax._engine.state import Layout, Setup
from libre_jax._engine.status import Status
from libre_jax._host.programs import Compiled, remembered
from libre_jax._host.settings import engine_settings
from libre_jax._host.warn import warn


@dataclass
class Stages:
    objective: Objective
    setup: Setup
    cases: Cases
    first: Layout
    history: bool
    devices: Sequence[Any]
    memory: int
    most_lanes: int | None = None
    """The most for each worker, in place of what its device suits."""
    seconds_compiling: float = 0.0
    turns: int = 0
    """Of all workers together."""
    collector: ResultCollector = field(default_factory=ResultCollector)
    _paused: dict[int, Paused] = field(default_factory=dict)

    def prepare(self) -> list[Compiled]:
        """The programs of the first stage, which are still compiling."""
        workers, devices = self.first_workers()
        return workers.prepare(devices)

    def first_workers(self) -> tuple[Workers, Sequence[Any]]:
        return self._workers(*self._first_stage())

    def run(self, advance_bar: Callable[[int], None] = lambda count: None) -> Finished:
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
            moving = deque(number for runs in full for number in runs.numbers.tolist())
            wanted = layout.with_room(room)
            if (
                larger := _shrunk_to_fit(self.lane_bytes, wanted, self._most_for_a_lane, layout)
            ) == layout:
                self.collector.give_up(full)
                for number in moving:
                    self._paused.pop(number, None)
                continue
            if self._suits_all(larger):
                moving += stages.pop()[1]
            stages.append((larger, moving))
        result = self.collector.result()
        if ended := np.count_nonzero(result.results.status == Status.FULL):
            warn(
                f"{ended} of {len(self.cases)} runs ended early, with the status FULL: raise "
                f"memory from {self.memory} bytes."
            )
        return result

    def _first_stage(self) -> tuple[Layout, deque[int]]:
        layout = _shrunk_to_fit(self.lane_bytes, self.first, self._most_for_a_lane)
        return layout, deque(self.cases.by_problem())

    def _run_stage(self, layout: Layout, waiting: deque[int]) -> None:
        start = time.perf_counter()
        workers, devices = self._workers(layout, waiting)
        wait([program.executable for program in workers.prepare(devices)])
        self.seconds_compiling += time.perf_counter() - start
        workers.run(devices)
        self.turns += workers.turns

    def _workers(self, layout: Layout, waiting: deque[int]) -> tuple[Workers, Sequence[Any]]:
        if not self._room(layout):
            self._paused.clear()
        room, wide = self._room(layout), widened(self.setup, layout)
        running, rated = self._running(room), not self.setup.plan.has_fixed_keys(layout.objectives)
        count = min(len(self.devices), running, len(waiting))
        # Cores share one memory, and each card has its own.
        shares = zip(self._shares or [1 / count] * count, self.devices, strict=False)
        shares = sorted(shares, key=lambda pair: -pair[0])[:count]  # type: ignore[assignment]
        fitting = [(int(running * share + 1e-9), device) for share, device in shares]
        fitting = [each for each in fitting if each[0]] or [(1, fitting[0][1])]
        enough = 1 << (-(-len(waiting) // len(fitting)) - 1).bit_length()
        widths = {
            device: min(self.most_lanes or most_lanes(device, wide, rated), fit, enough)
            for fit, device in fitting
        }
        devices = [device for _, device in fitting]
        busy = sum(widths[device] for device in devices)
        if layout.is_straight:
            is_card = self.most_lanes or devices[0].platform != "cpu"
            wide = filling(self.setup, layout, max(widths.values()) if is_card else LANES_OF_A_CARD)
        # With many groups only full runs move to larger arrays, so go on while they can pause.
        self.collector.tolerate(room - 2 * busy if layout.groups >= MANY_GROUPS else 0)
        return Workers(
            self.objective,
            self.cases,
            self.history,
            wide,
            widths,
            waiting,
            self._paused,
            room - busy,
            self.collector.add,
        ), devices

    def _suits_all(self, layout: Layout) -> bool:
        """Whether runs that don't need these arrays lose little in them."""
        keeps_workers = self._running(self._room(layout)) >= len(self.devices)
        return keeps_workers and layout.groups <= MANY_GROUPS

    def _room(self, layout: Layout) -> int:
        """How many searches of this layout the memory holds."""
        held = {id(each.searches): each.searches for each in self._paused.values()}
        return max(self.memory - lanes.bytes_of(list(held.values())), 0) // self.lane_bytes(layout)

    def lane_bytes(self, layout: Layout) -> int:
        layout = filling(self.setup, layout, lanes=1) if layout.is_straight else layout
        with engine_settings(x64=True):
            case = self.cases.stacked(np.int64(0))
            return remembered(lanes.lane_bytes, case, layout=layout, history=self.history)

    @property
    def _shares(self) -> list[float]:
        """Each worker's share of the memory, if it is an accelerator's; else none."""
        sizes = [own_memory(device) / self.devices.count(device) for device in self.devices]
        return [size / sum(sizes) for size in sizes] if all(sizes) else []

    @property
    def _most_for_a_lane(self) -> int:
        return int(self.memory * max(self._shares, default=1))

    @staticmethod
    def _running(room: int) -> int:
        """How many searches may run at once. A third of the room is left for runs that pause."""
        return max(room * 2 // 3, 1)


def _shrunk_to_fit(
    lane_bytes: Callable[[Layout], int], layout: Layout, memory: int, floor: Layout | None = None
) -> Layout:
    """Halve the arrays until one lane fits. Growth that doesn't fit at all returns `floor`."""
    least = floor or layout._replace(trials=8, cells=64)
    while (needed := lane_bytes(layout)) > memory:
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
