"""A pytree's small arrays packed into a few, since each argument slows a compiled call."""

from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

T = TypeVar("T")

_SMALL = 1024

_Leaves = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Packed(eqx.Module, Generic[T]):
    """The small arrays of each type lie end to end in one buffer. A large array stays as it is."""

    buffers: list[Array]
    structure: Any = eqx.field(static=True)
    leaves: _Leaves = eqx.field(static=True)

    @classmethod
    def of(cls, tree: T) -> Self:
        arrays, structure = jax.tree.flatten(tree)
        leaves = tuple((array.shape, array.dtype) for array in arrays)
        buffers = [
            # A weak type is dropped, since it would make the next program compile again.
            jax.lax.convert_element_type(arrays[members[0]], leaves[members[0]][1])
            if len(members) == 1
            else jnp.concatenate([arrays[i].ravel() for i in members], dtype=leaves[members[0]][1])
            for members in _groups(leaves)
        ]
        return cls(buffers, structure, leaves)

    def tree(self, xp: Any = jnp) -> T:
        arrays: dict[int, Array] = {}
        for members, buffer in zip(_groups(self.leaves), self.buffers, strict=True):
            shapes, whole = [self.leaves[i][0] for i in members], xp.asarray(buffer)
            ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
            parts = xp.split(whole, ends[:-1]) if len(members) > 1 else [whole]
            arrays |= {
                i: part.reshape(shape)
                for i, part, shape in zip(members, parts, shapes, strict=True)
            }
        return self.structure.unflatten(arrays[i] for i in range(len(arrays)))


def _groups(leaves: _Leaves) -> list[list[int]]:
    groups: dict[str | int, list[int]] = {}
    for i, (shape, dtype) in enumerate(leaves):
        groups.setdefault(dtype.name if np.prod(shape) <= _SMALL else i, []).append(i)
    return list(groups.values())
