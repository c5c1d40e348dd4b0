"""A quasi-Newton descent by finite differences, in rounds whose points can be evaluated together.

Near `x` the model of f(x + u @ basis) is `value + scale * (slope @ u + u @ u / 2)`. A survey tries
both ways along each row of the basis. A step tries the model's minimizer, with a point beside it
for each row, and reshapes the basis by the BFGS formula.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, stored
from libre_jax._core.indexing import take
from libre_jax._core.values import is_usable

_MARGIN = 1 / 32
_LONGEST_STEP = 0.5
_BESIDE = 1e-3
"""A difference spans this share of the step."""
_LEAST_CURVATURE = 0.3
"""An update may flatten the model along a step to this share, and no further."""
_MISSES, _SURVEYS = 5, 4
"""So many steps in a row without a gain call for a survey, and so many surveys end the descent."""


class Descent(eqx.Module):
    x: Float[Array, " d"]
    """Unfolded: see `folded`."""
    value: Float[Array, ""]
    basis: Float[Array, "d d"]
    slope: Float[Array, " d"]
    scale: Float[Array, ""]
    trust: Float[Array, ""]
    reach: Float[Array, ""]
    """The first survey's length, which no later difference exceeds."""
    surveying: Bool[Array, ""]
    misses: Int[Array, ""]
    surveys: Int[Array, ""]

    @classmethod
    def start(
        cls, point: Float[Array, " d"], value: Float[Array, ""], reach: Float[Array, ""]
    ) -> Self:
        one, zero = jnp.ones_like(value), jnp.int32(0)
        basis = reach * jnp.eye(len(point), dtype=point.dtype)
        # On a face the folded function has no slope, so start a little inside.
        return cls(
            jnp.clip(point, _MARGIN, 1 - _MARGIN),
            value,
            basis,
            jnp.zeros_like(point),
            one,
            one,
            reach,
            jnp.array(True),
            zero,
            zero,
        )

    @property
    def ended(self) -> Bool[Array, ""]:
        return self.surveys >= _SURVEYS

    def given_up(self) -> Self:
        return replace(self, surveys=jnp.int32(_SURVEYS))

    @property
    def promise(self) -> Float[Array, ""]:
        """The gain that the model expects."""
        return self.scale * jnp.sum(self.slope**2) / 2

    def points(self) -> tuple[Float[Array, "2*d+1 d"], Bool[Array, " 2*d+1"], "Step"]:
        """The next round's points in the unit cube, which of them it needs, and its step."""
        dimension, tiny = len(self.x), jnp.finfo(self.x.dtype).eps
        move = stored(-self.trust * _along(self.slope, self.basis))
        shortening = _LONGEST_STEP / jnp.maximum(jnp.linalg.norm(move), _LONGEST_STEP)
        u = -self.trust * shortening * self.slope
        # A difference must outweigh the rounding of the values, and that of the points.
        noise = 7 * jnp.sqrt(tiny * jnp.abs(self.value) / self.scale)
        noise = jnp.maximum(noise, 256 * tiny / jnp.abs(self.basis).max(axis=1).min())
        beside = jnp.minimum(jnp.maximum(_BESIDE * jnp.linalg.norm(u), noise), self._longest_factor)
        step = Step(u, self.x + shortening * move, beside)
        centre = jnp.where(self.surveying, self.x, step.x)
        offsets = jnp.where(self.surveying, 1, beside) * self.basis
        points = jnp.vstack([centre, centre + offsets, centre - offsets])
        both_ways = self.surveying | (self._is_coarse & (self.surveys > 0))
        return folded(points), both_ways | (indices(len(points)) <= dimension), step

    def advanced(self, step: "Step", values: Float[Array, " 2*d+1"]) -> "Descent":
        descent = choose(
            self.surveying,
            replace(self, value=values[0])._surveyed(values[1:]),
            self._stepped(step, values),
        )
        sound = (
            jnp.isfinite(descent.basis).all()
            & jnp.isfinite(descent.slope).all()
            & (descent.scale > 0)
        )
        sound &= jnp.abs(descent.basis).max() > 4 * jnp.finfo(values.dtype).eps
        sound &= is_usable(descent.value)
        return choose(sound, descent, replace(self, x=descent.x, value=descent.value).given_up())

    @property
    def _is_coarse(self) -> bool:
        """In float32 differences are so wide that forward ones mislead, and need a fallback."""
        return self.x.dtype != jnp.float64

    @property
    def _longest_factor(self) -> Float[Array, ""]:
        return self.reach / jnp.abs(self.basis).max()

    def _surveyed(self, values: Float[Array, " 2*d"]) -> "Descent":
        rises = (values - self.value).reshape(2, -1)
        usable = is_usable(values).reshape(2, -1)
        # A failed side counts as a rise like the other side's change.
        ahead, behind = jnp.where(usable, rises, jnp.where(usable[::-1], jnp.abs(rises[::-1]), 0))
        slope = (ahead - behind) / 2
        curvature = jnp.maximum(jnp.abs(ahead + behind), jnp.abs(slope) / 3)
        scale = curvature.max()
        stretch = 1 / jnp.sqrt(jnp.maximum(curvature / scale, 1e-10))
        blind = ~usable.any()
        measurable = scale > 4 * jnp.finfo(values.dtype).eps * jnp.abs(self.value)
        # Start from the best point seen, where the model's slope has changed by its offset.
        best = jnp.argmin(values).astype(jnp.int32)
        offset = jnp.where(indices(len(values)) == best, values < self.value, False).reshape(2, -1)
        offset = offset[0].astype(values.dtype) - offset[1].astype(values.dtype)
        stuck = self.surveys > 0
        descent = replace(
            self,
            x=self.x + stuck * _along(offset, self.basis),
            value=jnp.where(stuck, jnp.minimum(take(values, best), self.value), self.value),
            basis=stretch[:, None] * self.basis,
            slope=stretch * slope / scale + stuck * offset / stretch,
            scale=jnp.where(measurable, scale, 0),
            trust=jnp.ones_like(scale),
            surveying=jnp.array(False),
            misses=jnp.int32(0),
        )
        return choose(blind, replace(self, basis=self.basis / 8, surveys=self.surveys + 1), descent)

    def _stepped(self, step: "Step", values: Float[Array, " 2*d+1"]) -> "Descent":
        u, dimension = step.u, len(self.x)
        value, sides = values[0], values[1 : dimension + 1]
        gained, squared, expected = value < self.value, jnp.sum(u**2), jnp.sum(self.slope * u)
        slope = (sides - value) / self.scale / step.beside - step.beside / 2
        behind = values[dimension + 1 :]
        slope = jnp.where(is_usable(behind), (sides - behind) / self.scale / step.beside / 2, slope)
        slope = stored(jnp.where(is_usable(sides), slope, 0))

        change = slope - self.slope
        curvature = jnp.sum(change * u)
        weight = jnp.where(
            curvature < _LEAST_CURVATURE * squared,
            (1 - _LEAST_CURVATURE) * squared / (squared - curvature),
            1,
        )
        change, curvature = (
            weight * change + (1 - weight) * u,
            jnp.maximum(curvature, _LEAST_CURVATURE * squared),
        )
        twist = stored(u / jnp.sqrt(squared * curvature) - change / curvature)
        basis, slope = (
            self.basis + twist[:, None] * (step.x - self.x),
            slope + twist * jnp.sum(u * slope),
        )
        moved = replace(
            self,
            x=step.x,
            value=value,
            basis=basis,
            slope=slope,
            trust=jnp.minimum(4 * self.trust, 1),
            misses=jnp.int32(0),
        )

        # After a miss, go to the minimum of the parabola through what is known along the step.
        bend = (value - self.value) / self.scale - expected
        share = jnp.clip(jnp.nan_to_num(-expected / (2 * bend)), 0.1, 0.5)
        trust = share * jnp.sqrt(squared) / jnp.linalg.norm(self.slope)
        descent = choose(gained, moved, replace(self, trust=trust, misses=self.misses + 1))

        tiny = jnp.finfo(values.dtype).eps
        exhausted = ~(descent.promise > tiny * jnp.abs(descent.value) / 4)
        exhausted |= jnp.abs(_along(descent.slope, descent.basis)).max() < (
            tiny if self._is_coarse else tiny**0.7
        )
        least = step.beside if self._is_coarse else jnp.where(squared > 0, 0, 0.1)
        size = jnp.minimum(jnp.maximum(jnp.sqrt(squared), least), descent._longest_factor)
        anew = replace(
            descent,
            basis=size * descent.basis,
            surveying=jnp.array(True),
            surveys=descent.surveys + jnp.where(exhausted, _SURVEYS, 1),
        )
        return choose(exhausted | (descent.misses >= _MISSES), anew, descent)


class Step(eqx.Module):
    u: Float[Array, " d"]
    x: Float[Array, " d"]
    beside: Float[Array, ""]


def _along(u: Float[Array, " d"], basis: Float[Array, "d d"]) -> Float[Array, " d"]:
    return jnp.sum(u[:, None] * basis, axis=0)


def folded(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Map all space smoothly onto the cube, so that a minimum on a face is an ordinary one.

    It is the identity but for a margin, in which a parabola turns back at the face.
    """
    period = 2 + 4 * _MARGIN
    phase = x + _MARGIN - period * jnp.floor((x + _MARGIN) / period)
    phase = jnp.minimum(phase, period - phase)
    inward = jnp.minimum(phase, period / 2 - phase)
    depth = jnp.where(inward < 2 * _MARGIN, inward**2 / (4 * _MARGIN), inward - _MARGIN)
    return jnp.where(
        jnp.abs(x - 0.5) < 0.5 - _MARGIN, x, jnp.where(phase < period / 4, depth, 1 - depth)
    )
