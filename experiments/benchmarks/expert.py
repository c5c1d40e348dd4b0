"""The fitter that an expert would write in plain JAX, to measure `fit` against.

It tabulates the model at Sobol points, matches curves to the table by a matrix product, and makes
a fixed number of Levenberg-Marquardt steps from the best point in each of some parts of the table.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from curve_families import Family
from scipy.stats import qmc

SETTINGS = [
    (256, 1, 6),
    (1024, 1, 8),
    (1024, 2, 10),
    (4096, 2, 12),
    (4096, 4, 14),
    (4096, 8, 16),
    (16384, 16, 20),
    (16384, 32, 20),
]
"""By growing cost: the table's size, the starts, and the steps from each."""


def descent(family: Family, steps: int) -> Callable[[Any, Any], Any]:
    """From a start in the unit cube and a curve to the end and its sum of squares."""
    low, high = np.array(family.bounds, float).T

    def linearized(unit: Any, y: Any) -> tuple[Any, Any, Any]:
        miss, slopes = jax.linearize(
            lambda u: family.model(family.x, *(low + (high - low) * u)) - y, unit
        )
        rows = jax.vmap(slopes)(jnp.eye(len(unit)))
        return miss @ miss, rows @ miss, rows @ rows.T

    def descend(unit: Any, y: Any) -> tuple[Any, Any]:
        def step(_: Any, carry: Any) -> Any:
            unit, damping, (value, gradient, gram) = carry
            free = jnp.where(gradient > 0, unit > 0, unit < 1)
            matrix = gram * (free & free[:, None]) + jnp.diag(damping * jnp.diag(gram) + 1e-12)
            table = jnp.column_stack([matrix, -gradient * free])
            for i in range(len(unit)):
                row = table[i] / table[i, i]
                table = jnp.where(
                    (np.arange(len(unit)) == i)[:, None], row, table - table[:, i, None] * row
                )
            moved = jnp.clip(unit + table[:, -1], 0, 1)
            there = linearized(moved, y)
            return jax.tree.map(
                lambda a, b: jnp.where(there[0] < value, a, b),
                (moved, damping / 5, there),
                (unit, damping * 8, carry[2]),
            )

        end, _, (value, *_) = jax.lax.fori_loop(0, steps, step, (unit, 1e-3, linearized(unit, y)))
        return end, value

    return descend


def expert(family: Family, size: int, starts: int, steps: int) -> Callable[[Any], Any]:
    """From some hundreds of curves to their least sums of squares."""
    low, high = np.array(family.bounds, float).T
    units, descend = qmc.Sobol(len(low), seed=0).random(size), descent(family, steps)

    @jax.jit
    def fitted(units: Any, curves: Any) -> Any:
        table = jax.vmap(lambda p: family.model(family.x, *p))(low + (high - low) * units)

        def chunk(ys: Any) -> Any:
            misfits = (table**2).sum(axis=1) - 2 * ys @ table.T
            best = misfits.reshape(len(ys), starts, -1).argmin(axis=2) + size // starts * np.arange(
                starts
            )
            return jax.vmap(jax.vmap(descend, (0, None)))(units[best], ys)[1].min(axis=1)

        return jax.lax.map(chunk, curves.reshape(-1, 100, curves.shape[1])).ravel()

    return lambda curves: np.asarray(fitted(units, curves))
