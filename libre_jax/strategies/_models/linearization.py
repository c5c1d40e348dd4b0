"""An outcome's numbers at one point, with their derivatives: given ones, or forward differences.

Differences must be wide enough to rise above the objective's noise, such as the rounding of printed
output. So they begin wide, and before they narrow a descent measures that noise, in the manner of
J. Moré and S. Wild (SIAM J. Sci. Comput. 33, 2011): along a short line, a third difference of a
smooth function vanishes, and what is left of it is noise. A sharp bend leaves some too, but unlike
noise, a bend still shows a consistent slope over a far shorter step.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from libre_jax._core.arrays import choose, indices, total
from libre_jax._core.outcome import Derivatives, OutcomeShape, stacked
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, Tunable, setting
from libre_jax.strategies._searches.base import Round, Sample, shape_of

_PROBES = np.array([0, 0.113, 0.261, 0.367])
"""Places along the line, in widths. Even steps could hide a rounded straight line's noise."""
_CLOSE_UP = 1e-3
"""A last probe lies this share of the way to the first."""
_BEND = 16
"""Without noise, the last probe's rise over `_CLOSE_UP` matches the first probe's rise to within
this many second differences."""
_SMOOTH = 0.02
"""A third difference below this share of the second one is the function's own, and no noise."""
_LEAST_CURVATURE = 0.2
"""Powell's damping: an update keeps this share of the curvature along a step."""


class Differences(Tunable):
    """The widths of a descent's forward differences, in the unit cube.

    Attributes:
        share: The width of the differences, as a share of the step before them.
        first: The least width until the noise is known.
        probe_below: The noise is measured, for four trials, once a step is shorter than this.
        above_noise: The least width once the noise is known, as a multiple of the root of noise
            over slope.
        widest: The greatest width to which noise can widen the differences.
        coarse: Differences mislead a step that is shorter than this many times their width.
    """

    share: Number = setting(1e-3)
    first: Number = setting(3e-4)
    probe_below: Number = setting(0.01)
    above_noise: Number = setting(0.5)
    widest: Number = setting(0.01)
    coarse: Number = setting(30.0)


class _Asked(NamedTuple):
    width: Float[Array, ""]
    probes: Bool[Array, ""]


class Linearization(eqx.Module):
    x: Float[Array, " d"]
    numbers: Float[Array, " size"]
    jacobian: Float[Array, "size d"]
    width: Float[Array, ""]
    """The width of the differences from which the Jacobian came."""
    forward: Bool[Array, " d"]
    """Whether each variable's difference is taken forward. The side flips where a trial fails."""
    differenced: Bool[Array, " d"]
    """The variables that need differences, since some derivative is not given, or not finite."""
    has_gaps: Bool[Array, ""]
    """The last round found such a variable only when it was too late to take its difference."""
    noise: Float[Array, " size"]
    """The standard deviation of each number; 0 until it is measured."""
    narrowest: Float[Array, ""]
    """The least width that the noise allows; 0 until it is measured."""
    form: OutcomeShape = eqx.field(static=True)

    @classmethod
    def unknown(cls, start: Sample) -> Self:
        form, x, zero = shape_of(start), start.x, jnp.zeros_like(start.value)
        jacobian = jnp.zeros((form.size, len(x)), x.dtype)
        differenced = jnp.full(len(x), form.derivatives != Derivatives.ALL)
        blank, no = jacobian[:, 0], jnp.array(False)
        return cls(x, blank, jacobian, zero, x <= 0.5, differenced, no, blank, zero, form)

    @property
    def value(self) -> Float[Array, ""]:
        return self.numbers[0]

    @property
    def value_noise(self) -> Float[Array, ""]:
        if not self.form.residuals:
            return self.noise[0]
        residuals, noise = (self.form.split(a)["residuals"] for a in (self.numbers, self.noise))
        return 2 * jnp.linalg.norm(residuals * noise)

    @property
    def has_free_slopes(self) -> Bool[Array, ""]:
        """Whether the derivatives cost no trial."""
        return ~self.differenced.any()

    def field(self, name: str) -> tuple[Float[Array, " k"], Float[Array, "k d"]]:
        return self.form.split(self.numbers)[name], self.form.split(self.jacobian, axis=0)[name]

    def round(
        self,
        rule: Differences,
        x: Float[Array, " d"],
        step: Float[Array, ""],
        wanted: tuple[ArrayLike, ArrayLike],
    ) -> Round:
        """The round at `x`, which lies a `step` from the last point.

        `wanted` holds two flags: whether the outcome at `x` is needed, and whether its slopes are.
        """
        centre, slopes = wanted
        least = jnp.where(self.narrowest > 0, self.narrowest, jnp.maximum(rule.first, self._finest))
        width = jnp.maximum(rule.share * step, least)
        probes = (self.narrowest == 0) & (step < rule.probe_below) & slopes & ~self.has_free_slopes
        offsets = jnp.where(jnp.where(self.forward, x + width <= 1, x < width), width, -width)
        places = np.append(_PROBES[1:], _CLOSE_UP * _PROBES[1])
        line = jnp.asarray(places, x.dtype)[:, None] * offsets
        points = jnp.vstack([x, x + jnp.diag(offsets), x + line])
        place = indices(len(points))
        # A given gradient needs the centre, which costs no trial the second time.
        derived = (place == 0) & slopes & (self.form.derived > 0)
        beside = self.differenced & slopes
        needed = jnp.concatenate([jnp.asarray(centre)[None], beside, jnp.full(len(line), probes)])
        return Round(points, needed | derived, _Asked(width, probes), derived)

    def centre_of(self, round: Round, samples: Sample) -> Self:
        """A copy moved to the round's first point, if that was needed. The derivatives stay."""
        needed = jnp.asarray(round.needed)[0]
        numbers = jnp.where(needed, stacked(samples.outcome)[0], self.numbers)
        return replace(self, x=jnp.where(needed, samples.x[0], self.x), numbers=numbers)

    def with_slopes(self, rule: Differences, round: Round, samples: Sample) -> Self:
        """A copy with the derivatives from a round whose centre is `self.x`."""
        beside, line = jnp.split(stacked(samples.outcome)[1:], [len(self.x)])
        jacobian = (beside - self.numbers).T / jnp.diag(samples.x[1 : 1 + len(self.x)] - self.x)
        differenced = self.differenced
        if samples.outcome.gradient is not None:
            given = stacked(samples.outcome.gradient)[0]
            given = jnp.pad(
                given, [(0, len(jacobian) - len(given)), (0, 0)], constant_values=np.nan
            )
            is_finite = is_usable(jnp.abs(given))
            jacobian, differenced = jnp.where(is_finite, given, jacobian), ~is_finite.all(axis=0)
        # Where a trial has failed, the last slope is the best guess.
        jacobian = jnp.where(is_usable(jnp.abs(jacobian)), jacobian, self.jacobian)
        new = replace(
            self,
            jacobian=jacobian,
            width=jnp.where(differenced.any(), round.plan.width, 0),
            forward=self.forward ^ (self.differenced & ~are_usable(beside)),
            differenced=differenced,
            has_gaps=(differenced & ~self.differenced).any(),
        )
        measured = choose(
            are_usable(line).all(),
            new._with_noise(rule, line),
            replace(new, narrowest=jnp.full_like(new.narrowest, self._finest)),
        )
        return choose(round.plan.probes, measured, new)

    def is_too_coarse(self, rule: Differences, step: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether differences of another width could guide so short a step better."""
        is_too_wide = (self.width > 2 * jnp.maximum(self.narrowest, self._finest)) | (
            (self.width > 0) & (self.narrowest == 0)
        )
        is_too_narrow = (self.width > 0) & (2 * self.width < self.narrowest)
        return (is_too_wide & (step < rule.coarse * self.width)) | is_too_narrow

    def _with_noise(self, rule: Differences, line: Float[Array, "4 size"]) -> Self:
        rises, close_up = line[:-1] - self.numbers, line[-1] - self.numbers
        second, third = (jnp.abs(total(rises.T * w.astype(rises.dtype))) for w in _WEIGHTS)
        is_bend = (close_up != 0) & (jnp.abs(close_up / _CLOSE_UP - rises[0]) < _BEND * second)
        third, slopes = jnp.where(is_bend, 0, third), jnp.abs(self.jacobian).max(axis=1)
        # The value and each constraint have a unit of their own. All residuals share one.
        own, scalar = 1 + self.form.le + self.form.eq, slice(self.form.residuals > 0, None)

        def by_unit(numbers: Float[Array, " size"]) -> Float[Array, " units"]:
            return jnp.append(numbers[:own], jnp.linalg.norm(numbers[own:]))[scalar]

        noise = jnp.where(third > _SMOOTH * second, jnp.maximum(third, second / 2), 0)
        is_rough = (by_unit(third) > _SMOOTH * by_unit(second)) & (by_unit(slopes) > 0)
        widths = jnp.where(is_rough, jnp.sqrt(by_unit(noise) / by_unit(slopes)), 0)
        # A line along which nothing changes is shorter than one step of the rounding.
        least = jnp.where(rises.any(), rule.above_noise * widths.max(), rule.widest)
        narrowest = jnp.maximum(jnp.minimum(least, rule.widest), self._finest)
        return replace(self, noise=noise, narrowest=narrowest)

    @property
    def _finest(self) -> float:
        """The least width for exact values."""
        return 2 * float(jnp.finfo(self.x.dtype).eps) ** 0.5


def _difference_weights(order: int) -> Float[np.ndarray, " 3"]:
    """The weights of the rises along the line, scaled so that independent noise keeps its size."""
    places = _PROBES[np.array([0, 1, 3]) if order == 2 else np.arange(4)]
    weights = 1 / (places[:, None] - places + np.eye(len(places))).prod(axis=1)
    weights /= np.linalg.norm(weights)
    return np.insert(weights[1:], 1, 0) if order == 2 else weights[1:]


_WEIGHTS = _difference_weights(2), _difference_weights(3)


def are_usable(numbers: Float[Array, "*k size"]) -> Bool[Array, " *k"]:
    return is_usable(jnp.abs(numbers)).all(axis=-1)


def times(matrix: Float[Array, "k d"], vector: Float[Array, " d"]) -> Float[Array, " k"]:
    """`matrix @ vector` as a sum, which XLA fuses, and which rounds alike under `vmap`."""
    return total(matrix * vector)


def gram(rows: Float[Array, "k d"], weights: ArrayLike = 1) -> Float[Array, "d d"]:
    return jnp.matmul(rows.T * weights, rows, precision="highest")


def bfgs(
    hessian: Float[Array, "d d"], step: Float[Array, " d"], change: Float[Array, " d"]
) -> Float[Array, "d d"]:
    """The update for a step and the gradient's change along it, kept positive definite."""
    expected = times(hessian, step)
    old, new = jnp.sum(step * expected), jnp.sum(step * change)
    weight = jnp.where(new < _LEAST_CURVATURE * old, (1 - _LEAST_CURVATURE) * old / (old - new), 1)
    change = weight * change + (1 - weight) * expected
    updated = (
        hessian
        + change[:, None] * (change / jnp.sum(step * change))
        - expected[:, None] * (expected / old)
    )
    return jnp.where(jnp.isfinite(updated).all() & (old > 0), updated, hessian)
