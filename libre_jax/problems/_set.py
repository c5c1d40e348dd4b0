"""Many problems that share a function and differ in their data."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from libre_jax._core.outcome import Outcome
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import as_args, as_function, real
from libre_jax._inputs.domain import NO_PROBLEMS, Domain
from libre_jax._inputs.space import on_vectors
from libre_jax.problems._axes import WithShared, as_arrays, axes_of_arguments, by_problem, merged
from libre_jax.problems._joined import joined


class Problem(eqx.Module):
    """One problem of a set. Call it on a point."""

    fun: Callable[..., Any]
    bounds: Float[np.ndarray, "n 2"]
    args: tuple[Any, ...]
    minimizer: Float[np.ndarray, " n"] | None
    delta: float | None
    minimum: float | None
    reference: Float[np.ndarray, " m"] | None

    def __call__(self, x: Float[ArrayLike, " n"]) -> Any:
        """The value: in float64, or under a JAX transformation in the caller's precision."""
        if not eqx.is_array(self.bounds):
            with jax.enable_x64(True):
                return self.fun(x, *self.args)
        if np.shape(x) != (len(self.bounds),):
            raise ValueError(
                f"x has shape {np.shape(x)}, but the problem has {len(self.bounds)} variables."
            )
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, self.args))):
            return self.fun(jnp.asarray(x), *self.args)
        with jax.enable_x64(True):
            value = self.fun(np.asarray(x, np.float64), *self.args)
        return value if isinstance(value, Outcome) else np.array(value, np.float64).squeeze()[()]

    def __repr__(self) -> str:
        return f"<Problem in {as_space(self.bounds, batched=True)[0].lower.shape[-1]} variables>"


class ProblemSet:
    """Problems `fun(x, *args)` for `sweep`, one for each entry along some axes of `args`.

    Args:
        fun: A function that JAX can trace, from one point and one problem's data to a number or an
            `Outcome`.
        bounds: A (lower, upper) pair for each variable, or such pairs for each problem. Or the
            variables that `solve` takes, which all problems share.
        args: Arrays, or pytrees of arrays.
        in_axes: For each argument, or for all at once, its axis of problems, as in `jax.vmap`.
            None marks one that all problems share. A tuple of axes, such as an image's (0, 1),
            gives the problems, and so the results, that `shape`. An index counts through all.
        integrality: As in scipy: which variables of a plain list are whole.
        minimizers: Known minimizers, a row for each problem. Only `NearMinimizer` reads them.
        delta: The accuracy that `NearMinimizer` asks for, or one for each problem.
        minima: Known least values, one for each problem. Only reports read them.
        reference: With several objectives, the reference point for hypervolumes.
        names: A text for each problem, kept as `names`.
        properties: For each problem some words, such as "multimodal", by which reports break down.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        args: tuple[Any, ...] = (),
        *,
        in_axes: Any = 0,
        integrality: Any = None,
        minimizers: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        minima: ArrayLike | None = None,
        reference: Sequence[float] | None = None,
        names: Sequence[str] | None = None,
        properties: Sequence[Sequence[str]] | None = None,
    ) -> None:
        (domain, self._space), args = as_space(bounds, integrality, batched=True), as_args(args)
        is_plain = not domain.kinds and self._space.structure is None
        self._variables = None if is_plain else self._space.variables(domain)
        self.fun = as_function(fun)
        self.in_axes = axes_of_arguments(in_axes, len(args))
        self.args = as_arrays(args, self.in_axes)
        self.delta = None if delta is None else real("delta", delta, 0, 1)
        pairs = np.stack([domain.lower, domain.upper], axis=-1)
        self.shape, self._own = by_problem(self.args, self.in_axes, pairs.shape[:-2])
        count, box = math.prod(self.shape), pairs.shape[-2:]
        self.bounds = np.broadcast_to(pairs.reshape(-1, *box), (count, *box))
        self._free, self._kinds = domain.free, domain.kinds
        self.minimizers = self.minima = None
        if minimizers is not None:
            given = np.atleast_2d(real("minimizers", minimizers))
            self.minimizers = given.reshape(count, -1) if given.shape[:-1] == self.shape else given
        if minima is not None:
            self.minima = np.broadcast_to(np.ravel(real("minima", minima)), count)
        self.reference = None if reference is None else real("reference", reference)
        self.names = None if names is None else list(map(str, names))
        self.properties = (
            None
            if properties is None
            else [
                (each,) if isinstance(each, str) else tuple(map(str, each)) for each in properties
            ]
        )
        for word, texts in (("names", self.names), ("properties", self.properties)):
            if texts is not None and len(texts) != count:
                raise ValueError(f"There are {len(texts)} {word} for {count} problems.")
        if self.minimizers is not None and self.minimizers.shape != self.bounds.shape[:2]:
            raise ValueError(
                f"minimizers has shape {self.minimizers.shape}. It needs a row for each problem "
                f"and a column for each variable: {self.bounds.shape[:2]}."
            )

    def __len__(self) -> int:
        """The number of problems."""
        return len(self.bounds)

    def __getitem__(self, index: Any) -> Any:
        """One problem for a number. A slice, a mask or a list of numbers gives a smaller set."""
        places = self._places(index)
        minimizer, minimum = jax.tree.map(lambda a: a[places], (self.minimizers, self.minima))
        bounds: Any = self.bounds[places] if self._variables is None else self._variables
        delta: Any = self.delta if not np.ndim(self.delta) else np.ravel(self.delta)[places]  # type: ignore[arg-type]
        args = merged(self._shared(), self.in_axes, jax.tree.map(lambda a: a[places], self._own))
        if isinstance(places, int):
            return Problem(self.fun, bounds, args, minimizer, delta, minimum, self.reference)
        known = {"minimizers": minimizer, "minima": minimum, "reference": self.reference}
        for word, texts in (("names", self.names), ("properties", self.properties)):
            known[word] = texts and [texts[place] for place in places]
        axes = tuple(None if each is None else 0 for each in self.in_axes)
        return ProblemSet(self.fun, bounds, args, in_axes=axes, delta=delta, **known)

    def __add__(self, others: "ProblemSet") -> "ProblemSet":
        """Both sets' problems, which need the same variables. What only one set knows is lost."""
        if not isinstance(others, ProblemSet):
            return NotImplemented
        both = self, others
        if self.bounds.shape[1] != others.bounds.shape[1]:
            raise ValueError(
                f"These sets have {self.bounds.shape[1]} and {others.bounds.shape[1]} variables, "
                "and a set has one number of them. Sweep each on its own."
            )
        if repr(self._variables) != repr(others._variables):
            raise ValueError("Sets with names, integers or choices join only if those are alike.")

        def of_both(name: str) -> Any:
            parts = [getattr(each, name) for each in both]
            if any(part is None for part in parts):
                return None
            sized = (
                np.resize(p, len(s)) if np.ndim(p) < 2 else p
                for p, s in zip(parts, both, strict=True)
            )
            return np.concatenate(list(sized))

        references = [each.reference for each in both if each.reference is not None]
        fun, args = joined(*((each._with_shared(each.fun), each._own, len(each)) for each in both))
        deltas = of_both("delta")
        return ProblemSet(
            fun,
            of_both("bounds") if self._variables is None else self._variables,
            args,
            minimizers=of_both("minimizers"),
            delta=deltas if deltas is None or np.ptp(deltas) else deltas[0],
            minima=of_both("minima"),
            reference=np.max(references, axis=0).tolist() if len(references) == 2 else None,
            names=self.names and others.names and self.names + others.names,
            properties=self.properties
            and others.properties
            and self.properties + others.properties,
        )

    def _places(self, index: Any) -> Any:
        if not isinstance(index, slice) and not np.ndim(index):
            if not -len(self) <= operator.index(index) < len(self):
                raise IndexError(
                    f"There is no problem {index} in a set of {len(self)}; the first is 0."
                )
            return operator.index(index)
        index = index if isinstance(index, slice) else np.asarray(index)
        if getattr(index, "dtype", None) == np.bool_ and index.size != len(self):
            raise IndexError(
                f"The mask has the shape {index.shape}, and needs a flag for each of the "
                f"{len(self)} problems."
            )
        is_empty = not (range(len(self))[index] if isinstance(index, slice) else index.size)
        places: Any = (
            []
            if is_empty
            else np.arange(len(self))[index if isinstance(index, slice) else index.ravel()]
        )
        if not len(places):
            kind = "slice" if isinstance(index, slice) else "index"
            raise ValueError(f"The {kind} takes none of the {len(self)} problems. {NO_PROBLEMS}")
        return places

    def __iter__(self) -> Iterator[Problem]:
        """Each problem in turn."""
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<ProblemSet of {len(self)} problems in {self.bounds.shape[1]} variables>"

    @property
    def _domain(self) -> Domain:
        pairs = self.bounds.reshape(*self.shape, -1, 2)
        return Domain(pairs[..., 0], pairs[..., 1], self._free, self._kinds)  # type: ignore[arg-type]

    def _shared(self) -> tuple[Any, ...]:
        return tuple(arg for arg, axes in zip(self.args, self.in_axes, strict=True) if axes is None)

    def _with_shared_args(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """A function of a point and the other arguments, and those with one axis of problems."""
        return self._with_shared(on_vectors(self.fun, self._space)), self._own

    def _with_shared(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        return WithShared(fun, shared, self.in_axes) if (shared := self._shared()) else fun
