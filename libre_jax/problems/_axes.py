"""Which axes of a set's arguments run over its problems."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from libre_jax._inputs.domain import NO_PROBLEMS

Axes = tuple[tuple[int, ...] | None, ...]
"""For each argument its axes of problems, or None if all share it."""


class WithShared(eqx.Module):
    """A function that holds the shared arguments, and takes the others."""

    fun: Callable[..., Any]
    shared: tuple[Any, ...]
    in_axes: Axes = eqx.field(static=True)

    def __call__(self, x: Any, *own: Any) -> Any:
        return self.fun(x, *merged(self.shared, self.in_axes, own))


def merged(shared: tuple[Any, ...], in_axes: Axes, own: tuple[Any, ...]) -> tuple[Any, ...]:
    sources = iter(own), iter(shared)
    return tuple(next(sources[axes is None]) for axes in in_axes)


def axes_of_arguments(in_axes: Any, arguments: int) -> Axes:
    entries = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * arguments
    found = [e if e is None else tuple(e) if isinstance(e, tuple | list) else (e,) for e in entries]
    whole = (e is None or (e and all(isinstance(a, numbers.Integral) for a in e)) for e in found)
    if len(found) != arguments or not all(whole):
        raise ValueError(
            f"in_axes is {in_axes!r}. It needs an entry for each of the {arguments} arguments: an "
            "axis, a tuple of axes, or None. For one image, write in_axes=((0, 1),)."
        )
    return tuple(found)


def as_arrays(args: tuple[Any, ...], in_axes: Axes) -> tuple[Any, ...]:
    """The arguments as NumPy arrays. In shared arguments, only lists of numbers are converted."""

    def convert(leaf: Any, shared: bool) -> Any:
        if np.ma.is_masked(leaf):
            raise ValueError(
                "An argument is a masked array, and JAX would ignore its mask. Pass its filled(0) "
                "and its mask apart, and set the residuals of masked points to 0."
            )
        return leaf if shared and not isinstance(leaf, list) else np.asarray(leaf)

    return tuple(
        jax.tree.map(lambda a, s=axes is None: convert(a, s), arg, is_leaf=_is_list_of_numbers)
        for arg, axes in zip(args, in_axes, strict=True)
    )


def by_problem(
    args: tuple[Any, ...], in_axes: Axes, shape_of_bounds: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The problems' shape, and the arguments that they don't share, with one leading axis."""
    own = [(arg, axes) for arg, axes in zip(args, in_axes, strict=True) if axes is not None]
    arrays = [(array, axes) for arg, axes in own for array in jax.tree.leaves(arg)]
    shapes = {_lengths(*each) for each in arrays} | ({shape_of_bounds} - {()}) or {(1,)}
    if len(shapes) > 1 or (shape := shapes.pop()) is None:
        found = ", ".join(f"{array.dtype.name}{list(array.shape)}" for array, _ in arrays)
        found += f" and bounds for {list(shape_of_bounds)}" if shape_of_bounds else ""
        raise ValueError(
            "args must be arrays of numbers with the same leading axis, or the same lengths along "
            f"their in_axes: an entry for each problem. But there are {found}. Mark what all "
            "problems share with None, as in in_axes=(None, 0)."
        )
    if 0 in shape:
        raise ValueError(f"The arguments' axes of problems have the lengths {shape}. {NO_PROBLEMS}")

    def flat(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        moved = np.moveaxis(array, axes, range(len(axes)))
        return moved.reshape(np.prod(shape), *moved.shape[len(axes) :])

    return shape, tuple(jax.tree.map(lambda a, x=axes: flat(a, x), arg) for arg, axes in own)


def _lengths(array: np.ndarray, axes: tuple[int, ...]) -> tuple[int, ...] | None:
    """The array's lengths along `axes`; None if it isn't numeric or lacks those axes."""
    distinct = {axis % array.ndim for axis in axes if -array.ndim <= axis < array.ndim}
    fits = array.dtype.kind in "biufc" and len(distinct) == len(axes)
    return tuple(array.shape[axis] for axis in axes) if fits else None


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(value))
