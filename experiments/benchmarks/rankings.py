"""A selection with a tie rule, beside the same one without, on a run of 500,000 trials."""

from functools import partial
from typing import Any

from timing import timed

import libre_jax as lj
from libre_jax.strategies import Candidates, Cell, Entry, PotentiallyOptimal, RankedSelection


class LowerCornerFirst(RankedSelection):
    def rankings(self, cell: Cell, entry: Entry) -> list[Any]:
        return [(entry.bound, cell.corners[0].sum())]

    def __call__(self, candidates: Candidates) -> Any:
        return PotentiallyOptimal()(candidates)


problems, room = lj.problems.gkls(4, numbers=1), lj.Capacity(trials=1 << 19)
plain, ranked = (
    timed(
        partial(
            lj.sweep,
            problems,
            lj.libre(0.0, selection=selection, partition="boxes"),
            max_evals=500_000,
            capacity=room,
        ),
        repeats=2,
    )[0]
    for selection in (PotentiallyOptimal(ties=False), LowerCornerFirst())
)
print(f"{plain:.2f} s without the tie rule, and {ranked / plain:.2f} times that with it")
