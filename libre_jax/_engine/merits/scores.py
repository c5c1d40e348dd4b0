"""For a selection with rankings of its own: the first cell of each group in each ranking.

A cell is scored once. All cells are scored again only when something has changed that their
ranking reads, such as the best point.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose, indices, materialized, ordered_bits
from libre_jax._core.cell import Cell
from libre_jax._core.leaders import Keys, Leaders
from libre_jax._core.queue import Queue
from libre_jax._core.values import as_key
from libre_jax._host.jaxprs import inputs_read
from libre_jax.strategies import Entry, RankedSelection

Describe = Callable[[Int[Array, " k"]], tuple[Cell, Float[Array, " k"]]]
"""Maps rows to their cells and their bounds."""


class Scores(eqx.Module):
    leaders: tuple[Leaders, ...]
    """Of each ranking."""
    basis: Entry
    """What the cells were last told. In place of a bound stands what all bounds depend on."""

    @classmethod
    def empty(
        cls, selection: RankedSelection, cell: Cell, basis: Entry, rows: int, groups: int
    ) -> Self:
        entry = Entry(cell.lowest, jnp.int32(0), basis.best_point, basis.memory)
        shapes = jax.eval_shape(lambda: jax.tree.map(ordered_bits, _scores(selection, cell, entry)))
        kinds = [[key.dtype for key in keys] for keys in shapes]
        newest = selection.prefers_newest
        return cls(tuple(Leaders.empty(rows, groups, each, newest) for each in kinds), basis)

    def cleared(self, where: Bool[Array, ""]) -> "Scores":
        return Scores(tuple(each.cleared(where) for each in self.leaders), self.basis)

    def updated(
        self,
        selection: RankedSelection,
        queue: Queue,
        describe: Describe,
        basis: Entry,
        when: tuple[Bool[Array, ""], bool, bool],
        nans: Int[Array, ""] | None,
    ) -> tuple["Scores", Int[Array, ""] | None]:
        """`when` says whether it is due, whether cells keep their values, and if loops are free.

        Scores that are NaN are added to `nans`, unless that is None.
        """
        due, is_stable, serial = when

        def score_in(ranking: int, cell: Cell, entry: Entry) -> list[Array]:
            return _scores(selection, cell, entry)[ranking]

        def scored(ranking: int, rows: Int[Array, " k"]) -> tuple[Keys, Bool[Array, " k"]]:
            def one(cell: Cell, bound: Array, row: Array) -> list[Array]:
                return score_in(ranking, cell, Entry(bound, row, basis.best_point, basis.memory))

            numbers = jax.vmap(one)(*describe(rows), rows)
            keys = [materialized(ordered_bits(as_key(each))) for each in numbers]
            return keys, jnp.isnan(jnp.stack(numbers)).any(axis=0)

        cell, bound = jax.tree.map(lambda a: a[0], describe(indices(1)))
        entry = Entry(bound, jnp.int32(0), basis.best_point, basis.memory)
        changes = jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).any(), basis, self.basis))
        leaders = []
        for i, each in enumerate(self.leaders):
            reads = inputs_read(partial(score_in, i, cell), entry)
            changed = [not is_stable, *(c for c, read in zip(changes, reads, strict=True) if read)]
            each = each.cleared(due & jnp.array(changed).any())
            each, nans = each.updated(queue, partial(scored, i), due, serial, nans)
            leaders.append(each)
        return Scores(tuple(leaders), choose(due, basis, self.basis)), nans


def _scores(selection: RankedSelection, cell: Cell, entry: Entry) -> list[list[Array]]:
    return [
        [jnp.asarray(number, cell.lowest.dtype) for number in jax.tree.leaves(score)]
        for score in selection.rankings(cell, entry)
    ]
