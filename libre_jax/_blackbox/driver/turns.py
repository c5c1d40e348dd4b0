"""The engine's compiled programs for a driver on the host. The local searches are not in them."""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._blackbox.driver.buffers import Packed
from libre_jax._core.arrays import choose
from libre_jax._engine.searches.phases import Beginning
from libre_jax._engine.searches.portfolio import Hosted, no_beginning
from libre_jax._engine.searches.search_phase import SearchPhase
from libre_jax._engine.state import Layout, Search, Setup
from libre_jax._engine.turn import stages as turn
from libre_jax._engine.turn.opening import opening_of
from libre_jax._host.programs import Program
from libre_jax._inputs.traceable import Traceable
from libre_jax.partitions._simplices import Triangulation
from libre_jax.strategies import Round
from libre_jax.strategies._starts.sites import Sites

UNOPTIMIZED = {"xla_backend_optimization_level": 0}
"""Options that compile a third faster."""
FEW_VARIABLES = 4
"""Up to here, unoptimized code hardly shows beside a call's overhead. In 10 it triples the time."""


class Wait(IntEnum):
    """What the engine waits for. Each answer leads into the stage of a turn with this number."""

    VALUES = 0
    ABSORBING = 1
    BEGINNING = 2


class Header(NamedTuple):
    """The counts that the engine reports ahead of its points."""

    points: Any
    status: Any
    hit_status: Any
    iterations: Any
    first_hit: Any
    wait: Any
    search: Any
    """The number of the local search that the engine waits for."""
    is_searching: Any
    """Whether a local search is under way."""


class Order(NamedTuple):
    """What a local search needs, either to absorb its round or to begin."""

    round: Round
    values: Float[Array, " k"]
    beginning: Beginning
    trusts_gradient: Bool[Array, ""]


class Engine(NamedTuple):
    setup: Traceable[Setup]
    search: Search
    wait: Int[Array, ""]


class Begun(eqx.Module):
    engine: Packed[Engine]
    news: Packed[Hosted] | None
    """A blank report of a local search, for the turns before any has begun."""


def _opening_points(given: Traceable[Setup]) -> tuple[Float[Array, "k n"], Int[Array, ""]]:
    first = opening_of(setup := given.tree())
    return setup.domain.from_unit(first.points), first.distinct


def _begin(given: Traceable[Setup], values: Float[Array, "k m"], layout: Layout) -> Begun:
    setup = given.tree()
    search = turn.allocate(setup, layout)
    search = turn.begin(setup, search, turn.opening(setup, search), values, jnp.array(True))
    if isinstance(setup.plan.partition, Triangulation):
        # Turns don't read the cover, so all polytopes can share their compiled code.
        setup = replace(setup, plan=replace(setup.plan, partition=Triangulation(None, None)))  # type: ignore[arg-type]
    engine = Packed.of(Engine(Traceable.of(setup), search, jnp.int32(Wait.VALUES)))
    local = search.progress.local
    return Begun(engine, Packed.of(local.portfolio) if isinstance(local, SearchPhase) else None)  # type: ignore[arg-type]


class _Carry(NamedTuple):
    search: Search
    stage: Int[Array, ""]
    goes_on: Bool[Array, ""]
    """The next stage needs nothing from the host."""
    beginning: Beginning | None


def _turns(
    packed: Packed[Engine], values: Float[Array, "k kept"], news: Packed[Hosted] | None
) -> tuple[Packed[Engine], Float[Array, " report"], Packed[Order] | None]:
    """Go on until the engine needs the values of some points, or a step of a local search."""
    given, search, wait = packed.tree()
    setup, beginning = given.tree(), None
    if news is not None:
        local = _phase(search)
        hosted = choose(wait != Wait.VALUES, news.tree(), local.portfolio)
        search = search.with_local(replace(local, portfolio=hosted))
        beginning = no_beginning(Sites.none((), setup.domain.dimension, values.dtype))

    def take_in(carry: _Carry) -> _Carry:
        search, absorbs = turn.take_in(setup, carry.search, values)
        return _Carry(search, carry.stage + 1, ~absorbs, carry.beginning)

    def divide(carry: _Carry) -> _Carry:
        search, beginning = turn.divide_and_review(setup, carry.search)
        goes_on = carry.goes_on if beginning is None else ~beginning.begins
        return _Carry(search, carry.stage + 1, goes_on, beginning)

    def propose(carry: _Carry) -> _Carry:
        search = turn.select_and_propose(setup, carry.search)
        query = search.progress.local.query
        asks = (search.request.count > 0) | (query is not None and query.needed.any())
        return _Carry(search, 0 * carry.stage, search.running & ~asks, carry.beginning)

    def stages(carry: _Carry) -> _Carry:
        for number, stage in enumerate((take_in, divide, propose)):
            carry = stage(carry) if news is None else _if_due(number, stage, carry)
        return carry

    start = _Carry(search, wait, jnp.array(True), beginning)
    search, wait, _, beginning = lax.while_loop(lambda carry: carry.goes_on, stages, start)
    order, number = None, jnp.int32(0)
    if beginning is not None:
        local = _phase(search)
        values = local.values(search.trials)
        order = Packed.of(Order(local.round, values, beginning, local.trusts_gradient))
        number = jnp.where(wait == Wait.BEGINNING, beginning.number, local.portfolio.running)
    return Packed.of(Engine(given, search, wait)), _report(setup, search, wait, number), order


def _if_due(number: int, stage: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    """A loop that runs once or never. Unlike a branch, it doesn't copy the large arrays."""
    return lax.while_loop(lambda carry: carry.goes_on & (carry.stage == number), stage, carry)


def _phase(search: Search) -> SearchPhase:
    assert isinstance(search.progress.local, SearchPhase)
    return search.progress.local


def _report(
    setup: Setup, search: Search, wait: Int[Array, ""], number: Int[Array, ""]
) -> Float[Array, " report"]:
    """The header, the request's points and the query's, in one array that is read at once."""
    request, progress = search.request, search.progress
    counts = progress.status, progress.hit_status, progress.completed, progress.first_hit
    is_searching = isinstance(progress.local, SearchPhase) and jnp.logical_not(
        _phase(search).portfolio.iterate.ended
    )
    header = jnp.stack(Header(request.count, *counts, wait, number, jnp.int32(is_searching)))
    report = jnp.append(header, setup.domain.from_unit(request.points))
    if (query := progress.local.query) is None:
        return report
    points = setup.domain.from_unit(query.points)
    return jnp.append(report, jnp.column_stack([points, query.needed, query.derived]))


def _read(packed: Packed[Engine], function: Callable[[Setup, Search], Array]) -> Array:
    given, search, _ = packed.tree()
    return function(given.tree(), search)


opening_points, read = Program(_opening_points), Program(_read)
begin = Program(_begin, options=UNOPTIMIZED, as_kernel=True)


def turns_for(setup: Setup) -> Program:
    """The program of a turn. With local searches its calls are many and short."""
    is_short = setup.plan.proposes_rounds and setup.domain.dimension <= FEW_VARIABLES
    return Program(_turns, donated=0, options=UNOPTIMIZED if is_short else None, as_kernel=True)
