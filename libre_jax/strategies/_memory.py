"""A selection's first memory, in its full shapes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.arrays import in_precision_of
from libre_jax.strategies._base import Candidates, Selection


def made_up(selection: Selection, candidates: Candidates, point: Float[Array, " d"]) -> Candidates:
    """The candidates with a best point, and with the statistics that the selection declares."""
    known: Any = {
        "cells": candidates.valid.astype(jnp.int32) if selection.needs_cells else None,
        "mean": candidates.best / 2 if selection.needs_mean else None,
        "median": candidates.best / 2 if selection.needs_median else None,
    }
    return replace(candidates, best_point=point, **known)


def blank_candidates(selection: Selection, groups: int, point: Float[Array, " d"]) -> Candidates:
    """Candidates that have the right shapes, but no memory."""
    sizes = jnp.ones(groups, point.dtype)
    return made_up(selection, Candidates(sizes, sizes, sizes > 0, sizes[0], jnp.int32(1)), point)


def first_memory(selection: Selection, groups: int, point: Float[Array, " d"]) -> Any:
    """What the selection's `init` returns, broadcast to the shapes that its `remember` returns."""
    memory = in_precision_of(point, selection.init())
    blank = blank_candidates(selection, groups, point)
    # One part may take its shape from another, an iteration later.
    for _ in range(2 * bool(jax.tree.leaves(memory))):
        shapes = jax.eval_shape(lambda m: selection.remember(replace(blank, memory=m)), memory)
        memory = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), memory, shapes)
    return memory
