"""Compass search: a local search that only compares values, so kinks don't trouble it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax.strategies import Iterate, LocalSearch, Round, Sample


class Compass(LocalSearch):
    """Tries a step both ways along each axis. It takes the best, or else shortens the step.

    Attributes:
        shrink: The factor on the step after a round without a gain.
        shortest: The search ends when its step, in the unit cube, is below this.
    """

    shrink: Float[Array, ""] | float = 0.5
    shortest: Float[Array, ""] | float = 1e-7

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        return Iterate(start.x, start.value, memory=spacing * self.shrink)

    def propose(self, iterate: Iterate) -> Round:
        moves = iterate.memory * jnp.eye(len(iterate.x), dtype=iterate.x.dtype)
        return Round(iterate.x + jnp.vstack([moves, -moves]))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        best = samples[jnp.argmin(samples.value)]
        gained = best.value < iterate.value
        step = jnp.where(gained, 1, self.shrink) * iterate.memory
        return Iterate(
            x=jnp.where(gained, best.x, iterate.x),
            value=jnp.minimum(best.value, iterate.value),
            memory=step,
            ended=step < self.shortest,
            promise=jnp.where(gained, iterate.value - best.value, jnp.inf),
        )
