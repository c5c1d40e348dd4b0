"""Which cells of the iteration a turn divides."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from libre_jax._core.picks import Picks
from libre_jax._core.queue import Agenda, Nodes, Ties
from libre_jax._engine.state import Search, Setup


class NextCells(NamedTuple):
    rows: Int[Array, " width"]
    groups: Int[Array, " width"]
    valid: Bool[Array, " width"]
    path: tuple[Nodes, ...]


def next_cells(setup: Setup, search: Search) -> tuple[NextCells, Callable[[Array], Agenda | Picks]]:
    """Also a function that says what is left of the agenda, given how many of them are divided."""
    width, selection, running = search.layout.cells_per_turn, setup.plan.selection, search.running
    # A run can end in mid-iteration, and must leave no path in the batch for the lane's next run.
    whole = search.progress.agenda
    if isinstance(agenda := whole.without(~running), Picks):
        rows, places = agenda.next_rows(width)
        path = search.queue.path_to(rows, rows >= 0)
        picked = NextCells(rows, path[0].group, rows >= 0, path)
        return picked, lambda taken: whole.without(places < taken)
    ties = Ties.NEWEST if selection.prefers_newest else Ties.OLDEST
    ties = Ties.ALL if selection.divides_ties else ties
    found = search.queue.find(agenda, search.groups.order, (max(width // 2, 8), width), ties)

    def rest_after(taken: Int[Array, ""]) -> Agenda | Picks:
        return whole.without((search.groups.rank < found.first_unfinished(taken)) & running)

    return NextCells(found.rows, found.groups, found.valid, found.path), rest_after
