"""What estimates are told of the search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from libre_jax._core.arrays import indices
from libre_jax._engine.state import Search, Setup
from libre_jax.strategies import Context, Estimate


def contexts(setup: Setup, search: Search) -> Context:
    """The `Context` that estimates are given, with a leading axis of objectives."""
    steepest, slopes = search.progress.steepest, search.progress.slopes
    largest = jnp.max(jnp.where(search.queue.least < jnp.inf, search.groups.size, 0))
    return Context(
        alpha=jnp.full_like(steepest, setup.plan.alpha),
        steepest=steepest,
        largest_diameter=jnp.full_like(steepest, largest),
        widest=jnp.full_like(steepest, setup.domain.widest),
        objective=indices(len(steepest)),
        nearby=jnp.zeros_like(steepest),
        typical=jnp.stack([each.median() for each in slopes]) if slopes else steepest,
        largest=search.ratings and search.ratings.largest,  # type: ignore[arg-type]
    )


def shared_constants(estimate: Estimate, context: Context) -> Float[Array, " m"]:
    """Each objective's constant for all cells, or 0 if the estimate has none."""
    if not estimate.uniform:
        return jnp.zeros_like(context.steepest)
    constants = jax.vmap(lambda one: estimate(None, one))(context)  # type: ignore[arg-type]
    return constants.astype(context.steepest.dtype)
