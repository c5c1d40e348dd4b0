"""The tables in a result, which have a row for each trial, iteration or record."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Bool, Float, Int, PyTree

from libre_jax._core.ragged import Table


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History(Table):
    """Every trial, in order. Rows past `nfev` hold NaN. The last three are for constraints."""

    x: Float[Any, "*problems trials n"]
    fun: Float[Any, "..."]
    le: Float[Any, "*problems trials le"] | None = field(default_factory=lambda: None)
    eq: Float[Any, "*problems trials eq"] | None = field(default_factory=lambda: None)
    feasible: Bool[Any, "*problems trials"] | None = field(default_factory=lambda: None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Trace(Table):
    """A row for each complete iteration. Rows past `nit` hold NaN, or 0 in place of an integer.

    Attributes:
        nfev: The trials when the iteration ended.
        fun: The best value then, or each objective's.
        steepest: The largest slope seen by then, with the box scaled to the unit cube.
        constant: The Lipschitz constant with which its cells were chosen; NaN if they differ.
        divided: How many cells it divided.
        smallest: The least diameter of those cells.
        largest: Their greatest diameter.
        mean_size: Their mean diameter.
        memory: The selection's memory, with which it chose them.
        own: By name, the numbers from the `traced` methods of the selection, estimate and bound.
    """

    nfev: Int[Any, "*problems iterations"]
    fun: Float[Any, "..."]
    steepest: Float[Any, "..."]
    constant: Float[Any, "*problems iterations"]
    divided: Int[Any, "*problems iterations"]
    smallest: Float[Any, "*problems iterations"]
    largest: Float[Any, "*problems iterations"]
    mean_size: Float[Any, "*problems iterations"]
    memory: PyTree
    own: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Course(Table):
    """A row for each trial that was feasible and lower than all such before it.

    Attributes:
        trial: Its number, from 1. Rows past a run's last record hold 0.
        fun: Its value, and NaN in those rows.
    """

    trial: Int[Any, "*problems records"]
    fun: Float[Any, "*problems records"]
