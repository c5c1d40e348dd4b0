"""Linear least squares within bounds, by a QR factorization, which squares no condition number."""

import jax.numpy as jnp
from jaxtyping import Array, Float

_UNROLLED = 8
"""With more columns than this, the library's QR runs as fast, and compiles much faster."""


def triangular(columns: list[Float[Array, " r"]]) -> Float[Array, "m m"]:
    """The factor R of a matrix, by modified Gram-Schmidt.

    If the last column is a right-hand side b, then R's last column is Q^T b, and its last entry
    the length of the residual. This is as stable as Householder's method (Björck, 1967).
    """
    count, columns = len(columns), list(columns)
    if count > _UNROLLED:
        matrix = jnp.stack(columns, axis=1)
        return jnp.linalg.qr(jnp.pad(matrix, ((0, max(count - len(matrix), 0)), (0, 0))), mode="r")
    rows = []
    for i in range(count):
        products = [_dot(columns[i], column) for column in columns[i:]]
        square = jnp.where(products[0] > 0, products[0], jnp.inf)
        for j in range(i + 1, count):
            columns[j] -= products[j - i] / square * columns[i]
        rows.append(jnp.pad(jnp.stack(products), (i, 0)) / jnp.sqrt(square))
    return jnp.stack(rows)


def solved_within(
    triangle: Float[Array, "m m *k"],
    right: Float[Array, "m *k"],
    low: Float[Array, "m *k"],
    high: Float[Array, "m *k"],
) -> tuple[Float[Array, "m *k"], Float[Array, "m *k"]]:
    """Back substitution, with each unknown clipped to its range. Returns them and the residual.

    The unknowns that are found later make up for a clipped one.
    """
    unknowns: list[Array] = []
    for i in reversed(range(len(right))):
        pivot = jnp.where(triangle[i, i] == 0, jnp.inf, triangle[i, i])
        unknowns.insert(0, jnp.clip(right[i] / pivot, low[i], high[i]))
        right = right - triangle[:, i] * unknowns[0]
    return jnp.stack(unknowns) if unknowns else right, right


def _dot(a: Float[Array, " r"], b: Float[Array, " r"]) -> Float[Array, ""]:
    """Under `vmap` this is one matrix-vector product, which XLA runs faster than a sum."""
    return jnp.matmul(a * b, jnp.ones_like(a), precision="highest")
