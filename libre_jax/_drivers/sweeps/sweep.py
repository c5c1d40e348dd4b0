"""Many problems at once, in arrays that grow until every run fits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from libre_jax._drivers.fits import all_reviewed
from libre_jax._drivers.hardware import (
    as_on_worker,
    default_memory,
    suits_one_kernel,
    worker_devices,
)
from libre_jax._drivers.masked import is_cheap
from libre_jax._drivers.objective import Args, Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, first_layout, serial, without_idle_parts
from libre_jax._engine.ending.caveats import warn_of
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Note, Result, presented
from libre_jax._host.programs import remembered
from libre_jax._host.progress import progress_bar
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.traceable import Traceable
from libre_jax._plan.job import Options, Stops, guesses_by_problem
from libre_jax._plan.setup import plan_for, setup_for
from libre_jax.problems._set import ProblemSet
from libre_jax.problems._switch import Switch


def sweep(
    problems: ProblemSet,
    algorithm: Algorithm | Plan | None = None,
    *,
    stop: Stops = None,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool | None = None,
    memory: int | None = None,
    devices: Sequence[Any] | None = None,
    capacity: Capacity | None = None,
    autodiff: bool = False,
    feasibility_tol: float | None = None,
    covariance: bool = False,
    minima: int | None = None,
    x0: Any = None,
) -> Result:
    """Minimize every problem of a set, in float64. The result's arrays have the set's shape.

    Args:
        problems: A `ProblemSet`, such as `problems.gkls(2)`.
        algorithm: By default `libre()` in up to 5 variables and `direct()` in more, or `hybrid()`
            if there are several objectives, residuals, constraints, derivatives, integers, guesses
            or `minima`. Where it holds an array, such as several alphas, each setting runs on each
            problem, and the array's axes come first in the result.
        stop: A stop, or a list of which any ends a run. It may hold a value for each problem.
        max_evals: The most trials for a problem. By default 1000 for each variable, or a million
            if there is a stop.
        history: Whether the result holds every trial.
        progress: Whether to show a progress bar. By default only a terminal gets one.
        memory: The bytes that the searches may use together. A run that alone needs more ends
            with the status `FULL`, and a warning.
        devices: A JAX device for each worker thread. By default all devices, or all cores.
        capacity: The array sizes to start from.
        autodiff: As in `solve`.
        feasibility_tol: As in `solve`.
        covariance: As in `solve`.
        minima: As in `solve`.
        x0: As in `solve`, for all problems. With the problems' axes in front, each has its own.
    """
    options = Options(
        algorithm, max_evals, stop, feasibility_tol, x0, minima, covariance, capacity, autodiff
    )
    stages = planned(problems, options, bool(history), memory, devices)
    with progress_bar(progress, "Problems", len(cases := stages.cases)) as advance:
        result = stages.run(advance)
    with as_on_worker(stages.devices[0]):
        result = all_reviewed(result, stages.objective, cases, bool(covariance))
    warn_of(result._caveats, result.covariance)
    result = jax.tree.map(lambda a: a.reshape(cases.shape + a.shape[1:]), result)
    return presented(result, problems._space, Note.of(stages.plan), np)


def planned(
    problems: ProblemSet,
    options: Options,
    history: bool = False,
    memory: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Stages:
    """A sweep whose arguments are checked, so that it can be compiled ahead of its run."""
    if not isinstance(problems, ProblemSet):
        raise TypeError(
            f"sweep takes a ProblemSet, not {problems!r}. For one function, call solve."
        )
    if options.max_evals is None and options.stop:
        options = options._replace(max_evals=10**6)
    domain, devices = problems._domain, worker_devices(devices)
    memory = default_memory(devices) if memory is None else whole_number("memory", memory)
    with as_on_worker(devices[0]):
        point = jax.ShapeDtypeStruct(domain.lower.shape[-1:], np.float64)
        fun, own_args = problems._with_shared_args()
        first = jax.tree.map(lambda a: a[0], own_args)
        objective = Objective.of(fun, Traceable.of(first), point, options.autodiff)
    guesses = None if options.x0 is None else guesses_by_problem(options.x0, problems)
    job = options.job(domain, objective.form, problems)
    job = job._replace(guesses=guesses, traced=True, sweeps=True)
    plan = plan_for(options.algorithm, job)
    setup = setup_for(plan, job, np.float64)
    if plan.survey and (problems.bounds == problems.bounds[0]).all():
        box = replace(as_domain(problems.bounds[0]), kinds=domain.kinds)
        objective = replace(objective, domain=box)
    cases = Cases(problems.shape, own_args, setup)
    differ = isinstance(problems.fun, Switch)
    with as_on_worker(devices[0]):
        layout = first_layout(setup, job.form, options.capacity, compiles_slowly=differ)
        layout = without_idle_parts(setup, layout)
        if suits_one_kernel(devices, setup, layout):
            args = cases.stacked(np.int64(0)).traceable_args
            # Lanes gain nothing where each may have a formula of its own.
            if differ or remembered(_is_cheap, objective, args, variables=point.size):
                layout = serial(setup, layout)
    return Stages(objective, plan, setup, cases, layout, history, devices, memory)


def _is_cheap(objective: Objective, args: Args, variables: int) -> bool:
    """A costly objective gains more from lanes than the engine does from being one kernel."""
    point = jax.ShapeDtypeStruct((variables,), np.float64)
    return is_cheap(jax.make_jaxpr(objective.row)(args, point).jaxpr)
