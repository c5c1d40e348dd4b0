"""Descents from the user's guesses and earlier results."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from libre_jax._core.indexing import take
from libre_jax._inputs.tunable import Number, setting
from libre_jax.strategies._starts.base import Offer, Situation, Start, Urgency
from libre_jax.strategies._starts.sites import Sites


class Guesses(Start):
    """Each guess gets a whole descent, before anything else.

    Attributes:
        spacing: The length of the first steps from a guess, and from the best earlier result. It
            is short, since the point may lie in a well of any width.
        known_spacing: The length of the first steps from any other earlier result.
    """

    spacing: Number = setting(2.0**-10)
    known_spacing: Number = setting(0.1)
    in_head_start: ClassVar[bool | None] = None
    needs_guesses: ClassVar[bool] = True

    def init(self, nowhere: Sites) -> Int[Array, ""]:
        return jnp.int32(0)

    def offer(self, used: Int[Array, ""], now: Situation) -> tuple[Int[Array, ""], Offer]:
        trusted = used < now.trusted
        spacing = jnp.where(trusted, self.spacing, self.known_spacing)
        site, urgency = Sites.at(take(now.guesses, used), spacing), Urgency.GUESS
        return used, Offer(site, urgency.where(used < len(now.guesses)), False, True, trusted)

    def taken(self, used: Int[Array, ""], offer: Offer) -> Int[Array, ""]:
        return used + 1


class FirstGuess(Guesses):
    """One descent, from the first guess. The other guesses only set the record that it must beat.

    `restarts` is the number of searches that the descent is told came before it.
    """

    restarts: Number = setting(0.0)

    @property
    def earlier_descents(self) -> Number:
        return self.restarts

    def offer(self, used: Int[Array, ""], now: Situation) -> tuple[Int[Array, ""], Offer]:
        site = Sites.at(now.guesses[0], self.spacing)
        return used, Offer(site, Urgency.GUESS.where(used == 0), False, True)
