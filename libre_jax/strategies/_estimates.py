"""Estimates of the Lipschitz constant."""

from jaxtyping import Array, Float

from libre_jax.strategies._base import Context, Estimate


class GlobalSlope(Estimate):
    """`global`, (3.26): alpha times the largest slope seen anywhere."""

    def __call__(self, context: Context) -> Float[Array, ""]:
        return context.alpha * context.steepest
