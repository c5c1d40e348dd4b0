"""Many problems that share a function and differ in their data."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from libre_jax._core.outcome import Outcome
from libre_jax._inputs.checks import as_args, as_function, real
from libre_jax._inputs.domain import as_domain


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
        return f"<Problem in {np.shape(self.bounds)[-2]} variables>"


class ProblemSet:
    """Problems `fun(x, *args)` for `sweep`, one for each entry along the leading axis of `args`.

    Args:
        fun: A function that JAX can trace, from one point and one problem's data to a number or an
            `Outcome`.
        bounds: A (lower, upper) pair for each variable, or such pairs for each problem.
        args: Arrays, or pytrees of arrays, with a leading axis of problems.
        minimizers: Known minimizers, a row for each problem. Only `NearMinimizer` reads them.
        delta: The accuracy that `NearMinimizer` asks for.
        minima: Known least values, one for each problem. Only reports read them.
        reference: With several objectives, the reference point for hypervolumes.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any,
        args: tuple[Any, ...] = (),
        *,
        minimizers: ArrayLike | None = None,
        delta: float | None = None,
        minima: ArrayLike | None = None,
        reference: Sequence[float] | None = None,
    ) -> None:
        domain = as_domain(bounds, batched=True)
        args = as_args(args)
        self.fun = as_function(fun)
        self.args = jax.tree.map(np.asarray, args, is_leaf=_is_list_of_numbers)
        self.delta = None if delta is None else real("delta", delta, 0, 1)
        pairs = np.stack([domain.lower, domain.upper], axis=-1)
        count = _count_problems([*jax.tree.leaves(self.args), *[pairs] * (pairs.ndim == 3)])
        self.bounds = np.broadcast_to(pairs, (count, *pairs.shape[-2:]))
        self.minimizers = (
            None if minimizers is None else np.atleast_2d(real("minimizers", minimizers))
        )
        self.minima = None if minima is None else np.broadcast_to(real("minima", minima), count)
        self.reference = None if reference is None else real("reference", reference)
        if self.minimizers is not None and self.minimizers.shape != self.bounds.shape[:2]:
            raise ValueError(
                f"minimizers has shape {self.minimizers.shape}. It needs a row for each problem "
                f"and a column for each variable: {self.bounds.shape[:2]}."
            )

    def __len__(self) -> int:
        return len(self.bounds)

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice) -> "ProblemSet": ...
    def __getitem__(self, index: int | slice) -> "Problem | ProblemSet":
        if not isinstance(index, slice) and not -len(self) <= operator.index(index) < len(self):
            raise IndexError(
                f"There is no problem {index} in a set of {len(self)}; the first is 0."
            )
        args, minimizer, minimum = jax.tree.map(
            lambda a: a[index], (self.args, self.minimizers, self.minima)
        )
        if isinstance(index, slice):
            known = {"minimizers": minimizer, "minima": minimum, "reference": self.reference}
            return ProblemSet(self.fun, self.bounds[index], args, delta=self.delta, **known)
        return Problem(
            self.fun, self.bounds[index], args, minimizer, self.delta, minimum, self.reference
        )

    def __iter__(self) -> Iterator[Problem]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<ProblemSet of {len(self)} problems in {self.bounds.shape[1]} variables>"


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(value))


def _count_problems(arrays: list[np.ndarray]) -> int:
    lengths = {array.shape[:1] for array in arrays} or {(1,)}
    if len(lengths) > 1 or lengths & {(), (0,)} or any(a.dtype.kind not in "biufc" for a in arrays):
        found = ", ".join(f"{array.dtype.name}{list(array.shape)}" for array in arrays)
        raise ValueError(
            "args must be arrays of numbers with the same leading axis, an entry for each problem, "
            f"but there are {found}. Let fun close over what all problems share."
        )
    return lengths.pop()[0]
