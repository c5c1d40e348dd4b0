"""Derivatives of a minimum, by the implicit function theorem. The search itself has none.

At the minimum the Lagrangian's gradient is 0 and the active constraints hold, bounds among them.
When the data change, the point moves so that both stay true. A search ends near the minimum and not
on it, so a few Newton steps on those conditions first settle the point and the active set. They
work in scales taken from the problem's own curvature, so no unit or width of the box matters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from libre_jax._drivers.case import Case
from libre_jax._drivers.objective import Objective
from libre_jax._engine.result import Result
from libre_jax._engine.status import UNUSABLE
from libre_jax._host.settings import engine_settings
from libre_jax._host.warn import warn

T = TypeVar("T")
Data = tuple[Objective, Case]

_NEWTON_STEPS, _SCALING_PASSES = 8, 12
_NEAR_POWER, _RANK_POWER, _ROUNDING_POWER = 0.4, 0.75, 1 / 3
"""Powers of the precision: the share of the box within which a constraint is first taken to be
active, the eigenvalue below which a direction is flat, and a relative step that is rounding."""
_CONTRACTION = 0.2
"""Newton's method has converged if its last step is at most this share of its longest."""
_FARTHEST = 0.02
"""In box widths: a minimum farther than this from the result is not the one that was returned."""


def held_fixed(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if _is_traced(a) else a, tree)


def with_derivatives(result: Result, objective: Objective, case: Case) -> Result:
    if not any(map(_is_traced, jax.tree.leaves((objective, case)))):
        return result
    usable = (result.status != np.array(UNUSABLE)).all()
    x, fun = _minimum(result.x, result.fun, usable, (objective, case))
    return replace(result, x=x, fun=fun)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


@jax.custom_jvp
def _minimum(x: Array, fun: Array, usable: Array, data: Data) -> tuple[Array, Array]:
    return x, fun


@_minimum.defjvp
@engine_settings()
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    *_, usable, data = primals
    if data[0].form.objectives > 1:
        raise TypeError("A Pareto front has no derivative. Differentiate a weighted sum's minimum.")
    x, fun = _minimum(*primals)
    settled, converged, flat = _settled(*held_fixed((x, data)))
    converged &= usable
    if not _is_traced(converged) and (not converged or flat.any()):
        cause = (
            "the objective is flat in some direction, so the minimizer is not unique"
            if converged
            else "the result is no smooth minimum. Raise max_evals, or narrow the bounds"
        )
        warn(f"Derivatives through solve are NaN: {cause}.")
    # Adding the difference keeps x's own derivative, which second derivatives need.
    at = settled._replace(x=x - lax.stop_gradient(x) + settled.x)
    return (x, fun), _changes(at, data, tangents[-1], ~converged | flat, ~converged)


class _Point(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    active: Bool[Array, " k"]
    at_lower: Bool[Array, " n"]
    """For each variable, whether its lower bound is the one that counts as a constraint."""


def _numbers(point: _Point, data: Data) -> Float[Array, " 1+k"]:
    """The value, the equalities, the inequalities, and then one bound of each variable."""
    (objective, case), x = data, point.x
    box, fields = case.setup.domain, objective.form.split(objective.row(case.traceable_args, x))
    whole = np.isin(range(len(x)), list(set(box.free) - set(box.reals)))
    bounds = jnp.where(point.at_lower, box.lower - x, x - box.upper)
    bounds = jnp.where(whole, x - lax.stop_gradient(x), bounds)
    return jnp.concatenate([fields["value"], fields["eq"], fields["le"], bounds])


def _slopes(point: _Point, data: Data) -> Float[Array, "1+k n"]:
    differentiate: Callable[..., Any] = data[0].differentiator(data[1].traceable_args, point.x)
    return differentiate(lambda x: _numbers(point._replace(x=x), data))(point.x)


def _conditions(point: _Point, data: Data) -> Float[Array, " n+k"]:
    """What is 0 at a minimum: the Lagrangian's gradient, and the active constraints."""
    slopes, active = _slopes(point, data), point.active
    pull = jnp.where(active[:, None], point.multipliers[:, None] * slopes[1:], 0).sum(axis=0)
    return jnp.append(slopes[0] + pull, jnp.where(active, _numbers(point, data)[1:], 0))


def _kkt_matrix(point: _Point, data: Data) -> Float[Array, "n+k n+k"]:
    """The derivative of the conditions with respect to the point and the multipliers."""
    columns = jax.jacfwd(lambda x: _conditions(point._replace(x=x), data))(point.x)
    hessian, rows = jnp.split(columns, [len(point.x)])
    return jnp.block([[hessian, rows.T], [rows, -jnp.diag(~point.active).astype(rows.dtype)]])


def _equilibration(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """Ruiz's factors, after which the largest entry of each row and column is about 1."""

    def improved(_: Array, scales: Array) -> Array:
        largest = (jnp.abs(matrix) * scales).max(axis=1) * scales
        return scales / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    # The diagonal holds each variable's own scale. Without it, passes can settle on a lopsided one.
    diagonal = jnp.abs(jnp.diag(matrix))
    scales = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    largest = (jnp.abs(matrix) * jnp.where(diagonal > 0, scales, 0)).max(axis=1)
    scales = jnp.where((diagonal == 0) & (largest > 0), 1 / largest, scales)
    return lax.fori_loop(0, _SCALING_PASSES, improved, scales)


def _scaled(matrix: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    scales = _equilibration(lax.stop_gradient(matrix))
    return scales[:, None] * matrix * scales, scales


def _solved(matrix: Float[Array, "m m"], right: Float[Array, " m"]) -> Float[Array, " m"]:
    """A pseudo-inverse, since active constraints may repeat each other and valleys may be flat."""
    scaled, scales = _scaled(matrix)
    inverse = jnp.linalg.pinv(scaled, rtol=_precision(right) ** _RANK_POWER, hermitian=True)
    return scales * jnp.matmul(inverse, scales * right, precision="highest")


def _precision(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


@jax.jit
def _settled(
    result: Float[Array, " n"], data: Data
) -> tuple[_Point, Bool[Array, ""], Bool[Array, " n"]]:
    """The minimum beside a result, whether there is one, and which variables it leaves open."""
    box, form, precision = data[1].setup.domain, data[0].form, _precision(result)
    count, widths = len(result), box.stretch(result)
    always = np.r_[np.arange(form.eq + form.le) < form.eq, ~np.isin(range(count), box.reals)]

    def located(x: Array, multipliers: Array, active: Array) -> _Point:
        return _Point(x, multipliers, active | always, x - box.lower <= box.upper - x)

    point = located(result, jnp.zeros(len(always), result.dtype), jnp.asarray(always))
    gradient, rows = jnp.split(_slopes(point, data) * widths, [1])
    lengths = jnp.linalg.norm(rows, axis=1)
    near = always | (_numbers(point, data)[1:] >= -(precision**_NEAR_POWER) * lengths)
    weights = jnp.where(near & (lengths > 0), 1 / lengths, 0)
    normals = jnp.where(near[:, None], rows * weights[:, None], 0)
    point = located(result, -gradient[0] @ jnp.linalg.pinv(normals) * weights, near)

    def newton(point: _Point, _: None) -> tuple[_Point, tuple[Array, Array, Array]]:
        matrix, conditions = _kkt_matrix(point, data), _conditions(point, data)
        step, change = jnp.split(-_solved(matrix, conditions), [count])
        multipliers = jnp.where(point.active, point.multipliers + change, 0)
        broken = _numbers(point, data)[1:] + _slopes(point, data)[1:] @ step > 0
        active = jnp.where(point.active, multipliers > 0, broken)
        # A step onto a constraint that then proves slack would only have to be taken back.
        step = jnp.where((point.active & ~active & ~always).any(), 0, step)
        x = jnp.clip(point.x + step, box.lower, box.upper)
        return located(x, multipliers, active), (jnp.abs(step), matrix, conditions)

    point, (steps, matrices, conditions) = lax.scan(newton, point, length=_NEWTON_STEPS)
    scaled, scales = _scaled(matrices[-1])
    sizes, directions = jnp.linalg.eigh(scaled)
    is_flat = jnp.abs(sizes) <= precision**_RANK_POWER * jnp.abs(sizes).max()
    flat = jnp.where(is_flat, directions[:count] ** 2, 0).sum(axis=1) > precision**0.5
    rounding = precision**_ROUNDING_POWER * jnp.abs(result) + precision**_RANK_POWER * widths
    # Newton's method doesn't see a slope along a flat direction, so it is measured here.
    slope = directions @ jnp.where(is_flat, (scales * conditions[-1]) @ directions, 0)
    last = steps[-1] + jnp.abs(scales * slope)[:count]
    converged = (last <= jnp.maximum(_CONTRACTION * steps.max(axis=0), rounding)).all()
    converged &= (jnp.abs(point.x - result) <= _FARTHEST * widths).all()
    # Each constraint brings one negative eigenvalue, and a saddle point brings another.
    return point, converged & (jnp.sum((sizes < 0) & ~is_flat) <= len(always)), flat


@jax.jit
def _changes(
    point: _Point, data: Data, change: Any, x_unknown: Bool[Array, " n"], fun_unknown: Array
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """How the minimizer and the minimum follow a change of the data."""
    count = len(point.x)
    # One more Newton step, which is 0, gives the multipliers their own derivatives.
    error = _conditions(point, data)
    matrix = _kkt_matrix(*held_fixed((point, data)))
    drift = _solved(matrix, error - lax.stop_gradient(error))
    point = point._replace(multipliers=point.multipliers - drift[count:])
    _, (numbers, conditions) = jax.jvp(
        lambda data: (_numbers(point, data), _conditions(point, data)), (data,), (change,)
    )
    x = -_solved(jnp.where(fun_unknown, 0, _kkt_matrix(point, data)), conditions)[:count]
    fun = numbers[0] + jnp.sum(jnp.where(point.active, point.multipliers * numbers[1:], 0))
    # At a kink JAX sees no path from the data to x, and the NaN needs one to travel back along.
    return _with_nan(x + 0 * numbers[0], x_unknown), _with_nan(fun, fun_unknown)


def _with_nan(change: Float[Array, " *n"], unknown: Bool[Array, " *n"]) -> Float[Array, " *n"]:
    """NaN where `unknown`. In reverse mode it spoils only a derivative that uses such an entry."""
    return lax.custom_linear_solve(
        lambda same: same,
        change,
        solve=lambda _, change: jnp.where(unknown, jnp.nan, change),
        transpose_solve=lambda _, weight: jnp.where(unknown & (weight != 0), jnp.nan, weight),
    )
