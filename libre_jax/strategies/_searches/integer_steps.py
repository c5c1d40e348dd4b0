"""A local search that moves integers and choices, one at a time."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import choose, indices
from libre_jax._core.lattice import Lattice
from libre_jax._inputs.tunable import Number, OnLattice, setting
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample, uniform_iterate


class _State(eqx.Module):
    inner: Iterate
    at: Float[Array, " d"]
    """Where the present descent started, which fixes the integers and choices."""
    move: Int[Array, ""]
    """The number of the move that led to `at`, or -1 at the start."""
    strides: Float[Array, " d"]
    """Each integer's step, in whole numbers. It doubles after a gain, and halves after a miss."""
    misses: Int[Array, ""]
    """How many moves in a row have gained nothing with a stride of 1."""


class _OneEvaluation(LocalSearch):
    """Stands in for the descent where there is no real variable."""

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        return Iterate(start.x, start.value)

    def propose(self, iterate: Iterate) -> Round:
        return Round(iterate.x[None])

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        return Iterate(iterate.x, samples.value[0], ended=True)


class IntegerSteps(LocalSearch, OnLattice):
    """Steps in one integer or choice, and then descends in the reals with any search.

    It ends once no integer gains by a step either way, and no choice by another option.

    Attributes:
        search: The descent in the reals.
        optimism: A descent after a step ends if it would miss the best value even with this many
            times the gain that it expects.
        spacing: The length of the first steps of those descents, which start beside a minimum.
    """

    search: LocalSearch
    optimism: Number = setting(10.0)
    spacing: Number = setting(0.1)
    _moves_integers: ClassVar[bool] = True

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        at = self.lattice.snapped(start.x)
        strides = jnp.where(
            self.lattice.discrete & ~self.lattice.unordered, spacing / self.lattice.steps(at), 1
        )
        inner = uniform_iterate(self._inner.init(self._narrowed(start), spacing))
        state = _State(inner, at, jnp.int32(-1), jnp.maximum(jnp.floor(strides), 1), jnp.int32(0))
        return Iterate(at, start.value, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        round = self._inner.propose(state.inner)
        return replace(round, points=self._widened(round.points, state.at))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        state: _State = iterate.memory
        own = replace(round, points=round.points[:, self._reals])
        inner = uniform_iterate(self._inner.absorb(state.inner, own, self._narrowed(samples)))
        first, reached = state.move < 0, self._widened(inner.x, state.at)
        over = (
            ~first & (inner.value - self.optimism * inner.promise > iterate.value)
        ) | inner.ended
        gains = first | (over & (inner.value < iterate.value))
        x, value = choose(gains, (reached, inner.value), (iterate.x, iterate.value))

        variables, signs = self._moves
        moved = (indices(len(x)) == variables[state.move]) & ~first & ~self.lattice.unordered
        was_long = (moved & (state.strides > 1)).any()
        strides = jnp.where(gains, 2 * state.strides, jnp.ceil(state.strides / 2))
        strides = jnp.where(moved, strides, state.strides)
        misses = jnp.where(gains | was_long, 0, state.misses + 1)
        move = jnp.where(gains & moved.any(), state.move, (state.move + 1) % len(signs))
        at = self._stepped(x, (indices(len(x)) == variables[move]) * signs[move] * strides)
        start = replace(
            self._narrowed(samples[0]),
            x=at[self._reals],
            value=jnp.full_like(value, jnp.inf),
            restarts=misses,
        )
        following = uniform_iterate(self._inner.init(start, jnp.full_like(value, self.spacing)))
        state = choose(
            over, _State(following, at, move, strides, misses), replace(state, inner=inner)
        )
        return Iterate(x, value, state, ended=over & (misses >= len(signs)))

    @property
    def lattice(self) -> Lattice:
        assert self._lattice is not None
        return self._lattice

    @property
    def _reals(self) -> Int[np.ndarray, " reals"]:
        return np.flatnonzero(~self.lattice.discrete)

    @property
    def _inner(self) -> LocalSearch:
        return self.search if len(self._reals) else _OneEvaluation()

    @property
    def _moves(self) -> tuple[Int[Array, " moves"], Int[Array, " moves"]]:
        kinds = [(i, kind) for i, kind in enumerate(self.lattice.kinds) if kind.discrete]
        moves = [(i, by) for i, kind in kinds for by in range(1, kind.options) or (1, -1)]
        variables, signs = np.array(moves, np.int32).T
        return jnp.asarray(variables), jnp.asarray(signs)

    def _stepped(self, x: Float[Array, " d"], by: Float[Array, " d"]) -> Float[Array, " d"]:
        lattice = self.lattice
        lower, upper = jnp.array([lattice.lower, lattice.upper], x.dtype)
        numbers = lattice.numbers(x) + by
        numbers = jnp.where(
            lattice.unordered, numbers % (upper + 1), jnp.clip(numbers, lower, upper)
        )
        return jnp.where(lattice.discrete, lattice.places(numbers), x)

    def _narrowed(self, samples: Sample) -> Sample:
        gradient = jax.tree.map(lambda a: a[..., self._reals], samples.outcome.gradient)
        return replace(
            samples,
            x=samples.x[..., self._reals],
            outcome=replace(samples.outcome, gradient=gradient),
        )

    def _widened(
        self, reals: Float[Array, "*k reals"], at: Float[Array, " d"]
    ) -> Float[Array, "*k d"]:
        return jnp.broadcast_to(at, (*reals.shape[:-1], len(at))).at[..., self._reals].set(reals)
