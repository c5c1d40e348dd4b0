"""A local search, and what it exchanges with the engine. All points are in the unit cube."""

from abc import abstractmethod
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from libre_jax._core.arrays import in_precision_of
from libre_jax._core.outcome import Derivatives, Outcome, OutcomeShape
from libre_jax._inputs.tunable import Tunable


class Sample(eqx.Module):
    """What is known of one point, or with a leading axis of a round's points.

    Attributes:
        x: The point.
        value: The objective there, plus a penalty if constraints are broken. It is inf if the
            trial failed, or wasn't needed.
        outcome: All that the trial told, or NaN. Its `le`, `eq` and `residuals` are vectors, which
            may be empty. Its `gradient` is None, or an `Outcome` with the derivatives that can be
            had, per length in the unit cube. A start's outcome has only the shapes.
        restarts: In a start, how many searches came before.
    """

    x: Float[Array, "*k d"]
    value: Float[Array, " *k"]
    outcome: Outcome
    restarts: Int[Array, ""] | None = None

    def __getitem__(self, index: ArrayLike | slice | None) -> Self:
        return jax.tree.map(lambda array: array[index], self)


class Iterate(eqx.Module):
    """The whole state of one local search.

    Attributes:
        x: Where it stands.
        value: The objective there.
        memory: Anything else that it keeps, as arrays of fixed shapes.
        ended: Whether it has nothing more to gain.
        promise: How much more it expects to gain; inf if it can't say.
    """

    x: Float[Array, " d"]
    value: Float[Array, ""]
    memory: PyTree = None
    ended: Bool[ArrayLike, ""] = False
    promise: Float[ArrayLike, ""] = float("inf")


class Round(eqx.Module):
    """Points that can be evaluated together.

    Attributes:
        points: Always equally many. Those outside the unit cube are moved onto it.
        needed: Which of them to evaluate. A point that was evaluated before costs no trial.
        plan: Anything to remember until their outcomes come.
        derivatives: At which of them to take derivatives, if the objective has any.
    """

    points: Float[Array, "k d"]
    needed: Bool[ArrayLike, " #k"] = True
    plan: PyTree = None
    derivatives: Bool[ArrayLike, " #k"] = False


class LocalSearch(Tunable):
    """Improves one sample, a round at a time. The plan says where it starts, and when it runs."""

    _needs: ClassVar[tuple[str, ...]] = ()
    """The parts of an outcome without which it can't work."""
    _ignores: ClassVar[tuple[str, ...]] = ()
    """The parts of an outcome that it leaves unused: "constraints" or "derivatives"."""
    _moves_integers: ClassVar[bool] = False
    """Whether the search moves integers and choices. Otherwise it sees the real variables alone."""

    def _suited_to(self, form: OutcomeShape, dimension: int, batch: int = 0) -> "LocalSearch":
        """The search that runs in this one's place, on outcomes of this shape."""
        return self

    @abstractmethod
    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        """Begin at a sample, whose neighbours in the partition are about `spacing` away."""

    @abstractmethod
    def propose(self, iterate: Iterate) -> Round:
        """The next points."""

    @abstractmethod
    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        """Take in the outcomes of a round."""


def start_sample(x: Float[Array, " d"], value: Float[Array, ""], form: OutcomeShape) -> Sample:
    """A start's `Sample`. Whole outcomes aren't kept, so its outcome is NaN in the right shapes."""
    unknown = jnp.full((1, form.size, len(x)), jnp.nan, x.dtype)
    derivatives = unknown[:, : form.derived] if form.derived else None
    return Sample(x[None], value[None], form.outcomes(unknown[..., 0], derivatives))[0]


def uniform_iterate(iterate: Iterate) -> Iterate:
    """The iterate with its numbers as arrays in the precision of `x`, so a loop can carry it."""
    return in_precision_of(iterate.x, iterate)


def uniform_round(round: Round) -> Round:
    """The round with its points clipped to the cube, and with its flags given for each point."""
    needed = jnp.asarray(round.needed, bool) & ~jnp.isnan(round.points).any(axis=1)
    points = jnp.clip(round.points, 0, 1)
    derivatives = needed & jnp.asarray(round.derivatives, bool)
    return in_precision_of(points, Round(points, needed, round.plan, derivatives))


def shape_of(start: Sample) -> OutcomeShape:
    outcome, kind = start.outcome, Derivatives.NONE
    if outcome.gradient is not None:
        kind = Derivatives.VALUE if outcome.gradient.le is None else Derivatives.ALL
    return OutcomeShape(1, len(outcome.le), len(outcome.eq), len(outcome.residuals), kind)
