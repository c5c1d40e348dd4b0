"""Two sets of problems as one."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int

Part = tuple[Callable[..., Any], tuple[Any, ...], int]
"""A set's function, the arguments that its problems don't share, and their number."""


class Either(eqx.Module):
    """The first function or the second. Each problem holds arguments for both."""

    functions: tuple[Callable[..., Any], Callable[..., Any]]
    has_many_formulas: ClassVar[bool] = True

    def __call__(self, x: Any, which: Int[Array, ""], *arguments: tuple[Any, ...]) -> Any:
        def returned(i: int) -> Any:
            return self.functions[i](x, *arguments[i])

        if not isinstance(which, jax.core.Tracer):
            return returned(int(which))
        kinds = [jax.eval_shape(lambda i=i: returned(i)) for i in range(2)]
        if len({(jax.tree.structure(k), *(a.size for a in jax.tree.leaves(k))) for k in kinds}) > 1:
            raise ValueError(
                f"Sets that are joined must return alike, and these return {kinds[0]} and "
                f"{kinds[1]}. Sweep each on its own."
            )

        def alike(i: int) -> Any:
            return jax.tree.map(
                lambda a, model: jax.numpy.asarray(a, float).reshape(model.shape),
                returned(i),
                kinds[0],
            )

        return lax.switch(which, [lambda: alike(0), lambda: alike(1)])


def joined(first: Part, second: Part) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A function and its arguments. Sets of one function keep it, and so their compiled code."""
    (fun, own, count), (other_fun, others, other_count) = first, second
    if jax.tree.leaves(own) and _is_same(fun, other_fun) and _row_of(own) == _row_of(others):
        return fun, jax.tree.map(lambda *arrays: np.concatenate(arrays), own, others)
    # The arguments that a problem doesn't use repeat real ones, on which nothing can fail.
    places = np.arange(count + other_count)
    own = jax.tree.map(lambda a: a[np.minimum(places, count - 1)], own)
    others = jax.tree.map(lambda a: a[np.maximum(places - count, 0)], others)
    return Either((fun, other_fun)), ((places >= count).astype(np.int32), own, others)


def _is_same(fun: Any, other: Any) -> bool:
    structure: Any
    (these, structure), (those, other_structure) = map(jax.tree.flatten, (fun, other))
    pairs = zip(these, those, strict=False)
    return structure == other_structure and all(a is b or np.array_equal(a, b) for a, b in pairs)


def _row_of(arguments: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, [(a.shape[1:], a.dtype) for a in leaves]
