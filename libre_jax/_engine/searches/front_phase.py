"""The phase of a turn that proposes steps on the Pareto front, with several objectives."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, when
from libre_jax._core.trials import Trials
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.phases import RoundPhase
from libre_jax.strategies._searches.front_steps import Elite

_WIDTH = 8


class FrontPhase(RoundPhase):
    elite: Elite
    points: Float[Array, "k d"]
    spent: Int[Array, ""]
    features: RunFeatures = eqx.field(static=True)

    @classmethod
    def fresh(cls, features: RunFeatures, dimension: int, dtype: DTypeLike) -> Self:
        width = max(features.points_for_searches, _WIDTH)
        points = jnp.zeros((width, dimension), dtype)
        return cls(jnp.array(False), Elite.empty(), points, jnp.int32(0), features)

    def planned(
        self, plan: Plan, trials: Trials, due: Bool[Array, ""]
    ) -> tuple[Self, Bool[Array, ""]]:
        width, dimension = self.points.shape
        steps = plan.front_steps
        assert steps is not None
        granted = due & (self.spent < steps.share * (trials.count - steps.after * dimension))
        elite = self.elite.updated(trials, granted)
        members = elite.members(trials)
        points = when(granted, lambda _: steps.propose(members, self.spent, width), self.points)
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
