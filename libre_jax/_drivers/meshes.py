"""Runs that the user has spread over a mesh of devices. Each device runs its own, and alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

T = TypeVar("T")


def on_each_device(function: Callable[[Any], T], data: Any) -> T:
    """`function(data)`, for data that may be under `shard_map`, or mapped along a sharded axis."""
    types = [jax.typeof(a) for a in jax.tree.leaves(data) if isinstance(a, jax.core.Tracer)]
    if varying := tuple({axis for each in types for axis in _varying(each)}):
        # JAX would have each loop say which of its numbers differ by device, and all may. It has
        # no public switch for that check within a `shard_map`.
        from jax._src.config import _check_vma

        with _check_vma(False):
            result = function(data)
        return jax.tree.map(lambda a: _marked(a, varying), result)
    meshes = [each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes]
    if not meshes:
        return function(data)
    from jax._src.core import remove_explicit_mesh_axis_names

    whole, sharded = PartitionSpec(), partial(jax.shard_map, mesh=meshes[0], check_vma=False)
    mapped = custom_vmap(sharded(function, in_specs=whole, out_specs=whole))

    @mapped.def_vmap
    def by_shards(size: int, batched: Any, data: Any) -> tuple[T, Any]:
        (flags,), pairs = batched, zip(*map(jax.tree.leaves, (data, batched)), strict=True)
        own = PartitionSpec(next(jax.typeof(a).sharding.spec[0] for a, flag in pairs if flag))
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        specs = jax.tree.map(lambda flag: own if flag else whole, flags)
        result = sharded(jax.vmap(function, (axes,)), in_specs=(specs,), out_specs=own)(data)
        return result, jax.tree.map(lambda _: True, result)

    # `vmap` hides its sharded axis from `shard_map`.
    with remove_explicit_mesh_axis_names(meshes[0].explicit_axes):
        return mapped(data)


def _varying(kind: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which it differs."""
    return kind.manual_axis_type.varying


def _marked(array: Any, axes: tuple[Any, ...]) -> Any:
    unmarked = tuple(set(axes) - _varying(jax.typeof(array)))
    return jax.lax.pcast(array, unmarked, to="varying") if unmarked else array
