"""The covariance of a fit's parameters, from the residuals' Jacobian at the result."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from libre_jax._core.outcome import Derivatives, Form
from libre_jax._drivers.cases import Cases
from libre_jax._drivers.objective import Args, Objective
from libre_jax._inputs.domain import Domain

_CHUNK = 256
_RANK_POWER = 0.75
"""A direction whose singular value is below the precision to this power is not determined."""


def refuse_covariance(form: Form) -> None:
    if not form.residuals:
        raise ValueError("A covariance needs residuals. Return Outcome(residuals=...).")


def covariance(
    residuals: Float[Any, " r"], jacobian: Float[Any, "r d"], equalities: Float[Any, "k d"], xp: Any
) -> Float[Any, "d d"]:
    """As `scipy.optimize.curve_fit` has it: the noise is estimated from the residuals.

    A residual that is 0 and has no slope is a missing point. All entries are inf if the data don't
    determine every parameter. `xp` is NumPy, or JAX's.
    """
    norms = xp.linalg.norm(jacobian, axis=0)
    norms = xp.where(norms > 0, norms, 1)
    rows = equalities / norms
    rows = rows / xp.maximum(xp.linalg.norm(rows, axis=1, keepdims=True), xp.finfo(rows.dtype).tiny)
    across = xp.linalg.pinv(rows) @ rows if len(rows) else xp.zeros((len(norms),) * 2, norms.dtype)
    along = xp.eye(len(norms), dtype=norms.dtype) - across
    _, sizes, directions = xp.linalg.svd(
        xp.vstack([jacobian / norms @ along, across]), full_matrices=False
    )
    points = xp.sum((residuals != 0) | (jacobian != 0).any(axis=1))
    freedom = points - xp.round(xp.trace(along))
    determined = (sizes[-1] > float(xp.finfo(sizes.dtype).eps) ** _RANK_POWER) & (freedom > 0)
    root = along @ directions.T / sizes / norms[:, None]
    return xp.where(determined, root @ root.T * xp.sum(residuals**2) / freedom, xp.inf)


def embedded(matrix: Float[Any, "d d"], free: tuple[int, ...], variables: int, xp: Any) -> Any:
    """With zeros for the fixed and the whole variables."""
    is_free, source = np.isin(range(variables), free), np.searchsorted(free, range(variables))
    source = source.clip(0, len(matrix) - 1)
    return xp.where(is_free & is_free[:, None], matrix[source][:, source], 0)


@jax.jit
def covariance_at(
    objective: Objective, args: Args, domain: Domain, x: Float[Array, " n"]
) -> Float[Array, "n n"]:
    form, free = objective.form, np.array(domain.reals or (0,))
    if form.derivatives == Derivatives.ALL:
        row, jacobian = objective.derived(args, x)
    else:
        step = jnp.diag(jnp.finfo(x.dtype).eps ** (1 / 3) * domain.stretch(x))
        ahead, behind = jnp.minimum(x + step, domain.upper), jnp.maximum(x - step, domain.lower)
        rows = jax.vmap(partial(objective.row, args))(jnp.vstack([x, ahead, behind]))
        row, (high, low) = rows[0], jnp.split(rows[1:], 2)
        jacobian = (high - low).T / jnp.diag(ahead - behind)
    slopes = form.split(jacobian[:, free], axis=0)
    matrix = covariance(form.split(row)["residuals"], slopes["residuals"], slopes["eq"], jnp)
    return embedded(matrix, domain.reals, len(x), jnp)


def covariances(
    objective: Objective, cases: Cases, x: Float[np.ndarray, "cases n"]
) -> Float[np.ndarray, "cases n n"]:
    found = np.empty((*x.shape, x.shape[1]))
    for start in range(0, len(x), _CHUNK):
        numbers = np.minimum(start + np.arange(min(_CHUNK, len(x))), len(x) - 1)
        case = cases.stacked(numbers)
        found[numbers] = _of_many(objective, case.traceable_args, case.setup.domain, x[numbers])
    return found


_of_many = jax.jit(jax.vmap(covariance_at, (None, 0, 0, 0)))
