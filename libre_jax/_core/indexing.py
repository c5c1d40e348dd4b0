"""Reading and writing rows by index.

Under `vmap`, JAX pairs every index with its lane's number, which XLA runs slowly. These functions
instead lay the lanes end to end and shift the indices.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Int, Shaped

_MOST_ROWS = jnp.iinfo(jnp.int32).max


@jax.jit
def take(array: Shaped[Array, "n *rest"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """Read rows. An index out of range reads the nearest row."""
    return _gather(array, jnp.clip(index, 0, len(array) - 1))


@jax.jit
def put(
    array: Shaped[Array, "n *rest"],
    index: Int[Array, " k"],
    values: ArrayLike,
    where: Bool[Array, " k"],
) -> Shaped[Array, "n *rest"]:
    """Write rows in place, skipping those not marked and those past the end."""
    rows = jnp.broadcast_to(jnp.asarray(values, array.dtype), (len(index), *array.shape[1:]))
    return _scatter_set(array, jnp.where(where & (index < len(array)), index, -1), rows)


@jax.jit
def put_least(
    array: Shaped[Array, " n"], index: Int[Array, " k"], values: Array, where: Bool[Array, " k"]
) -> Shaped[Array, " n"]:
    """As `put`, but keep the lesser of the old and the new value."""
    return _scatter_min(array, jnp.where(where & (index < len(array)), index, -1), values)


def _read(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


_gather = custom_vmap(_read)


@_gather.def_vmap
def _gather_lanes(
    lanes: int, batched: list[bool], array: Array, index: Array
) -> tuple[Array, bool]:
    if not batched[0]:
        return _gather(array, index), True
    array, index = _with_lanes(lanes, batched, array, index)
    if lanes * array.shape[1] > _MOST_ROWS:
        return jax.vmap(_read)(array, index), True
    return _gather(lax.collapse(array, 0, 2), index + _offsets(array, index)), True


def _scatter(method: str) -> Callable[[Array, Array, Array], Array]:
    def write(array: Array, index: Array, rows: Array) -> Array:
        if len(index) == 1:
            # XLA would turn a lone write into a read and a write, for which it copies the array.
            index, rows = jnp.append(index, -jnp.ones_like(index)), jnp.concatenate([rows, rows])
        return getattr(array.at[index], method)(rows, mode="drop", wrap_negative_indices=False)

    scatter = custom_vmap(write)

    @scatter.def_vmap
    def scatter_lanes(lanes: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        array, index, rows = _with_lanes(lanes, batched, *operands)
        if lanes * array.shape[1] > _MOST_ROWS:
            return jax.vmap(write)(array, index, rows), True
        index = jnp.where(index < 0, -1, index + _offsets(array, index))
        return scatter(*(lax.collapse(a, 0, 2) for a in (array, index, rows))).reshape(
            array.shape
        ), True

    return scatter


_scatter_set, _scatter_min = _scatter("set"), _scatter("min")


def _with_lanes(lanes: int, batched: list[bool], *arrays: Array) -> list[Any]:
    return [
        a if has else lax.broadcast(a, (lanes,)) for a, has in zip(arrays, batched, strict=True)
    ]


def _offsets(array: Array, index: Array) -> Array:
    return lax.broadcasted_iota(index.dtype, index.shape, 0) * array.shape[1]
