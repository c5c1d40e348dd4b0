"""What the verdicts on a run's descents have found so far."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax.strategies._starts.sites import Sites
from libre_jax.strategies._verdict.verdict import Finding

_MOST_OBJECTIONS = 8
"""A descent that is sent on this often can't use what the verdict shows it, and ends undecided."""
_HAIR = 1e-4


class Verdicts(NamedTuple):
    lowest: Float[Array, ""]
    """The least value at which a descent has ended for good."""
    x: Float[Array, " d"]
    confirms: Bool[Array, ""]
    """Whether the verdict there could tell that it is a minimum."""
    objections: Int[Array, ""]
    """How often the present descent has been sent on."""
    wrong_gradient: Bool[Array, ""]
    noisy: Bool[Array, ""]

    @classmethod
    def none(cls, nowhere: Sites) -> Self:
        no = jnp.array(False)
        return cls(nowhere.value, nowhere.x, no, jnp.int32(0), no, no)

    def sends_on(self, finding: Finding) -> Bool[Array, ""]:
        return (finding.lower.value < jnp.inf) & (self.objections < _MOST_OBJECTIONS)

    def reranked(self, record: Sites) -> "Verdicts":
        """A new tolerance for the constraints can pass the record to a trial a hair away."""
        stands = (self.lowest < jnp.inf) & (jnp.abs(record.x - self.x).max() < _HAIR)
        return self._replace(lowest=jnp.where(stands, record.value, jnp.inf))

    def after(self, finding: Finding, end: Sites) -> "Verdicts":
        sends_on = self.sends_on(finding)
        is_lowest = ~sends_on & (end.value <= self.lowest)
        return Verdicts(
            lowest=jnp.where(is_lowest, end.value, self.lowest),
            x=jnp.where(is_lowest, end.x, self.x),
            confirms=jnp.where(is_lowest, finding.confirms, self.confirms),
            objections=jnp.where(sends_on, self.objections + 1, 0),
            wrong_gradient=self.wrong_gradient | finding.wrong_gradient,
            noisy=self.noisy | finding.noisy,
        )
