"""The user's box, and the map onto it from the unit cube in which the search runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from libre_jax._core.lattice import Kind, Lattice, Scale

MOST_VARIABLES = 10_000
NO_PROBLEMS = "A set needs at least one problem."
_FORM = "Give one (lower, upper) pair of numbers for each variable, as in [(-5, 10), (0, 15)]."
_CLOSED = (
    "A global search needs a closed box. For a range of many decades, take "
    "Real(low, high, log=True)"
)


class Domain(eqx.Module):
    lower: Float[Array, "*problems n"]
    upper: Float[Array, "*problems n"]
    free: tuple[int, ...] = eqx.field(static=True)
    """The variables whose bounds differ. The others are fixed."""
    kinds: tuple[Kind, ...] = eqx.field(default=(), static=True)
    """Empty if all variables are plain reals."""

    @property
    def dimension(self) -> int:
        """The unit cube's. It is 1 even when all variables are fixed."""
        return max(len(self.free), 1)

    def from_unit(self, unit: Float[Any, "*batch d"], xp: Any = jnp) -> Float[Any, "*batch n"]:
        variables = self.lower.shape[-1]
        if len(self.free) < variables:
            source = [self.free.index(i) if i in self.free else 0 for i in range(variables)]
            unit = unit[..., np.array(source)]
        if self.kinds:
            return self._scale(xp).from_unit(unit)
        # This form is exact at both ends, and doesn't overflow in a very wide box.
        return xp.clip(self.lower * (1 - unit) + self.upper * unit, self.lower, self.upper)

    def to_unit(self, x: Float[Any, "*batch n"], xp: Any = jnp) -> Float[Any, "*batch d"]:
        return self._scale(xp).to_unit(x)[..., np.array(self.free or (0,))]

    def stretch(self, x: Float[Any, "*batch n"], xp: Any = jnp) -> Float[Any, "*batch n"]:
        """How fast each variable moves with its place in the cube: 0 if it is whole or fixed."""
        return self._scale(xp).stretch(x)

    def magnitudes(self, x: Float[Any, "*batch n"], xp: Any = jnp) -> Float[Any, "*batch d"]:
        """The size of each free variable at `x`, and at least 1, as a length in the unit cube.

        It is tiny where a huge bound stands for none. It is at most 1.
        """
        size = xp.maximum(xp.abs(x), 1)
        return (size / xp.maximum(self.stretch(x, xp), size))[..., np.array(self.free or (0,))]

    @property
    def widest(self) -> Float[Array, ""]:
        """A slope in the user's units times this bounds the slope in the unit cube."""
        return jnp.max(self._scale(jnp).widths if self.kinds else self.upper - self.lower)

    def per_unit(
        self, derivatives: Float[Array, "k rows n"], x: Float[Array, "k n"]
    ) -> Float[Array, "k rows d"]:
        """From derivatives in the user's variables to ones in the unit cube."""
        return (derivatives * self.stretch(x)[:, None])[..., np.array(self.free or (0,))]

    @property
    def reals(self) -> tuple[int, ...]:
        """The free variables that aren't whole."""
        return tuple(i for i in self.free if not (self.kinds and self.kinds[i].discrete))

    def holds(self, x: Float[np.ndarray, "k n"]) -> Bool[np.ndarray, " k"]:
        whole = np.array([kind.discrete for kind in self._scale(np).kinds])
        return ((self.lower <= x) & (x <= self.upper) & ~(whole & (x != x.round()))).all(axis=-1)

    def lattice(self) -> Lattice:
        """The lattice of the free variables, in a domain that all problems share."""
        free = list(self.free or (0,))
        ends = (
            np.reshape(a, (-1, a.shape[-1]))[0, free].tolist() for a in (self.lower, self.upper)
        )
        lower, upper = map(tuple, ends)
        return Lattice(lower, upper, tuple(self._scale(np).kinds[i] for i in free))

    def _scale(self, xp: Any) -> Scale:
        return Scale(self.lower, self.upper, self.kinds or (Kind(),) * self.lower.shape[-1], xp)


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
    if pairs.shape[-2] > MOST_VARIABLES:
        raise ValueError(
            f"There are {pairs.shape[-2]:,} variables, and the limit is {MOST_VARIABLES:,}, "
            "because memory grows as their square. Search fewer, or take a local method."
        )
    lower, upper = pairs[..., 0], pairs[..., 1]
    _refuse(pairs, ~np.isfinite(pairs).all(axis=-1), f"both must be finite. {_CLOSED}")
    _refuse(pairs, lower > upper, "the lower one must come first")
    free = (lower < upper).reshape(-1, pairs.shape[-2])
    is_usually_free = free.mean(axis=0) >= 0.5
    _refuse(pairs, free != is_usually_free, "a variable must be fixed in all problems or in none")
    return Domain(lower, upper, tuple(np.flatnonzero(free[0]).tolist()))  # type: ignore[arg-type]


def _as_pairs(bounds: Any, batched: bool) -> Float[np.ndarray, "*problems n 2"]:
    if isinstance(bounds, jax.Array):
        bounds = np.asarray(bounds)
    if batched and (array := _numbers(bounds)).ndim > 2 and array.shape[-1] == 2:
        if not array.size:
            raise ValueError(f"The bounds have shape {array.shape}. {NO_PROBLEMS}")
        return array
    try:
        pairs = list(bounds)
    except TypeError:
        raise ValueError(f"The bounds are {bounds!r}. {_FORM}") from None
    if not pairs:
        raise ValueError(f"The bounds are empty: there is no variable 0. {_FORM}")
    for variable, pair in enumerate(pairs):
        if isinstance(pair, list | tuple) and len(pair) == 2:
            refuse_open_ends(pair, f"variable {variable}")
        if _numbers(pair).shape != (2,):
            raise ValueError(f"The bounds of variable {variable} are {pair!r}. {_FORM}")
    return _numbers(pairs)


def refuse_open_ends(pair: Any, name: str) -> None:
    if any(end is None for end in pair):
        raise ValueError(f"The bounds of {name} are {tuple(pair)}, with an open end. {_CLOSED}.")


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
