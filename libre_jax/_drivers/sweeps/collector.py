"""The results of a sweep's cases, as they come in."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._core.ragged import Ragged
from libre_jax._drivers.sweeps.lanes import Report
from libre_jax._engine.result import Result
from libre_jax._engine.state import Room
from libre_jax._engine.status import Status

_FEW_ROWS = 64


class Finished(NamedTuple):
    """Some runs that have ended, on the host."""

    numbers: Int[np.ndarray, " k"]
    results: Result
    tables: dict[str, Ragged]
    rooms: Int[np.ndarray, "k 4"]
    """The sizes of the arrays in which each ended."""

    @classmethod
    def of(cls, report: Report, room: Room, is_remote: bool) -> "Finished":
        count, tables = int(report.finished), {}
        for name, pool in report.pools.items():
            rows, slots = _fetched((pool.rows, pool.slots), int(pool.used), is_remote)
            order = np.argsort(slots, kind="stable")
            rows = jax.tree.map(lambda a, order=order: a[order], rows)
            tables[name] = Ragged(rows, np.bincount(slots, minlength=count))
        small = _fetched((report.numbers, report.results), count, is_remote)
        return cls(*jax.tree.map(np.array, small), tables, np.tile(room, (count, 1)))  # type: ignore[call-arg]

    @classmethod
    def joined(cls, parts: Sequence["Finished"]) -> "Finished":
        """In the order of their numbers."""
        numbers, results, rooms = jax.tree.map(
            lambda *arrays: np.concatenate(arrays), *(part._small for part in parts)
        )
        tables = {n: Ragged.joined([part.tables[n] for part in parts]) for n in parts[0].tables}
        return cls(numbers, results, tables, rooms).taken(np.argsort(numbers))

    def taken(self, places: Int[np.ndarray, " chosen"]) -> "Finished":
        numbers, results, rooms = jax.tree.map(lambda a: a[places], self._small)
        tables = {name: table.taken(places) for name, table in self.tables.items()}
        return Finished(numbers, results, tables, rooms)

    @property
    def _small(self) -> tuple[Any, ...]:
        return self.numbers, self.results, self.rooms


@jax.jit(static_argnames="count")
def _first_rows(arrays: Any, count: int) -> Any:
    return jax.tree.map(lambda a: a[:count], arrays)


def _fetched(arrays: Any, count: int, is_remote: bool) -> Any:
    """The first rows. A card sends at most twice as many, so that few lengths are compiled."""
    if is_remote:
        arrays = jax.device_get(_first_rows(arrays, 1 << (max(count, _FEW_ROWS) - 1).bit_length()))
    return jax.tree.map(lambda a: np.asarray(a)[:count], arrays)


class ResultCollector:
    """Collects results. A run that filled its arrays is kept apart, to run in larger ones."""

    def __init__(self, advance_bar: Callable[[int], None] = lambda count: None) -> None:
        self._advance_bar = advance_bar
        self._final: list[Finished] = []
        self._full: list[Finished] = []
        self._surplus = self._tolerated = 0
        self._wanted = Room(0, 0, 0, 0)

    def tolerate(self, runs: int) -> None:
        """Let the next stage go on until more than this many runs have filled their arrays."""
        self._tolerated = runs

    def add(self, runs: Finished) -> bool:
        """Returns False once more than 1 run in 32 is full, when the stage should end."""
        full = np.asarray(runs.results.status) == Status.FULL
        if full.any():
            self._full.append(runs.taken(np.flatnonzero(full)))
            wishes = np.vstack([self._wanted, runs.results._next_capacity[full]])
            self._wanted = Room(*wishes.max(axis=0).tolist())
            runs = runs.taken(np.flatnonzero(~full))
        self._final.append(runs)
        self._advance_bar(len(runs.numbers))
        self._surplus += len(runs.numbers) - 31 * int(full.sum())
        self._tolerated -= int(full.sum())
        return self._surplus >= 0 or self._tolerated >= 0

    def take_full(self) -> tuple[list[Finished], Room]:
        """Remove and return the runs that filled their arrays, and the room that they need."""
        taken = self._full, self._wanted
        self._full, self._surplus, self._wanted = [], 0, Room(0, 0, 0, 0)
        return taken

    def give_up(self, full: list[Finished]) -> None:
        self._final += full
        self._advance_bar(sum(len(runs.numbers) for runs in full))

    def result(self) -> Finished:
        parts, self._final = self._final, []
        return Finished.joined(parts)
