"""A global search along each axis through one point, for functions that are sums over variables.

Each line follows Brent-STEP (P. Baudis and P. Posik, GECCO 2015): to the minimum of a parabola
through a dip if that promises a gain, and else to where the least curvature could hide a gain.
"""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, count_true, indices
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample

_ROOM = 128
"""The most samples that a line holds."""
_PROBING, _TESTING, _LOW_END, _HIGH_END = range(4)
"""What each of the first four rounds does."""
_CONVINCING = 10
"""A line that is convex over this many samples is done."""
_UNUSED = 2.0


class _Lines(eqx.Module):
    origin: Float[Array, " d"]
    places: Float[Array, "d room"]
    """The sampled positions on each line, in order. Unused entries come last."""
    values: Float[Array, "d room"]
    following: Float[Array, " d"]
    """The next place on each line; NaN if it is done."""
    joint: Float[Array, " d"]
    """A point that moves along all lines at once."""
    base: Float[Array, ""]
    """The value at the origin."""
    effects: Float[Array, " d"]
    """How much each of the joint point's moves changes the value when it is made alone."""
    age: Int[Array, ""]
    idle: Int[Array, ""]


class AxisLines(LocalSearch):
    """A global search along each axis. It gives up after d + 1 trials unless the effects add up.

    Attributes:
        probe: How far the first sample lies from the start. The golden section meets no cell's
            vertex.
        interplay: The function counts as a sum over its variables if their effects add up to within
            this share.
        worthwhile: The least gain to look for, as a share of a line's typical rise. Smaller ones
            are left to the descent that follows.
        caution: A line is done once a gain would need this many times the greatest curvature seen.
        patience: The search ends after this many rounds without a gain on any line.
    """

    probe: Number = setting(0.381966)
    interplay: Number = setting(0.02)
    worthwhile: Number = setting(0.001)
    caution: Number = setting(2.0)
    patience: Number = setting(32.0)
    _ignores: ClassVar[tuple[str, ...]] = ("derivatives",)

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        x, zero = start.x, jnp.int32(0)
        places = jnp.full((len(x), _ROOM), _UNUSED, x.dtype)
        probes = jnp.where(x < 0.5, x + self.probe, x - self.probe)
        lines = _Lines(x, places, jnp.inf * places, probes, x, start.value, 0 * x, zero, zero)
        return Iterate(x, start.value, lines)

    def propose(self, iterate: Iterate) -> Round:
        lines: _Lines = iterate.memory
        moved = jnp.where(jnp.eye(len(iterate.x), dtype=bool), lines.following, lines.origin)
        return Round(jnp.vstack([moved, lines.joint]))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        lines: _Lines = iterate.memory
        age, told, joint_value = lines.age, samples.value[:-1], samples.value[-1]
        first = (age == _PROBING) & (indices(_ROOM) == 0)
        places, values = jax.vmap(_with_sample)(
            jnp.where(first, lines.origin[:, None], lines.places),
            jnp.where(first, joint_value, lines.values),
            lines.following,
            told,
        )
        following, best_places = jax.vmap(partial(_next_place, self))(places, values)
        for round_, end in ((_PROBING, jnp.nan), (_TESTING, 0), (_LOW_END, 1)):
            following = jnp.where(age == round_, end, following)
        base = jnp.where(age == _PROBING, joint_value, lines.base)
        effects = jnp.where(age == _PROBING, told, values.min(axis=1)) - base
        interplay = jnp.abs(joint_value - base - lines.effects.sum())
        adds_up = interplay <= self.interplay * jnp.abs(lines.effects).sum()
        gained = (values.min(axis=1) < lines.values.min(axis=1)).any()
        joint = jnp.where(age == _PROBING, lines.following, best_places)
        is_done = (age >= _HIGH_END) & jnp.isnan(following).all() & (joint == lines.joint).all()
        idle = jnp.where(gained, 0, lines.idle + 1)
        ended = (
            ((age > _PROBING) & ~adds_up) | is_done | (idle > self.patience) | (age >= _ROOM - 2)
        )
        lines = replace(
            lines,
            places=places,
            values=values,
            following=following,
            joint=joint,
            base=base,
            effects=effects,
            age=age + 1,
            idle=idle,
        )
        best = samples[jnp.argmin(samples.value)]
        x, value = choose(
            best.value < iterate.value, (best.x, best.value), (iterate.x, iterate.value)
        )
        return Iterate(x, value, lines, ended)


def _with_sample(
    places: Float[Array, " room"],
    values: Float[Array, " room"],
    place: Float[Array, ""],
    value: Float[Array, ""],
) -> tuple[Float[Array, " room"], Float[Array, " room"]]:
    is_new = ~jnp.isnan(place) & (places != place).all()
    slot, position = jnp.where(is_new, count_true(places < place), _ROOM), indices(_ROOM)

    def inserted(old: Array, new: Array) -> Array:
        return jnp.where(position < slot, old, jnp.where(position == slot, new, jnp.roll(old, 1)))

    return inserted(places, place), inserted(values, value)


def _next_place(
    search: AxisLines, places: Float[Array, " room"], values: Float[Array, " room"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The next place to sample on a line, or NaN if the line is done, and its best place so far."""
    known: Bool[Array, " room"] = is_usable(values)
    rises = jnp.where(known, values - values.min(), 0)
    # A steep wall must not flatten the rest, so the unit is the rises' geometric mean.
    used = places < _UNUSED
    unit = jnp.exp(jnp.mean(jnp.log(jnp.where(rises > 0, rises, 1)), where=rises > 0))
    heights = jnp.where(known, rises, rises.max()) / jnp.where(rises.any(), unit, 1)
    widths, middles = jnp.diff(places), (places[1:] + places[:-1]) / 2
    slopes = jnp.diff(heights) / widths
    curvatures = jnp.where(used[2:], jnp.diff(slopes) / (places[2:] - places[:-2]), 0)

    vertices = middles[:-1] - slopes[:-1] / (2 * curvatures)
    depths = heights[1:-1] - curvatures * (vertices - places[1:-1]) ** 2
    falls, climbs = (slopes[:-1] < 0) | (places[:-2] == 0), (slopes[1:] >= 0) | (places[2:] == 1)
    is_dip = (curvatures > 0) & falls & climbs
    is_dip &= (places[:-2] < vertices) & (vertices < places[2:])
    depths = jnp.where(is_dip, depths, jnp.inf)

    roots = jnp.sqrt(heights + search.worthwhile)
    needed = jnp.where(used[1:], ((roots[1:] + roots[:-1]) / widths) ** 2, jnp.inf)
    least, most = curvatures.min(where=used[2:], initial=jnp.inf), jnp.abs(curvatures).max()
    is_parabola = used[3] & (most - least <= search.worthwhile * (1 + most))
    is_plain = (least > 0) | (needed.min() > search.caution * most)
    is_done = is_parabola | (is_plain & used[_CONVINCING - 1])
    hidden = jnp.where(is_done, jnp.nan, middles[jnp.argmin(needed)])
    following = jnp.where(depths.min() < -search.worthwhile, vertices[jnp.argmin(depths)], hidden)
    return following, places[jnp.argmin(values)]
