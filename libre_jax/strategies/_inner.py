"""Inner optimizers: they minimize the highest of the cones under a simplex's vertices, (3.15).

Both return the least height that they saw, which is at or above the true minimum.
"""

import itertools
import math
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from libre_jax._core.arrays import WORD, indices, lowest_of, materialized
from libre_jax._core.cell import Cell
from libre_jax._core.loops import straight_line
from libre_jax._inputs.checks import whole_number

_MOST_GRID_POINTS = 1 << 18


class Grid(eqx.Module):
    """Tries a barycentric grid. Its error is at most the constant times the diameter over `steps`.

    Attributes:
        steps: How many parts the grid makes of each edge.
    """

    steps: int = eqx.field(default=10, static=True, converter=lambda n: whole_number("steps", n))

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        squared, values = materialized(cell.squared_distances), materialized(cell.values)
        count = len(values)
        weights = _barycentric_grid(count, self.steps).astype(squared.dtype)
        weights = np.pad(weights, [(0, 0), (0, -weights.shape[1] % WORD)], mode="edge")
        # A point's squared distance to a vertex is its weights' mean over the edges there, less
        # a part that all vertices share.
        pairs = itertools.combinations(range(count), 2)
        shared = sum(weights[a] * weights[b] * squared[a, b] for a, b in pairs)
        heights = []
        for vertex in range(count):
            mean = sum(
                weights[other] * squared[vertex, other] for other in range(count) if other != vertex
            )
            heights.append(values[vertex] - lipschitz * jnp.sqrt(jnp.abs(mean - shared)))
        # A plain comparison is quicker than jnp.maximum, which minds NaN.
        highest = reduce(lambda a, b: jnp.where(a > b, a, b), heights)
        if straight_line.value:
            # One kernel then rates all cells, and stores no height.
            return highest.min()
        return lowest_of(lowest_of(materialized(highest).reshape(-1, WORD)))


def _barycentric_grid(vertices: int, steps: int) -> Float[np.ndarray, "vertices points"]:
    places = steps + vertices - 1
    if (count := math.comb(places, steps)) > _MOST_GRID_POINTS:
        raise ValueError(
            f"A grid of {steps} steps has {count} points in {vertices - 1} variables, "
            f"and the limit is {_MOST_GRID_POINTS}. Take fewer steps, or Bisections()."
        )
    bars = np.array(list(itertools.combinations(range(places), vertices - 1)))
    return (np.diff(bars, prepend=-1, append=places).T - 1) / steps


class Bisections(eqx.Module):
    """Algorithm 6: keeps bisecting the part with the least bound. Its error has no small limit.

    Attributes:
        iterations: One more than the number of bisections.
    """

    iterations: int = eqx.field(
        default=10, static=True, converter=lambda n: whole_number("iterations", n)
    )

    def __call__(self, cell: Cell, lipschitz: Float[Array, ""]) -> Float[Array, ""]:
        points, values = cell.points, cell.values
        vertex, part = indices(len(values)), indices(self.iterations)

        def height(x: Float[Array, "... d"]) -> Float[Array, "..."]:
            return jnp.max(
                values - lipschitz * jnp.linalg.norm(x[..., None, :] - points, axis=-1), axis=-1
            )

        def longest_edge(x: Array, heights: Array) -> tuple[Array, Array]:
            squared = jnp.sum((x[:, None] - x) ** 2, axis=-1)
            ends = jnp.stack(jnp.divmod(jnp.argmax(squared), len(x)))
            return ends, heights[ends].max() - lipschitz * jnp.sqrt(squared.max())

        def bisect(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            xs, heights, ends, bounds, least = carry
            parent = jnp.argmin(jnp.where(part < count, bounds, jnp.inf))
            middle = xs[parent][ends[parent]].mean(axis=0)
            new, parts = height(middle), (xs, heights, ends, bounds)
            for place, end in zip((parent, count), ends[parent], strict=True):
                x = jnp.where((vertex == end)[:, None], middle, xs[parent])
                h = jnp.where(vertex == end, new, heights[parent])
                child = x, h, *longest_edge(x, h)
                parts = tuple(a.at[place].set(b) for a, b in zip(parts, child, strict=True))  # type: ignore[assignment]
            return *parts, jnp.minimum(least, new)

        first = points, height(points), *longest_edge(points, height(points))
        start = *(lax.broadcast(a, part.shape) for a in first), first[1].min()
        return lax.fori_loop(1, self.iterations, bisect, start)[-1]
