"""How large a run's arrays are."""

import math
from dataclasses import dataclass, fields

import numpy as np

from libre_jax._core.arrays import WORD
from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.state import Layout, Setup
from libre_jax._engine.stops import Gap
from libre_jax._inputs.checks import whole_number
from libre_jax.partitions._base import Demand, halvings

MOST_ROWS = 1 << 28
"""Beyond this, row numbers times the tree's widths would overflow 32 bits."""
MANY_GROUPS = 512
"""With more groups than this, passes over the groups are most of a turn's cost."""
_MOST_ENTRIES = (1 << 31) - 1
_DEFAULT_TRIALS, _DEFAULT_CELLS = 1 << 17, 1 << 22
_MOST_VARIABLES_WITH_NEIGHBOURS = 6
_THREADS, _PROBES, _RATED, _SMALL_LANE = 1 << 18, 8, 64, 4096
"""Of straight-line turns: a card's threads, `Layout.probes`, `Layout.rated`, and trials."""
_LAST_TURN_CELLS = 256
"""Spare cells, without which a run that just fits would pause before its last turn."""


@dataclass(frozen=True)
class Capacity:
    """Room in a run's arrays. What is left out is chosen for you.

    No trial depends on it, unless `solve` or `init` uses up its default groups.

    Attributes:
        trials: Evaluated points.
        cells: Cells ever made, the divided ones included.
        groups: Different cell sizes at one time.
        neighbours: Simplices around one vertex, for an estimate that looks at neighbours.
    """

    trials: int | None = None
    cells: int | None = None
    groups: int | None = None
    neighbours: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                object.__setattr__(
                    self, field.name, whole_number(field.name, value, most=MOST_ROWS)
                )


def demand_of(setup: Setup) -> Demand:
    """Raises if the algorithm can't work in this many variables."""
    dimension = setup.domain.dimension
    if setup.plan.has_neighbours and dimension > _MOST_VARIABLES_WITH_NEIGHBOURS:
        raise ValueError(
            "An estimate that looks at neighbours works in up to "
            f"{_MOST_VARIABLES_WITH_NEIGHBOURS} "
            f'variables, not {dimension}. Take lipschitz="global", or direct().'
        )
    return setup.plan.partition.demand(dimension)


def fixed_layout(setup: Setup, form: OutcomeShape, asked: Capacity | None) -> Layout:
    """Room for the whole budget, for a run that can't grow."""
    demand, budget = demand_of(setup), int(setup.max_evals)
    groups = min(
        demand.groups_per_halving * (halvings(setup.domain.lower.dtype) + 2),
        budget + demand.cover_cells,
    )
    layout = _layout(setup, form, _round_up(min(budget, _DEFAULT_TRIALS), 4), int(groups), asked)
    return layout._replace(merges=not (asked and asked.groups))


def first_layout(
    setup: Setup, form: OutcomeShape, asked: Capacity | None = None, compiles_slowly: bool = False
) -> Layout:
    """Room for a typical run, for one that can grow. There are few such shapes to compile."""
    demand, dimension = demand_of(setup), setup.domain.dimension
    typical = min(demand.headroom * 4 ** min(dimension + 4, 9), _DEFAULT_TRIALS)
    typical = _DEFAULT_TRIALS if compiles_slowly else typical
    typical = max(typical, _round_up(setup.plan.head_start + 1))
    trials = min(_round_up(max(int(setup.max_evals), 512)), typical)
    # With alpha = 0, nothing keeps a search from dividing down to the smallest cells.
    depth = 8 if np.all(setup.plan.alpha) else 48
    groups = min(_round_up(int(depth * demand.groups_per_halving)), MANY_GROUPS)
    layout = _layout(setup, form, trials, groups, asked)._replace(pauses=True)
    if demand.rows_per_trial > 3 or (asked and asked.cells):
        return layout
    return layout._replace(cells=layout.cells + _LAST_TURN_CELLS)


def without_idle_parts(setup: Setup, layout: Layout) -> Layout:
    """The layout without room for cells, if the run ends in its head start and so never divides."""
    needs_cells = any(isinstance(stop, Gap) for stop in setup.stops) or layout.form.kept > 1
    if needs_cells or layout.traces or setup.max_evals > setup.plan.head_start:
        return layout
    return layout._replace(cells=2 * WORD, groups=WORD, divides=False)


def serial(setup: Setup, layout: Layout, *, on_host: bool = False) -> Layout:
    """The layout for running one problem at a time.

    Turns are narrower where keys aren't fixed, since such cells rarely tie. With fixed keys and
    sampled vertices they are wider `on_host`, where a call costs as much as many turns.
    """
    cells, points = layout.cells_per_turn, layout.points_per_turn
    if not setup.plan.has_fixed_keys(layout.objectives):
        cells = min(cells, 16)
    elif on_host and setup.plan.partition.samples_vertices:
        cells, points = 2 * cells, 2 * points
    return layout._replace(serial=True, cells_per_turn=cells, points_per_turn=points)


def straight(layout: Layout, asked: Capacity | None) -> Layout:
    """The layout for thousands of lanes on a GPU. They start small, and the longer runs grow."""
    asked, is_large = asked or Capacity(), layout.trials > _SMALL_LANE
    trials = layout.trials // 4 if is_large and not asked.trials else layout.trials
    cells = _whole_words(layout.cells // 6) if is_large and not asked.cells else layout.cells
    return layout._replace(trials=trials, cells=cells, probes=_PROBES, rated=_RATED)


def filling(setup: Setup, layout: Layout, lanes: int) -> Layout:
    """Straight-line turns as wide as a GPU has threads for, so that most are whole iterations."""
    demand = demand_of(setup)
    width = int(np.clip(_THREADS // _round_up(lanes), 64, 256))
    # Cells that are rated rarely tie.
    width = width if setup.plan.has_fixed_keys(layout.objectives) else layout.rated // 2
    cells = max(width // max(demand.points_per_cell // 2, 1), min(layout.cells_per_turn, 16))
    cells = max(cells, layout.cells_per_turn) if setup.covers_late else cells
    rounds = layout.points_per_turn if setup.plan.proposes_rounds else 0
    points = cells * demand.points_per_cell + rounds
    return layout._replace(cells_per_turn=cells, points_per_turn=points)


def widened(setup: Setup, layout: Layout) -> Layout:
    """Each turn passes over all groups, so with many of them it should divide more cells."""
    if layout.groups <= 128 or not setup.plan.has_fixed_keys(layout.objectives):
        return layout
    most = min(layout.groups // 4, 128 // demand_of(setup).points_per_cell)
    factor = max(most // layout.cells_per_turn, 1)
    return layout._replace(
        cells_per_turn=factor * layout.cells_per_turn,
        points_per_turn=factor * layout.points_per_turn,
    )


def host_layout(setup: Setup, form: OutcomeShape, budget: int) -> Layout:
    """For a run driven from the host: one of two sizes, with turns that take whole iterations."""
    demand = demand_of(setup)
    groups = min(int(demand.groups_per_halving * (halvings(float) + 2)), MANY_GROUPS)
    layout = _layout(setup, form, 2048 if budget <= 2000 else 16384, groups, None)
    cells_per_turn = min(
        max(2 * demand.cells_per_turn, 32), max(512 // demand.points_per_cell, 1), 64
    )
    points_per_turn = max(min(cells_per_turn * demand.points_per_cell, 64), layout.points_per_turn)
    return layout._replace(
        cells=max(min(layout.cells, 1 << 20), _round_up(2 * demand.cover_cells)),
        cells_per_turn=cells_per_turn,
        points_per_turn=setup.features.batch or points_per_turn,
    )


def enlarged(layout: Layout) -> Layout:
    """Small arrays grow in long steps, as each size is compiled. Large ones save memory instead."""
    trials, cells = (
        min(size * (4 if size < _DEFAULT_CELLS else 2), MOST_ROWS)
        for size in (layout.trials, layout.cells)
    )
    if trials * 2 * layout.neighbours > _MOST_ENTRIES:
        return layout._replace(cells=cells, groups=2 * layout.groups)
    return layout._replace(
        trials=trials, cells=cells, groups=2 * layout.groups, neighbours=2 * layout.neighbours
    )


def _layout(
    setup: Setup, form: OutcomeShape, trials: int, groups: int, asked: Capacity | None
) -> Layout:
    if asked is not None and not isinstance(asked, Capacity):
        raise TypeError(f"capacity must be a Capacity(trials, cells, groups), not {asked!r}.")
    asked, demand, dimension = asked or Capacity(), demand_of(setup), setup.domain.dimension
    first = demand.cover_points + (0 if setup.guesses is None else setup.guesses.shape[-2])
    trials = max(asked.trials or trials, first + setup.survey(first))
    cells = asked.cells or min(trials * demand.rows_per_trial, _DEFAULT_CELLS)
    neighbours = 1
    if setup.plan.has_neighbours:
        neighbours = _whole_words(
            asked.neighbours or min(2 ** (dimension + 1) * math.factorial(dimension), 2048)
        )
        if trials * neighbours > _MOST_ENTRIES:
            raise ValueError(
                f"In a Capacity, trials times neighbours can be at most {_MOST_ENTRIES}."
            )
    points_per_turn = demand.points_per_turn
    form = form if setup.plan.searches else form.without_details()
    if setup.plan.proposes_rounds:
        points_per_turn = max(points_per_turn, 2 * dimension + 1)
    return Layout(
        trials=trials,
        cells=_whole_words(max(cells, demand.cover_cells, 2 * WORD)),
        groups=_whole_words(asked.groups or groups),
        neighbours=neighbours,
        cells_per_turn=demand.cells_per_turn,
        points_per_turn=points_per_turn,
        form=form,
    )


def _round_up(count: int, steps_per_doubling: int = 1) -> int:
    step = max((1 << (count - 1).bit_length()) // (2 * steps_per_doubling), 1)
    return -(-count // step) * step


def _whole_words(count: int) -> int:
    return -(-count // WORD) * WORD
