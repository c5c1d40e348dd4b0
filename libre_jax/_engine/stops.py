"""Reasons to end a run before its budget. All are checked when an iteration ends."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from libre_jax._core.arrays import choose
from libre_jax._core.trials import Trials
from libre_jax._engine.status import Status
from libre_jax._inputs.checks import real
from libre_jax._inputs.domain import Domain


class Standing(NamedTuple):
    """How far a run has come when an iteration ends."""

    gap: Float[Array, ""]
    """Between the best value and the least bound."""
    judged_at: Float[Array, ""]
    """The best value, if a descent has ended there and its verdict is in; else inf."""
    trials: Int[Array, ""]


class Stop(eqx.Module):
    status: ClassVar[Status]

    def for_problems(self, domain: Domain, minimizer: Any, delta: Any) -> "Stop":
        """This stop with an entry for each problem, completed with what is known of them."""
        return jax.tree.map(lambda leaf: self._spread(leaf, domain.lower.shape[:-1]), self)

    def _spread(self, leaf: Any, shape: tuple[int, ...]) -> Any:
        try:
            return (jnp if isinstance(leaf, jax.core.Tracer) else np).broadcast_to(leaf, shape)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__} got an array of shape {np.shape(leaf)} where it needs "
                f"{shape}: an entry for each problem, and in a minimizer for each variable. One "
                "number holds for all objectives."
            ) from None

    def hits(
        self, x: Float[Array, "k n"], values: Float[Array, "k m"], domain: Domain
    ) -> Bool[Array, " k"]:
        """Which of some new trials end the run."""
        return jnp.zeros(len(x), bool)

    def init(self, dtype: DTypeLike) -> Any:
        """The first `mark`, which is what the stop remembers from turn to turn."""
        return None

    def remember(self, mark: Any, trials: Trials) -> Any:
        return mark

    def closes(self, standing: Standing, mark: Any) -> Bool[Array, ""]:
        """Whether the run ends as it stands."""
        return jnp.array(False)


class NearMinimizer(Stop):
    """Stop once a trial is within `delta ** (1 / d)` box widths of a known minimizer.

    The distance holds in every variable. What is left out comes from the `ProblemSet`.
    """

    minimizer: Float[Array, "*problems n"] | None
    delta: Float[Array, " *problems"] | None
    status: ClassVar[Status] = Status.NEAR_MINIMIZER

    def __init__(
        self, minimizer: ArrayLike | Sequence[float] | None = None, delta: ArrayLike | None = None
    ) -> None:
        self.minimizer = None if minimizer is None else real("minimizer", minimizer)
        self.delta = None if delta is None else real("delta", delta, 0, 1)

    def for_problems(self, domain: Domain, minimizer: Any, delta: Any) -> Stop:
        minimizer = minimizer if self.minimizer is None else self.minimizer
        delta = delta if self.delta is None else self.delta
        if minimizer is None or delta is None:
            raise ValueError(
                "NearMinimizer needs a known minimizer and a delta, and this problem lacks one. "
                "Pass NearMinimizer(minimizer, delta), or stop by Target, Gap or max_evals."
            )
        shape = domain.lower.shape
        return NearMinimizer(self._spread(minimizer, shape), self._spread(delta, shape[:-1]))

    def hits(
        self, x: Float[Array, "k n"], values: Float[Array, "k m"], domain: Domain
    ) -> Bool[Array, " k"]:
        assert self.minimizer is not None
        assert self.delta is not None
        reach = self.delta ** (1 / domain.dimension) * (domain.upper - domain.lower)
        return reduce(
            jnp.logical_and,
            (jnp.abs(x[:, i] - self.minimizer[i]) <= reach[i] for i in range(x.shape[1])),
        )


class Target(Stop):
    """Stop once a trial's value, or each of its values, is at most `value`."""

    value: Float[Array, " *problems"]
    status: ClassVar[Status] = Status.TARGET

    def __init__(self, value: ArrayLike) -> None:
        self.value = real("The target value", value)

    def hits(
        self, x: Float[Array, "k n"], values: Float[Array, "k m"], domain: Domain
    ) -> Bool[Array, " k"]:
        return jnp.all(values <= self.value, axis=1)


class Gap(Stop):
    """Stop once the best value is within `epsilon` of the least lower bound, taken without alpha.

    An estimated Lipschitz constant is too low, so this certifies nothing unless it is known. Nor
    does it with constraints or failed trials, since a cell without a usable value has no bound.
    """

    epsilon: Float[Array, " *problems"]
    status: ClassVar[Status] = Status.GAP

    def __init__(self, epsilon: ArrayLike) -> None:
        self.epsilon = real("epsilon", epsilon, 0)

    def closes(self, standing: Standing, mark: Any) -> Bool[Array, ""]:
        return standing.gap <= self.epsilon


class Converged(Stop):
    """Stop once a descent has converged at the best point so far, with a value of at most `below`.

    Without `below` that is the first local minimum. For a fit, give a sum of squares that the noise
    explains: easy problems then end at once, and hard ones search on.

    Fresh trials around the point must confirm that no short step gains more than the noise. Where
    they can't tell, the run ends as `UNDECIDED`, which is no success.
    """

    below: Float[Array, " *problems"] | None
    status: ClassVar[Status] = Status.CONVERGED

    def __init__(self, below: ArrayLike | None = None) -> None:
        self.below = None if below is None else real("below", below)

    def closes(self, standing: Standing, mark: Any) -> Bool[Array, ""]:
        value = standing.judged_at
        return value < jnp.inf if self.below is None else value <= self.below


class Stall(Stop):
    """Stop once the last `trials` trials have gained at most `atol + rtol * abs(best value)`.

    Points that cheap constraints reject count as trials here, though they cost no evaluation.
    """

    trials: Float[Array, " *problems"]
    rtol: Float[Array, " *problems"]
    atol: Float[Array, " *problems"]
    status: ClassVar[Status] = Status.STALLED

    def __init__(self, trials: ArrayLike, rtol: ArrayLike = 1e-6, atol: ArrayLike = 0.0) -> None:
        self.trials = real("Stall's trials", trials, 1)
        self.rtol, self.atol = real("rtol", rtol, 0), real("atol", atol, 0)

    def init(self, dtype: DTypeLike) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The best value after the last gain, and the trials up to it."""
        return jnp.array(jnp.inf, dtype), jnp.int32(0)

    def remember(self, mark: Any, trials: Trials) -> Any:
        # With constraints the best merit can rise, when the first feasible trial appears.
        gains = jnp.abs(trials.lowest[0] - mark[0]) > self.atol + self.rtol * jnp.abs(
            trials.lowest[0]
        )
        return choose(gains, (trials.lowest[0], trials.count), mark)

    def closes(self, standing: Standing, mark: Any) -> Bool[Array, ""]:
        return (mark[0] < jnp.inf) & (standing.trials - mark[1] >= self.trials)


def as_stops(
    stop: Stop | Sequence[Stop] | None, domain: Domain, minimizer: Any, delta: Any
) -> tuple[Stop, ...]:
    stops = () if stop is None else stop if isinstance(stop, list | tuple) else (stop,)
    for each in stops:
        if not isinstance(each, Stop):
            raise TypeError(
                f"{each!r} is no stop. Pass NearMinimizer(), Gap(epsilon), Target(value), "
                "Converged(), Stall(trials) or a list of them."
            )
    return tuple(each.for_problems(domain, minimizer, delta) for each in stops)
