"""A run's searches, of which one runs at a time: the descent, the explorers, and the verdict."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import when, zeros_like_result
from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.searches.phases import Beginning, Details
from libre_jax.strategies._searches.base import (
    Iterate,
    LocalSearch,
    Round,
    Sample,
    start_sample,
    uniform_iterate,
    uniform_round,
)
from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict.verdict import Finding

Searches = Sequence[LocalSearch]


def begun(search: LocalSearch, beginning: Beginning, form: OutcomeShape) -> Iterate:
    site = beginning.site
    start = replace(start_sample(site.x, site.value, form), restarts=beginning.restarts)
    return uniform_iterate(search.init(start, site.spacing))


def samples_of(
    round: Round,
    values: Float[Array, " k"],
    details: Details | None,
    form: OutcomeShape,
    trusts_gradient: Bool[Array, ""],
) -> Sample:
    """What a search is told of its round. Derivatives that have proved wrong are NaN."""
    details = details or Details(None, values[:, None], None)
    rows = jnp.where(jnp.asarray(round.needed)[:, None], details.rows, jnp.nan)
    points = round.points if details.points is None else details.points
    derivatives = jax.tree.map(
        lambda a: jnp.where(trusts_gradient, a, jnp.nan), details.derivatives
    )
    return Sample(points, values, form.outcomes(rows, derivatives))


def absorbed(
    search: LocalSearch, iterate: Iterate, notes: tuple[Any, Array], round: Round, samples: Sample
) -> Iterate:
    """The iterate after a padded round. `notes` holds the search's own `plan` and `needed`."""
    plan, needed = notes
    rows = slice(len(needed))
    own = Round(round.points[rows], needed, plan, jnp.asarray(round.derivatives)[rows])
    return uniform_iterate(search.absorb(iterate, own, samples[rows]))


def padded(round: Round, width: int) -> Round:
    """The round padded to `width` with points that are not needed, and without its `plan`."""
    return jax.tree.map(
        lambda a: jnp.pad(a, [(0, width - len(a))] + [(0, 0)] * (a.ndim - 1)),
        replace(round, plan=None),
    )


def no_beginning(nowhere: Sites) -> Beginning:
    return Beginning(jnp.array(False), jnp.int32(0), nowhere, jnp.int32(0))


class Hosted(NamedTuple):
    """All that the engine knows of searches that the host runs: the last report of one."""

    running: Int[Array, ""]
    iterate: Iterate
    round: Round
    finding: Finding

    @classmethod
    def blank(cls, nowhere: Sites, width: int) -> Self:
        round = uniform_round(Round(jnp.zeros((width, len(nowhere.x)), nowhere.x.dtype), False))
        iterate = uniform_iterate(Iterate(nowhere.x, nowhere.spacing, promise=0.0))
        return cls(jnp.int32(0), iterate, round, Finding.none(nowhere.x))

    def ended(self, where: Bool[Array, ""]) -> "Hosted":
        return self._replace(iterate=replace(self.iterate, ended=self.iterate.ended | where))

    def propose(self, searches: Searches) -> Round:
        return self.round


class Portfolio(NamedTuple):
    """Searches that are compiled into the turn."""

    running: Int[Array, ""]
    iterates: list[Iterate]

    @classmethod
    def blank(cls, searches: Searches, nowhere: Sites, form: OutcomeShape) -> Self:
        """Nothing reads a search before it has started, so only the shapes matter."""
        return zeros_like_result(
            lambda: cls(jnp.int32(0), [begun(s, no_beginning(nowhere), form) for s in searches])
        )

    @property
    def iterate(self) -> Iterate:
        """The iterate of the running search, without its memory."""
        names = "x", "value", "ended", "promise"
        return Iterate(**{n: self._chosen([getattr(it, n) for it in self.iterates]) for n in names})

    @property
    def finding(self) -> Finding:
        return Finding.of(self.iterates[-1])

    def ended(self, where: Bool[Array, ""]) -> "Portfolio":
        return self._replace(iterates=[replace(it, ended=it.ended | where) for it in self.iterates])

    def started(self, searches: Searches, beginning: Beginning, form: OutcomeShape) -> "Portfolio":
        def begin(search: LocalSearch, _: Iterate) -> Iterate:
            return begun(search, beginning, form)

        iterates = [
            when(beginning.begins & (beginning.number == i), partial(begin, search), own)
            for i, (search, own) in enumerate(zip(searches, self.iterates, strict=True))
        ]
        return Portfolio(jnp.where(beginning.begins, beginning.number, self.running), iterates)

    def propose(self, searches: Searches) -> Round:
        """The round is as wide as the widest search's."""
        rounds = [
            uniform_round(s.propose(it)) for s, it in zip(searches, self.iterates, strict=True)
        ]
        width = max(len(round.points) for round in rounds)
        chosen = jax.tree.map(
            lambda *arrays: self._chosen(list(arrays)), *(padded(each, width) for each in rounds)
        )
        return replace(chosen, plan=[(round.plan, round.needed) for round in rounds])

    def absorb(
        self, searches: Searches, round: Round, samples: Sample, where: Bool[Array, ""]
    ) -> "Portfolio":
        def absorb(number: int, own: Iterate) -> Iterate:
            return absorbed(searches[number], own, round.plan[number], round, samples)

        iterates = [
            when(where & (self.running == i), partial(absorb, i), own)
            for i, own in enumerate(self.iterates)
        ]
        return self._replace(iterates=iterates)

    def _chosen(self, arrays: list[Array]) -> Array:
        return lax.select_n(self.running, *arrays) if arrays[1:] else arrays[0]
