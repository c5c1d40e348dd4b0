"""An algorithm as the user asks for it, before it is fitted to a problem."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from libre_jax.partitions import Intervals
from libre_jax.partitions._base import Tiling, halvings
from libre_jax.partitions._plug_in import as_tiling
from libre_jax.strategies import (
    Bound,
    ByOutcome,
    Descents,
    Estimate,
    Explorer,
    Improvement,
    LocalSearch,
    NeighbourEstimate,
    Selection,
    StartRule,
)
from libre_jax.strategies._tightness import Tightness


class DividingRules(eqx.Module):
    """The global part of a search: how the box is divided, and which cells are divided next."""

    partition: Tiling = eqx.field(converter=as_tiling)
    lipschitz: Estimate
    bound: Bound
    selection: Selection
    alpha: Float[Array, ""]
    tightness: Tightness = eqx.field(default_factory=Improvement)

    def __check_init__(self) -> None:
        partition = type(self.partition_rule).__name__
        needy = self._vertex_readers()
        if needy and not self.partition.samples_vertices:
            raise ValueError(
                f"{type(needy[0]).__name__} needs the values at a cell's vertices, but {partition} "
                'are sampled at their centres. Take partition="simplices", or another strategy.'
            )
        if self.has_neighbours and self.partition is not self.partition_rule:
            raise ValueError(
                f"{type(self.lipschitz).__name__} looks at neighbours, which only the built-in "
                'simplices keep track of. Take lipschitz="global", or an estimate from one cell.'
            )
        if isinstance(self.partition, Intervals) and not self.lipschitz.uniform:
            raise ValueError(
                "Intervals are divided by one constant for all, and "
                f"{type(self.lipschitz).__name__} "
                'gives none. Take lipschitz="global", or a number.'
            )

    @property
    def partition_rule(self) -> object:
        """The partition as it was given."""
        return getattr(self.partition, "rule", self.partition)

    @property
    def has_neighbours(self) -> bool:
        return isinstance(self.lipschitz, NeighbourEstimate)

    @property
    def needs_vertices(self) -> bool:
        return bool(self._vertex_readers())

    def _vertex_readers(self) -> list[object]:
        rules = self.bound, self.tightness
        readers: list[object] = [rule for rule in rules if getattr(rule, "needs_vertices", False)]
        return readers + [self.lipschitz] * self.has_neighbours

    def has_fixed_keys(self, objectives: int) -> bool:
        """Whether the order of cells within a group is settled when they are made."""
        is_shared = self.lipschitz.uniform and not self.lipschitz.needs_largest
        return objectives == 1 and self.bound.linear and is_shared

    def smallest_cell(self, dimension: int, dtype: DTypeLike) -> float:
        """The diameter below which a cell is never divided.

        Under one constant that is below the local slope, a bound from all vertices keeps following
        the smallest cells. Once their values differ by rounding alone, they tie by the thousand.
        """
        if dimension > 1 and self.lipschitz.uniform and not self.bound.linear:
            return 2.0 ** -(jnp.finfo(dtype).nmant // 2)
        return 2.0 ** -halvings(dtype)


class Algorithm(DividingRules):
    """What the presets, such as `libre()`, return. It is a pytree whose numbers are leaves.

    It may leave choices open, such as the search that suits the objective. A run settles them in
    its `Plan`. The arguments are those of `libre` and `hybrid`, and `name` is the preset's.
    """

    descents: Descents | None = None
    normalize: bool | None = eqx.field(default=None, static=True)
    name: str = eqx.field(default="custom", static=True)
    local: LocalSearch = eqx.field(default_factory=ByOutcome)
    lines: bool | LocalSearch | Explorer = False
    evolution: bool | LocalSearch | Explorer = False
    front_steps: bool = eqx.field(default=False, static=True)
    searches: tuple[LocalSearch | Explorer, ...] = ()
    settings: tuple[tuple[str, Any], ...] = ()
    starts: tuple[StartRule, ...] = ()

    @property
    def has_descents(self) -> bool:
        return self.descents is not None
