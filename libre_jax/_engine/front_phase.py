"""The part that steps on the front take in a turn."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, when
from libre_jax._core.trials import Trials
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.local import RoundPhase
from libre_jax.strategies._local.by_outcome import local_points
from libre_jax.strategies._local.front_steps import Elite, stepped
from libre_jax.strategies._local.scope import Scope

_WIDTH = 8
_SHARE = 0.9
"""The most of all trials that steps take. The rest keep dividing the box."""
_FIRST_PER_VARIABLE = 8
"""Divisions make so many trials before the first step."""


class FrontPhase(RoundPhase):
    elite: Elite
    points: Float[Array, "k d"]
    spent: Int[Array, ""]
    scope: Scope = eqx.field(static=True)

    @classmethod
    def fresh(cls, scope: Scope, dimension: int, dtype: DTypeLike) -> Self:
        width = max(local_points(scope.batch), _WIDTH)
        points = jnp.zeros((width, dimension), dtype)
        return cls(jnp.array(False), Elite.empty(), points, jnp.int32(0), scope)

    def planned(
        self, algorithm: Algorithm, trials: Trials, due: Bool[Array, ""], divides: bool
    ) -> tuple[Self, Bool[Array, ""]]:
        width, dimension = self.points.shape
        first = _FIRST_PER_VARIABLE * dimension
        granted = due & (self.spent < _SHARE * (trials.count - first))
        elite = self.elite.updated(trials, granted)
        members = elite.members(trials)
        points = when(
            granted, lambda _: stepped(members, self.spent, width, self.scope.lattice), self.points
        )
        phase = replace(
            self,
            elite=elite,
            points=points,
            spent=self.spent + granted * width,
            unserved=self.unserved | granted,
        )
        return phase, granted

    def cleared(self, fresh: Self, where: Bool[Array, ""]) -> Self:
        return choose(where, fresh, self)

    @property
    def proposed(self) -> tuple[Float[Array, "k d"], Bool[Array, " k"]]:
        return self.points, jnp.ones(len(self.points), bool)
