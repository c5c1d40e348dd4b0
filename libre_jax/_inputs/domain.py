"""The user's box, and the map onto it from the unit cube in which the search runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_FORM = "Give one (lower, upper) pair of numbers for each variable, as in [(-5, 10), (0, 15)]."


class Domain(eqx.Module):
    lower: Float[Array, "*problems n"]
    upper: Float[Array, "*problems n"]
    free: tuple[int, ...] = eqx.field(static=True)
    """The variables whose bounds differ. The others are fixed."""

    @property
    def dimension(self) -> int:
        """The unit cube's. It is 1 even when all variables are fixed."""
        return max(len(self.free), 1)

    def from_unit(self, unit: Float[Array, "*batch d"]) -> Float[Array, "*batch n"]:
        variables = self.lower.shape[-1]
        if len(self.free) < variables:
            source = [self.free.index(i) if i in self.free else 0 for i in range(variables)]
            unit = unit[..., np.array(source)]
        # This form is exact at both ends, and doesn't overflow in a very wide box.
        return jnp.clip(self.lower * (1 - unit) + self.upper * unit, self.lower, self.upper)

    def per_unit(self, derivatives: Float[Array, "... n"]) -> Float[Array, "... d"]:
        """From derivatives in the user's variables to ones in the unit cube."""
        return (derivatives * (self.upper - self.lower))[..., np.array(self.free or (0,))]


def as_domain(bounds: Any, *, batched: bool = False) -> Domain:
    """Check bounds given as pairs, an array or a `scipy.optimize.Bounds`.

    With `batched`, there may be leading axes of problems. Traced bounds have no values to check.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(*np.atleast_1d(bounds.lb, bounds.ub)), axis=-1)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds)):
        traced = jnp.asarray(bounds)
        if traced.ndim != 2 or traced.shape[1] != 2 or not traced.size:
            raise ValueError(f"The bounds have shape {traced.shape}. {_FORM}")
        return Domain(traced[:, 0], traced[:, 1], tuple(range(len(traced))))
    pairs = _as_pairs(bounds, batched)
    lower, upper = pairs[..., 0], pairs[..., 1]
    _refuse(pairs, ~np.isfinite(pairs).all(axis=-1), "both must be finite")
    _refuse(pairs, lower > upper, "the lower one must come first")
    free = (lower < upper).reshape(-1, pairs.shape[-2])
    _refuse(pairs, free != free[0], "a variable must be fixed in all problems or in none")
    return Domain(lower, upper, tuple(np.flatnonzero(free[0]).tolist()))  # type: ignore[arg-type]


def _as_pairs(bounds: Any, batched: bool) -> Float[np.ndarray, "*problems n 2"]:
    if isinstance(bounds, jax.Array):
        bounds = np.asarray(bounds)
    if batched and (array := _numbers(bounds)).ndim > 2 and array.shape[-1] == 2 and array.size:
        return array
    try:
        pairs = list(bounds)
    except TypeError:
        raise ValueError(f"The bounds are {bounds!r}. {_FORM}") from None
    if not pairs:
        raise ValueError(f"The bounds are empty: there is no variable 0. {_FORM}")
    for variable, pair in enumerate(pairs):
        if _numbers(pair).shape != (2,):
            raise ValueError(f"The bounds of variable {variable} are {pair!r}. {_FORM}")
    return _numbers(pairs)


def _numbers(value: Any) -> Float[np.ndarray, "..."]:
    """An array of floats, or an empty one for what is ragged or no number."""
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def _refuse(pairs: np.ndarray, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        *problem, variable = place = tuple(np.argwhere(bad.reshape(pairs.shape[:-1]))[0])
        where = f" in problem {', '.join(map(str, problem))}" if problem else ""
        pair = tuple(pairs[place].tolist())
        raise ValueError(f"The bounds of variable {variable}{where} are {pair}: {rule}.")
