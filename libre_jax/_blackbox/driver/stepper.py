"""The engine, driven from the host one batch of points at a time."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from libre_jax._blackbox.driver import turns
from libre_jax._blackbox.driver.answers import Answers, Asked, Forms
from libre_jax._blackbox.driver.searches import HostedSearches, without_searches
from libre_jax._blackbox.driver.turns import Header, Wait
from libre_jax._drivers.hardware import suits_one_kernel
from libre_jax._engine.capacity import host_layout, serial, without_idle_parts
from libre_jax._engine.searches.phases import Details, Query
from libre_jax._engine.state import Room, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.turn.growth import next_capacity
from libre_jax._host.programs import Compiled
from libre_jax._host.settings import on_the_cpu
from libre_jax._inputs.traceable import Traceable

_FRESH = Header(0, Status.RUNNING, Status.RUNNING, 0, 0, Wait.VALUES, 0, True)


class Stepper:
    """Asks the log for the engine's points, and takes their values in once they are there.

    When the engine outgrows its arrays it starts over, and finds the same points in the log.
    An ordinary run has one stepper. An asynchronous run has several, which share the log.
    """

    def __init__(
        self, setup: Setup, answers: Answers, forms: Forms, budget: int, width: int = 0
    ) -> None:
        """With the `width` of another stepper's rounds, the two share their searches' programs."""
        _, form, moves_points = forms
        self._plan, self._answers, self._form, self._budget = setup.plan, answers, form, budget
        self._moves_points, self.width = moves_points, width
        self.status, self.iterations = Status.RUNNING, 0
        self._asked: Asked | None = None
        self._trail: list[bytes] = []
        # With cheap constraints, the derivatives are the driver's own differences.
        verdict = replace(setup.verdict, checks_derivatives=not moves_points)
        self._all_searches = (*setup.plan.searches, verdict) if setup.plan.searches else ()
        self._setup = setup = replace(setup, plan=without_searches(setup.plan))
        # Only searches read the residuals, so the engine's code serves any number of them.
        layout = host_layout(setup, form._replace(residuals=min(form.residuals, 1)), budget)
        layout = without_idle_parts(setup, layout) if width else layout
        with on_the_cpu():
            points, count = turns.opening_points(Traceable.of(setup))
        is_serial = suits_one_kernel(points.devices(), setup, layout)
        self._layout = serial(setup, layout, on_host=True) if is_serial else layout
        self._opening, self._opening_width = np.asarray(points)[: int(count)], len(points)
        self._start_over()

    @property
    def waiting(self) -> list[bytes]:
        """The keys of the points whose values it waits for."""
        keys = () if self._asked is None else self._answers.keys_of(self._asked)
        return list(filter(self._answers.log.waiting.__contains__, keys))

    @property
    def hit(self) -> bytes | None:
        """The first point that met a stop."""
        number = self.told.first_hit
        return self._answers.real([self._trail[number - 1]])[0] if number else None

    def step(self) -> None:
        """Ask for the next points, or take in those that were asked for."""
        if self.told.status != Status.RUNNING:
            self.status = Status(self.told.status)
            return
        if (asked := self._asked) is None:
            self._asked = self._answers.ask(self._points, self._query)
            return
        is_paid = bool(self._setup.domain.free) and self._answers.is_paid(asked)
        # Past the budget, the engine is asked only whether one of the last trials met a stop.
        if is_paid or self._setup.stops:
            self._advance(asked)
        self._asked = None
        if is_paid:
            self.iterations = max(self.iterations, self.told.iterations)
        elif self.trials or not self._setup.stops:
            self.status = Status(self.told.hit_status) if self.told.first_hit else Status.MAX_EVALS

    def _start_over(self) -> None:
        self._points, self.told, self.trials = self._opening, _FRESH, 0
        self._query: Query | None = None
        self._engine: Any = None
        self._running: Any = None
        self._readers: dict[Any, Compiled] = {}

    def prepare(self) -> None:
        """Trace or load the programs that the budget can reach. They compile side by side."""
        dimension = self._setup.domain.dimension
        with on_the_cpu():
            self._searches = HostedSearches(self._all_searches, self._form, dimension, self.width)
            self.width = self._searches.width
            layout = self._layout._replace(hosted_round=self.width)
            opening = np.zeros((self._opening_width, layout.form.kept))
            self._begin = turns.begin.compiled(Traceable.of(self._setup), opening, layout=layout)
            begun, values = self._begin.shapes, np.zeros((layout.points_per_turn, opening.shape[1]))
            program = turns.turns_for(self._setup)
            self._turns = program.compiled(begun.engine, values, begun.news)
            self._details = self._blank_details()
            waits = [0, *(each.after * dimension for each in self._plan.explorers), 0]
            for number, wait in enumerate(waits if self._plan.searches else ()):
                if wait < self._budget:
                    self._searches.prepare(number, self._turns.shapes[2], self._details)

    def _advance(self, asked: Asked) -> None:
        answers = self._answers
        self._trail[self.trials :] = asked.keys
        details = None if self._query is None else answers.details(asked, self._query)
        values = answers.rows(asked.keys)
        padded = np.zeros((self._layout.points_per_turn, values.shape[1]))
        with on_the_cpu():
            if self._engine is None:
                self._open(np.resize(values, (self._opening_width, values.shape[1])))
            else:
                padded[: len(values)], self._details = values, details
            self.told, report = self._until_points_are_needed(padded)
        end = len(padded) * self._opening.shape[1]
        self._points = report[:end].reshape(len(padded), -1)[: self.told.points]
        if self._details is not None:
            table = report[end:].reshape(self.width, -1)
            self._query = Query(table[:, :-2], table[:, -2] > 0, table[:, -1] > 0)  # type: ignore[arg-type]
        self.trials += len(values)
        if self.told.status == Status.FULL:
            larger = self._layout.with_room(Room(*self.read(next_capacity).tolist()))
            if larger != self._layout:
                self._layout = larger
                self._start_over()

    def read(self, function: Callable[[Setup, Search], Array]) -> np.ndarray:
        """Apply a function to the search, once it has begun."""
        with on_the_cpu():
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
        self, values: Float[np.ndarray, "width kept"]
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
                moves = None
                if self._answers.log.rounding.moved:
                    moves = self._answers.moves_of(order.tree(np).round.points)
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
