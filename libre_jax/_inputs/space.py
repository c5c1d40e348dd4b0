"""The map between the user's points, in the shape of their bounds, and vectors of numbers."""

import itertools
import math
import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from libre_jax._core.lattice import Kind
from libre_jax._inputs.domain import Domain
from libre_jax._inputs.variables import Choice, Integer, Real


class Space(eqx.Module):
    """The shape in which the user sees a point. Without a `structure` that is the vector itself."""

    options: tuple[tuple[Any, ...], ...] = ()
    """For each leaf; empty unless it is a choice."""
    structure: Any = eqx.field(default=None, static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(default=(), static=True)
    discrete: tuple[bool, ...] = eqx.field(default=(), static=True)

    def point(self, x: Float[np.ndarray, " n"]) -> Any:
        """A vector in the shape of the bounds, with Python's numbers and the chosen options."""
        if self.structure is None:
            return x.copy()
        return self._tree(
            x, lambda a: a.tolist() if not a.ndim else a, lambda options, i: options[i], np
        )

    def points(self, xs: Float[np.ndarray, "k n"]) -> Any:
        """A sequence of such points."""
        return xs if self.structure is None else [self.point(x) for x in xs]

    def columns(self, x: Float[np.ndarray, "*k n"]) -> Any:
        """Vectors as one pytree with an array for each leaf. Non-numeric options are objects."""

        def chosen(options: tuple[Any, ...], index: np.ndarray) -> np.ndarray:
            numeric = all(isinstance(each, numbers.Number) for each in options)
            return (np.array(options) if numeric else np.fromiter(options, object))[index]

        return x if self.structure is None else self._tree(x, np.asarray, chosen, np)

    def arrays(self, x: Float[Any, "*k n"], xp: Any = jnp) -> Any:
        """Vectors as a pytree of numeric arrays, for a traced objective or its result."""

        def chosen(options: tuple[Any, ...], index: Any) -> Any:
            try:
                return jax.tree.map(
                    lambda *each: xp.stack(list(map(xp.asarray, each)))[index], *options
                )
            except (TypeError, ValueError):
                raise TypeError(
                    "For an objective that JAX traces, the options of a Choice must be numbers, or "
                    f"arrays of one shape, not {options!r}. Number them, or call minimize."
                ) from None

        return x if self.structure is None else self._tree(x, xp.asarray, chosen, xp)

    def vector(self, point: Any, xp: Any = np) -> Float[Any, " n"]:
        if self.structure is None:
            return xp.asarray(point, float)
        try:
            leaves = self.structure.flatten_up_to(list(point) if self._is_list else point)
            parts = [
                xp.asarray(_index(options, leaf, xp) if options else leaf, float).reshape(shape)
                for leaf, options, shape in zip(leaves, self.options, self.shapes, strict=True)
            ]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{point!r} is no point in the shape of the bounds: {error}") from None
        return xp.concatenate([part.reshape(-1) for part in parts])

    def vectors(self, given: Any, variables: int, xp: Any = np) -> tuple[Float[Any, "k n"], bool]:
        """Vectors from a point, from points, columns or a table, and whether it was one point."""
        if self.structure is None:
            xs = xp.asarray(given, float)
            lone = xs.shape == (variables,) or (xs.shape, variables) == ((), 1)
            if not lone and xs.size and (xs.ndim != 2 or xs.shape[1] != variables):
                raise ValueError(
                    f"The points have shape {xs.shape}. Give a row of {variables} for each."
                )
            return xs.reshape(-1, variables), lone
        if hasattr(given, "iloc") and given.ndim == 2:
            return xp.asarray(self._from_table(given.rename(columns=str))), False
        try:
            return self.vector(given, xp)[None], True
        except ValueError:
            if (several := self._several(given)) is None:
                raise
        return xp.asarray([self.vector(point, xp) for point in several]).reshape(
            -1, variables
        ), False

    def variables(self, domain: Domain) -> Any:
        """Bounds that make this space again."""
        ends = zip(
            domain.lower.tolist(),
            domain.upper.tolist(),
            domain.kinds or itertools.repeat(Kind()),
            strict=False,
        )
        flat = (
            Integer(int(a), int(b), kind.log) if kind.discrete else Real(a, b, kind.log)
            for a, b, kind in ends
        )
        if self.structure is None:
            return list(flat)
        leaves: list[Any] = []
        for options, shape in zip(self.options, self.shapes, strict=True):
            own = list(itertools.islice(flat, math.prod(shape)))
            leaves.append(Choice(options) if options else own if shape else own[0])
        return self.structure.unflatten(leaves)

    def names(self) -> list[str]:
        """A name for each variable. A plain vector has none."""
        if self.structure is None:
            return []
        paths, _ = zip(
            *jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes)))),
            strict=True,
        )
        return [
            jax.tree_util.keystr(path, simple=True, separator=".") + (f"[{i}]" if shape else "")
            for path, shape in zip(paths, self.shapes, strict=True)
            for i in range(math.prod(shape))
        ]

    @property
    def _is_list(self) -> bool:
        return self.structure.node_data() is not None and self.structure.node_data()[0] is list

    def rows(self, columns: Any) -> list[Any]:
        """From a column for each leaf to a list of points."""
        leaves = self.structure.flatten_up_to(columns)
        return [self.structure.unflatten(row) for row in zip(*leaves, strict=True)]

    def _from_table(self, table: Any) -> Float[np.ndarray, "k n"]:
        """From a DataFrame that has a column for each name, in any order and among others."""
        if missing := [name for name in self.names() if list(table.columns).count(name) != 1]:
            raise ValueError(
                f"The table needs one column for each variable. It has none, or several, for "
                f"{', '.join(missing)}. Its columns are {', '.join(table.columns)}."
            )
        leaves = zip(self.options, self.shapes, strict=True)
        choices = [options for options, shape in leaves for _ in range(math.prod(shape))]
        columns = [
            [_index(options, entry, np) for entry in table[name]] if options else table[name]
            for name, options in zip(self.names(), choices, strict=True)
        ]
        return np.array(columns, float).T

    def _several(self, given: Any) -> list[Any] | None:
        if isinstance(given, list | tuple) and not all(map(eqx.is_array, given)):
            return (
                list(given)
                if all(np.iterable(p) and not isinstance(p, str) for p in given)
                else None
            )
        with suppress(TypeError, ValueError):
            if isinstance(given, list | tuple) and not given:
                return []
            texts = any(isinstance(leaf, str) for leaf in self.structure.flatten_up_to(given))
            return None if texts else self.rows(given)
        return None

    def _tree(self, x: Any, number: Any, chosen: Any, xp: Any) -> Any:
        leaves, start = [], 0
        for options, shape, whole in zip(self.options, self.shapes, self.discrete, strict=True):
            part = x[..., start : (start := start + math.prod(shape))].reshape(x.shape[:-1] + shape)
            part = xp.nan_to_num(part).astype(int) if whole else part.copy()
            leaves.append(chosen(options, part) if options else number(part))
        return self.structure.unflatten(leaves)


class InSpace(eqx.Module):
    """A traced objective that takes its point in the shape of the bounds."""

    fun: Callable[..., Any]
    space: Space

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(self.space.arrays(x), *args)


def on_vectors(fun: Callable[..., Any], space: Space) -> Callable[..., Any]:
    return fun if space.structure is None else InSpace(fun, space)


def _index(options: tuple[Any, ...], given: Any, xp: Any) -> Any:
    if isinstance(given, jax.core.Tracer):
        return xp.argmax(xp.stack([xp.all(option == given) for option in options]))
    same = [i for i, each in enumerate(options) if each is given]
    equal = [i for i, each in enumerate(options) if _equal(each, given)]
    if not (found := same or equal):
        raise ValueError(f"{given!r} is none of the options {options!r}.")
    return found[0]


def _equal(option: Any, given: Any) -> bool:
    if eqx.is_array(option) or eqx.is_array(given):
        return np.array_equal(option, given)
    return bool(option == given)
