"""Strategies whose tuned numbers are fields, so that a study can change and sweep them."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from libre_jax._core.lattice import Kind, Lattice
from libre_jax._inputs.checks import real, whole_number

Number = Float[Array, ""] | float


def setting(default: float | None, most: float = np.inf, *, optional: bool = False) -> Any:
    """A number from 0 to `most`. It is traced, so a new value compiles nothing.

    An `optional` one may be None or False, which switches its rule off.
    """

    def converted(given: Any) -> Any:
        if optional and (given is None or given is False):
            return None
        is_number = isinstance(given, int | list | np.ndarray) and not isinstance(given, bool)
        return np.asarray(given, float)[()] if is_number else given

    metadata = {"most": most, "optional": optional}
    return eqx.field(default=default, converter=converted, metadata=metadata)


def count(name: str, default: int = 0, least: int = 0) -> Any:
    """An integer that sets the size of arrays, so each value is compiled apart."""
    return eqx.field(
        default=default, static=True, converter=lambda x: whole_number(name, x or 0, least, 1 << 20)
    )


class Tunable(eqx.Module):
    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name, None)
            if "most" in field.metadata and not (value is None and field.metadata["optional"]):
                real(field.name, value, 0, field.metadata["most"])


class OnLattice(eqx.Module):
    """A part that treats integers and choices in a way of its own. Each run binds its variables."""

    _lattice: Lattice | None = eqx.field(default=None, static=True, kw_only=True)

    def _variables(self, dimension: int) -> Lattice:
        return self._lattice or Lattice((0,) * dimension, (1,) * dimension, (Kind(),) * dimension)
