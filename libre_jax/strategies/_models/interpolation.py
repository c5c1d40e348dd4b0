"""A quadratic through a few trials, whose curvature is as near as possible to the last model's.

That is the model of M. Powell's NEWUOA (2006). It needs only d + 1 trials to begin with, and uses
each further one. Lengths are measured in a metric that follows the model's curvature, so that a
narrow valley looks round.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, median, product
from libre_jax._core.loops import repeat
from libre_jax._inputs.tunable import Number
from libre_jax.strategies._models.box import until_a_face

_RIDGE_POWER = 0.65
"""The precision to this power is added where points in a line would make the system singular."""
_FORGETTING = 100
"""The old curvature is dropped if it makes the new one this many times larger than it need be."""
_NEWTON_STEPS = 8


class Metric(NamedTuple):
    """A move `u @ stretch` has the length of `u`. The determinant is 1."""

    logarithm: Float[Array, "d d"]
    stretch: Float[Array, "d d"]
    shrink: Float[Array, "d d"]

    @classmethod
    def of(cls, logarithm: Float[Array, "d d"]) -> Self:
        sizes, axes = jnp.linalg.eigh(logarithm)
        return cls(logarithm, *(product(axes * jnp.exp(s), axes.T) for s in (sizes, -sizes)))

    def following(
        self, model: "Interpolant", radius: Float[Array, ""], rate: Number, most: Number
    ) -> "Metric":
        """Moved by the share `rate` towards one in which the model is alike in all directions."""
        curvatures, axes = jnp.linalg.eigh(model.hessian)
        reach = radius * jnp.linalg.norm(product(self.stretch, axes), axis=0)
        change = jnp.abs(curvatures) + jnp.abs(product(model.gradient, axes)) / reach
        sizes = -jnp.log(jnp.maximum(change, jnp.finfo(change.dtype).tiny)) / 2
        sizes = jnp.clip(sizes - sizes.mean(), -jnp.log(most), jnp.log(most))
        target = product(axes * (sizes - sizes.mean()), axes.T)
        return Metric.of(self.logarithm + rate * (target - self.logarithm))


class Interpolant(NamedTuple):
    """The model around a centre, and the system of equations that it came from."""

    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    offsets: Float[Array, "m d"]
    """The trials' offsets from the centre, in the metric and over `scale`; 0 if unused."""
    scale: Float[Array, ""]
    held: Bool[Array, " m"]
    inverse: Float[Array, "m+1+d m+1+d"]

    @classmethod
    def through(
        cls,
        moves: Float[Array, "m d"],
        rises: Float[Array, " m"],
        held: Bool[Array, " m"],
        prior: tuple[Float[Array, "d d"], Metric],
    ) -> Self:
        (hessian, metric), (count, dimension) = prior, moves.shape
        ridge = float(jnp.finfo(moves.dtype).eps) ** _RIDGE_POWER
        offsets = jnp.where(held[:, None], product(moves, metric.shrink), 0)
        scale = median(jnp.linalg.norm(offsets, axis=1), held)
        offsets, linear = offsets / scale, jnp.column_stack([held, offsets / scale])
        kernel = product(offsets, offsets.T) ** 2 / 2
        kernel += jnp.diag(ridge * jnp.diag(kernel) + ~held)
        corner = -ridge * jnp.diag(indices(dimension + 1) > 0).astype(moves.dtype)
        inverse = jnp.linalg.inv(jnp.block([[kernel, linear], [linear.T, corner]]))
        old = product(metric.stretch, hessian, metric.stretch) * scale**2
        explained = jnp.sum(product(offsets, old) * offsets, axis=1) / 2
        kept, anew = product(jnp.stack([rises - explained, rises]) * held, inverse[:count])
        changed, fresh = (product(offsets.T * each[:count], offsets) for each in (kept, anew))
        forgets = jnp.abs(old + changed).max() > _FORGETTING * jnp.abs(fresh).max()
        gradient = product(metric.shrink, jnp.where(forgets, anew, kept)[count + 1 :]) / scale
        hessian = product(metric.shrink, jnp.where(forgets, fresh, old + changed), metric.shrink)
        return cls(gradient, hessian / scale**2, offsets, scale, held, inverse)

    def gain(self, move: Float[Array, " d"]) -> Float[Array, ""]:
        return -jnp.sum(move * (self.gradient + product(self.hessian, move) / 2))

    def poisedness(
        self, offsets: Float[Array, "k d"]
    ) -> tuple[Float[Array, "k m"], Bool[Array, " k"]]:
        """How well new points, given as offsets in the metric, would suit the model.

        Returns the factor on the system's determinant if a point replaces each trial, and whether
        the point could be added without replacing any.
        """
        z, count = offsets / self.scale, len(self.held)
        terms = jnp.column_stack([product(z, self.offsets.T) ** 2 / 2, jnp.ones_like(z[:, 0]), z])
        lagrange, size = product(terms, self.inverse), jnp.sum(z**2, axis=1) ** 2
        novelty = size / 2 - jnp.sum(terms * lagrange, axis=1)
        factors = lagrange[:, :count] ** 2 + jnp.diag(self.inverse)[:count] * novelty[:, None]
        is_new = novelty > float(jnp.finfo(z.dtype).eps) ** 0.4 * size
        return jnp.where(self.held, jnp.abs(factors), 0), is_new

    def lagrange_slope(self, trial: Int[Array, ""]) -> Float[Array, " d"]:
        """The direction, in the metric, that the trials other than `trial` cover least."""
        return self.inverse[trial, len(self.held) + 1 :]

    def step(
        self, x: Float[Array, " d"], metric: Metric, radius: Float[Array, ""]
    ) -> Float[Array, " d"]:
        """The best move within the radius and the cube.

        Where the way to it meets a face, that variable stays there, and the rest is solved again.
        Clipping the move instead would throw it out of a narrow valley.
        """
        gram, eye = product(metric.shrink, metric.shrink), jnp.eye(len(x), dtype=x.dtype)

        def solved(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            going, free, move = carry
            both, held = free & free[:, None], jnp.where(free, 0, move)
            root = jnp.linalg.inv(jnp.linalg.cholesky(jnp.where(both, gram, eye)))
            sizes, axes = jnp.linalg.eigh(product(root, self.hessian * both, root.T))
            axes = product(root.T, axes) * free[:, None]
            # The region's cut with the faces is a smaller one, around a centre of its own.
            centre = held - product(axes, product(held, gram, axes))
            left = jnp.sqrt(jnp.maximum(radius**2 - product(centre, gram, centre), radius**2 / 100))
            slopes = product(self.gradient + product(self.hessian, centre), axes)
            wanted = centre - product(axes, _within(sizes, slopes, left))
            moved, meets = until_a_face(move, (wanted - move) * free, -x, 1 - x)
            return choose(going, (meets.any(), free & ~meets, moved), carry)

        free = ~jnp.where(self.gradient > 0, x <= 0, x >= 1)
        return repeat(lambda carry: carry[0], solved, (jnp.array(True), free, 0 * x))[2]


def _within(
    curvatures: Float[Array, " d"], slopes: Float[Array, " d"], radius: Float[Array, ""]
) -> Float[Array, " d"]:
    """Minus the best step of a separable quadratic in a ball, by Moré and Sorensen's iteration."""
    info = jnp.finfo(slopes.dtype)
    unit = jnp.abs(curvatures).max() + jnp.abs(slopes).max() / radius + info.tiny
    curvatures, slopes = curvatures / unit, slopes / unit / radius
    least = jnp.maximum(-curvatures.min(), 0) + 8 * info.eps

    def improved(_: Array, shift: Array) -> Array:
        step = slopes / (curvatures + shift)
        squared = jnp.sum(step**2)
        rise = (jnp.sqrt(squared) - 1) * squared / jnp.sum(step**2 / (curvatures + shift))
        return shift + jnp.where(squared > 1, rise, 0)

    shift = jnp.maximum(least, (jnp.abs(slopes) - curvatures).max())
    return radius * slopes / (curvatures + lax.fori_loop(0, _NEWTON_STEPS, improved, shift))
