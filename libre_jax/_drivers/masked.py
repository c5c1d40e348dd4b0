"""Evaluating a function at the real points of a padded batch, and not at the padding.

Under `vmap` the real points of all lanes are packed together, so only the last chunk has padding.
A pure function of a few dozen operations is the exception: it runs faster than the packing would.
So is any pure function in straight-line code, since a GPU has threads to spare.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import indices, running_total
from libre_jax._core.indexing import put, take
from libre_jax._core.loops import straight_line
from libre_jax._host.jaxprs import calls_back

T = TypeVar("T")

_COST_OF_PACKING, _DEAR = 1500, 20
"""Costs, counted in additions: of packing one real point, and of a function such as a sine."""
_PICKING = {"slice", "dynamic_slice", "gather", "squeeze", "reshape", "convert_element_type"}
_PLAIN = re.compile(
    r"add|sub|mul|div|neg|abs|max|min|[lg][te]|eq|ne|and|or|not|iota|select_n|integer_pow|square|broadcast_in_dim|concatenate|reduce_.*"
)

Chunking = Callable[[int], int]
"""Maps the number of lanes to the number of points in a chunk."""


def points_at_once(lanes: int) -> int:
    """A quarter of the lanes, so that padding averages an eighth of a point for each lane."""
    return -(-lanes // 4)


def lanes_at_once(lanes: int) -> int:
    """A chunk size of at most 64 lanes, for work that takes much memory."""
    return min(points_at_once(lanes), 64)


def in_lanes(function: Callable[[], T], needed: Bool[Array, ""]) -> T:
    """As `function()`, but in a lane that doesn't need it the result holds anything."""
    results = masked_map(lambda _: function(), jnp.zeros((1, 1)), needed[None], lanes_at_once)
    return jax.tree.map(lambda a: a[0], results)


def masked_map(
    function: Callable[[Float[Array, " n"]], T],
    points: Float[Array, "k n"],
    needed: Bool[Array, " k"],
    chunking: Chunking = points_at_once,
) -> T:
    """As `jax.vmap(function)(points)`, but the rows that aren't needed hold anything."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(points[0])
    if chunking is points_at_once and is_cheap(traced.jaxpr):
        return jax.vmap(function)(points)
    if chunking is points_at_once and straight_line.value and not calls_back(traced.jaxpr):
        # The padding repeats a real point, on which no loop in the function can hang.
        real = take(points, jnp.argmax(needed))
        return jax.vmap(function)(jnp.where(needed[:, None], points, real))

    def evaluate(data: Sequence[Array], x: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, data))(x)

    # What the function closes over may differ by lane, so it must pass as an argument.
    shared = (False,) * len(traced.consts)
    results = _over_lanes(evaluate, chunking, shared)(
        list(traced.consts), points[None], needed[None]
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), [result[0] for result in results])


def is_cheap(jaxpr: Jaxpr) -> bool:
    return _cost(jaxpr) < _COST_OF_PACKING


def _cost(jaxpr: Jaxpr) -> float:
    """Roughly, in additions; inf for what has loops, side effects or code that isn't JAX's."""
    cost = math.inf if jaxpr.effects else 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if re.search("while|scan|callback|ffi", name):
            return math.inf
        sizes = [getattr(v.aval, "size", 1) for v in (*equation.invars, *equation.outvars)]
        own = max(sizes) if _PLAIN.fullmatch(name) else _DEAR * max(sizes)
        cost += sum(map(_cost, inner)) if inner else sizes[-1] if name in _PICKING else own
    return cost


def _over_lanes(
    evaluate: Callable[..., list[Array]], chunking: Chunking, by_lane: tuple[bool, ...]
) -> Any:
    """A function of data, and of points and flags with a leading axis of lanes."""
    function = custom_vmap(partial(_packed, evaluate, chunking, by_lane))

    @function.def_vmap
    def with_more_lanes(
        size: int, batched: list[Any], *given: Any
    ) -> tuple[list[Array], list[bool]]:
        data, points, needed = given
        lanes = needed.shape[-2]

        def merged(array: Array, has_outer: bool, has_inner: bool = True) -> Array:
            array = array if has_outer else array[None]
            array = array if has_inner else array[:, None]
            return lax.collapse(jnp.broadcast_to(array, (size, lanes, *array.shape[2:])), 0, 2)

        axes = list(zip(batched[0], by_lane, strict=True))
        data = [merged(a, *has) if any(has) else a for a, has in zip(data, axes, strict=True)]
        inner = _over_lanes(evaluate, chunking, tuple(map(any, axes)))
        results = inner(data, merged(points, batched[1]), merged(needed, batched[2]))
        return [a.reshape(size, lanes, *a.shape[1:]) for a in results], [True] * len(results)

    return function


def _packed(
    evaluate: Callable[..., list[Array]],
    chunking: Chunking,
    by_lane: tuple[bool, ...],
    data: list[Array],
    points: Float[Array, "lanes k n"],
    needed: Bool[Array, "lanes k"],
) -> list[Array]:
    (lanes, width), flags, points = needed.shape, needed.reshape(-1), lax.collapse(points, 0, 2)
    chunk, ends = chunking(lanes), running_total(flags.astype(jnp.int32))
    order = put(jnp.zeros_like(ends), ends - 1, indices(len(flags)), flags)
    at_once = jax.vmap(evaluate, ([0 if has else None for has in by_lane], 0))

    def evaluated(start: Array) -> list[Array]:
        # The padding repeats a real point, on which no loop in the function can hang.
        places = take(order, jnp.minimum(start + indices(chunk), ends[-1] - 1))
        own = [take(a, places // width) if has else a for a, has in zip(data, by_lane, strict=True)]
        return at_once(own, take(points, places))

    def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, results = carry
        pairs = zip(results, evaluated(start), strict=True)
        return start + chunk, [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in pairs]

    zero, room = jnp.int32(0), -(-len(flags) // chunk) * chunk
    blank = [jnp.zeros((room, *a.shape[1:]), a.dtype) for a in jax.eval_shape(evaluated, zero)]
    _, results = lax.while_loop(lambda carry: carry[0] < ends[-1], advance, (zero, blank))
    return [take(a, ends.reshape(lanes, width) - 1) for a in results]
