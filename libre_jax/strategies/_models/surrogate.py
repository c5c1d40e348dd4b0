"""A quadratic through recent trials, by weighted least squares, and its minimum."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, running_total
from libre_jax._core.indexing import put
from libre_jax._core.lattice import Lattice

_MOST_COUPLED = 14
"""In more variables the model has no mixed terms, whose number grows as the square."""
_ENOUGH = 1.1
"""Mixed terms are fitted once the trials outnumber the coefficients by this factor."""
_BEST_WEIGHT = 20
_RIDGE_POWER = 0.7
_FEW_LEVELS = 64
"""An integer with more numbers than this is solved for like a real, and then rounded."""
_MOST_PAIRED, _WHOLE_STEPS = 12, 6
"""With at most 12 integers, two may step at once, which follows a diagonal valley. A walk on the
model takes 6 steps."""


class Quadratic(NamedTuple):
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]

    def __call__(self, x: Float[Array, "k d"]) -> Float[Array, " k"]:
        t = (x - self.centre) / self.scale
        return jnp.sum(t * (self.gradient + t @ self.hessian / 2), axis=1)

    def minimizer(self, lattice: Lattice, starts: Float[Array, "k d"]) -> Float[Array, " d"]:
        """The model's lowest point found. Few-valued integers walk downhill, and reals follow."""
        walks = (lattice.levels <= _FEW_LEVELS) & ~lattice.unordered
        solved = ~walks & ~lattice.unordered
        follow = _convex_inverse(self.hessian * (solved & solved[:, None])) * (
            solved & solved[:, None]
        )
        gradient = self.gradient - self.hessian @ follow @ self.gradient
        hessian = self.hessian - self.hessian @ follow @ self.hessian
        newton = -_convex_inverse(self.hessian) @ self.gradient
        x = lattice.snapped(jnp.vstack([self.centre + self.scale * newton, self.centre, starts]))
        x = jnp.where(walks, x, self.centre)
        if walks.any():
            moves = _moves(walks).astype(x.dtype) * lattice.steps(self.centre)
            scaled = moves / self.scale
            curvatures = jnp.sum(scaled @ hessian * scaled, axis=1) / 2

            def walk(_: Array, x: Array) -> Array:
                change = (
                    gradient + (x - self.centre) / self.scale @ hessian
                ) @ scaled.T + curvatures
                inside = (jnp.abs(x[:, None, walks] + moves[:, walks] - 0.5) < 0.5).all(axis=2)
                return lattice.snapped(
                    x + moves[jnp.argmin(jnp.where(inside, change, jnp.inf), axis=1)]
                )

            x = lax.fori_loop(0, _WHOLE_STEPS, walk, x)
        t = jnp.where(walks, (x - self.centre) / self.scale, 0)
        x = lattice.snapped(
            self.centre + self.scale * (t - (self.gradient + t @ self.hessian) @ follow)
        )
        return x[jnp.argmin(self(x))]


class Archive(eqx.Module):
    """The last distinct trials that succeeded."""

    x: Float[Array, "n d"]
    value: Float[Array, " n"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, like: Float[Array, " d"]) -> Self:
        size = 2 * (1 + len(like) + len(_pairs(len(like))[0]))
        return cls(
            jnp.zeros((size, len(like)), like.dtype), jnp.zeros(size, like.dtype), jnp.int32(0)
        )

    def extended(
        self, x: Float[Array, "k d"], value: Float[Array, " k"], valid: Bool[Array, " k"]
    ) -> Self:
        size, position = len(self.value), indices(len(value))
        valid &= ~((x[:, None] == self.x).all(axis=2) & (indices(size) < self.count)).any(axis=1)
        valid &= ~((x[:, None] == x).all(axis=2) & valid & (position < position[:, None])).any(
            axis=1
        )
        ends = self.count + running_total(valid.astype(jnp.int32))
        valid, places = valid & (ends > ends[-1] - size), (ends - 1) % size
        return replace(
            self,
            x=put(self.x, places, x, valid),
            value=put(self.value, places, value, valid),
            count=ends[-1],
        )

    def fitted(self, recent: Int[Array, ""]) -> tuple[Quadratic, Float[Array, ""]]:
        """The model, and Kendall's tau between it and the last `recent` values."""
        (size, dimension), (first, second) = self.x.shape, _pairs(self.x.shape[1])
        count, precision = jnp.minimum(self.count, size), float(jnp.finfo(self.x.dtype).eps)
        held = indices(size) < count
        values = jnp.where(held, self.value, jnp.inf)
        centre, spread = self.x[jnp.argmin(values)], self.x.std(axis=0, where=held[:, None])
        scale = jnp.where(spread > 4 * precision, spread, 1)
        t, coupled = (self.x - centre) / scale, (count >= _ENOUGH * size / 2) | (first == second)
        terms = jnp.hstack([jnp.ones_like(t[:, :1]), t, t[:, first] * t[:, second] * coupled])
        worse = count_true(held & (values > values[:, None]), axis=1)
        weights = jnp.where(held, 1 + (_BEST_WEIGHT - 1) * worse / count, 0).astype(t.dtype) ** 2
        rises = jnp.where(held, values - values.min(), 0)
        normal = terms.T * weights @ terms
        normal += precision**_RIDGE_POWER * jnp.diag(jnp.diag(normal) + normal[0, 0])
        found = jnp.linalg.solve(
            normal, terms.T @ (weights * rises / jnp.where(rises.any(), rises.max(), 1))
        )
        upper = (
            jnp.zeros((dimension, dimension), t.dtype).at[first, second].set(found[1 + dimension :])
        )
        model = Quadratic(centre, scale, found[1 : 1 + dimension], upper + upper.T)

        fresh, predicted = held & ((self.count - 1 - indices(size)) % size < recent), terms @ found
        agree = jnp.sign(predicted[:, None] - predicted) * jnp.sign(rises[:, None] - rises)
        pairs = count_true(fresh) * (count_true(fresh) - 1)
        tau = jnp.sum(agree, where=fresh & fresh[:, None]) / pairs
        return model, jnp.where(count > 2 * dimension + 2, jnp.nan_to_num(tau), 0)


def _pairs(dimension: int) -> tuple[Int[np.ndarray, " terms"], Int[np.ndarray, " terms"]]:
    return np.triu_indices(dimension) if dimension <= _MOST_COUPLED else np.diag_indices(dimension)  # type: ignore[return-value]


def _moves(walks: Bool[np.ndarray, " d"]) -> Float[np.ndarray, "moves d"]:
    axes = np.eye(len(walks))[walks]
    moves = np.vstack([0 * axes[0], axes, -axes])
    if len(axes) > _MOST_PAIRED:
        return moves
    moves = np.unique((moves[:, None] + moves).reshape(-1, len(walks)), axis=0)
    return moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")]


def _convex_inverse(hessian: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The Hessian's inverse, after every curvature has been made positive."""
    sizes, axes = jnp.linalg.eigh(hessian)
    info, sizes = jnp.finfo(hessian.dtype), jnp.abs(sizes)
    return axes / jnp.maximum(sizes, info.eps**0.6 * sizes.max() + info.tiny**0.5) @ axes.T
