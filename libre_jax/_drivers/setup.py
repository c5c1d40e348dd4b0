"""From the user's arguments to the engine's `Setup`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from libre_jax._core.outcome import Form
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import demand_of
from libre_jax._engine.state import Setup
from libre_jax._engine.stops import Converged, Stop, as_stops
from libre_jax._inputs.checks import real, whole_number
from libre_jax._inputs.domain import Domain
from libre_jax._inputs.traceable import is_traced
from libre_jax._presets import default_algorithm, for_many_fits
from libre_jax.problems._set import Problem, ProblemSet
from libre_jax.strategies import Known

Stops = Stop | Sequence[Stop] | None


def make_setup(
    source: Any,
    domain: Domain,
    algorithm: Algorithm,
    stop: Stops,
    max_evals: int | None,
    tolerance: Any = None,
) -> Setup:
    """Check the arguments. `source` is the objective or the set, which may know its minimizers."""
    stops, budget = as_stops(stop, domain, *known_minimizer(source)), as_budget(max_evals, domain)
    setup = Setup(domain, algorithm, stops, np.int32(budget), as_tolerance(tolerance))
    demand_of(setup)
    return setup


def as_algorithm(algorithm: Algorithm | None, dimension: int, objectives: int) -> Algorithm:
    if algorithm is None:
        algorithm = default_algorithm(objectives)
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be built by a call such as libre(), not {algorithm!r}.")
    partition = algorithm.partition.for_dimension(dimension)
    return (
        algorithm if partition is algorithm.partition else replace(algorithm, partition=partition)
    )


def traced_default(
    form: Form, domain: Domain, max_evals: int | None, stop: Stops
) -> Algorithm | None:
    """None unless the problem is a plain fit."""
    if not form.residuals or form.ranks_constraints:
        return None
    return for_many_fits(form, domain.dimension, as_budget(max_evals, domain), bool(stop))


def as_budget(max_evals: int | None, domain: Domain) -> int:
    budget = 1000 * domain.dimension if max_evals is None else whole_number("max_evals", max_evals)
    return min(budget, np.iinfo(np.int32).max) if domain.free else 1


def as_tolerance(tolerance: Any) -> Any:
    if np.ndim(tolerance):
        raise ValueError("feasibility_tol is one number. To loosen one constraint, scale it down.")
    return None if tolerance is None else real("feasibility_tol", tolerance, 0)


def known_minimizer(source: Any) -> tuple[Any, Any]:
    """The minimizer and the delta that `NearMinimizer` falls back on."""
    if isinstance(source, ProblemSet):
        minimizers = source.minimizers
        return None if minimizers is None else minimizers.reshape(*source.shape, -1), source.delta
    return (source.minimizer, source.delta) if isinstance(source, Problem) else (None, None)


def refuse_other_objectives(algorithm: Algorithm, objectives: int) -> None:
    estimate = algorithm.lipschitz
    if isinstance(estimate, Known) and len(estimate.constants) not in (1, objectives):
        raise ValueError(
            f"There are {len(estimate.constants)} Lipschitz constants, and the number of "
            f"objectives is {objectives}. Give one constant, or one for each."
        )


def refuse_idle_stops(algorithm: Algorithm, stops: Sequence[Stop], objectives: int) -> None:
    if any(isinstance(stop, Converged) for stop in stops) and not algorithm.descends(objectives):
        raise ValueError(
            "The stop Converged waits for a descent, and this run has none. Take hybrid() and one "
            "objective, or another stop."
        )


def refuse_batches(algorithm: Algorithm) -> None:
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(algorithm) if is_traced(leaf)):
        raise ValueError(
            "The algorithm holds an array where one number is needed. To run several settings, "
            "use sweep, or jax.vmap around solve."
        )


def in_precision(setup: Setup, dtype: DTypeLike) -> Setup:
    def cast(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        return (
            jnp.asarray(leaf, dtype)
            if isinstance(leaf, jax.core.Tracer)
            else np.asarray(leaf, dtype)
        )

    with np.errstate(over="ignore"):
        domain, algorithm, stops, tolerance = jax.tree.map(
            cast, (setup.domain, setup.algorithm, setup.stops, setup.tolerance)
        )
    if any(isinstance(a, np.ndarray) and np.isinf(a).any() for a in (domain.lower, domain.upper)):
        raise ValueError(
            f"The bounds overflow {np.dtype(dtype)}. Scale them, or enable 64-bit JAX."
        )
    return Setup(domain, algorithm, stops, setup.max_evals, tolerance)
