"""Divides the cube with a `Partition` of the user's, and says what it gets wrong."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from libre_jax.partitions import Partition
from libre_jax.partitions._base import Record
from libre_jax.partitions._plug_in import stacked

_DIVISIONS, _PROBES, _ROUNDING = 24, 256, 1e-7


def partition_faults(partition: Partition) -> Iterator[str]:
    """The faults seen in following a random child through some divisions, in 1 to 3 variables."""
    for dimension in (1, 2, 3):
        try:
            yield from _faults_in(partition, dimension)
        except Exception as error:
            yield (
                f"It fails under jit in {dimension} variables, with {type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]} Use jax.numpy, and give all cells the same "
                "shapes."
            )
            return


def _faults_in(partition: Partition, dimension: int) -> Iterator[str]:
    random = np.random.default_rng(dimension)

    @jax.jit
    def divided(cell: Any, memory: Any, values: Any) -> tuple[Any, Any, Any]:
        own = jnp.resize(values[::-1], (len(cell.points),))
        record = Record(jnp.full(dimension, 0.3), own.min())
        cell = replace(cell, memory=memory, values=own, **record._asdict())
        points = jnp.asarray(partition.sample(cell))
        values = jnp.where(
            jnp.isnan(points).any(axis=1), jnp.inf, jnp.resize(values, (len(points),))
        )
        return points, stacked(partition.children(cell, points, values)), partition.remember(cell)

    cells, memory = stacked(partition.cover(dimension)), partition.init(dimension)
    if not _tile(cells, 1.0, random.random((_PROBES, dimension))):
        yield "Its cover doesn't fill the unit cube, or its cells overlap."
    size = jax.jit(jax.vmap(partition.size))
    first = size(cells).min()
    for division in range(_DIVISIONS):
        chosen = random.choice(np.flatnonzero(cells.exists))
        cell, before = jax.tree.map(lambda a, i=chosen: a[i], cells), size(cells)[chosen]
        # The divisions take turns to see random values, equal values, and some failed trials.
        values = [random.random(16), np.zeros(16), np.array([np.inf, 1, np.inf, np.inf] * 4)]
        points, cells, memory = divided(cell, memory, values[division % 3])
        exists, asked = np.asarray(cells.exists), np.asarray(points)
        known = np.vstack([cell.points, asked[~np.isnan(asked).any(axis=1)]])
        own = np.asarray(cells.points)[exists].reshape(-1, 1, dimension)
        if not exists.any() or not _tile(cells, cell.volume, _probes(cell, random)):
            yield "Some children don't tile their parent: they leave a gap, overlap or stick out."
            return
        if not (_depths(jax.tree.map(lambda a: a[None], cell), known) >= -_ROUNDING).all():
            yield "It samples a point outside the cell that it divides."
        if not (np.asarray(_own_depths(cells))[exists] >= -_ROUNDING).all():
            yield "A child has a point that lies outside it."
        if not (np.abs(own - known).max(axis=2).min(axis=1) <= _ROUNDING * cell.diameter).all():
            yield "A child has a point that is neither its parent's nor one from `sample`."
        if not ((sizes := np.asarray(size(cells))[exists]) <= before * (1 + _ROUNDING)).all():
            yield "A child is larger than its parent."
        if sizes.min() < _ROUNDING**0.5:
            return
    if not sizes.max() < first / 2:
        yield f"Its cells don't shrink: {_DIVISIONS} divisions in a row don't halve a cell's size."


def _probes(cell: Any, random: np.random.Generator) -> np.ndarray:
    """Random points of a box, which has two corners, or of a simplex."""
    corners = np.asarray(cell.corners)
    if len(corners) == 2:
        return random.uniform(corners.min(axis=0), corners.max(axis=0), (_PROBES, corners.shape[1]))
    return random.dirichlet(np.ones(len(corners)), _PROBES) @ corners


def _tile(cells: Any, volume: Any, probes: np.ndarray) -> bool:
    """Whether the cells' volumes add up to `volume`, and each probe lies in exactly one cell."""
    exists = np.asarray(cells.exists)
    holders = (np.asarray(_depths(cells, probes))[exists] > 0).sum(axis=0)
    total = np.asarray(_volumes(cells))[exists].sum()
    return bool((holders == 1).all() and np.isclose(total, volume, rtol=1e-6, atol=0))


_volumes = jax.jit(jax.vmap(lambda cell: cell.volume))
_depths = jax.jit(jax.vmap(lambda cell, xs: jax.vmap(cell.depth)(xs), (0, None)))
_own_depths = jax.jit(jax.vmap(lambda cell: jax.vmap(cell.depth)(cell.points)))
