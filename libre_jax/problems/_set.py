"""Many problems that share a function and differ in their data."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, overload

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
        delta: The accuracy that `NearMinimizer` asks for.
        minima: Known least values, one for each problem. Only reports read them.
        reference: With several objectives, the reference point for hypervolumes.
        names: A text for each problem, kept as `names`.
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
        delta: float | None = None,
        minima: ArrayLike | None = None,
        reference: Sequence[float] | None = None,
        names: Sequence[str] | None = None,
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
        if self.names is not None and len(self.names) != count:
            raise ValueError(f"There are {len(self.names)} names for {count} problems.")
        if self.minimizers is not None and self.minimizers.shape != self.bounds.shape[:2]:
            raise ValueError(
                f"minimizers has shape {self.minimizers.shape}. It needs a row for each problem "
                f"and a column for each variable: {self.bounds.shape[:2]}."
            )

    def __len__(self) -> int:
        """The number of problems."""
        return len(self.bounds)

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice) -> "ProblemSet": ...
    def __getitem__(self, index: int | slice) -> "Problem | ProblemSet":
        """One problem, or a smaller set for a slice."""
        if not isinstance(index, slice) and not -len(self) <= operator.index(index) < len(self):
            raise IndexError(
                f"There is no problem {index} in a set of {len(self)}; the first is 0."
            )
        if isinstance(index, slice) and not range(len(self))[index]:
            raise ValueError(f"The slice takes none of the {len(self)} problems. {NO_PROBLEMS}")
        minimizer, minimum = jax.tree.map(lambda a: a[index], (self.minimizers, self.minima))
        bounds: Any = self.bounds[index] if self._variables is None else self._variables
        _, own = self._with_shared_args()
        args = merged(self._shared(), self.in_axes, jax.tree.map(lambda a: a[index], own))
        if isinstance(index, slice):
            known = {"minimizers": minimizer, "minima": minimum, "reference": self.reference}
            known["names"] = self.names and self.names[index]
            axes = tuple(None if each is None else 0 for each in self.in_axes)
            return ProblemSet(self.fun, bounds, args, in_axes=axes, delta=self.delta, **known)
        return Problem(self.fun, bounds, args, minimizer, self.delta, minimum, self.reference)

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
        shared = self._shared()
        fun = on_vectors(self.fun, self._space)
        return WithShared(fun, shared, self.in_axes) if shared else fun, self._own
