"""How large a run's arrays are."""

from dataclasses import dataclass, fields

import jax
from jax.typing import DTypeLike

from libre_jax._core.arrays import WORD
from libre_jax._core.checks import whole_number
from libre_jax._engine.state import Layout
from libre_jax.partitions._base import Demand, halvings

MOST_ROWS = 1 << 28
"""Beyond this, row numbers times the tree's widths would overflow 32 bits."""
_DEFAULT_TRIALS, _DEFAULT_CELLS = 1 << 17, 1 << 22


@dataclass(frozen=True)
class Capacity:
    """Room in a run's arrays. No trial depends on it; what is left out is chosen for you.

    Attributes:
        trials: Evaluated points.
        cells: Cells ever made, the divided ones included.
        groups: Different cell sizes at one time.
    """

    trials: int | None = None
    cells: int | None = None
    groups: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                object.__setattr__(self, field.name, whole_number(field.name, value, most=MOST_ROWS))


def fixed_layout(demand: Demand, max_evals: int, dtype: DTypeLike, asked: Capacity | None) -> Layout:
    """Room for the whole budget, for a run that can't grow."""
    groups = min(demand.groups_per_halving * (halvings(dtype) + 2), max_evals + demand.cover_cells)
    return _layout(demand, _round_up(min(max_evals, _DEFAULT_TRIALS), 4), int(groups), asked)


def first_layout(demand: Demand, max_evals: int, asked: Capacity | None = None) -> Layout:
    """Room for a typical run, for one that can grow. There are few such shapes to compile."""
    trials = min(_round_up(max(max_evals, 512)), _round_up(512 * demand.rows_per_trial), _DEFAULT_TRIALS)
    layout = _layout(demand, trials, int(8 * demand.groups_per_halving), asked)
    return layout._replace(groups=_round_up(layout.groups))


def enlarged(layout: Layout) -> Layout:
    trials, cells = (min(4 * size, MOST_ROWS) for size in layout[:2])
    return layout._replace(trials=trials, cells=cells, groups=2 * layout.groups)


def size_in_bytes(shapes: object) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _layout(demand: Demand, trials: int, groups: int, asked: Capacity | None) -> Layout:
    if asked is not None and not isinstance(asked, Capacity):
        raise TypeError(f"capacity must be a Capacity(trials, cells, groups), not {asked!r}.")
    asked = asked or Capacity()
    trials = max(asked.trials or trials, demand.cover_points)
    cells = asked.cells or min(trials * demand.rows_per_trial, _DEFAULT_CELLS)
    cells = _whole_words(max(cells, demand.cover_cells, 2 * WORD))
    groups = _whole_words(asked.groups or groups)
    return Layout(trials, cells, groups, demand.cells_per_turn, demand.points_per_turn)


def _round_up(count: int, steps_per_doubling: int = 1) -> int:
    step = max((1 << (count - 1).bit_length()) // (2 * steps_per_doubling), 1)
    return -(-count // step) * step


def _whole_words(count: int) -> int:
    return -(-count // WORD) * WORD
