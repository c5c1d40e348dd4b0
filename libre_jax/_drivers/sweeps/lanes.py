"""The compiled part of a sweep: lanes that each run a search, and refill when it ends."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from libre_jax._engine.result import Result, summarize
from libre_jax._engine.state import Layout, Search
from libre_jax._engine.turn.growth import essentials, is_paused, resumed
from libre_jax._engine.turn.stages import allocate
from libre_jax._host.programs import Program

IDLE = -1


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
    turns: Int[Array, ""]
    paused: Int[Array, " lanes"]
    """The cases that can go on in larger arrays. Their lanes are idle, but still hold them."""


@jax.jit(static_argnames="layout")
def new_search(case: Case, layout: Layout) -> Search:
    """Jitted, so that measuring a lane and allocating all lanes trace it once."""
    return allocate(case.setup, layout)


def lane_bytes(case: Case, layout: Layout) -> int:
    shapes = new_search.trace(case, layout=layout).jaxpr.out_avals
    return sum(shape.size * shape.dtype.itemsize for shape in shapes)


def _new_lanes(cases: Case, layout: Layout) -> Lanes:
    search = jax.vmap(partial(new_search, layout=layout))(cases)
    return Lanes(jnp.full(search.running.shape, IDLE, jnp.int32), cases, search)


def _advance(
    fun: Objective, lanes: Lanes, pending: PendingCases, history: bool
) -> tuple[Lanes, Report]:
    """Run until the turns are spent, a run pauses, or a lane is idle and no case is pending."""
    count = len(lanes.number)
    results_of = jax.vmap(lambda case, search: summarize(case.setup, search, history))

    def refill(lanes: Lanes, report: Report) -> tuple[Lanes, Report]:
        idle = lanes.number == IDLE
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
        is_brief = lanes.case.setup.plan.survey or not lanes.search.layout.divides
        worth = max(count * 3 // 4 if is_brief else count // 16, 1)
        enough = jnp.maximum(count_true(lanes.number != IDLE) - worth, 0)
        turn = partial(jax.vmap(lambda case, search: case.turn(fun, search)), lanes.case)
        search, turns = lax.while_loop(
            lambda carry: (count_true(carry[0].running) > enough) & (carry[1] < pending.turns),
            lambda carry: (turn(carry[0]), carry[1] + 1),
            (lanes.search, report.turns),
        )
        return replace(lanes, search=search), report._replace(turns=turns)

    def collect(lanes: Lanes, report: Report) -> tuple[Lanes, Report]:
        ended = (lanes.number != IDLE) & ~lanes.search.running
        slot = report.finished + running_total(ended.astype(jnp.int32)) - 1
        numbers, results = jax.tree.map(
            lambda old, new: put(old, slot, new, ended),
            (report.numbers, report.results),
            (lanes.number, results_of(lanes.case, lanes.search)),
        )
        report = report._replace(
            finished=report.finished + count_true(ended),
            numbers=numbers,
            results=results,
            paused=jnp.where(jax.vmap(is_paused)(lanes.search), lanes.number, IDLE),
        )
        return replace(lanes, number=jnp.where(ended, IDLE, lanes.number)), report

    def has_work(carry: tuple[Lanes, Report]) -> Bool[Array, ""]:
        lanes, report = carry
        busy = lanes.number != IDLE
        fed = (report.started < pending.size) | jnp.where(pending.last, busy.any(), busy.all())
        return fed & (report.turns < pending.turns) & (report.paused == IDLE).all()

    slots, zero = count + jnp.size(pending.numbers), jnp.int32(0)
    numbers, results = jax.tree.map(
        lambda a: jnp.zeros((slots, *a.shape[1:]), a.dtype),
        (lanes.number, jax.eval_shape(results_of, lanes.case, lanes.search)),
    )
    start = lanes, Report(zero, zero, numbers, results, zero, jnp.full_like(lanes.number, IDLE))
    return lax.while_loop(has_work, lambda carry: collect(*run(*refill(*carry))), start)


def _search_in(lanes: Lanes, lane: Int[Array, ""]) -> Search:
    return jax.tree.map(lambda a: a[lane], essentials(lanes.search))


def _resume(
    lanes: Lanes, lane: Int[Array, ""], number: Int[Array, ""], case: Case, paused: Search
) -> Lanes:
    moved = Lanes(number, case, resumed(paused, new_search(case, lanes.search.layout)))
    return jax.tree.map(partial(lax.dynamic_update_index_in_dim, index=lane, axis=0), lanes, moved)


new_lanes, search_in, resume = Program(_new_lanes), Program(_search_in), Program(_resume, donated=0)


def advance_for(layout: Layout) -> Program:
    return Program(_advance, donated=1, as_kernel=layout.serial or not layout.divides)
