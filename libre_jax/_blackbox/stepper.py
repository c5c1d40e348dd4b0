"""The engine, driven from the host one batch of points at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from libre_jax._blackbox.bundle import Bundling
from libre_jax._core.packed import Packed
from libre_jax._engine.capacity import host_layout
from libre_jax._engine.result import next_capacity
from libre_jax._engine.state import Layout, Search, Setup
from libre_jax._engine.status import Status
from libre_jax._engine.turn import allocate, begin, opening, turn
from libre_jax.partitions._simplices import Triangulation

_TURNS: dict[Bundling, Any] = {}
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
"""The older code generator compiles a third faster, and calls from the host don't notice."""


class Stepper:
    """Offers `points`, and takes their values. When it outgrows its arrays, it starts over.

    It then offers the same points again, whose values the caller has kept.
    """

    points: Float[np.ndarray, "k n"]

    def __init__(self, setup: Setup, objectives: int, budget: int) -> None:
        self._setup, self._layout = setup, host_layout(setup, objectives, budget)
        with jax.enable_x64(True):
            self._opening = np.asarray(_opening_points(Packed.of(setup)))
        self._start_over()

    def _start_over(self) -> None:
        self.points, self.status, self.hit_status = self._opening, Status.RUNNING, Status.RUNNING
        self.trials = self.iterations = self.first_hit = 0
        self._state: list[Array] = []

    def advance(self, values: Float[np.ndarray, "k m"]) -> None:
        padded = np.zeros((self._layout.points_per_turn, values.shape[1]))
        with jax.enable_x64(True):
            if self._state:
                padded[: len(values)] = values
            else:
                self._state = self._begin(values)
            self._state, packed = _TURNS[self._bundling](self._state, padded)
        report = np.asarray(packed)
        count, status, hit_status, self.iterations, self.first_hit = report[:5].astype(int).tolist()
        self.status, self.hit_status = Status(status), Status(hit_status)
        self.points = report[5:].reshape(len(padded), -1)[:count]
        self.trials += len(values)
        if self.status == Status.FULL:
            larger = Layout._make([*self.read(next_capacity).tolist(), *self._layout[4:]])
            if larger != self._layout:
                self._layout = larger
                self._start_over()

    def read(self, function: Callable[[Search], Array]) -> np.ndarray:
        """Apply a function to the search, once it has begun."""
        with jax.enable_x64(True):
            return np.asarray(_compiled_reader(function, self._bundling)(self._state))

    def _begin(self, values: Float[np.ndarray, "k m"]) -> list[Array]:
        packed = Packed.of(self._setup)
        self._bundling = Bundling.of(_begin.eval_shape(packed, values, self._layout))
        start = partial(_begin_bundled, packed, values, self._layout, self._bundling)
        if self._bundling in _TURNS:
            return start()
        # Compile the start beside the turns, whose tracing keeps only one core busy.
        with ThreadPoolExecutor(1) as helper:
            shapes = _begin_bundled.eval_shape(*start.args)
            helper.submit(_begin_bundled.lower(*start.args).compile)
            turns = _compiled_turns(self._bundling)
            turns.lower(shapes, np.zeros((self._layout.points_per_turn, values.shape[1]))).compile()
        _TURNS[self._bundling] = turns
        return start()


def _without_cover(setup: Setup) -> Setup:
    """Turns don't read the cover, so all polytopes can share their compiled code."""
    if not isinstance(setup.algorithm.partition, Triangulation):
        return setup
    return replace(setup, algorithm=replace(setup.algorithm, partition=Triangulation(None, None)))  # type: ignore[arg-type]


@jax.jit
def _opening_points(packed: Packed[Setup]) -> Float[Array, "k n"]:
    setup = packed.unpack()
    return setup.domain.from_unit(setup.algorithm.partition.cover_points(setup.domain.dimension))


@jax.jit(static_argnames="layout")
def _begin(
    packed: Packed[Setup], values: Float[Array, "k m"], layout: Layout
) -> tuple[Packed[Setup], Search]:
    setup = packed.unpack()
    search = allocate(setup, layout)
    search = begin(setup, search, opening(setup, search), values, jnp.array(True))
    return Packed.of(_without_cover(setup)), search


@jax.jit(static_argnames=("layout", "bundling"), compiler_options=_QUICK)
def _begin_bundled(
    packed: Packed[Setup], values: Float[Array, "k m"], layout: Layout, bundling: Bundling
) -> list[Array]:
    return bundling.bundled(_begin(packed, values, layout))


def _compiled_turns(bundling: Bundling) -> Any:
    """Turn until there are points to evaluate, and report in one array."""

    def turns(state: list[Array], values: Array) -> tuple[list[Array], Array]:
        packed, search = bundling.unbundled(state)
        setup = packed.unpack()
        _, search = lax.while_loop(
            lambda carry: carry[0] | (carry[1].running & (carry[1].batch.request.count == 0)),
            lambda carry: (False, turn(setup, carry[1], values)),
            (True, search),
        )
        request, progress = search.batch.request, search.progress
        numbers = [
            request.count,
            progress.status,
            progress.hit_status,
            progress.completed,
            progress.first_hit,
        ]
        report = jnp.append(jnp.stack(numbers), setup.domain.from_unit(request.points))
        return bundling.bundled((packed, search)), report

    return jax.jit(turns, donate_argnames="state", compiler_options=_QUICK)


@cache
def _compiled_reader(
    function: Callable[[Search], Array], bundling: Bundling
) -> Callable[..., Array]:
    return jax.jit(lambda state: function(bundling.unbundled(state)[1]))
