"""Trials close around a point, and the quadratics through them: the value's and each constraint's.

Two trials on each axis give the slopes and the curvature along it. One for each pair of axes gives
the mixed terms, without which no step could follow a narrow valley. Three further trials are kept
out of the fit, and what the quadratics miss there is the noise.

Lengths are in units of the stencil's widths. The quadratics go through the points where the trials
were really made, since a driver may move a point, as it does to meet a cheap constraint.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import indices, product
from libre_jax._core.differences import stencil

MOST_PAIRED = 32
"""In more variables the pairs would take too many trials."""
TESTS = 3
_RIDGE_POWER, _SLOPE_RIDGE_POWER = 0.85, 0.45
"""Powers of the precision, for trials that coincide or lie on a surface and leave terms open."""


def spread_signs(count: int, phase: float) -> Float[np.ndarray, " count"]:
    """Numbers from 0.3 to 0.8 in size, in no simple ratio, and with signs in no simple pattern."""
    phases = (phase + 0.6180339887 * np.arange(1, count + 1)) % 1
    return np.where(phases < 0.5, 0.3 + phases, 0.2 - phases)


def axis_moves(x: Float[Array, " d"], widths: Float[Array, " d"]) -> Float[Array, "2*d+4 d"]:
    """The centre, a move along each axis, a second one along each, and the tests."""
    first, second = stencil(x, widths, 0 * x, 0 * x + 1, jnp)
    rows = np.stack([0.37 * np.eye(len(x))[0], *(spread_signs(len(x), p) for p in (0, 0.43))])
    shares = jnp.asarray(rows, x.dtype)
    tests = jnp.where(shares > 0, shares * first, -shares * second)
    return jnp.vstack([0 * x, jnp.diag(first), jnp.diag(second), tests])


def pair_moves(first: Float[Array, "d d"], numbers: Int[Array, " k"]) -> Float[Array, "k d"]:
    """The sums of two of the `first` moves along the axes, for the pairs with these numbers."""
    ones, others = np.triu_indices(len(first), 1)
    if not pair_count(len(first)):
        return jnp.zeros((len(numbers), len(first)), first.dtype)
    numbers = jnp.minimum(numbers, len(ones) - 1)
    return first[jnp.asarray(ones)[numbers]] + first[jnp.asarray(others)[numbers]]


def pair_count(dimension: int) -> int:
    return dimension * (dimension - 1) // 2 if dimension <= MOST_PAIRED else 0


class Quadratics(NamedTuple):
    """A row for the value, and one for each constraint."""

    slopes: Float[Array, "rows d"]
    hessians: Float[Array, "rows d d"]
    misses: Float[Array, "tests rows"]
    """By how much they miss the tests. The first test lies on an axis, and needs no mixed term."""

    @classmethod
    def through(
        cls,
        moves: Float[Array, "m d"],
        rises: Float[Array, "m rows"],
        made: Bool[Array, " m"],
        prior: Float[Array, "rows d d"],
    ) -> Self:
        """Where the trials leave a mixed term open, it is the `prior`'s."""
        dimension, precision = moves.shape[1], float(jnp.finfo(moves.dtype).eps)
        tests = slice(2 * dimension + 1, 2 * dimension + 1 + TESTS)
        fitted = made.at[tests].set(False) & (indices(len(made)) > 0)
        z = jnp.where(fitted[:, None], moves, 0)
        exact = jnp.block([[product(z, z.T) ** 2 / 2, z], [z.T, 0 * prior[0]]])
        ridges = jnp.append(
            precision**_RIDGE_POWER * dimension + ~fitted,
            jnp.full(dimension, -(precision**_SLOPE_RIDGE_POWER)),
        )
        inverse = jnp.linalg.inv(exact + jnp.diag(ridges.astype(z.dtype)))
        open_part = jnp.where(fitted[:, None], rises - _curved(prior, z), 0)
        right = jnp.pad(open_part, [(0, dimension), (0, 0)])
        solution = product(inverse, right)
        # Each refinement takes the ridges' bias out of the terms that the trials do determine.
        for _ in range(2):
            solution += product(inverse, right - product(exact, solution))
        weights, slopes = solution[: len(z)].T, solution[len(z) :].T
        hessians = prior + jnp.matmul(z.T * weights[:, None], z, precision="highest")
        expected = product(moves[tests], slopes.T) + _curved(hessians, moves[tests])
        return cls(slopes, hessians, jnp.where(made[tests, None], abs(rises[tests] - expected), 0))


def _curved(hessians: Float[Array, "rows d d"], z: Float[Array, "k d"]) -> Float[Array, "k rows"]:
    return jnp.sum(jnp.matmul(z, hessians, precision="highest") * z, axis=2).T / 2
