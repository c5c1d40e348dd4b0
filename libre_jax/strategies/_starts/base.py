"""A start offers the schedule a place for the next descent. The most urgent offer is taken."""

from abc import abstractmethod
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from libre_jax._core.trials import Trials
from libre_jax._inputs.tunable import Tunable
from libre_jax.strategies._searches.base import Iterate
from libre_jax.strategies._starts.sites import Sites


class Urgency(IntEnum):
    """Who begins when no search is running. A higher one goes first."""

    NONE = 0
    FALLBACK = 1
    CANDIDATE = 2
    SPREAD = 3
    NEAR_RECORD = 4
    EXPLORER = 5
    RECORD = 6
    OPENING_EXPLORER = 7
    SURVEY = 8
    OPPOSITE_FACE = 9
    GUESS = 10

    def where(self, holds: Any) -> Int[Array, ""]:
        return jnp.where(holds, jnp.int32(self), jnp.int32(Urgency.NONE))


class Offer(NamedTuple):
    site: Sites
    urgency: Int[Array, ""]
    interrupts: Any = False
    """Whether it ends a running descent."""
    protected: Any = False
    """Whether its descent can't be interrupted."""
    trusted: Any = False
    """Whether its descent is treated as if it held the record."""


class Situation(NamedTuple):
    """What a start is told between two iterations."""

    trials: Trials
    last: Iterate
    """The search that runs, or ran last."""
    converged: Bool[Array, ""]
    """That search held the record, and its end has just been confirmed."""
    record: Float[Array, ""]
    """The least value before the last divisions."""
    minima: Sites
    """Where the last searches ended."""
    started: Int[Array, ""]
    """How many descents have begun."""
    guesses: Float[Array, "g d"]
    trusted: int
    """How many of the guesses are the user's own, or the best earlier result."""


class Start(Tunable):
    in_head_start: ClassVar[bool | None] = False
    """Whether it is asked only during the schedule's head start, only after it, or with None
    always."""

    needs_guesses: ClassVar[bool] = False

    @property
    def first_trials(self) -> int:
        """How many evenly spread points it adds to the run's first batch."""
        return 0

    @property
    def earlier_descents(self) -> Any:
        """How many descents count as begun before the run, which changes a search's samples."""
        return 0

    def init(self, nowhere: Sites) -> PyTree:
        """The memory to begin with. `nowhere` shows the dimension and the precision."""
        return None

    def observe(
        self,
        memory: PyTree,
        now: Situation,
        samples: Sites,
        second_differences: Float[Array, " n"],
        new: Bool[Array, " n"],
    ) -> PyTree:
        """After seeing the samples of some divisions."""
        return memory

    @abstractmethod
    def offer(self, memory: PyTree, now: Situation) -> tuple[PyTree, Offer]: ...

    def taken(self, memory: PyTree, offer: Offer) -> PyTree:
        """After a descent has begun at its offer."""
        return memory

    def passed_over(self, memory: PyTree) -> PyTree:
        """After another search has begun."""
        return memory

    def reranked(self, memory: PyTree, trials: Trials) -> PyTree:
        """After constraints have changed the merits by which trials compare."""
        return memory
