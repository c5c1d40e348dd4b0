"""Pytrees whose leaves are not all arrays, in a form that `jit`, `vmap` and loops accept."""

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


class Traceable(eqx.Module, Generic[T]):
    """Arrays and floats are traced, so new values compile nothing. All else is static."""

    arrays: list[Any]
    skeleton: Any = eqx.field(static=True)
    revision: Hashable = eqx.field(default="", static=True)
    """For a function: it differs once what the function reads has changed, so JAX traces anew."""

    @classmethod
    def of(cls, tree: T) -> "Traceable[T]":
        leaves, structure = jax.tree.flatten(tree)
        constants = tuple(None if is_traced(leaf) else _Constant(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if is_traced(leaf)], (structure, constants))

    def tree(self) -> T:
        structure, constants = self.skeleton
        arrays = iter(self.arrays)
        return structure.unflatten(next(arrays) if c is None else c.value for c in constants)


def is_traced(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


def is_concrete(leaf: Any) -> bool:
    """Whether it is an array whose numbers can be read."""
    return eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer)


class _Constant:
    """Compares by value where the value is hashable, and by identity where it isn't."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = type(value), value if isinstance(value, Hashable) else id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key
