"""Derivatives of a minimum, by the implicit function theorem. The search itself has none.

At the minimum the Lagrangian's gradient is 0 and the active constraints hold, bounds among them.
When the data change, the point moves so that both stay true.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from libre_jax._drivers.case import Case
from libre_jax._drivers.objective import Objective
from libre_jax._engine.result import Result

T = TypeVar("T")

_ACTIVE_POWER = 0.4
"""A constraint is active within the precision to this power of the box: 5e-7 in float64."""


def held_fixed(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if _is_traced(a) else a, tree)


def with_derivatives(result: Result, objective: Objective, case: Case) -> Result:
    if not any(map(_is_traced, jax.tree.leaves((objective, case)))):
        return result
    x, fun = _minimum(result.x, result.fun, objective, case)
    return replace(result, x=x, fun=fun)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


@jax.custom_jvp
def _minimum(x: Array, fun: Array, objective: Objective, case: Case) -> tuple[Array, Array]:
    return x, fun


@_minimum.defjvp
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    _, _, objective, case = primals
    if objective.form.objectives > 1:
        raise TypeError("A Pareto front has no derivative. Differentiate a weighted sum's minimum.")
    x, fun = _minimum(*primals)
    _, _, *changes = tangents
    return (x, fun), _moves(x, (objective, case), tuple(changes))


@jax.jit
def _moves(
    x: Float[Array, " n"], data: tuple[Objective, Case], changes: Any
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """How the minimizer and the minimum change with the data."""
    objective, case = data
    domain, form = case.setup.domain, objective.form
    # Per width of the box, and with rows of length 1, ranks don't depend on any unit.
    widths = lax.stop_gradient(domain.stretch(x))
    held, widths = lax.stop_gradient(x), jnp.where(widths > 0, widths, 1)
    whole = np.isin(range(len(x)), list(set(domain.free) - set(domain.reals)))
    differentiate = objective.differentiator(case.traceable_args, x)

    def numbers(x: Array, data: tuple[Objective, Case]) -> Float[Array, " 1+k"]:
        """The value, the equalities, and then the inequalities with the bounds."""
        box, fields = data[1].setup.domain, form.split(data[0].row(data[1].traceable_args, x))
        lower, upper = (jnp.where(whole, held, end) for end in (box.lower, box.upper))
        return jnp.concatenate([fields["value"], fields["eq"], fields["le"], lower - x, x - upper])

    def slopes(x: Array, data: tuple[Objective, Case]) -> Float[Array, "1+k n"]:
        return differentiate(numbers)(x, data) * widths

    levels, (gradient, rows) = numbers(x, data)[1:], jnp.split(slopes(x, data), [1])
    lengths = lax.stop_gradient(jnp.linalg.norm(rows, axis=1))
    near = levels >= -(float(jnp.finfo(x.dtype).eps) ** _ACTIVE_POWER) * lengths
    active = (near | (jnp.arange(len(rows)) < form.eq)) & (lengths > 0)
    scales = jnp.where(active, 1 / lengths, 0)
    rows = jnp.where(active[:, None], rows * scales[:, None], 0)
    inverse = jnp.linalg.pinv(rows)
    weights = jnp.append(1, -(gradient[0] @ inverse) * scales)

    def stationarity(x: Array, data: tuple[Objective, Case]) -> Float[Array, " n"]:
        return weights @ jnp.where(jnp.append(True, active)[:, None], slopes(x, data), 0)

    hessian = jax.jacfwd(stationarity)(x, data) * widths
    _, (shift, tilt) = jax.jvp(
        lambda data: (numbers(x, data), stationarity(x, data)), (data,), (changes,)
    )
    shift = jnp.where(jnp.append(True, active), shift, 0)
    across, along = -inverse @ (scales * shift[1:]), jnp.eye(len(x), dtype=x.dtype) - inverse @ rows
    # Unlike a solve, this stays finite in a flat valley, where the minimum still has a derivative.
    curvature = along @ hessian @ along
    size = lax.stop_gradient(jnp.abs(hessian).max())
    move = across - along @ jnp.linalg.pinv(curvature + size * inverse @ rows) @ along @ (
        tilt + hessian @ across
    )
    return move * widths, weights @ shift
