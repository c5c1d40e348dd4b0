"""Finite differences along the axes, within a box. `xp` is NumPy, or JAX's."""

from typing import Any

from jaxtyping import Float


def first_width(x: Float[Any, " d"], sides: Float[Any, " d"], xp: Any) -> Float[Any, " d"]:
    """A width that suits exact values. It goes by the size of `x`, unless that says little."""
    precision = float(xp.finfo(x.dtype).eps)
    size = xp.clip(xp.abs(x), 1e-3 * sides, sides)
    return xp.maximum(precision**0.4 * size, 16 * precision * xp.abs(x))


def stencil(
    x: Float[Any, " d"], width: Float[Any, "*k d"], lower: Any, upper: Any, xp: Any
) -> Float[Any, "2 *k d"]:
    """Two offsets for each variable: one to each side, or beside a bound two to the same side."""
    width = xp.minimum(width, (upper - lower) / 4)
    first = xp.where(x + width <= upper, width, -width)
    second = xp.where((x - first >= lower) & (x - first <= upper), -first, 2 * first)
    # The offsets that rounding leaves are the ones to divide by.
    return xp.clip(x + xp.stack([first, second]), lower, upper) - x


def slope_through(secants: Float[Any, "2 ..."], offsets: Float[Any, "2 ..."]) -> Float[Any, "..."]:
    """The slope at offset 0 of the parabola that has these two secants from that point."""
    return (secants[0] * offsets[1] - secants[1] * offsets[0]) / (offsets[1] - offsets[0])
