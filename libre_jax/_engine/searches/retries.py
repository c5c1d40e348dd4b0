"""A search's failed trials are tried again, a hair away, for as long as that tends to help.

A simulation that crashes at random then costs a search some trials, and doesn't mislead it. Where a
whole region fails, the retries fail too, and soon stop.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices
from libre_jax.strategies._searches.base import Round

_HAIR_POWER = 0.75
_MOST_IN_A_ROW = 3
_FORGIVEN = 200
"""After every this many trials, one failed retry is forgotten."""


class Retries(NamedTuple):
    pending: Bool[Array, " k"]
    """The round's points that are being tried again."""
    attempts: Int[Array, ""]
    """How often the present round has been repeated."""
    helped: Int[Array, ""]
    failed: Int[Array, ""]

    @classmethod
    def none(cls, points: int) -> Self:
        return cls(jnp.zeros(points, bool), jnp.int32(0), jnp.int32(0), jnp.int32(0))

    def after(
        self, failures: Bool[Array, " k"], odds: Float[Array, ""] | float, trials: Int[Array, ""]
    ) -> "Retries":
        """After a round. Retries go on while fewer than `odds` fail for each that helps."""
        helped = self.helped + count_true(self.pending & ~failures)
        failed = self.failed + count_true(self.pending & failures)
        is_worthwhile = (failed < odds * (1 + helped + trials / _FORGIVEN)) & (
            self.attempts < _MOST_IN_A_ROW
        )
        # Until some retry has helped, a round gets a single retry, of its first failed point.
        is_first = (indices(len(failures)) == jnp.argmax(failures)) & (self.attempts == 0)
        pending = failures & is_worthwhile & (is_first | (helped > 0))
        return Retries(pending, jnp.where(pending.any(), self.attempts + 1, 0), helped, failed)

    def moved(self, round: Round) -> Round:
        hair = float(jnp.finfo(round.points.dtype).eps) ** _HAIR_POWER
        inward = jnp.where(round.points > 0.75, -hair, hair).astype(round.points.dtype)
        return replace(round, points=round.points + self.pending[:, None] * inward)
