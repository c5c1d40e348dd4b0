"""The kinds of variables that bounds can name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from libre_jax._inputs.checks import real
from libre_jax._inputs.domain import refuse_open_ends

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
