"""An evolution strategy that adapts its covariance, with a quadratic model to spare it trials.

The rates are those of Hansen's CMA-ES tutorial (2016), and the use of the model follows lq-CMA-ES
(Hansen 2019). Its samples come from a fixed sequence.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices
from libre_jax._core.sequences import normal_numbers
from libre_jax._inputs.tunable import Number, OnLattice, count, setting
from libre_jax.strategies._models.surrogate import Archive
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample

_LARGEST = 48
"""The population grows up to this size."""
_CHECKED, _RECENT = 8, 15
"""A trusted model is checked on an eighth of a generation, and on at least 15 recent trials."""
_GAIN_POWER = 0.75
"""A relative gain below the precision to this power is none."""


class _Rates(NamedTuple):
    weights: Float[Array, " k"]
    """By rank. The negative ones narrow the covariance."""
    mass: Float[Array, ""]
    step_path: Float[Array, ""]
    damping: Float[Array, ""]
    path: Float[Array, ""]
    rank_one: Float[Array, ""]
    rank_many: Float[Array, ""]

    @classmethod
    def of(cls, size: Float[Array, ""], room: int, d: int) -> "_Rates":
        raw = jnp.where(indices(room) < size, jnp.log((size + 1) / 2 / (1 + indices(room))), 0)
        good, bad = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
        mass = good.sum() ** 2 / jnp.sum(good**2)
        step_path, one = (mass + 2) / (d + mass + 5), 2 / ((d + 1.3) ** 2 + mass)
        many = jnp.minimum(1 - one, 2 * (mass - 1.75 + 1 / mass) / ((d + 2) ** 2 + mass))
        weights = good / good.sum() - bad / bad.sum() * jnp.minimum(
            1 + one / many, (1 - one - many) / (d * many)
        )
        damping = 1 + step_path + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (d + 1)) - 1, 0)
        return cls(
            weights, mass, step_path, damping, (4 + mass / d) / (d + 4 + 2 * mass / d), one, many
        )


class _Distribution(eqx.Module):
    mean: Float[Array, " d"]
    step: Float[Array, ""]
    covariance: Float[Array, "d d"]
    step_path: Float[Array, " d"]
    path: Float[Array, " d"]


class _Generation(eqx.Module):
    white: Float[Array, "k d"]
    shaped: Float[Array, "k d"]
    widening: Float[Array, " d"]
    """The factor on the deviation of each integer, so that it still reaches the next number."""
    points: Float[Array, "k d"]
    outside: Float[Array, " k"]
    """How far the reals were drawn beyond the cube, in squared deviations."""
    values: Float[Array, " k"]
    """NaN for a point that has not been evaluated."""
    wanted: Bool[Array, " k"]


class _State(eqx.Module):
    size: Int[Array, ""]
    seed: Int[Array, ""]
    distribution: _Distribution
    generation: _Generation
    archive: Archive
    age: Int[Array, ""]
    idle: Int[Array, ""]
    """Generations since the last gain."""
    recent_gain: Float[Array, ""]


class CMAES(LocalSearch, OnLattice):
    """An evolution strategy, for bare values that are rugged or have integers, and for wide rounds.

    Choices keep their options, except in one point a round: the best so far, with one changed.

    Attributes:
        doubling: The population doubles after every this many restarts.
        trusted: With this rank correlation between model and values, the model ranks a generation.
        plausible: With this correlation, the model's minimum joins the generation.
        widest: The largest standard deviation, in the unit cube.
        integer_spread: The least standard deviation of an integer, in steps of that integer.
        patience: It ends after about this many generations without a gain.
        settled: Below this deviation, recent gains tell how much more there is to gain.
        population: If given, each round is a whole generation of at least this size.
    """

    doubling: Number = setting(1.0)
    trusted: Number = setting(0.85)
    plausible: Number = setting(0.5)
    widest: Number = setting(0.5)
    integer_spread: Number = setting(0.15)
    patience: Number = setting(8.0)
    settled: Number = setting(0.02)

    population: int = count("population")
    _ignores: ClassVar[tuple[str, ...]] = ("derivatives",)
    _moves_integers: ClassVar[bool] = True

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        assert start.restarts is not None
        dimension = len(start.x)
        x = self._variables(dimension).snapped(start.x)
        usual = max(4 + int(3 * np.log(dimension)), self.population)
        doublings = jnp.minimum(start.restarts // self.doubling, 6).astype(jnp.int32)
        size = jnp.minimum(usual << doublings, self._room(dimension))
        size = jnp.int32(usual) if self.population else size
        zero, seed = jnp.zeros_like(x), start.restarts << 16
        distribution = _Distribution(x, spacing, jnp.eye(dimension, dtype=x.dtype), zero, zero)
        generation = self._drawn(distribution, seed, size, x)
        state = _State(
            size, seed, distribution, generation, Archive.empty(x), 0 * seed, 0 * seed, 0 * spacing
        )
        return Iterate(x, start.value, state)

    def propose(self, iterate: Iterate) -> Round:
        state: _State = iterate.memory
        lattice = self._variables(len(iterate.x))
        points, wanted = state.generation.points, state.generation.wanted
        points = jnp.where(lattice.unordered, iterate.x, points)
        others = [(i, by) for i, kind in enumerate(lattice.kinds) for by in range(1, kind.options)]
        if not others:
            return Round(points, wanted)
        variable, by = jnp.array(others)[state.age % len(others)]
        numbers = (lattice.numbers(iterate.x) + by) % (jnp.array(lattice.upper, points.dtype) + 1)
        other = jnp.where(indices(len(numbers)) == variable, lattice.places(numbers), iterate.x)
        return Round(jnp.vstack([points, other]), jnp.append(wanted, True))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        state: _State = iterate.memory
        old, lattice = state.generation, self._variables(len(iterate.x))
        room = len(old.points)
        best, precision = samples[jnp.argmin(samples.value)], float(jnp.finfo(iterate.x.dtype).eps)
        x, value = choose(
            best.value < iterate.value, (best.x, best.value), (iterate.x, iterate.value)
        )
        told, alive = samples.value[:room], indices(room) < state.size
        values = jnp.where(old.wanted, told, old.values)
        archive = state.archive.extended(old.points, told, old.wanted & (told < jnp.inf))
        model, tau = archive.fitted(jnp.maximum(_RECENT, state.size + state.size // 5))
        missing = alive & jnp.isnan(values)
        trusted, predicted = tau >= self.trusted, model(old.points)
        ranks = _ranks(jnp.where(missing.any(), predicted, values), alive)
        distribution = self._adapted(state, _ranks(ranks + old.outside, alive))

        guess = jnp.where(tau >= self.plausible, model.minimizer(lattice, old.points), jnp.nan)
        new = self._drawn(distribution, state.seed + state.age + 1, state.size, guess)
        few = _ranks(model(new.points), alive) < jnp.maximum(state.size // _CHECKED, 2)
        new = new if self.population else replace(new, wanted=jnp.where(trusted, few, alive))
        gain = jnp.nan_to_num(iterate.value - value, posinf=0)
        idle = jnp.where(
            value < iterate.value - precision**_GAIN_POWER * jnp.abs(value), 0, state.idle + 1
        )
        span = self.patience * (1 + len(x) / state.size)
        recent = gain + state.recent_gain * (1 - 2 / span)
        # Another option of a choice makes another function, so the model forgets its trials.
        archive = replace(
            archive, count=archive.count * (x == iterate.x).all(where=lattice.unordered)
        )
        following = _State(
            state.size, state.seed, distribution, new, archive, state.age + 1, idle, recent
        )
        waiting = replace(
            state,
            generation=replace(old, values=values, wanted=missing),
            archive=archive,
            idle=jnp.minimum(idle, state.idle),
            recent_gain=state.recent_gain + gain,
        )
        state = choose(missing.any() & ~trusted, waiting, following)

        spread = state.distribution.step * jnp.sqrt(jnp.diag(state.distribution.covariance))
        ended = (state.idle > span) | ~jnp.isfinite(spread).all() | (value == jnp.inf)
        settled = (spread < jnp.maximum(lattice.steps(x) / 2, self.settled)).all(
            where=~lattice.unordered
        ) & (state.age > span / 2)
        return Iterate(x, value, state, ended, jnp.where(settled, state.recent_gain, jnp.inf))

    def _room(self, dimension: int) -> int:
        usual = 4 + int(3 * np.log(dimension))
        return max(self.population or _LARGEST, usual)

    def _drawn(
        self,
        at: _Distribution,
        seed: Int[Array, ""],
        size: Int[Array, ""],
        guess: Float[Array, " d"],
    ) -> _Generation:
        """A new generation, whose first point is `guess` unless that is NaN."""
        dimension, dtype = len(at.mean), at.mean.dtype
        lattice, room = self._variables(dimension), self._room(dimension)
        sizes, axes = jnp.linalg.eigh(at.covariance)
        sizes = jnp.sqrt(jnp.maximum(sizes, jnp.finfo(dtype).eps * sizes.max()))
        white = normal_numbers(seed, (room, dimension)).astype(dtype)
        aim = ((guess - at.mean) / at.step @ axes / sizes) @ axes.T
        aim *= jnp.minimum(1, (dimension**0.5 + 2) / jnp.linalg.norm(aim))
        guessed = ((indices(room) == 0) & jnp.isfinite(guess).all())[:, None]
        white = jnp.where(guessed, aim, white) * ~lattice.unordered
        shaped, spread = (
            white @ (axes * sizes @ axes.T),
            at.step * jnp.sqrt(jnp.diag(at.covariance)),
        )
        widening = jnp.maximum(self.integer_spread * lattice.steps(at.mean) / spread, 1)
        drawn = jnp.where(guessed, guess, at.mean + at.step * shaped * widening)
        outside = jnp.sum(
            ((drawn - jnp.clip(drawn, 0, 1)) / spread) ** 2 * ~lattice.discrete, axis=1
        )
        unknown, points = (
            jnp.full_like(outside, jnp.nan),
            lattice.snapped(jnp.where(lattice.unordered, 0, drawn)),
        )
        return _Generation(white, shaped, widening, points, outside, unknown, indices(room) < size)

    def _adapted(self, state: _State, ranks: Int[Array, " k"]) -> _Distribution:
        at, drawn, d = state.distribution, state.generation, len(state.distribution.mean)
        rates = _Rates.of(state.size.astype(at.step.dtype), len(ranks), d)
        weights = rates.weights[ranks]
        white, shaped = (jnp.maximum(weights, 0) @ moves for moves in (drawn.white, drawn.shaped))
        step_path, path = (
            (1 - rate) * old + jnp.sqrt(rate * (2 - rate) * rates.mass) * move
            for rate, old, move in [
                (rates.step_path, at.step_path, white),
                (rates.path, at.path, shaped),
            ]
        )
        bounded = jnp.where(
            weights < 0, weights * d / jnp.maximum(jnp.sum(drawn.white**2, axis=1), 1), weights
        )
        covariance = (1 - rates.rank_one - rates.rank_many * weights.sum()) * at.covariance
        covariance += rates.rank_one * jnp.outer(path, path)
        covariance += rates.rank_many * (drawn.shaped.T * bounded) @ drawn.shaped
        expected = max(np.sum(~self._variables(d).unordered) - 0.5, 0.5) ** 0.5
        growth = (
            rates.step_path / rates.damping * (jnp.linalg.norm(step_path) / float(expected) - 1)
        )
        step = jnp.minimum(
            at.step * jnp.exp(jnp.minimum(growth, 1)),
            self.widest / jnp.sqrt(jnp.diag(covariance).max()),
        )
        mean = jnp.clip(at.mean + at.step * shaped * drawn.widening, 0, 1)
        return _Distribution(mean, step, covariance, step_path, path)


def _ranks(scores: Float[Array, " k"], alive: Bool[Array, " k"]) -> Int[Array, " k"]:
    """From 0, with ties in order. The others come last."""
    position, scores = indices(len(scores)), jnp.where(alive & ~jnp.isnan(scores), scores, jnp.inf)
    return count_true(
        (scores < scores[:, None]) | ((scores == scores[:, None]) & (position < position[:, None])),
        axis=1,
    )
