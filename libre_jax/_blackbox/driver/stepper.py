"""The engine, driven from the host one batch of points at a time."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from libre_jax._blackbox.driver import turns
from libre_jax._blackbox.driver.searches import HostedSearches, without_searches
from libre_jax._blackbox.driver.turns import Header, Wait
from libre_jax._core.outcome import OutcomeShape
from libre_jax._drivers.hardware import suits_one_kernel
from libre_jax._engine.capacity import host_layout, serial, without_idle_parts
from libre_jax._engine.searches.phases import Details, Query
from libre_jax._engine.state import Room, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.turn.growth import next_capacity
from libre_jax._host.live_code import one_digest
from libre_jax._host.programs import Compiled
from libre_jax._host.settings import engine_settings
from libre_jax._inputs.traceable import Traceable


class Stepper:
    """Offers `points`, and takes their values. When it outgrows its arrays, it starts over.

    It then offers the same points again, whose values the caller has kept.
    """

    points: Float[np.ndarray, "k n"]
    query: Query | None
    """The points that the local search asks about, in the same coordinates as `points`."""

    def __init__(
        self, setup: Setup, form: OutcomeShape, budget: int, moves_points: bool, width: int = 0
    ) -> None:
        """With the `width` of another stepper's rounds, the two share their searches' programs."""
        self._plan, self._form, self._budget = setup.plan, form, budget
        self._moves_points, self.width = moves_points, width
        # With cheap constraints, the derivatives are the driver's own differences.
        verdict = replace(setup.verdict, checks_derivatives=not moves_points)
        self._all_searches = (*setup.plan.searches, verdict) if setup.plan.searches else ()
        self._setup = setup = replace(setup, plan=without_searches(setup.plan))
        # Only searches read the residuals, so the engine's code serves any number of them.
        layout = host_layout(setup, form._replace(residuals=min(form.residuals, 1)), budget)
        layout = without_idle_parts(setup, layout) if width else layout
        with engine_settings(x64=True):
            points, count = turns.opening_points(Traceable.of(setup))
        is_serial = suits_one_kernel(points.devices(), setup, layout)
        self._layout = serial(setup, layout, on_host=True) if is_serial else layout
        self._opening, self._opening_width = np.asarray(points)[: int(count)], len(points)
        self._start_over()

    def _start_over(self) -> None:
        self.points, self.status, self.hit_status = self._opening, Status.RUNNING, Status.RUNNING
        self.trials = self.iterations = self.first_hit = 0
        self.query, self.is_searching = None, True
        self._engine: Any = None
        self._running: Any = None
        self._readers: dict[Any, Compiled] = {}

    def prepare(self) -> None:
        """Trace or load the programs that the budget can reach. They compile side by side."""
        dimension = self._setup.domain.dimension
        with engine_settings(x64=True), one_digest():
            self._searches = HostedSearches(self._all_searches, self._form, dimension, self.width)
            self.width = self._searches.width
            layout = self._layout._replace(hosted_round=self.width)
            opening = np.zeros((self._opening_width, layout.form.kept))
            self._begin = turns.begin.compiled(Traceable.of(self._setup), opening, layout=layout)
            begun, values = self._begin.shapes, np.zeros((layout.points_per_turn, opening.shape[1]))
            program = turns.turns_for(self._setup, layout)
            self._turns = program.compiled(begun.engine, values, begun.news)
            self._details = self._blank_details()
            waits = [0, *(each.after * dimension for each in self._plan.explorers), 0]
            for number, wait in enumerate(waits if self._plan.searches else ()):
                if wait < self._budget:
                    self._searches.prepare(number, self._turns.shapes[2], self._details)

    def advance(
        self,
        values: Float[np.ndarray, "k kept"],
        details: Details | None,
        moves_of: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """`moves_of` says how far some points of the unit cube were moved before their trials."""
        padded = np.zeros((self._layout.points_per_turn, values.shape[1]))
        with engine_settings(x64=True):
            if self._engine is None:
                self._open(np.resize(values, (self._opening_width, values.shape[1])))
            else:
                padded[: len(values)], self._details = values, details
            told, report = self._until_points_are_needed(padded, moves_of)
        self.status, self.hit_status = Status(told.status), Status(told.hit_status)
        self.iterations, self.first_hit = told.iterations, told.first_hit
        self.is_searching = bool(told.is_searching)
        end = len(padded) * self._opening.shape[1]
        self.points = report[:end].reshape(len(padded), -1)[: told.points]
        if self._details is not None:
            table = report[end:].reshape(self.width, -1)
            self.query = Query(table[:, :-2], table[:, -2] > 0, table[:, -1] > 0)  # type: ignore[arg-type]
        self.trials += len(values)
        if self.status == Status.FULL:
            larger = self._layout.with_room(Room(*self.read(next_capacity).tolist()))
            if larger != self._layout:
                self._layout = larger
                self._start_over()

    def read(self, function: Callable[[Setup, Search], Array]) -> np.ndarray:
        """Apply a function to the search, once it has begun."""
        with engine_settings(x64=True):
            if function not in self._readers:
                self._readers[function] = turns.read.compiled(self._engine, function=function)
            return np.asarray(self._readers[function](self._engine))

    def snapshot(self) -> Any:
        """The search in NumPy's arrays, until the next turn; None before it has begun.

        Unlike `read`, this compiles nothing.
        """
        return None if self._engine is None else self._engine.tree(np).search

    def _open(self, values: Float[np.ndarray, "k kept"]) -> None:
        self.prepare()
        # Every result needs scipy.optimize, so its slow import overlaps with compiling.
        importlib.import_module("scipy.optimize")
        begun = self._begin(Traceable.of(self._setup), values)
        self._engine, self._news = begun.engine, begun.news

    def _until_points_are_needed(
        self, values: Float[np.ndarray, "width kept"], moves_of: Any
    ) -> tuple[Header, Float[np.ndarray, " rest"]]:
        """Run the engine, and between its stages the steps of the local searches."""
        while True:
            self._engine, numbers, order = self._turns(self._engine, values, self._news)
            report, start = np.asarray(numbers), len(Header._fields)
            told = Header(*report[:start].astype(int).tolist())
            if told.wait == Wait.VALUES:
                return told, report[start:]
            if told.wait == Wait.BEGINNING:
                step = self._searches.begin(told.search, order, self._details)
            else:
                moves = moves_of and moves_of(order.tree(np).round.points)
                step = self._searches.absorb(
                    told.search, self._running, order, self._details, moves
                )
            self._running, self._news = step

    def _blank_details(self) -> Any:
        count, dimension, form = self.width, self._setup.domain.dimension, self._form
        if not (count and form.has_details):
            return None
        return Details(
            np.zeros((count, dimension)) if self._moves_points else None,  # type: ignore[arg-type]
            np.zeros((count, form.size)),  # type: ignore[arg-type]
            np.zeros((count, form.derived, dimension)) if form.derived else None,  # type: ignore[arg-type]
        )
