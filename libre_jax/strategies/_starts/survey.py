"""Descents from the best of the first trials, before any cell is divided."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import choose, first_above
from libre_jax._core.indexing import take
from libre_jax._core.values import is_usable
from libre_jax._inputs.tunable import Number, count, setting
from libre_jax.strategies._starts.base import Offer, Situation, Start, Urgency
from libre_jax.strategies._starts.sites import Sites


class Survey(Start):
    """Evenly spread points join the first trials. In the head start, the best are starts in turn.

    Attributes:
        points: How many points are added.
        spacing: The length of the first steps from each start, in the unit cube.
        clear_lead: If given, no further descent begins once the best value is this many times below
            the last start's. A wrong basin seldom has so small a sum of squares.
        least_trials: Until there are this many trials, descents go on even if the best value is far
            below that of the latest start.
    """

    points: int = count("points")
    spacing: Number = setting(0.25)
    clear_lead: Number | None = setting(None, optional=True)
    least_trials: int = count("least_trials")
    in_head_start: ClassVar[bool | None] = True

    @property
    def first_trials(self) -> int:
        return self.points

    def init(self, nowhere: Sites) -> Float[Array, ""]:
        """It remembers the value of its last start."""
        return -nowhere.value

    def offer(self, last: Float[Array, ""], now: Situation) -> tuple[Float[Array, ""], Offer]:
        trials, lowest = now.trials, now.trials.lowest[0]
        best, value = first_above(trials.values[0][: max(trials.opening, 1)], last)
        site = Sites.at(take(trials.points, best), self.spacing, value)
        site = choose(is_usable(value), site, Sites.spread(now.started, trials, self.spacing))
        has_winner = self.clear_lead is not None and (
            (self.clear_lead * lowest <= last)
            & (trials.count >= self.least_trials)
            & (lowest < jnp.inf)
        )
        return last, Offer(site, Urgency.SURVEY.where(jnp.logical_not(has_winner)))

    def taken(self, last: Float[Array, ""], offer: Offer) -> Float[Array, ""]:
        return offer.site.value


class OppositeFace(Start):
    """A record on a face of the box is followed by a descent from the opposite face.

    A phase or an angle that runs into one end of its range often belongs at the other.

    Attributes:
        spacing: The length of the first steps from the start, in the unit cube.
    """

    spacing: Number = setting(0.25)
    in_head_start: ClassVar[bool | None] = True

    def init(self, nowhere: Sites) -> Bool[Array, ""]:
        """It remembers whether the last descent was its own, which must not be mirrored back."""
        return jnp.array(False)

    def offer(self, crossed: Bool[Array, ""], now: Situation) -> tuple[Bool[Array, ""], Offer]:
        x = now.last.x
        on_face = (x == 0) | (x == 1)
        urgency = Urgency.OPPOSITE_FACE.where(now.converged & on_face.any() & ~crossed)
        return crossed, Offer(Sites.at(jnp.where(on_face, 1 - x, x), self.spacing), urgency)

    def taken(self, crossed: Bool[Array, ""], offer: Offer) -> Bool[Array, ""]:
        return jnp.array(True)

    def passed_over(self, crossed: Bool[Array, ""]) -> Bool[Array, ""]:
        return jnp.array(False)
