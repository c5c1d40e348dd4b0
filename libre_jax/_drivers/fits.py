"""The review of a traced fit that has ended: whether it had enough points, and its covariance."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import count_true, when
from libre_jax._core.covariance import (
    FitAt,
    covariance,
    covariance_by_differences,
    disagreement,
    embedded,
)
from libre_jax._core.differences import first_width, slope_through, stencil
from libre_jax._drivers.case import Case
from libre_jax._drivers.missing import present_points
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._engine.result import Result
from libre_jax._engine.status import Status
from libre_jax._host.programs import Program

_MOST_AT_ONCE = 1024
_WIDENINGS = 10.0 ** np.arange(-1, 6)
"""Differences are taken over these multiples of the first width, and the steadiest ones count."""

Review = tuple[Int[Any, " *fits"], Float[Any, "*fits n n"] | None]
"""The status of a fit that is void, or else 0; and its covariance if that is wanted."""


def reviewed(result: Result, objective: Objective, case: Case, with_covariance: bool) -> Result:
    if not objective.form.residuals:
        return result
    return _applied(result, _jitted(objective, case, result.x, with_covariance), jnp)


def all_reviewed(
    results: Result, objective: Objective, cases: Cases, with_covariance: bool
) -> Result:
    if not objective.form.residuals:
        return results
    count, parts = len(cases), []
    width = min(1 << (count - 1).bit_length(), _MOST_AT_ONCE)
    for start in range(0, count, width):
        numbers = np.minimum(start + np.arange(width), count - 1)
        arguments = objective, cases.stacked(numbers), np.asarray(results.x)[numbers]
        parts.append(_OF_MANY(*arguments, with_covariance=with_covariance))
    return _applied(results, jax.tree.map(lambda *a: np.concatenate(a)[:count], *parts), np)


def _applied(result: Result, review: Review, xp: Any) -> Result:
    fault, matrix = review
    status, success = xp.where(fault > 0, fault, result.status), result.success & (fault == 0)
    return replace(result, status=status, success=success, covariance=matrix)


def _review(
    objective: Objective, case: Case, x: Float[Array, " n"], with_covariance: bool
) -> Review:
    domain, form = case.setup.domain, objective.form
    points = count_true(present_points(objective, case.traceable_args, domain))
    # Equations that are few by design are solved as they are. Only a mask makes them too few.
    too_few = points < min(max(len(domain.free) - form.eq, 1), form.residuals)
    fault = too_few * jnp.int32(Status.TOO_FEW_POINTS)
    if x.dtype == jnp.float32:
        largest = jnp.abs(form.split(objective.row(case.traceable_args, x))["residuals"]).max()
        vanishes = (largest > 0) & (largest < 4 * jnp.finfo(x.dtype).tiny ** 0.5)
        fault = jnp.where(vanishes & ~too_few, jnp.int32(Status.UNDERFLOW), fault)
    return fault, _covariance(objective, case, x, points) if with_covariance else None


def _reviews(objective: Objective, cases: Case, x: Array, with_covariance: bool) -> Review:
    return jax.vmap(partial(_review, objective, with_covariance=with_covariance))(cases, x)


_jitted, _OF_MANY = jax.jit(_review, static_argnums=3), Program(_reviews)


def _covariance(
    objective: Objective, case: Case, x: Float[Array, " n"], points: Array
) -> Float[Array, "n n"]:
    """From exact derivatives, or by differences where there are none or they aren't finite."""
    domain, args, form = case.setup.domain, case.traceable_args, objective.form
    free, row = np.array(domain.reals or (0,)), objective.row(args, x)
    ends = domain.lower[free], domain.upper[free]
    fit = FitAt(form, x[free], *ends, form.split(row)["residuals"], points)

    def by_differences(_: Any) -> Float[Array, "d d"]:
        widths = first_width(fit.x, domain.stretch(x)[free], jnp)
        offsets = stencil(fit.x, widths * jnp.asarray(_WIDENINGS, x.dtype)[:, None], *ends, jnp)
        moved = x + offsets[..., None] * jnp.eye(len(x), dtype=x.dtype)[free]
        rows = jax.lax.map(jax.vmap(partial(objective.row, args)), jax.lax.collapse(moved, 0, 2))
        secants = (rows.reshape(*offsets.shape, -1) - row) / offsets[..., None]
        best = (
            disagreement(secants[0, ..., 1:], secants[1, ..., 1:], jnp).argmin(axis=0),
            np.arange(len(free)),
        )
        secants = secants[:, *best].swapaxes(1, 2)
        jacobian = slope_through(secants, offsets[:, *best][:, None])
        return covariance_by_differences(fit, secants, jacobian, jnp)

    if (exact := objective.with_derivatives(args, x)) is None:
        return embedded(by_differences(None), domain.reals, len(x), jnp)
    jacobian = exact.derived(args, x)[1][:, free]
    matrix = when(~jnp.isfinite(jacobian[1:]).all(), by_differences, covariance(fit, jacobian, jnp))
    return embedded(matrix, domain.reals, len(x), jnp)
