"""The least height, over a simplex's edges, of the highest of the cones under its vertices."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import (
    WORD,
    from_ordered_bits,
    indices,
    materialized,
    ordered_bits,
    reduced,
)
from libre_jax._core.cell import Cell
from libre_jax._core.indexing import take
from libre_jax._core.loops import repeat

_FALLBACK_STEPS = 32


class _Teeth(NamedTuple):
    """Pijavskij and Shubert's saw-tooth under all edges at once. A tooth is known by its tip."""

    depth: Int[Array, " teeth"]
    """The height of each tooth's tip, as `ordered_bits`."""
    edge: Int[Array, " teeth"]
    along: Float[Array, " teeth"]
    deepest: Int[Array, ""]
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
    shift, most = sideways(found - depth), 2 * len(a) + _FALLBACK_STEPS
    spare = 0, _FALLBACK_STEPS + -most % WORD
    depths = ordered_bits(jnp.pad(jnp.tile((depth + found) / 2, 2), spare, constant_values=jnp.inf))
    position = indices(len(depths))
    teeth = _Teeth(
        depth=depths,
        edge=position % len(a),
        along=jnp.pad(jnp.concatenate([along - shift, along + shift]), spare),
        deepest=reduced(jnp.minimum, depths),
        least=jnp.minimum(found.min(), ends.min()),
        used=jnp.int32(2 * len(a)),
    )

    def is_open(teeth: _Teeth) -> Array:
        promising = from_ordered_bits(teeth.deepest) < teeth.least - tolerance
        return promising & (teeth.used < most)

    def split(teeth: _Teeth) -> _Teeth:
        depth, wanted = from_ordered_bits(teeth.deepest), is_open(teeth)
        tooth = reduced(jnp.minimum, jnp.where(teeth.depth == teeth.deepest, position, most))
        edge, along = take(teeth.edge, tooth), take(teeth.along, tooth)
        found = materialized(height(take(lines, edge), along)[None])[0]
        shift = sideways(found - depth)
        left, right = position == tooth, position == teeth.used
        # A closed saw-tooth may go on splitting: only what it had found by then counts.
        depths = jnp.where(left | right, ordered_bits((depth + found) / 2), teeth.depth)
        return _Teeth(
            depth=depths,
            edge=jnp.where(right, edge, teeth.edge),
            along=jnp.where(left, along - shift, jnp.where(right, along + shift, teeth.along)),
            deepest=reduced(jnp.minimum, depths),
            least=jnp.where(wanted, jnp.minimum(teeth.least, found), teeth.least),
            used=jnp.where(wanted, teeth.used + 1, most),
        )

    return repeat(is_open, split, teeth, _FALLBACK_STEPS).least
