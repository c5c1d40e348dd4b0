"""Kinds of variables, and the map between the user's points and vectors of numbers."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from libre_jax._core.lattice import Kind
from libre_jax._inputs.checks import real
from libre_jax._inputs.domain import Domain, as_domain, refuse_open_ends

_LARGEST_WHOLE = 2**31 - 1


@dataclass(frozen=True)
class Real:
    """A real variable from `low` to `high`. With `log`, each decade gets equal attention."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _check_ends(self)


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included. With `log`, as for `Real`."""

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        _check_ends(self)
        if any(end % 1 or abs(end) > _LARGEST_WHOLE for end in (self.low, self.high)):
            raise ValueError(f"The ends of {self} must be whole, and within {_LARGEST_WHOLE} of 0.")


@dataclass(frozen=True, eq=False)
class Choice:
    """One of some options, which have no order. If JAX traces them, they are numbers or arrays."""

    options: Iterable[Any]

    def __post_init__(self) -> None:
        ordered = np.iterable(self.options) and not isinstance(self.options, str | set | frozenset)
        if not ordered or not (options := tuple(self.options)):
            raise ValueError(f"A Choice needs a list of at least one option, not {self.options!r}.")
        object.__setattr__(self, "options", options)


def _check_ends(variable: Real | Integer) -> None:
    refuse_open_ends((variable.low, variable.high), type(variable).__name__)
    if (
        np.ndim(real(f"Each end of {variable}", [variable.low, variable.high])) != 1
        or variable.low > variable.high
    ):
        raise ValueError(f"{variable} needs two numbers, the lower one first.")
    if variable.log and variable.low <= 0:
        raise ValueError(f"{variable} is on a log scale, so its ends must be above 0.")


class Space(eqx.Module):
    """The shape in which the user sees a point. Without a `structure` that is the vector itself."""

    options: tuple[tuple[Any, ...], ...] = ()
    """For each leaf; empty unless it is a choice."""
    structure: Any = eqx.field(default=None, static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(default=(), static=True)
    whole: tuple[bool, ...] = eqx.field(default=(), static=True)

    def point(self, x: Float[np.ndarray, " n"]) -> Any:
        """With Python's numbers, and the options themselves."""
        if self.structure is None:
            return x.copy()
        return self._tree(
            x, lambda a: a.tolist() if not a.ndim else a, lambda options, i: options[i], np
        )

    def points(self, xs: Float[np.ndarray, "k n"]) -> Any:
        """A sequence of such points."""
        return xs if self.structure is None else [self.point(x) for x in xs]

    def columns(self, x: Float[np.ndarray, "*k n"]) -> Any:
        """With an array for each leaf. Options that aren't all numbers are objects in it."""

        def chosen(options: tuple[Any, ...], index: np.ndarray) -> np.ndarray:
            numeric = all(isinstance(each, numbers.Number) for each in options)
            return (np.array(options) if numeric else np.fromiter(options, object))[index]

        return x if self.structure is None else self._tree(x, np.asarray, chosen, np)

    def arrays(self, x: Float[Any, "*k n"], xp: Any = jnp) -> Any:
        """As a traced objective gets a point, or a traced entry's result holds some."""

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
        """From one point, a sequence of them, or columns. Also whether it was one."""
        if self.structure is None:
            xs = xp.asarray(given, float)
            lone = xs.shape == (variables,) or (xs.shape, variables) == ((), 1)
            if not lone and xs.size and (xs.ndim != 2 or xs.shape[1] != variables):
                raise ValueError(
                    f"The points have shape {xs.shape}. Give a row of {variables} for each."
                )
            return xs.reshape(-1, variables), lone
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
            Integer(int(a), int(b), kind.log) if kind.whole else Real(a, b, kind.log)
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
        """One for each variable; none for a plain vector."""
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
        for options, shape, whole in zip(self.options, self.shapes, self.whole, strict=True):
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


def as_space(
    bounds: Any, integrality: Any = None, *, batched: bool = False
) -> tuple[Domain, Space]:
    """Check bounds of any form. `integrality` is scipy's: a flag for each variable."""
    domain, space = (
        _structured(bounds)
        if _has_structure(bounds)
        else (as_domain(bounds, batched=batched), Space())
    )
    if integrality is None or not np.any(integrality):
        return domain, space
    variables = domain.lower.shape[-1]
    if (
        space.structure is not None
        or domain.lower.ndim > 1
        or isinstance(domain.lower, jax.core.Tracer)
        or np.shape(integrality) not in ((), (1,), (variables,))
    ):
        raise ValueError(
            f"integrality needs a flag for each of the {variables} variables, and one plain list "
            "of bounds. Among named ones, write Integer(low, high)."
        )
    flags, kinds = np.broadcast_to(integrality, variables), domain.kinds or (Kind(),) * variables
    ends = zip(domain.lower.tolist(), domain.upper.tolist(), flags, kinds, strict=True)
    return _structured(
        [
            Integer(math.ceil(low), math.floor(high), kind.log)
            if flag or kind.whole
            else Real(low, high, kind.log)
            for low, high, flag, kind in ends
        ]
    )


def _has_structure(bounds: Any) -> bool:
    if isinstance(bounds, np.ndarray | jax.Array) or hasattr(bounds, "lb"):
        return False
    if not isinstance(bounds, list | tuple):
        return not jax.tree_util.all_leaves([bounds]) or _is_variable(bounds)
    parts = jax.tree.leaves(bounds, is_leaf=lambda part: isinstance(part, Mapping))
    return any(_is_variable(part) or isinstance(part, Mapping) for part in parts)


def _is_variable(part: Any) -> bool:
    return isinstance(part, Real | Integer | Choice)


def _is_pair(part: Any) -> bool:
    sized = isinstance(part, list | tuple) or (eqx.is_array(part) and part.ndim == 1)
    return (
        sized
        and len(part) == 2
        and all(
            end is None or np.isscalar(end) or (eqx.is_array(end) and not end.ndim) for end in part
        )
    )


def _is_vector(part: Any) -> bool:
    """A plain sequence of numeric variables is one array."""
    sized = type(part) in (list, tuple) or (eqx.is_array(part) and part.ndim == 2)
    return (
        sized and len(part) > 0 and all(isinstance(p, Real | Integer) or _is_pair(p) for p in part)
    )


def _structured(bounds: Any) -> tuple[Domain, Space]:
    bounds = list(bounds) if type(bounds) is tuple else bounds
    found, structure = jax.tree_util.tree_flatten_with_path(
        bounds, is_leaf=lambda p: p is None or _is_pair(p) or _is_vector(p)
    )
    pairs, kinds = list[tuple[float, float]](), []
    for path, leaf in found:
        for each in leaf if _is_vector(leaf) else [leaf]:
            variable = _as_variable(each, jax.tree_util.keystr(path))
            if isinstance(variable, Choice):
                pairs.append((0, (count := len(tuple(variable.options))) - 1))
                kinds.append(Kind(whole=True, options=count))
            else:
                pairs.append((variable.low, variable.high))
                kinds.append(Kind(bool(variable.log), isinstance(variable, Integer)))
    domain = replace(as_domain(pairs), kinds=tuple(kinds) if set(kinds) != {Kind()} else ())
    if _is_vector(bounds):
        return domain, Space()
    leaves = [leaf for _, leaf in found]
    return domain, Space(
        tuple(tuple(leaf.options) if isinstance(leaf, Choice) else () for leaf in leaves),
        structure,
        tuple((len(leaf),) if _is_vector(leaf) else () for leaf in leaves),
        tuple(
            all(isinstance(p, Integer | Choice) for p in (leaf if _is_vector(leaf) else [leaf]))
            for leaf in leaves
        ),
    )


def _as_variable(part: Any, place: str) -> Real | Integer | Choice:
    if _is_variable(part):
        return part
    try:
        if not _is_pair(part) or any(isinstance(end, jax.core.Tracer) for end in part):
            raise ValueError(
                "Give a (lower, upper) pair of numbers, a Real, an Integer or a Choice."
            )
        return Real(*part)
    except ValueError as error:
        raise ValueError(f"The bounds{place} are {part!r}. {error}") from None
