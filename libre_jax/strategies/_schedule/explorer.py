"""A search that alternates with the descents, and the rule for its excursions."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.trials import Trials
from libre_jax._inputs.tunable import Number, Tunable, setting
from libre_jax.strategies._searches.base import LocalSearch
from libre_jax.strategies._starts.base import Offer, Urgency
from libre_jax.strategies._starts.sites import Sites


class Excursions(NamedTuple):
    taken: Int[Array, ""]
    due: Float[Array, ""]
    """The number of trials from which it may run again."""


class Explorer(Tunable):
    """A search that looks for a better basin. A descent finishes any record that it finds.

    Each of its runs is an excursion. The first starts at the record, and later ones at points
    spread over the box. After one with a record it may run again at once. After any other it
    waits, so trials go to what gains.

    Attributes:
        search: Any `LocalSearch`.
        after: The trials for each variable that come before its first excursion. With 0 it goes
            ahead of the first descent.
        spacing: The length of its first steps, in the unit cube.
        pause: After an excursion without a record, it waits for this many times that excursion's
            trials. With None it makes only one.
        same: An excursion ends this near a known minimum, which it has then found again.
        thorough: From this many trials for each variable on, when a whole excursion is a small
            part of the run, the distance `same` is a hundredth as large.
        back_off: After an excursion that ended at a known minimum, or whose trials all failed, it
            waits for this many times all trials so far.
    """

    search: LocalSearch
    after: Number = setting(30.0)
    spacing: Number = setting(0.2)
    pause: Number | None = setting(0.5, optional=True)
    same: Number = setting(0.12)
    thorough: Number = setting(200.0)
    back_off: Number = setting(2.0)
    named_by_search: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.search, LocalSearch):
            raise TypeError(f"An Explorer runs an instance of LocalSearch, not {self.search!r}.")

    def init(self, nowhere: Sites) -> Excursions:
        return Excursions(jnp.int32(0), jnp.asarray(self.after * len(nowhere.x), nowhere.x.dtype))

    def offer(self, excursions: Excursions, trials: Trials) -> Offer:
        record, first = Sites.record(trials, self.spacing), excursions.taken == 0
        opens = first & (self.after == 0)
        site = choose(
            first,
            Sites.at(record.x, self.spacing),
            Sites.spread(excursions.taken, trials, self.spacing),
        )
        urgency = jnp.maximum(Urgency.OPENING_EXPLORER.where(opens), int(Urgency.EXPLORER))
        return Offer(
            site,
            urgency * ((trials.count >= excursions.due) & (record.value < jnp.inf)),
            False,
            True,
        )

    def reach(self, trials: Trials) -> Float[Array, ""]:
        return jnp.where(trials.count < self.thorough * trials.points.shape[1], 1, 0.01) * self.same

    def ended(
        self,
        excursions: Excursions,
        trials: Int[Array, ""],
        cost: Int[Array, ""],
        has_record: Bool[Array, ""],
        in_vain: Bool[Array, ""],
    ) -> Excursions:
        if self.pause is None:
            return Excursions(excursions.taken + 1, jnp.full_like(excursions.due, jnp.inf))
        wait = jnp.where(in_vain, self.back_off * trials, self.pause * cost)
        return Excursions(
            excursions.taken + 1, (trials + ~has_record * wait).astype(excursions.due.dtype)
        )
