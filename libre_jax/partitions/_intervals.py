"""Intervals of one variable, divided where the saw-tooth bound is lowest."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from libre_jax._core.indexing import take
from libre_jax._core.trials import Trials
from libre_jax.partitions._base import Demand, Outlook, Proposal, rounded_size
from libre_jax.partitions._simplices import Bisection, Simplices


class Intervals(Simplices):
    """Pijavskij and Shubert's partition. Where the bound has no inner minimum, it bisects."""

    exact_sizes: ClassVar[bool] = False

    def demand(self, dimension: int) -> Demand:
        if dimension > 1:
            raise ValueError(
                f"Intervals, and so pijavskij_shubert(), work in one variable, not in {dimension}. "
                'For a known constant in more, use libre(lipschitz=L, bound="all_verts").'
            )
        return super().demand(1)._replace(groups_per_halving=16)

    def propose(self, rows: Array, trials: Trials, run: Outlook) -> Proposal:
        (a, b), (low, high) = take(trials.points, rows.T)[..., 0], trials.value_of(rows.T)[0]
        share = 0.5 - (high - low) / (2 * run.lipschitz * jnp.abs(b - a))
        x = a + share * (b - a)
        x = jnp.where((share > 0) & (x != a), x, (a + b) / 2)
        parts = jnp.abs(jnp.stack([a, b]) - x)
        replaced = jnp.broadcast_to(jnp.array([[1], [0]], jnp.int32), parts.shape)
        division = Bisection(replaced, rounded_size(parts), parts**2)
        return Proposal(x[:, None, None], jnp.ones((len(rows), 1), bool), division)
