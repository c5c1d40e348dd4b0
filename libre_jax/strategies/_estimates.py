"""Estimates of the Lipschitz constant. Equation numbers are those of the thesis."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from libre_jax._core.cell import Cell
from libre_jax._inputs.checks import real
from libre_jax.strategies._base import Context, Estimate, NeighbourEstimate


class GlobalSlope(Estimate):
    """`global`, (3.26): alpha times the largest slope seen anywhere."""

    uniform: ClassVar[bool] = True

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return context.alpha * context.steepest


class CappedSlope(Estimate):
    """`capped`: as `global`, but at most `cap` times the typical slope, which no outlier moves."""

    cap: Float[ArrayLike, ""] = eqx.field(default=16.0, converter=partial(real, "cap", least=0))
    uniform: ClassVar[bool] = True
    needs_typical: ClassVar[bool] = True

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return context.alpha * jnp.fmin(context.steepest, self.cap * context.typical)


class Known(Estimate):
    """A Lipschitz constant that you know, in your own units. Alpha doesn't weigh it.

    Args:
        constants: One number, or a tuple with a number for each objective.
    """

    constants: tuple[Float[Array, ""], ...]
    uniform: ClassVar[bool] = True

    def __init__(self, constants: ArrayLike | Sequence[ArrayLike]) -> None:
        listed = constants if isinstance(constants, tuple) else (constants,)
        self.constants = tuple(real("The Lipschitz constant", constant, 0) for constant in listed)

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return jnp.stack(self.constants).at[context.objective].get(mode="clip") * context.widest


class LocalSlope(NeighbourEstimate):
    """`local`, (3.27): the largest slope in the simplices that share a vertex, without alpha."""

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        return context.nearby


class MixedSlope(NeighbourEstimate):
    """`mixed`, (3.28): the local estimate, or the global one scaled by the cell's relative size."""

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        share = cell.diameter / context.largest_diameter
        return jnp.maximum(context.nearby, context.alpha * context.steepest * share)


class SimplexGradient(NeighbourEstimate):
    """`gradient`, algorithm 5: the largest slope in close neighbours, or the gradient (3.33)."""

    differing: ClassVar[int | None] = 2

    def __call__(self, cell: Cell, context: Context) -> Float[Array, ""]:
        edges, rises = cell.points[1:] - cell.points[0], cell.values[1:] - cell.values[0]
        norm = jnp.zeros_like(cell.lowest)
        # Gram-Schmidt: along orthogonal directions, the slopes add up in squares.
        while len(edges):
            squared = jnp.sum(edges[0] ** 2)
            norm = jnp.hypot(norm, rises[0] / jnp.sqrt(squared))
            along = jnp.sum(edges[1:] * edges[0], axis=1) / squared
            edges, rises = edges[1:] - along[:, None] * edges[0], rises[1:] - along * rises[0]
        return jnp.maximum(context.nearby, jnp.where(jnp.isfinite(norm), norm, 0))
