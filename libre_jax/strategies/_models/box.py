"""The least point of a convex quadratic within a box, by an active-set method."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from libre_jax._core.arrays import choose, indices, total
from libre_jax._core.loops import repeat

_SMALL = 12
"""Up to this size, a library call for each matrix would cost far more than the elimination."""


def least_in_box(
    hessian: Float[Array, "d d"],
    gradient: Float[Array, " d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
) -> Float[Array, " d"]:
    """The box must hold 0. A variable is held where it meets a face, until it is pulled inwards."""
    size, precision = len(gradient), jnp.finfo(gradient.dtype).eps
    matrix = hessian + jnp.diag(size * precision * jnp.diag(hessian))
    most = 3 * size + 3

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, held, move = carry
        system = jnp.where(held[:, None], jnp.eye(size, dtype=move.dtype), matrix)
        ahead = jnp.where(held, 0, _solve(system, jnp.where(held, move, -gradient)) - move)
        moved, meets = until_a_face(move, ahead, lower, upper)
        slope = gradient + total(matrix * moved)
        pull = jnp.where(held & (lower < upper), jnp.where(moved == lower, -slope, slope), 0)
        leaves = ~meets.any() & (pull > 0) & (pull == pull.max())
        following = (
            jnp.where((meets | leaves).any(), passes + 1, most),
            held ^ meets ^ leaves,
            moved,
        )
        return choose(passes < most, following, carry)

    held = jnp.where(gradient > 0, lower >= 0, upper <= 0)
    start = jnp.int32(0), held, jnp.zeros_like(gradient)
    return repeat(lambda carry: carry[0] < most, advance, start)[2]


def until_a_face(
    start: Float[Array, " d"],
    ahead: Float[Array, " d"],
    lower: Float[Array, " d"],
    upper: Float[Array, " d"],
) -> tuple[Float[Array, " d"], Array]:
    """`start + ahead`, cut short at the first face on the way; and which variable meets it."""
    face = jnp.where(ahead > 0, upper, lower)
    room = jnp.where(ahead == 0, jnp.inf, jnp.maximum((face - start) / ahead, 0))
    meets = (room < 1) & (indices(len(room)) == jnp.argmin(room))
    return jnp.where(meets, face, start + jnp.minimum(room.min(), 1) * ahead), meets


def _solve(matrix: Float[Array, "d d"], right: Float[Array, " d"]) -> Float[Array, " d"]:
    if len(right) > _SMALL:
        return jnp.linalg.solve(matrix, right)

    def eliminate(index: Array, table: Array) -> Array:
        row = table[index] / table[index, index]
        return jnp.where(
            (indices(len(table)) == index)[:, None], row, table - table[:, index, None] * row
        )

    return lax.fori_loop(0, len(right), eliminate, jnp.column_stack([matrix, right]))[:, -1]
