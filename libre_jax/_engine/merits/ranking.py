"""The one number for each objective by which the search ranks a trial, given its constraints.

A violation is a length: each constraint's excess over its typical slope, so no unit matters. An
infeasible trial counts as no better than the best feasible one, plus the objective's typical slope
times its violation. The least such merit is the constrained minimum, and the merit has a Lipschitz
constant, so cells near the feasible set and across it are divided like any others.
"""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices, median
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import repeat
from libre_jax._core.outcome import OutcomeShape
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable, succeeded, violation_code
from libre_jax._engine.merits.feasibility import Assessment, Feasibility

_PAIRS = 32
"""The typical slopes are medians over this many pairs of trials."""
_GROWTH = 1.25
"""All trials are ranked anew when their number has grown by this factor. That costs a constant
share of the run."""
_CHUNK = 64


class Ranking(eqx.Module):
    """Without constraints, values rank themselves."""

    def recorded(
        self, ids: Int[Array, " k"], rows: Float[Array, "k kept"], valid: Bool[Array, " k"]
    ) -> tuple[Self, Float[Array, "k m"]]:
        """The ranking with some new trials stored, and their merits."""
        return self, rows

    def judged(self, rows: Float[Array, "k kept"]) -> Assessment:
        return Assessment(rows, succeeded(rows), succeeded(rows))

    def rows_of(self, ids: Int[Array, " k"], trials: Trials) -> Float[Array, "k kept"]:
        return trials.raw_value_of(ids).T

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return self

    @property
    def has_record(self) -> Bool[Array, ""]:
        """Whether the least merit is a feasible trial's value."""
        return jnp.array(True)


class ConstrainedRanking(Ranking):
    rows: Float[Array, "trials kept"]
    slopes: Float[Array, " kept"]
    """Each value's and constraint's typical slope in the unit cube; 0 before the first trials."""
    floor: Float[Array, ""]
    """The least merit of an infeasible trial: the best feasible value, or a guess above it."""
    floor_is_guess: Bool[Array, ""]
    has_feasible: Bool[Array, ""]
    count: Int[Array, ""]
    """How many trials the slopes and the floor were taken from."""
    given_tolerance: Float[Array, ""] | None
    form: OutcomeShape = eqx.field(static=True)

    def recorded(
        self, ids: Int[Array, " k"], rows: Float[Array, "k kept"], valid: Bool[Array, " k"]
    ) -> tuple[Self, Float[Array, "k m"]]:
        merits, feasible = self._merits(rows)
        has_feasible = self.has_feasible | (feasible & valid).any()
        return replace(
            self, rows=put(self.rows, ids, rows, valid), has_feasible=has_feasible
        ), merits

    def judged(self, rows: Float[Array, "k kept"]) -> Assessment:
        return self._feasibility.judged(rows)

    def rows_of(self, ids: Int[Array, " k"], trials: Trials) -> Float[Array, "k kept"]:
        return take(self.rows, ids)

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(
            self,
            slopes=jnp.where(where, 0, self.slopes),
            floor_is_guess=self.floor_is_guess | where,
            has_feasible=self.has_feasible & ~where,
            count=jnp.where(where, 0, self.count),
        )

    @property
    def has_record(self) -> Bool[Array, ""]:
        return ~self.floor_is_guess

    def is_outdated(self, trials: Trials) -> Bool[Array, ""]:
        return (trials.count > _GROWTH * self.count) | (self.floor_is_guess & self.has_feasible)

    def refreshed(self, trials: Trials, due: Bool[Array, ""]) -> tuple[Self, Trials]:
        """The ranking with new slopes and a new floor, and the trials ranked by them."""
        slopes, middle = self._typical(trials)
        ranking, end = replace(self, slopes=slopes), jnp.where(due, trials.count, 0)

        def scan(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, least = carry
            rows = take(self.rows, ids := start + indices(_CHUNK))
            feasible = ranking._merits(rows)[1] & (ids < end)
            return start + _CHUNK, jnp.minimum(
                least, rows[:, 0].min(where=feasible, initial=jnp.inf)
            )

        zero, nothing = jnp.int32(0), jnp.full_like(middle, jnp.inf)
        _, least = repeat(lambda carry: carry[0] < end, scan, (zero, nothing))
        found = least < jnp.inf
        ranking = replace(
            self,
            slopes=jnp.where(due, slopes, self.slopes),
            floor=jnp.where(due, jnp.where(found, least, middle + slopes[0]), self.floor),
            floor_is_guess=jnp.where(due, ~found, self.floor_is_guess),
            has_feasible=jnp.where(due, found, self.has_feasible),
            count=jnp.where(due, trials.count, self.count),
        )

        def rank(carry: tuple[Array, Trials]) -> tuple[Array, Trials]:
            start, trials = carry
            merits, _ = ranking._merits(take(self.rows, ids := start + indices(_CHUNK)))
            return start + _CHUNK, trials.valued(ids, merits, ids < end)

        start = zero, trials.without_extremes(due)
        return ranking, repeat(lambda carry: carry[0] < end, rank, start)[1]

    @property
    def _feasibility(self) -> Feasibility:
        return Feasibility(
            self.form, self.slopes[self.form.objectives :], self.given_tolerance, jnp
        )

    def _merits(
        self, rows: Float[Array, "k kept"]
    ) -> tuple[Float[Array, "k m"], Bool[Array, " k"]]:
        values, violation = (
            self.form.split(rows)["value"],
            self._feasibility.violation(rows)[:, None],
        )
        holds = self._feasibility.holds_for_search(rows)[:, None]
        has_value = succeeded(values)[:, None]
        merits = violation_code(violation, jnp)
        if self.form.objectives == 1:
            # Before there are slopes, any order of the violations would depend on their units.
            penalized = jnp.maximum(values, self.floor) + self.slopes[0] * violation
            merits = jnp.where(has_value, jnp.where(self.count > 0, penalized, values), merits)
        # A point that was refused before its trial comes with its code, and no constraints.
        refused = jnp.isfinite(values) & ~is_usable(values)
        merits = jnp.where(holds | refused, values, jnp.where(violation < jnp.inf, merits, jnp.inf))
        return merits, (holds & has_value)[:, 0]

    def _typical(self, trials: Trials) -> tuple[Float[Array, " kept"], Float[Array, ""]]:
        """The median slopes between trials half a run apart, and the median value."""
        count = jnp.maximum(trials.count, 1)
        first = (indices(_PAIRS) * (count / _PAIRS)).astype(jnp.int32)
        second = (first + (count + indices(_PAIRS) % 3) // 2) % count
        a, b = take(self.rows, first), take(self.rows, second)
        apart = jnp.linalg.norm(take(trials.points, first) - take(trials.points, second), axis=1)
        known = is_usable(jnp.abs(a)) & is_usable(jnp.abs(b))
        slopes = median(jnp.abs(a - b) / apart[:, None], known & (a != b))
        # What has not varied yet can only be measured by its size.
        size = jnp.abs(a).max(axis=0, where=known, initial=0)
        slopes = jnp.where(is_usable(slopes), slopes, size)
        middle = jnp.nan_to_num(median(a[:, :1], known[:, :1])[0], posinf=0)
        return slopes.at[0].set(jnp.where(slopes[0] > 0, slopes[0], 1)), middle


def empty_ranking(form: OutcomeShape, trials: int, tolerance: Any, dtype: DTypeLike) -> Ranking:
    if not form.ranks_constraints:
        return Ranking()
    return ConstrainedRanking(
        rows=jnp.zeros((trials, form.kept), dtype),
        slopes=jnp.zeros(form.kept, dtype),
        floor=jnp.zeros((), dtype),
        floor_is_guess=jnp.array(True),
        has_feasible=jnp.array(False),
        count=jnp.int32(0),
        given_tolerance=None if tolerance is None else jnp.asarray(tolerance, dtype),
        form=form,
    )
