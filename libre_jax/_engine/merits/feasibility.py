"""Which trials meet an outcome's constraints, and how far the others are from that.

Each constraint is measured by its typical slope, so no unit matters. `xp` is NumPy, or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from libre_jax._core.outcome import OutcomeShape
from libre_jax._core.values import is_usable

LE_TOLERANCE, EQ_TOLERANCE = 1e-6, 1e-4
"""By default no feasible point breaks a constraint by more than this, whatever its slope."""
_TOLERANCE_POWER = 0.6
"""A second default tolerance is the slope times the precision to this power: 4e-10 in float64."""
_FARTHEST = 1e6
"""A violation is capped at this many box widths, to stay finite where no slope is known."""


class Assessment(NamedTuple):
    """Some trials as a result shows them."""

    values: Float[Any, "k m"]
    succeeded: Bool[Any, " k"]
    """The trial has a number for each objective and constraint."""
    feasible: Bool[Any, " k"]
    """It has succeeded, and meets the constraints."""
    le: Float[Any, "k le"] | None = None
    eq: Float[Any, "k eq"] | None = None
    violation: Float[Any, " k"] | None = None
    """In box widths; inf where a constraint has no number."""
    maxcv: Float[Any, " k"] | None = None
    """The largest violation, in the constraints' own units."""


class Feasibility(NamedTuple):
    form: OutcomeShape
    slopes: Float[Any, " constraints"] | None
    """Each constraint's typical slope in the unit cube. If None, only the absolute limits hold."""
    given_tolerance: Any
    xp: Any

    def judged(self, rows: Float[Any, "k kept"]) -> Assessment:
        fields, xp = self.form.split(rows), self.xp
        succeeded = (is_usable(fields["value"]) & (fields["value"] > -np.inf)).all(axis=1)
        if not self.form.ranks_constraints:
            return Assessment(fields["value"], succeeded, succeeded)
        excess = self._excess(rows)
        violation = self._length(excess)
        tolerances = self._search_tolerances(rows)
        if self.given_tolerance is None:
            absolute = [LE_TOLERANCE] * self.form.le + [EQ_TOLERANCE] * self.form.eq
            tolerances = xp.minimum(tolerances, xp.array(absolute, rows.dtype))
        feasible = succeeded & (excess <= tolerances).all(axis=1)
        constraints = fields["le"], fields["eq"], violation, excess.max(axis=1)
        return Assessment(fields["value"], succeeded & (violation < np.inf), feasible, *constraints)

    def holds_for_search(self, rows: Float[Any, "k kept"]) -> Bool[Any, " k"]:
        """Whether the constraints hold. It skips the absolute limits, which depend on the units."""
        return (self._excess(rows) <= self._search_tolerances(rows)).all(axis=1)

    def violation(self, rows: Float[Any, "k kept"]) -> Float[Any, " k"]:
        return self._length(self._excess(rows))

    def _length(self, excess: Float[Any, "k constraints"]) -> Float[Any, " k"]:
        xp = self.xp
        lengths = excess if self.slopes is None else excess / self.slopes
        lengths = xp.where(excess > 0, xp.minimum(lengths, _FARTHEST), 0)
        return xp.where(is_usable(excess).all(axis=1), xp.linalg.norm(lengths, axis=1), np.inf)

    def _search_tolerances(self, like: Any) -> Any:
        if self.given_tolerance is not None:
            return self.given_tolerance
        precision = float(np.finfo(like.dtype).eps)
        return np.inf if self.slopes is None else precision**_TOLERANCE_POWER * self.slopes

    def _excess(self, rows: Float[Any, "k kept"]) -> Float[Any, "k constraints"]:
        fields = self.form.split(rows)
        return self.xp.hstack([self.xp.maximum(fields["le"], 0), self.xp.abs(fields["eq"])])
