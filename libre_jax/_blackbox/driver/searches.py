"""A plan's local searches, run from the host. Each is compiled apart from the engine."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._blackbox.driver.buffers import Packed
from libre_jax._blackbox.driver.turns import FEW_VARIABLES, UNOPTIMIZED, Order
from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches import portfolio
from libre_jax._engine.searches.phases import Details
from libre_jax._engine.searches.portfolio import Hosted
from libre_jax._host.kernel import KERNEL_OPTIONS
from libre_jax._host.programs import Compiled, Program, remembered
from libre_jax._inputs.traceable import Traceable
from libre_jax.strategies import ByOutcome, Iterate, LocalSearch
from libre_jax.strategies._searches.base import uniform_round
from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict.verdict import Finding


class _Running(NamedTuple):
    search: Traceable[LocalSearch]
    number: Int[Array, ""]
    iterate: Iterate
    notes: Any


_Step = tuple[Packed[_Running], Packed[Hosted]]
"""A search's whole state, and its report to the engine."""


class HostedSearches:
    """A search's two programs are compiled when they are prepared, or else when first needed."""

    def __init__(
        self, searches: portfolio.Searches, form: OutcomeShape, dimension: int, width: int = 0
    ) -> None:
        self._searches, self._form = list(map(Traceable.of, searches)), form
        self.width = width or remembered(
            _widest_round, self._searches, form=form, dimension=dimension
        )
        self._absorb = _ABSORB if dimension <= FEW_VARIABLES else _OPTIMIZED_ABSORB
        self._unmoved = np.zeros((self.width, dimension))
        self._programs: dict[int, tuple[Compiled, Compiled]] = {}

    def prepare(self, number: int, order: Packed[Order], details: Details | None) -> None:
        """Compile the two programs of search `number`. Only the arguments' shapes matter."""
        if number not in self._programs:
            begin = _BEGIN.compiled(self._searches[number], order, form=self._form)
            absorb = self._absorb.compiled(
                begin.shapes[0], order, details, self._unmoved, form=self._form
            )
            self._programs[number] = begin, absorb

    def begin(self, number: int, order: Packed[Order], details: Details | None) -> _Step:
        self.prepare(number, order, details)
        return self._programs[number][0](self._searches[number], order)

    def absorb(
        self,
        number: int,
        running: Packed[_Running],
        order: Packed[Order],
        details: Details | None,
        moves: Float[np.ndarray, "k d"] | None,
    ) -> _Step:
        """`moves` lead from the round's points to where they were really evaluated."""
        moves = self._unmoved if moves is None else moves
        return self._programs[number][1](running, order, details, moves)


def without_searches(plan: Plan) -> Plan:
    """The plan with a stand-in for each search, so the engine's code doesn't depend on them."""
    explorers = tuple(replace(each, search=ByOutcome()) for each in plan.explorers)
    return replace(plan, descent=plan.descent and ByOutcome(), explorers=explorers)


def _widest_round(
    searches: list[Traceable[LocalSearch]], form: OutcomeShape, dimension: int
) -> int:
    def points(searches: list[Traceable[LocalSearch]]) -> Array:
        own = [each.tree() for each in searches]
        blank = portfolio.Portfolio.blank(own, Sites.none((), dimension, np.float64), form)
        return blank.propose(own).points

    return len(jax.eval_shape(points, searches)) if searches else 0


def _begin(search: Traceable[LocalSearch], packed: Packed[Order], form: OutcomeShape) -> _Step:
    order = packed.tree()
    iterate = portfolio.begun(search.tree(), order.beginning, form)
    return _proposed(_Running(search, order.beginning.number, iterate, None), len(order.values))


def _absorb(
    state: Packed[_Running],
    packed: Packed[Order],
    details: Details | None,
    moves: Float[Array, "k d"],
    form: OutcomeShape,
) -> _Step:
    running, order = state.tree(), packed.tree()
    samples = portfolio.samples_of(order.round, order.values, details, form, order.trusts_gradient)
    samples = replace(samples, x=samples.x + moves)
    iterate = portfolio.absorbed(
        running.search.tree(), running.iterate, running.notes, order.round, samples
    )
    return _proposed(running._replace(iterate=iterate), len(order.values))


def _proposed(running: _Running, width: int) -> _Step:
    round = uniform_round(running.search.tree().propose(running.iterate))
    iterate = replace(running.iterate, memory=None)
    finding = Finding.of(running.iterate)
    news = Hosted(jnp.int32(running.number), iterate, portfolio.padded(round, width), finding)
    return Packed.of(running._replace(notes=(round.plan, round.needed))), Packed.of(news)


_BEGIN, _ABSORB = Program(_begin, options=UNOPTIMIZED), Program(_absorb, options=UNOPTIMIZED)
_OPTIMIZED_ABSORB = Program(_absorb, options=KERNEL_OPTIONS)
