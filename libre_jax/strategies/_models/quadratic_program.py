"""A small dense quadratic program whose constraints may contradict each other.

It minimizes `z @ hessian @ z / 2 + gradient @ z` within a box, plus a high penalty on each row's
violation. Mehrotra's interior-point method needs no guess of the active rows, and doesn't mind
dependent ones. All inputs should be of about size 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.loops import repeat
from libre_jax.strategies._models.linearization import gram, times

_MOST_ITERATIONS = 50
_TO_BOUNDARY = 0.995
_PENALTY_POWER, _GAP_POWER, _WEIGHT_POWER = -0.4, 0.85, -0.7
"""Powers of the precision: the penalty of a violation, the gap at which to stop, and the largest
weight of a row, beyond which rounding would swamp the Hessian."""


class QuadraticProgram(NamedTuple):
    hessian: Float[Array, "d d"]
    gradient: Float[Array, " d"]
    rows: Float[Array, "k d"]
    levels: Float[Array, " k"]
    """A row holds if `row @ z + level` is at most 0, or 0 where `equal`."""
    equal: Bool[Array, " k"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]


class Solution(NamedTuple):
    z: Float[Array, " d"]
    multipliers: Float[Array, " k"]
    contradictory: Bool[Array, ""]
    """Some row can't hold, and its multiplier is the penalty."""


class _Point(NamedTuple):
    """Slacks and their duals: the box's two sides, then each row's excess and shortfall."""

    slacks: Float[Array, " 2*d+2*k"]
    duals: Float[Array, " 2*d+2*k"]


def solve(program: QuadraticProgram) -> Solution:
    hessian, gradient, rows, levels, equal, lower, upper = program
    precision = float(jnp.finfo(gradient.dtype).eps)
    penalty, cuts = (
        precision**_PENALTY_POWER,
        [len(lower), 2 * len(lower), 2 * len(lower) + len(levels)],
    )

    def improved(point: _Point, z: Array, multipliers: Array) -> tuple[_Point, Array, Array]:
        _, _, excess, shortfall = jnp.split(point.slacks, cuts)
        on_lower, on_upper, _, _ = jnp.split(point.duals, cuts)
        stationarity = (
            times(hessian, z) + gradient + times(rows.T, multipliers) - on_lower + on_upper
        )
        mismatch = times(rows, z) + levels - excess + shortfall
        below, above, over, under = jnp.split(point.duals / point.slacks, cuts)
        weights = 1 / (1 / over + 1 / under + precision**-_WEIGHT_POWER)
        matrix = hessian + gram(rows, weights) + jnp.diag(below + above)
        factor = cho_factor(matrix + precision * jnp.diag(jnp.diag(matrix)), lower=True)

        def direction(target: Array) -> tuple[_Point, Array, Array, Array]:
            """Newton's, towards products of slacks and duals that equal `target`."""
            wanted = target / point.slacks - point.duals
            to_lower, to_upper, to_over, to_under = jnp.split(wanted, cuts)
            shift = mismatch - to_over / over + to_under / under
            dz = cho_solve(
                factor, to_lower - to_upper - stationarity - times(rows.T, weights * shift)
            )
            dm = weights * (times(rows, dz) + shift)
            slacks = jnp.concatenate([dz, -dz, (to_over + dm) / over, (to_under - dm) / under])
            duals = jnp.concatenate([to_lower - below * dz, to_upper + above * dz, -dm, dm])
            fall = jnp.maximum(-slacks / point.slacks, -duals / point.duals).max()
            return _Point(slacks, duals), dz, dm, _TO_BOUNDARY / jnp.maximum(fall, _TO_BOUNDARY)

        gap = jnp.mean(point.slacks * point.duals)
        affine, _, _, length = direction(jnp.zeros_like(point.slacks))
        ahead = jax.tree.map(lambda a, b: a + length * b, point, affine)
        centring = gap * (jnp.mean(ahead.slacks * ahead.duals) / gap) ** 3
        *change, length = direction(centring - length * affine.slacks * affine.duals)
        return jax.tree.map(lambda a, b: a + length * b, (point, z, multipliers), tuple(change))

    _Carry = tuple[Int[Array, ""], tuple[_Point, Array, Array]]

    def running(carry: _Carry) -> Bool[Array, ""]:
        count, (point, _, _) = carry
        return (count < _MOST_ITERATIONS) & (
            jnp.mean(point.slacks * point.duals) > precision**_GAP_POWER
        )

    def iterate(carry: _Carry) -> _Carry:
        count, old = carry
        new = improved(*old)
        sound = running(carry) & (jnp.minimum(*new[0]) > 0).all()
        return jnp.where(sound, count + 1, _MOST_ITERATIONS), choose(sound, new, old)

    z, multipliers = (lower + upper) / 2, jnp.where(equal, 0, jnp.ones_like(levels))
    over, under = penalty - multipliers, equal * penalty + multipliers
    slacks = jnp.concatenate(
        [z - lower, upper - z, 1 / over, (1 + jnp.maximum(-levels, 0) * ~equal) / under]
    )
    duals = jnp.concatenate([1 / (z - lower), 1 / (upper - z), over, under])
    _, (point, z, multipliers) = repeat(
        running, iterate, (jnp.int32(0), (_Point(slacks, duals), z, multipliers))
    )
    # Land on a side, and not just near it.
    on_lower, on_upper, _, _ = jnp.split(
        (point.slacks < point.duals) & (point.slacks < precision**0.5), cuts
    )
    z = jnp.where(on_lower, lower, jnp.where(on_upper, upper, z))
    return Solution(z, multipliers, (jnp.abs(multipliers) > 0.9 * penalty).any())
