"""The feasible steps that should gain most, by the quadratics around a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import product, safe_norms
from libre_jax.strategies._models import quadratic_program
from libre_jax.strategies._models.box import least_in_box
from libre_jax.strategies._models.linearization import gram, times
from libre_jax.strategies._verdict.stencil import Quadratics

STEPS = 6
_MULTIPLES = np.array([1 / 64, 1 / 8, 1, 8])
"""Of Newton's step. A short one stays in a curved valley, and a long one outruns the noise."""
_OFF_A_SADDLE = 4
"""The length of the two steps along a negative curvature, in widths."""


class Feasible(NamedTuple):
    """The room around the point, in the stencil's widths."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    levels: Float[Array, " k"]
    """The constraints' values at the point."""
    equal: Bool[Array, " k"]


class Steps(NamedTuple):
    moves: Float[Array, "steps d"]
    hopes: Float[Array, " steps"]
    """The most that each could gain."""
    multipliers: Float[Array, " k"]
    curvature: Float[Array, ""]
    """The Lagrangian's largest rise by curvature, over one width along an axis."""

    @classmethod
    def of(cls, model: Quadratics, room: Feasible, noise: Float[Array, " rows"]) -> "Steps":
        multipliers = jnp.zeros_like(room.levels)
        if not len(multipliers):
            return _steps(model, room, noise, multipliers)

        # The constraints' curvature counts by their multipliers, which a first step must find.
        def again(_: Array, steps: Steps) -> Steps:
            return _steps(model, room, noise, steps.multipliers)

        blank = jnp.zeros((STEPS, len(room.lower)), noise.dtype)
        return lax.fori_loop(0, 2, again, cls(blank, blank[:, 0], multipliers, blank[0, 0]))


def _steps(
    model: Quadratics, room: Feasible, noise: Float[Array, " rows"], multipliers: Float[Array, " k"]
) -> Steps:
    info, weights = jnp.finfo(noise.dtype), jnp.append(1, multipliers)
    gradient, rows = model.slopes[0], model.slopes[1:]
    hessian = jnp.sum(weights[:, None, None] * model.hessians, axis=0)
    curvature, doubt = jnp.abs(jnp.diag(hessian)).max() / 2, jnp.sum(jnp.abs(weights) * noise)
    # In units in which the model is about 1, so that no square overflows or vanishes.
    unit = curvature + jnp.abs(gradient).max() + doubt + info.tiny
    gradient, hessian, doubt = gradient / unit, hessian / unit, doubt / unit
    doubt += 4 * info.eps * curvature / unit + info.eps**2

    pull = gradient + times(rows.T, multipliers) / unit
    is_held = jnp.where(pull > 0, room.lower > -1, room.upper < 1) & (jnp.abs(pull) > 4 * doubt)
    along = jnp.diag(~is_held).astype(unit.dtype)
    norms = safe_norms(rows)
    normals = rows / jnp.where(norms > 0, norms, 1)[:, None]
    if len(rows):
        binds = room.equal | (jnp.abs(multipliers) * norms > info.eps**0.4 * unit)
        sizes, axes = jnp.linalg.eigh(gram(normals, binds) + jnp.diag(is_held))
        along = gram(axes.T, sizes < info.eps**0.5)
    # Across a face that holds the point, the curvature may be anything, and says nothing.
    across = (jnp.eye(len(pull), dtype=unit.dtype) - along) * curvature / unit
    sizes, axes = jnp.linalg.eigh(product(along, hessian, along) + across)
    convex = gram(axes.T, jnp.abs(sizes) + doubt)

    if len(rows):
        reach = jnp.maximum(-room.lower, room.upper).max()
        scale = reach * (jnp.abs(gradient).max() + reach * jnp.abs(convex).max())
        beyond = 2 * len(gradient) ** 0.5
        levels = jnp.clip(room.levels / norms / reach, -beyond, beyond)
        solution = quadratic_program.solve(
            quadratic_program.QuadraticProgram(
                convex * (reach / scale * reach),
                gradient * (reach / scale),
                normals,
                jnp.where(norms > 0, levels, room.equal - 1),
                room.equal,
                room.lower / reach,
                room.upper / reach,
            )
        )
        newton = reach * solution.z
        multipliers = jnp.where(norms > 0, solution.multipliers * scale / reach * unit / norms, 0)
    else:
        newton = least_in_box(convex, gradient, room.lower, room.upper)

    down = _OFF_A_SADDLE * axes[:, 0] * (sizes[0] < -2 * doubt)
    moves = jnp.vstack([jnp.asarray(_MULTIPLES, unit.dtype)[:, None] * newton, down, -down])
    moves = jnp.clip(moves, room.lower, room.upper)
    rises = (
        times(moves, gradient) + jnp.sum((product(moves, hessian) - doubt * moves) * moves, 1) / 2
    )
    return Steps(moves, -unit * rises, multipliers, curvature)
