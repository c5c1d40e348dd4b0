"""The estimate that reproduces table 3.8 of the thesis, together with the epsilon rule."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax.strategies import Cell, Context, NeighbourEstimate


class TransposedGradient(NeighbourEstimate):
    """Algorithm 5's estimate, with two changes.

    It solves (3.33) with the matrix of edges in place of its transpose, and takes the largest such
    norm among the neighbours as well.
    """

    differing = 2

    def measure(self, cell: Cell) -> Float[Array, ""]:
        edges, rises = cell.points[1:] - cell.points[0], cell.values[1:] - cell.values[0]
        norm = jnp.linalg.norm(jnp.linalg.solve(edges.T, rises))
        return jnp.maximum(cell.steepest_edge, norm)

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return context.nearby
