"""The schedule: what share of the trials searches get, and when one is given up."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.trials import Trials
from libre_jax._inputs.tunable import Number, Tunable, count, setting
from libre_jax.strategies._searches.base import Iterate

_REPEATS = 4
"""A head start also ends once `Account.spent` is this many times its length, so that rounds of
repeated points can't stall it."""


class Account(NamedTuple):
    """What the schedule knows of the run, and of the search that runs."""

    spent: Int[Array, ""]
    """The trials of all searches so far. A verdict's round, or one of repeats, counts as one."""
    record: Float[Array, ""]
    leading: Bool[Array, ""]
    """The search has held the record."""
    exploring: Bool[Array, ""]
    """The search is an explorer, and not a descent."""


class Descents(Tunable):
    """The schedule that shares the trials between the searches and the divisions.

    None or False switches off any of `dip`, `basin`, `optimism` and `scatter`. `hybrid` makes its
    starts from `dip`, `scatter` and `survey`. In a `Plan` they are therefore called
    `LowSamples.dip`, `SpreadPoints.share` and `Survey.points`.

    Attributes:
        share: The most of all trials that searches may take. A favoured search leaves the
            divisions only `2 / d` of the rest. Explorers are favoured, and so is a descent that has
            held the record.
        dip: A sample is a start if its second difference exceeds the usual one by this share.
        basin: No descent starts or goes on above a minimum found before, within this distance of
            it in the unit cube.
        optimism: A search ends if it would miss the record even with this many times the gain
            that its model expects.
        scatter: With constraints, residuals, integers or a `batch`, this share of the descents
            starts at points spread evenly over the box, as does any for which no sample qualifies.
        survey: This many evenly spread points follow the partition's first ones, in the same batch.
        head_start: Until there are this many trials no cell is divided, and descents start from the
            first trials, the best first. A run that ends by then compiles no division.
        credit: The trials by which favoured searches may run ahead of their share.
        favours_all: Whether every descent is favoured.
        finish: The spacing of the descent that finishes an explorer's record.
        retries: A search's failed trials are tried again a hair away, until this many such retries
            have failed for each that succeeded.
    """

    share: Number = setting(0.6, most=1)
    dip: Number | None = setting(0.1, optional=True)
    basin: Number | None = setting(0.25, optional=True)
    optimism: Number | None = setting(10.0, optional=True)
    scatter: Number | None = setting(0.5, optional=True)
    survey: int = count("survey")
    head_start: int = count("head_start")
    _: KW_ONLY
    credit: Number = setting(80.0)
    favours_all: bool = eqx.field(default=False, static=True)
    finish: Number = setting(0.25)
    retries: Number = setting(3.0)

    _handed_on: ClassVar[tuple[str, ...]] = "dip", "scatter", "survey"

    def is_early(self, account: Account, trials: Trials) -> Any:
        """Whether the head start lasts."""
        return self.head_start > 0 and (
            (trials.count < self.head_start) & (account.spent < _REPEATS * self.head_start)
        )

    def grants(self, account: Account, trials: Trials) -> Bool[Array, ""]:
        """Whether the next iteration is a round of the search. Otherwise it divides cells."""
        favoured = account.leading | account.exploring | self.favours_all
        # A search needs more trials in more variables, so its share grows with them.
        larger = 1 - (1 - self.share) / max(trials.points.shape[1] / 2, 1)
        limit = jnp.where(favoured, larger * trials.count + self.credit, self.share * trials.count)
        return self.is_early(account, trials) | (account.spent <= limit)

    def gives_up(self, account: Account, iterate: Iterate, bar: Float[Array, ""]) -> Any:
        """Whether a search has no hope of a value below `bar`."""
        if self.optimism is None:
            return jnp.array(False)
        return ~account.leading & (iterate.value - self.optimism * iterate.promise > bar)
