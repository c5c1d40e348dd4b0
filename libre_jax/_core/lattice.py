"""Variables that take whole numbers, as they lie in the unit cube. Each number owns an interval."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Kind(NamedTuple):
    log: bool = False
    discrete: bool = False
    options: int = 0
    """The number of a choice's options, else 0. A choice's numbers are labels, without order."""


class Scale(NamedTuple):
    """Maps the unit cube onto variables of some kinds. `xp` is NumPy, or JAX's."""

    lower: Any
    upper: Any
    kinds: tuple[Kind, ...]
    xp: Any

    def from_unit(self, unit: Any) -> Any:
        xp, (low, high) = self.xp, self._ends
        x = low * (1 - unit) + high * unit
        if self._log.any():
            x = xp.where(self._log, xp.exp(xp.where(self._log, x, 0)), x)
        x = xp.where(self._discrete, xp.floor(x + 0.5), x)
        return xp.where(
            unit <= 0,
            self.lower,
            xp.where(unit >= 1, self.upper, xp.clip(x, self.lower, self.upper)),
        )

    def to_unit(self, x: Any) -> Any:
        low, high = self._ends
        return (self._warped(x) - low) / self.xp.where(high > low, high - low, 1)

    def stretch(self, x: Any) -> Any:
        """How fast each variable moves with its place in the cube; 0 if it is discrete."""
        low, high = self._ends
        return self.xp.where(self._discrete, 0, (high - low) * self.xp.where(self._log, x, 1))

    @property
    def widths(self) -> Any:
        """The most that each variable moves for a unit step in the cube.

        On a log scale that is at the upper end, and far more than the length of the range.
        """
        low, high = self._ends
        at_upper_end = (high - low) * self.xp.exp(self.xp.where(self._log, high, 0))
        return self.xp.where(self._log, at_upper_end, self.upper - self.lower)

    @property
    def _log(self) -> Bool[np.ndarray, " n"]:
        return np.array([kind.log for kind in self.kinds])

    @property
    def _discrete(self) -> Bool[np.ndarray, " n"]:
        return np.array([kind.discrete for kind in self.kinds])

    @property
    def _ends(self) -> tuple[Any, Any]:
        margin = (self._discrete / 2).astype(self.lower.dtype)
        return self._warped(self.lower - margin), self._warped(self.upper + margin)

    def _warped(self, x: Any) -> Any:
        xp = self.xp
        return xp.where(self._log, xp.log(xp.where(self._log, x, 1)), x) if self._log.any() else x


@dataclass(frozen=True)
class Lattice:
    """The free variables of a problem that has integers or choices, which are called discrete."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    kinds: tuple[Kind, ...]

    @property
    def discrete(self) -> Bool[np.ndarray, " d"]:
        return np.array([kind.discrete for kind in self.kinds])

    @property
    def unordered(self) -> Bool[np.ndarray, " d"]:
        return np.array([kind.options > 0 for kind in self.kinds])

    @property
    def levels(self) -> Float[np.ndarray, " d"]:
        """How many numbers each variable takes."""
        return np.where(self.discrete, np.subtract(self.upper, self.lower) + 1, np.inf)

    def numbers(self, unit: Float[Array, "*k d"]) -> Float[Array, "*k d"]:
        return self._scale(unit).from_unit(unit)

    def places(self, numbers: Float[Array, "*k d"]) -> Float[Array, "*k d"]:
        return self._scale(numbers).to_unit(numbers)

    def snapped(self, unit: Float[Array, "*k d"]) -> Float[Array, "*k d"]:
        """Inside the cube, with one place for each whole number, so that repeats are equal."""
        return jnp.where(self.discrete, self.places(self.numbers(unit)), jnp.clip(unit, 0, 1))

    def steps(self, unit: Float[Array, " d"]) -> Float[Array, " d"]:
        """The length of each whole number's interval at the point `unit`; 0 for a real variable."""
        numbers = self.numbers(unit)
        return jnp.where(self.discrete, self.places(numbers + 0.5) - self.places(numbers - 0.5), 0)

    def _scale(self, like: Array) -> Scale:
        return Scale(
            jnp.array(self.lower, like.dtype), jnp.array(self.upper, like.dtype), self.kinds, jnp
        )
