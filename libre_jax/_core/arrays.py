"""Small array operations, in the forms that XLA compiles well inside a loop."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from libre_jax._core.indexing import take
from libre_jax._core.loops import any_lane, straight_line

T = TypeVar("T")

WORD = 32
"""Flags are packed into words of this many bits."""
_SHORT_ROW, _ROWS = 6, 16


def indices(count: int) -> Int[Array, " count"]:
    return jnp.arange(count, dtype=jnp.int32)


def count_true(flags: Bool[Array, "..."], axis: int | None = None) -> Int[Array, "..."]:
    return jnp.sum(flags, axis=axis, dtype=jnp.int32)


def fold(
    combine: Callable[[Array, Array], Array], array: Shaped[Array, "n *rest"]
) -> Shaped[Array, " *rest"]:
    """Reduce a short leading axis. Unrolled, it vectorizes along the other axes."""
    return reduce(combine, [array[i] for i in range(len(array))])


def total(array: Float[Any, "*k n"]) -> Float[Array, " *k"]:
    """The sum along the last axis. XLA hands large sums to a library that is slow on short rows."""
    if not 0 < array.shape[-1] <= _SHORT_ROW:
        return jnp.sum(array, axis=-1)
    return reduce(jnp.add, [array[..., i] for i in range(array.shape[-1])])


def product(*matrices: Array) -> Array:
    """A matrix product in full precision, which is not an accelerator's default."""
    return jnp.linalg.multi_dot(matrices, precision="highest")


def staged(array: Shaped[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """As `materialized`, where that is only for a CPU's speed. A GPU would launch a kernel more."""
    if not straight_line.value:
        return materialized(array)
    return lax.platform_dependent(array, cpu=materialized, default=lambda same: same)


def materialized(array: Shaped[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """`array`, computed once. Otherwise XLA may compute each element again wherever it is read."""
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Older compilers fuse across a barrier, but not across a write, even one that is dropped.
    return array.at[(-1,) * array.ndim].set(
        jnp.zeros((), array.dtype), mode="drop", wrap_negative_indices=False
    )


def ordered_bits(numbers: Float[Array, "..."]) -> Int[Array, "..."]:
    """Integers in the same order as the floats. Their minima vectorize, unlike those of floats."""
    bits = lax.bitcast_convert_type(jnp.abs(numbers), f"int{8 * numbers.dtype.itemsize}")
    return jnp.where(numbers < 0, -bits, bits)


def from_ordered_bits(bits: Int[Array, "..."]) -> Float[Array, "..."]:
    size = lax.bitcast_convert_type(jnp.abs(bits), f"float{8 * bits.dtype.itemsize}")
    return jnp.where(bits < 0, -size, size)


def reduced(combine: Any, array: Shaped[Array, "... n"]) -> Shaped[Array, "..."]:
    """Reduce the last axis. XLA is slow on more than a word, so first fold it to that width."""
    width = array.shape[-1]
    if WORD < width <= 16 * WORD and width % WORD == 0:
        array = reduce(
            combine, [array[..., start : start + WORD] for start in range(0, width, WORD)]
        )
    return combine.reduce(array, axis=-1)


def lowest_of(numbers: Float[Array, "... n"]) -> Float[Array, "..."]:
    return from_ordered_bits(reduced(jnp.minimum, ordered_bits(numbers)))


def first_lowest(numbers: Float[Array, " n"]) -> Int[Array, ""]:
    if len(numbers) <= 2 * WORD:
        return lax.argmin(numbers, 0, jnp.int32)
    bits = materialized(ordered_bits(numbers))
    return reduced(
        jnp.minimum, jnp.where(bits == reduced(jnp.minimum, bits), indices(len(bits)), len(bits))
    )


def first_above(
    numbers: Float[Array, " n"], floor: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The place of a least number above `floor`, and that number or inf. For long arrays.

    It finds the column that holds it when the numbers are laid out in a few long rows, and then
    looks at that column alone. Only the first step reads them all, and it vectorizes.
    """
    if len(numbers) <= WORD:
        above = jnp.where(numbers > floor, numbers, jnp.inf)
        return (place := first_lowest(above)), take(above, place)
    width = -(-len(numbers) // _ROWS)
    # The last row overlaps the one before it, which saves padding.
    starts = [min(row * width, len(numbers) - width) for row in range(_ROWS)]
    rows = [numbers[start : start + width] for start in starts]
    rows = [jnp.where(row > floor, row, jnp.inf) for row in rows]
    column, _ = first_above(materialized(reduce(lambda a, b: jnp.where(b < a, b, a), rows)), floor)
    places = jnp.array(starts, jnp.int32) + column
    row, least = first_above(take(numbers, places), floor)
    return take(places, row), least


def running_total(counts: Int[Array, " n"]) -> Int[Array, " n"]:
    if len(counts) > (16 if straight_line.value else 2) * WORD:
        return jnp.cumsum(counts, dtype=jnp.int32)
    position = indices(len(counts))
    return jnp.sum(jnp.where(position[:, None] >= position, counts, 0), axis=1, dtype=jnp.int32)


def choose(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """Pick one of two pytrees of small arrays."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def inside(larger: T, smaller: T) -> T:
    """The arrays of `larger`, with the arrays of `smaller` written over their first entries."""

    def written(a: Array, b: Array) -> Array:
        return b if a.shape == b.shape else lax.dynamic_update_slice(a, b, (0,) * a.ndim)

    return jax.tree.map(written, larger, smaller)


def in_precision_of(model: Float[Array, "..."], tree: T) -> T:
    """`tree` with every leaf as an array, and its floats in the precision of `model`."""

    def cast(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(
            model.dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
        )

    return jax.tree.map(cast, tree)


def zeros_like_result(function: Callable[[], T]) -> T:
    """Zeros in the shapes that a function returns, without computing it."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(function))


def when(due: Bool[Array, ""], change: Callable[[T], T], small: T) -> T:
    """`change(small)` if it is due. The work is skipped unless it is due in some lane."""
    return lax.cond(any_lane(due), lambda: choose(due, change(small), small), lambda: small)


class Matches(NamedTuple):
    """The first few set flags of a matrix, in reading order."""

    line: Int[Array, " width"]
    column: Int[Array, " width"]
    valid: Bool[Array, " width"]
    ends: Int[Array, " lines"]
    """How many flags are set up to the end of each line."""


def first_matches(
    flags: Bool[Array, "lines columns"],
    width: int,
    *,
    one: bool = False,
    skip: Int[Array, ""] | int = 0,
) -> Matches:
    """Find the `width` set flags after the first `skip`. With `one`, only a line's first counts."""
    if (parts := flags.shape[1] // WORD) > 1:
        if one:
            column = indices(flags.shape[1])
            flags &= column == reduced(jnp.minimum, jnp.where(flags, column, len(column)))[:, None]
        line, column, valid, ends = first_matches(flags.reshape(-1, WORD), width, skip=skip)
        return Matches(line // parts, line % parts * WORD + column, valid, ends[parts - 1 :: parts])
    bits = jnp.uint32(1) << jnp.arange(flags.shape[1], dtype=jnp.uint32)
    words = jnp.sum(jnp.where(flags, bits, 0), axis=1, dtype=jnp.uint32)
    if one:
        words &= ~words + 1
    counts = _count_bits(words)
    ends = running_total(counts)
    position = indices(width) + skip
    passed = count_true(ends <= position[:, None], axis=1)
    line = jnp.minimum(passed, len(words) - 1)
    word = take(words, line)
    before = position - take(ends, line) + _count_bits(word)
    return Matches(line, _nth_bit(word, before), passed < len(words), ends)


def _count_bits(words: Array) -> Int[Array, "..."]:
    return lax.population_count(words).astype(jnp.int32)


def _nth_bit(word: Array, skip: Int[Array, " k"]) -> Int[Array, " k"]:
    """The position of a word's set bit that has `skip` set bits below it, by bisection."""
    position = jnp.zeros_like(word)
    for step in (16, 8, 4, 2, 1):
        below = word & ((jnp.uint32(1) << (position + step)) - 1)
        position = jnp.where(_count_bits(below) <= skip, position + step, position)
    return position.astype(jnp.int32)


def source_after_move(
    position: Int[Array, "..."], old: Int[Array, "..."], new: Int[Array, "..."]
) -> Int[Array, "..."]:
    """Where the entry at `position` came from, once the one at `old` has moved to `new`."""
    closed_up = position - (position > new)
    return jnp.where(position == new, old, closed_up + (closed_up >= old))


def median(numbers: Float[Array, "k *n"], valid: Bool[Array, "k *n"]) -> Float[Array, " *n"]:
    """The upper median of the valid numbers along the first axis; inf where none is valid."""
    numbers = jnp.where(valid, numbers, jnp.inf)
    below = count_true(numbers < numbers[:, None], axis=1)
    return numbers.max(axis=0, where=below <= count_true(valid, axis=0) // 2, initial=-jnp.inf)


def safe_norms(rows: Float[Any, "*k d"], xp: Any = jnp) -> Float[Any, " *k"]:
    """The length of each row, without overflow in any unit."""
    largest = xp.abs(rows).max(axis=-1, initial=0)
    return largest * xp.linalg.norm(rows / xp.where(largest > 0, largest, 1)[..., None], axis=-1)
