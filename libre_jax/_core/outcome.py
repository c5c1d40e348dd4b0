"""All that a trial can tell, and the row of numbers that stands for it."""

from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

FIELDS = "value", "le", "eq", "residuals"
"""An outcome's fields, in the order in which a row holds them."""


class Outcome(eqx.Module):
    """What an objective may return in place of a number. It is a pytree.

    Attributes:
        value: The number to minimize, or a sequence with one for each objective.
        residuals: In place of a value: an array of any shape, whose sum of squares is the value.
        le: Constraints that hold where they are at most 0, each in any unit.
        eq: Constraints that hold where they are 0.
        gradient: That of the value. Or an `Outcome` with the derivatives of every field, each
            with a last axis of variables.
    """

    value: Any = None
    residuals: Any = eqx.field(default=None, kw_only=True)
    le: Any = eqx.field(default=None, kw_only=True)
    eq: Any = eqx.field(default=None, kw_only=True)
    gradient: Any = eqx.field(default=None, kw_only=True)


class Derivatives(IntEnum):
    """Which of an outcome's numbers come with their derivatives."""

    NONE = 0
    VALUE = 1
    ALL = 2


class OutcomeShape(NamedTuple):
    """How many numbers of each kind a problem's outcomes hold."""

    objectives: int = 1
    le: int = 0
    eq: int = 0
    residuals: int = 0
    derivatives: Derivatives = Derivatives.NONE
    ranks_constraints: bool = False
    """Whether a trial can turn out infeasible, and not only be refused before it is made."""

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(FIELDS, (self.objectives, self.le, self.eq, self.residuals), strict=True))

    @property
    def size(self) -> int:
        return sum(self.lengths.values())

    @property
    def kept(self) -> int:
        """The leading numbers that are kept of every trial. Only a local search sees the rest."""
        return self.objectives + (self.le + self.eq) * self.ranks_constraints

    @property
    def derived(self) -> int:
        """The leading numbers that have derivatives."""
        return {Derivatives.NONE: 0, Derivatives.VALUE: 1}.get(self.derivatives, self.size)

    @property
    def has_details(self) -> bool:
        """Whether a local search has more to go by than values."""
        return self.size > self.objectives or self.derived > 0

    def given(self, derived: int) -> "OutcomeShape":
        """The shape that an objective returns, with derivatives for its first `derived` numbers."""
        kind = Derivatives.ALL if derived == self.size else Derivatives(min(derived, 1))
        return self._replace(derivatives=kind, ranks_constraints=self.le + self.eq > 0)

    def without_details(self) -> "OutcomeShape":
        """The shape without the parts that only a local search uses."""
        if not self.ranks_constraints:
            return OutcomeShape(self.objectives)
        return self._replace(residuals=0, derivatives=Derivatives.NONE)

    def split(self, rows: Any, axis: int = -1) -> dict[str, Any]:
        """The fields in rows of numbers. Those past the rows' end are empty."""
        ends = np.cumsum(list(self.lengths.values())).tolist()
        ahead = (slice(None),) * (axis % rows.ndim)
        spans = zip(FIELDS, [0, *ends], ends, strict=False)
        return {name: rows[*ahead, start:end] for name, start, end in spans}

    def outcomes(
        self, rows: Float[Array, "k size"], derivatives: Float[Array, "k derived d"] | None
    ) -> Outcome:
        """The rows as the `Outcome` that a local search sees, which has a single objective."""
        fields, gradient = self.split(rows), None
        if derivatives is not None:
            slopes = self.split(derivatives, axis=1) if self.derived == self.size else {}
            gradient = Outcome(**slopes | {"value": derivatives[:, 0]})
        return Outcome(**fields | {"value": rows[:, 0]}, gradient=gradient)


def stacked(outcome: Outcome) -> Float[Array, "k size *d"]:
    """The rows of outcomes, or of their derivatives, as a local search gets them."""
    rest = [outcome.le, outcome.eq, outcome.residuals]
    return jnp.concatenate([outcome.value[:, None], *(a for a in rest if a is not None)], axis=1)
