"""The least height, over a simplex's edges, of the highest of the cones under its vertices."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import choose, indices, lowest_of, repeat
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import put, take

_FALLBACK_STEPS = 32


class _Teeth(NamedTuple):
    """Pijavskij and Shubert's saw-tooth under all edges at once. A tooth is known by its tip."""

    depth: Float[Array, " teeth"]
    tips: Float[Array, "teeth 2"]
    """The edge's number, and the distance along it."""
    least: Float[Array, ""]
    used: Int[Array, ""]


def lowest_on_edges(
    cell: Cell, lipschitz: Float[Array, ""], tolerance: Float[Array, ""]
) -> Float[Array, ""]:
    values, squared = cell.values, cell.squared_distances
    count = len(values)
    if count == 2:
        return jnp.maximum(
            values.mean() - lipschitz * cell.diameter / 2, values[1] - lipschitz * cell.diameter
        )
    a, b = np.triu_indices(count, 1)
    length = jnp.sqrt(squared[a, b])
    # Where each vertex's foot lies on each edge's line, and the vertex's squared distance from it.
    foot = (squared[a] - squared[b] + squared[a, b][:, None]) / (2 * length[:, None])
    lines = jnp.concatenate([foot, jnp.maximum(squared[a] - foot**2, 0)], axis=1)

    def height(line: Float[Array, "... 2*vertices"], along: Float[Array, "..."]) -> Array:
        reach = (jnp.sqrt((along - line[..., v]) ** 2 + line[..., count + v]) for v in range(count))
        return reduce(
            jnp.maximum, (value - lipschitz * r for value, r in zip(values, reach, strict=True))
        )

    def sideways(rise: Array) -> Array:
        return jnp.where(lipschitz > 0, rise / (2 * lipschitz), 0)

    # The closed form, (3.18) and (3.19). Where another cone is higher there, the tooth stays open.
    ends = jnp.max(values - lipschitz * jnp.sqrt(squared), axis=1)
    along = jnp.clip(length / 2 + sideways(ends[a] - ends[b]), 0, length)
    depth, found = (ends[a] + ends[b] - lipschitz * length) / 2, height(lines, along)
    shift, edge = sideways(found - depth), jnp.arange(len(a), dtype=values.dtype)
    tips = jnp.stack([jnp.tile(edge, 2), jnp.concatenate([along - shift, along + shift])], axis=1)
    teeth = _Teeth(
        depth=jnp.pad(
            jnp.tile((depth + found) / 2, 2), (0, _FALLBACK_STEPS), constant_values=jnp.inf
        ),
        tips=jnp.pad(tips, [(0, _FALLBACK_STEPS), (0, 0)]),
        least=jnp.minimum(found.min(), ends.min()),
        used=jnp.int32(len(tips)),
    )
    position = indices(len(teeth.depth))

    def is_open(teeth: _Teeth) -> Array:
        return (lowest_of(teeth.depth) < teeth.least - tolerance) & (teeth.used < len(position))

    def split(teeth: _Teeth) -> _Teeth:
        depth, wanted = lowest_of(teeth.depth), is_open(teeth)
        deepest = jnp.min(jnp.where(teeth.depth == depth, position, len(position)))
        edge, along = take(teeth.tips, deepest)
        found = height(take(lines, edge.astype(jnp.int32)), along)
        places, shift = jnp.stack([deepest, teeth.used]), sideways(found - depth)
        tips = jnp.stack([jnp.stack([edge, along - shift]), jnp.stack([edge, along + shift])])
        return _Teeth(
            put(teeth.depth, places, (depth + found) / 2, jnp.full(2, wanted)),
            put(teeth.tips, places, tips, jnp.full(2, wanted)),
            *choose(wanted, (jnp.minimum(teeth.least, found), teeth.used + 1), teeth[2:]),
        )

    return repeat(is_open, split, teeth).least
