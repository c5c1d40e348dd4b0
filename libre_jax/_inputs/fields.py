"""The fields of a strategy: which are batches of settings, and which hold a user's code."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from libre_jax._inputs.traceable import is_traced


def whole(default: Any = dataclasses.MISSING) -> Any:
    """Declares a field of a strategy that is one value, and never a batch of settings.

    It may hold an array, a list of numbers, or any pytree, such as an Equinox network. Its floats
    take the run's precision, and its integers stay integers. Other values in arrays of the same
    shapes compile nothing. To sweep over such values, give `sweep` a list of algorithms.

    Args:
        default: The value if none is given.
    """
    given: Any = {} if default is dataclasses.MISSING else {"default_factory": lambda: default}
    return eqx.field(converter=_as_one_value, metadata={"whole": True}, **given)


def _as_one_value(value: Any) -> Any:
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        leaves = jax.tree.leaves(value)
        is_shape = isinstance(value, tuple) and all(isinstance(leaf, int) for leaf in leaves)
        if leaves and all(map(np.isscalar, leaves)) and not is_shape:
            return np.asarray(value)
    # NumPy can't hold a key, and JAX's random functions take its integers too.
    return jax.tree.map(lambda a: jax.random.key_data(a) if _is_key(a) else a, value)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def are_whole(tree: Any) -> list[bool]:
    """For each leaf, whether it lies in a field that is declared `whole`."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [any(field.metadata.get("whole") for field in _fields_on(path, tree)) for path in paths]


def _fields_on(path: tuple[Any, ...], node: Any) -> Iterator[dataclasses.Field[Any]]:
    for key in path:
        if hasattr(key, "name"):
            if field := getattr(node, "__dataclass_fields__", {}).get(key.name):
                yield field
            node = getattr(node, key.name, None)
        elif isinstance(node, list | tuple | dict):
            node = node[key.idx if hasattr(key, "idx") else key.key]


def shape_of_settings(tree: Any) -> tuple[int, ...]:
    """The shape to which the batches of settings broadcast."""
    pairs = zip(jax.tree.leaves(tree), are_whole(tree), strict=True)
    shapes = [np.shape(leaf) for leaf, is_whole in pairs if is_traced(leaf) and not is_whole]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The algorithm's arrays have the shapes {[each for each in shapes if each]}, which "
            "don't broadcast. For a grid over two of them, give the first an axis of length 1 at "
            "its end. Declare a field that is one value with strategies.whole()."
        ) from None


def by_setting(tree: Any) -> Any:
    """The tree with one leading axis of settings on every number and array."""
    (leaves, structure), shape = jax.tree.flatten(tree), shape_of_settings(tree)

    def spread(leaf: Any, is_whole: bool) -> Any:
        own = np.shape(leaf) if is_whole else ()
        return np.broadcast_to(leaf, shape + own).reshape(int(np.prod(shape)), *own)

    pairs = zip(leaves, are_whole(tree), strict=True)
    leaves = [spread(a, is_whole) if is_traced(a) else a for a, is_whole in pairs]
    return jax.tree.unflatten(structure, leaves)


def shapes_in_a_run(tree: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shape that each number and array has in one run."""
    return tuple(
        jax.ShapeDtypeStruct(np.shape(leaf) if is_whole else (), jax.typeof(leaf).dtype)
        for leaf, is_whole in zip(jax.tree.leaves(tree), are_whole(tree), strict=True)
        if is_traced(leaf)
    )


def plug_in_of(part: Any) -> str | None:
    """The name of the user's class or function that `part` is or holds; None if it is built in."""
    if isinstance(part, tuple):
        return next(filter(None, map(plug_in_of, part)), None)
    if not dataclasses.is_dataclass(part):
        return getattr(part, "__name__", type(part).__name__) if callable(part) else None
    if not type(part).__module__.startswith("libre_jax."):
        return type(part).__name__
    return plug_in_of(tuple(getattr(part, field.name) for field in dataclasses.fields(part)))
