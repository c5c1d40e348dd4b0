"""The compiled part of a sweep: lanes that each run a search, and refill when it ends."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from libre_jax._core.arrays import choose, count_true, running_total
from libre_jax._core.indexing import put, take
from libre_jax._drivers.case import Case
from libre_jax._drivers.masked import lanes_at_once
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps import pools
from libre_jax._drivers.sweeps.pools import Pool, Run
from libre_jax._engine.result import Result, summarize
from libre_jax._engine.state import Layout, Search
from libre_jax._engine.turn.growth import essentials, is_paused, resumed
from libre_jax._engine.turn.stages import allocate
from libre_jax._host import kernel
from libre_jax._host.programs import Program

IDLE = -1
TURNS_AT_ONCE, TURNS_SCOPE = 4, "turns"
"""Straight-line turns between two tests of the loop's condition, and their name in XLA's code."""
OFFERED_PER_LANE = 8
"""The most cases offered in a call. Each needs room for a result."""


class Lanes(eqx.Module):
    """Every field has a leading axis of lanes."""

    number: Int[Array, " lanes"]
    case: Case
    search: Search


class PendingCases(NamedTuple):
    """Cases that a call may start, in order, and when the call should return."""

    numbers: Int[ArrayLike, " offered"]
    cases: Case
    size: Int[ArrayLike, ""]
    last: Bool[ArrayLike, ""]
    """No more cases are to come, so run on with idle lanes."""
    turns: Int[ArrayLike, ""]


class Report(NamedTuple):
    started: Int[Array, ""]
    finished: Int[Array, ""]
    numbers: Int[Array, " slots"]
    results: Result
    """Without the points of a front."""
    pools: dict[str, Pool]
    turns: Int[Array, ""]
    paused: Int[Array, " lanes"]
    """The cases that can go on in larger arrays. Their lanes are idle, but still hold them."""
    is_full: Bool[Array, ""]
    """A run has ended, and a pool has no room for its rows."""


@jax.jit(static_argnames="layout")
def new_search(case: Case, layout: Layout) -> Search:
    """Jitted, so that measuring a lane and allocating all lanes trace it once."""
    return allocate(case.setup, layout)


def lane_bytes(case: Case, layout: Layout, history: bool) -> int:
    """A lane's search, and its share of the cases, the results and the pools of a call."""
    search = new_search.eval_shape(case, layout=layout)
    run = Run(case, search, _summary.eval_shape(case, search))
    rows = [pools.row_of(source, run) for source in pools.sources(layout, history).values()]
    small = (OFFERED_PER_LANE + 1) * bytes_of((case, _without_front(run.result)))
    pooled = pools.rows_for_a_lane(layout) * (bytes_of(rows) + 4 * len(rows))
    # Working a front out takes about three times its room.
    return bytes_of(search) + small + pooled + 3 * bytes_of((run.result.x, run.result.fun))


def bytes_of(tree: Any) -> int:
    return sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(tree))


def moved_at_once(lanes: int) -> int:
    """How many paused runs leave or enter their lanes together."""
    return max(lanes // 16, 1)


@jax.jit
def _summary(case: Case, search: Search) -> Result:
    return summarize(case.setup, search, history=False)


def _without_front(result: Result) -> Result:
    return result if result.nfront is None else replace(result, x=None, fun=None)  # type: ignore[arg-type]


def _new_lanes(cases: Case, layout: Layout) -> Lanes:
    search = jax.vmap(partial(new_search, layout=layout))(cases)
    return Lanes(jnp.full(search.running.shape, IDLE, jnp.int32), cases, search)


def _advance(
    fun: Objective, lanes: Lanes, pending: PendingCases, history: bool
) -> tuple[Lanes, Report]:
    """Run until the turns are spent, runs pause, or a lane is idle and no case is pending."""
    count, layout = len(lanes.number), lanes.search.layout
    sources = pools.sources(layout, history)

    def runs_of(lanes: Lanes) -> Run:
        return Run(lanes.case, lanes.search, jax.vmap(_summary)(lanes.case, lanes.search))

    def refill(lanes: Lanes, report: Report) -> tuple[Lanes, Report]:
        idle = (lanes.number == IDLE) & (report.paused == IDLE)
        index = report.started + running_total(idle.astype(jnp.int32)) - 1
        starts = idle & (index < pending.size)
        if lanes.case.setup.plan.survey:
            # A survey is costly, and is evaluated for whole chunks of lanes.
            room = count_true(idle) // lanes_at_once(count) * lanes_at_once(count)
            starts &= index < report.started + room
        offered = jax.tree.map(lambda a: take(a, index), (pending.numbers, pending.cases))
        number, case = jax.vmap(choose)(starts, offered, (lanes.number, lanes.case))
        search = jax.vmap(lambda case, *rest: case.begin(fun, *rest))(case, lanes.search, starts)
        return Lanes(number, case, search), report._replace(
            started=report.started + count_true(starts)
        )

    def run(lanes: Lanes, report: Report) -> tuple[Lanes, Report]:
        # A refill costs as much as if all lanes began, so wait until it is worth that.
        is_brief = lanes.case.setup.plan.survey or not layout.divides
        worth = max(count * 3 // 4 if is_brief else count // 16, 1)
        enough = jnp.maximum(count_true(lanes.number != IDLE) - worth, 0)
        turn = partial(jax.vmap(lambda case, search: case.turn(fun, search)), lanes.case)

        def some_turns(carry: tuple[Search, Array]) -> tuple[Search, Array]:
            search, turns = carry
            if not layout.is_straight:
                return turn(search), turns + 1
            with jax.named_scope(TURNS_SCOPE):
                search = lax.fori_loop(0, TURNS_AT_ONCE, lambda _, search: turn(search), search)
            return search, turns + TURNS_AT_ONCE

        search, turns = kernel.while_loop(
            lambda carry: (count_true(carry[0].running) > enough) & (carry[1] < pending.turns),
            some_turns,
            (lanes.search, report.turns),
            layout.serial,
        )
        return replace(lanes, search=search), report._replace(turns=turns)

    def collect(lanes: Lanes, report: Report) -> tuple[Lanes, Report]:
        runs, done = runs_of(lanes), (lanes.number != IDLE) & ~lanes.search.running
        ended = done
        for name, source in sources.items():
            ended &= pools.has_room(report.pools[name], pools.lengths_of(source, runs, done))
        slot = report.finished + running_total(ended.astype(jnp.int32)) - 1
        numbers, results = jax.tree.map(
            lambda old, new: put(old, slot, new, ended),
            (report.numbers, report.results),
            (lanes.number, _without_front(runs.result)),
        )
        filled = {
            name: pools.appended(
                report.pools[name], source, runs, pools.lengths_of(source, runs, ended), slot
            )
            for name, source in sources.items()
        }
        pauses = ended & jax.vmap(is_paused)(lanes.search)
        report = report._replace(
            finished=report.finished + count_true(ended),
            numbers=numbers,
            results=results,
            pools=filled,
            paused=jnp.where(pauses, lanes.number, report.paused),
            is_full=(done & ~ended).any(),
        )
        return replace(lanes, number=jnp.where(ended, IDLE, lanes.number)), report

    def has_work(carry: tuple[Lanes, Report]) -> Bool[Array, ""]:
        lanes, report = carry
        busy, held = lanes.number != IDLE, report.paused != IDLE
        goes_on = jnp.where(pending.last, busy.any(), (busy | held).all())
        has_room = ~report.is_full & (count_true(held) < moved_at_once(count))
        return (
            ((report.started < pending.size) | goes_on) & (report.turns < pending.turns) & has_room
        )

    slots, zero = count + jnp.size(pending.numbers), jnp.int32(0)
    runs = jax.eval_shape(runs_of, lanes)
    numbers, results = jax.tree.map(
        lambda a: jnp.zeros((slots, *a.shape[1:]), a.dtype),
        (lanes.number, _without_front(runs.result)),
    )
    empty = {name: pools.empty_pool(source, runs) for name, source in sources.items()}
    nobody = jnp.full_like(lanes.number, IDLE)
    start = lanes, Report(zero, zero, numbers, results, empty, zero, nobody, jnp.array(False))
    return kernel.while_loop(
        has_work, lambda carry: collect(*run(*refill(*carry))), start, layout.serial
    )


def _searches_in(lanes: Lanes, places: Int[Array, " k"]) -> Search:
    return jax.tree.map(lambda a: take(a, places), essentials(lanes.search))


def _resume(
    lanes: Lanes, places: Int[Array, " k"], numbers: Int[Array, " k"], cases: Case, paused: Search
) -> Lanes:
    """Put some paused runs into these lanes. A run whose number is `IDLE` is left out."""

    def grown(case: Case, search: Search) -> Search:
        return resumed(search, new_search(case, lanes.search.layout))

    moved = Lanes(numbers, cases, jax.vmap(grown)(cases, paused))
    if len(places) == 1:
        write = partial(lax.dynamic_update_slice_in_dim, start_index=places[0], axis=0)
        return jax.tree.map(write, lanes, moved)
    return jax.tree.map(lambda old, new: put(old, places, new, numbers != IDLE), lanes, moved)


new_lanes, searches_in = Program(_new_lanes), Program(_searches_in)
resume = Program(_resume, donated=0)


def advance_for(layout: Layout) -> Program:
    is_small = layout.serial or not (layout.divides or layout.is_straight)
    return Program(_advance, donated=1, as_kernel=is_small)
