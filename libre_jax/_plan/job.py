"""All that a plan depends on, apart from the algorithm."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity
from libre_jax._engine.plan import Plan
from libre_jax._engine.stops import Stop, as_stops
from libre_jax._inputs.checks import real, whole_number
from libre_jax._inputs.domain import Domain
from libre_jax._inputs.space import Space
from libre_jax.problems._set import Problem, ProblemSet

MOST_MINIMA, MOST_GUESSES, MOST_IN_A_BATCH = 256, 1024, 1024

Stops = Stop | Sequence[Stop] | None


class Job(NamedTuple):
    """A problem and the options of its run, checked.

    Attributes:
        domain: The box.
        form: The shape of the objective's outcomes.
        budget: The most trials.
        stops: What ends the run before that.
        guesses: Points of the unit cube to begin with, or None.
        batch: How many new points each round has; 0 for any number.
        minima: How many minima to follow to their ends; 0 for the best alone.
        tolerance: By how much a feasible point may break a constraint, if the user has said so.
        autodiff: Whether derivatives were asked of JAX.
        covariance: Whether the result is to hold a covariance.
        normalize: Whether several objectives are divided by their ranges, if the algorithm is
            silent.
        traced: Whether JAX traces the objective, so that a batch of trials costs little.
        sweeps: Whether the algorithm's settings may be arrays.
        knows_form: False until a Python objective has returned something that shows its shape.
    """

    domain: Domain
    form: OutcomeShape
    budget: int
    stops: tuple[Stop, ...] = ()
    guesses: Any = None
    batch: int = 0
    minima: int = 0
    tolerance: Any = None
    autodiff: bool = False
    covariance: bool = False
    normalize: bool = False
    traced: bool = False
    sweeps: bool = False
    knows_form: bool = True

    @property
    def has_integers(self) -> bool:
        return self.domain.reals != self.domain.free

    @property
    def is_bare(self) -> bool:
        """Whether a trial tells one number and nothing else."""
        return self.form.size == 1 and not self.form.derived


class Options(NamedTuple):
    """The options of any entry, unchecked, as the user gave them."""

    algorithm: Algorithm | Plan | None
    max_evals: int | None
    stop: Stops
    tolerance: Any = None
    x0: Any = None
    minima: int | None = None
    covariance: bool = False
    capacity: Capacity | None = None
    autodiff: bool = False
    batch: int | None = None
    asynchronous: bool = False

    def job(
        self, domain: Domain, form: OutcomeShape, source: Any, box: Domain | None = None
    ) -> Job:
        """`source` may know what a stop needs. Stops see the `box`, if that isn't the domain."""
        given, batch, minima, tolerance = self.max_evals, self.batch, self.minima, self.tolerance
        budget = 1000 * domain.dimension if given is None else whole_number("max_evals", given)
        if np.ndim(tolerance):
            raise ValueError(
                "feasibility_tol is one number. To loosen one constraint, scale it down."
            )
        return Job(
            domain,
            form,
            min(budget, np.iinfo(np.int32).max) if domain.free else 1,
            _checked_stops(self.stop, box or domain, source),
            batch=0 if batch is None else whole_number("batch", batch, most=MOST_IN_A_BATCH),
            minima=0 if minima is None else whole_number("minima", minima, most=MOST_MINIMA),
            tolerance=None if tolerance is None else real("feasibility_tol", tolerance, 0),
            autodiff=bool(self.autodiff),
            covariance=bool(self.covariance),
        )


def _checked_stops(stop: Stops, domain: Domain, source: Any) -> tuple[Stop, ...]:
    """`source` is the objective or the set, which may know the minimizers for `NearMinimizer`."""
    if isinstance(source, ProblemSet) and source.minimizers is not None:
        return as_stops(stop, domain, source.minimizers.reshape(*source.shape, -1), source.delta)
    minimizer = source.minimizer if isinstance(source, Problem) else None
    return as_stops(
        stop, domain, minimizer, source.delta if isinstance(source, Problem | ProblemSet) else None
    )


def as_guesses(x0: Any, domain: Domain, space: Space) -> Any:
    """The user's points, as rows. Traced ones have no values to check."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x0, domain)))
    points, _ = space.vectors(x0, domain.lower.shape[-1], jnp if traced else np)
    _refuse_unusable(points, domain, space, traced)
    return points


def guesses_by_problem(x0: Any, problems: ProblemSet) -> Any:
    """The guesses in the unit cube, with the problems' axes and then an axis of guesses.

    If the leading axes of `x0` match the problems' shape, each problem gets its own guesses.
    """
    domain, space, shape = problems._domain, problems._space, problems.shape
    variables = domain.lower.shape[-1]
    if space.structure is None:
        points = np.asarray(x0, float)
        is_own = (
            points.ndim > len(shape)
            and points.shape[: len(shape)] == shape
            and points.shape[-1] == variables
        )
    else:
        leaves = (
            space.structure.flatten_up_to(x0)
            if isinstance(x0, dict) and set(x0) == set(space.point(problems.bounds[0, :, 0]))
            else []
        )
        pairs = list(zip(leaves, space.shapes, strict=False))
        is_own = any(np.shape(leaf) == shape + own for leaf, own in pairs)
        if is_own:
            columns = [np.broadcast_to(leaf, shape + own).reshape(-1, *own) for leaf, own in pairs]
            points = space.vectors(space.structure.unflatten(columns), variables)[0]
    points = points.reshape(*shape, -1, variables) if is_own else space.vectors(x0, variables)[0]
    box = jax.tree.map(lambda end: end[..., None, :], domain)
    _refuse_unusable(points, box, space, traced=False)
    return box.to_unit(points, np).clip(0, 1)


def _refuse_unusable(points: Any, domain: Domain, space: Space, traced: bool) -> None:
    if not 0 < points.shape[-2] <= MOST_GUESSES:
        raise ValueError(f"x0 has {points.shape[-2]} points, and needs 1 to {MOST_GUESSES}.")
    if not traced and not (inside := domain.holds(points)).all():
        outside = np.broadcast_to(points, (*inside.shape, points.shape[-1]))[~inside][0]
        raise ValueError(
            f"x0 has the point {space.point(outside)}, which is outside the bounds, or not whole "
            "where they are."
        )
    if traced:
        return
    is_lost = domain.magnitudes(points, np) < np.finfo(float).eps
    if (is_lost & (points != 0)[..., np.array(domain.free or (0,))]).any():
        raise ValueError(
            "The box is too wide for its digits: x0 is so small beside its range that no search "
            "could step from it. Give bounds that are plausible, not ones that stand for none, or "
            "take Real(low, high, log=True)."
        )
