"""Many problems at once, in arrays that grow until every run fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from libre_jax._drivers.hardware import (
    as_on_worker,
    default_memory,
    suits_one_kernel,
    worker_devices,
)
from libre_jax._drivers.masked import is_cheap
from libre_jax._drivers.objective import Args, Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.members import Sweep
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._engine.capacity import Capacity, first_layout, serial, straight, without_idle_parts
from libre_jax._engine.labelled import Results
from libre_jax._engine.state import Setup
from libre_jax._host.programs import remembered
from libre_jax._host.progress import progress_bar
from libre_jax._host.settings import engine_settings, off_devices
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.fields import shape_of_settings, shapes_in_a_run
from libre_jax._inputs.traceable import Traceable
from libre_jax._plan.job import Options, Stops, guesses_by_problem
from libre_jax._plan.setup import plan_for, setup_for
from libre_jax.problems._set import ProblemSet


def sweep(
    problems: ProblemSet,
    algorithm: Any = None,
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
    trace: bool = False,
    layout: str | None = None,
) -> Any:
    """Minimize every problem of a set, in float64. The result's arrays have the set's shape.

    Args:
        problems: A `ProblemSet`, such as `problems.gkls(2)`.
        algorithm: By default `libre()` in up to 5 variables and `direct()` in more, or `hybrid()`
            if there are several objectives, residuals, constraints, derivatives, integers, guesses
            or `minima`. Where it holds an array, such as several alphas, each setting runs on each
            problem, and the array's axes come first in the result. Arrays broadcast against
            each other, so two of one length are paired. A list of algorithms adds a first axis,
            and those that differ only in their arrays run as one program. A dict of names to
            algorithms gives a dict of results, which has `to_dataframe` and `to_xarray` too.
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
        trace: Whether the result holds a row for each iteration. A fit then goes on to divide
            cells, where it would have ended early.
        layout: "lanes" for the straight-line turns that suit a GPU, or "loops" for those that suit
            a CPU. By default the device decides. The trials are the same.
    """
    if layout not in (None, "lanes", "loops"):
        raise ValueError(f'layout must be "lanes", "loops" or None, not {layout!r}.')
    how = Conduct(bool(history), bool(trace), memory, devices, layout)
    rest = max_evals, stop, feasibility_tol, x0, minima, covariance, capacity, autodiff
    named = algorithm if isinstance(algorithm, Mapping) else {None: algorithm}
    if not named:
        raise ValueError("The dict of algorithms is empty. Give at least one.")
    sweeps = {name: planned(problems, Options(each, *rest), how) for name, each in named.items()}
    with progress_bar(progress, "Problems", sum(map(len, sweeps.values()))) as advance:
        results = Results({name: each.run(advance) for name, each in sweeps.items()})
    return results if named is algorithm else results[None]


class Conduct(NamedTuple):
    """The arguments of `sweep` that say how it runs and what it keeps."""

    history: bool = False
    trace: bool = False
    memory: int | None = None
    devices: Sequence[Any] | None = None
    layout: str | None = None


def planned(problems: ProblemSet, options: Options, how: Conduct | None = None) -> Sweep:
    if not isinstance(problems, ProblemSet):
        raise TypeError(
            f"sweep takes a ProblemSet, not {problems!r}. For one function, call solve."
        )
    if options.max_evals is None and options.stop:
        options = options._replace(max_evals=10**6)
    how = how or Conduct()
    domain, devices = problems._domain, worker_devices(how.devices)
    memory = default_memory(devices) if how.memory is None else whole_number("memory", how.memory)
    how = how._replace(devices=devices, memory=memory)
    with as_on_worker(devices[0]):
        objective = objective_of(problems, options.autodiff)
    guesses = None if options.x0 is None else guesses_by_problem(options.x0, problems)
    job = options.job(domain, objective.form, problems)
    job, warned = job._replace(guesses=guesses, traced=True, sweeps=True), set[str]()
    given: Any = options.algorithm
    if not (members := list(given) if (is_list := isinstance(given, list | tuple)) else [given]):
        raise ValueError("The list of algorithms is empty. Give at least one.")
    plans = [plan_for(each, job, warned) for each in members]
    if len(shapes := set(map(shape_of_settings, plans))) > 1:
        raise ValueError(
            f"The algorithms of a list need settings of one shape, and these have "
            f"{sorted(shapes)}. Give sweep a dict of names to algorithms instead."
        )
    setups, alike = [setup_for(plan, job, np.float64) for plan in plans], dict[Any, list[int]]()
    for number, setup in enumerate(setups):
        kind = Traceable.of(setup.plan).skeleton, shapes_in_a_run(setup.plan)
        alike.setdefault(kind, []).append(number)
    groups = [
        (numbers, _stages(problems, objective, [setups[n] for n in numbers], options.capacity, how))
        for numbers in alike.values()
    ]
    asked = [plan if each is None else each for each, plan in zip(members, plans, strict=True)]
    return Sweep(problems, job, asked, plans, is_list, groups)


@engine_settings(x64=True)
def objective_of(problems: ProblemSet, autodiff: bool) -> Objective:
    point = jax.ShapeDtypeStruct(problems.bounds.shape[1:2], np.float64)
    fun, own_args = problems._with_shared_args()
    first = jax.tree.map(lambda a: a[0], own_args)
    return Objective.of(off_devices(fun), Traceable.of(first), point, autodiff)


def _stages(
    problems: ProblemSet,
    objective: Objective,
    setups: list[Setup],
    capacity: Capacity | None,
    how: Any,
) -> Stages:
    setup, devices = setups[0], how.devices
    if setup.plan.survey and (problems.bounds == problems.bounds[0]).all():
        box = replace(as_domain(problems.bounds[0]), kinds=problems._domain.kinds)
        objective = replace(objective, domain=box)
    cases = Cases(problems.shape, problems._own, setups)
    differ = getattr(problems.fun, "has_many_formulas", False)
    with as_on_worker(devices[0]):
        layout = first_layout(setup, objective.form, capacity, compiles_slowly=differ)
        layout = without_idle_parts(setup, layout._replace(traces=how.trace))
        if how.layout == "lanes" or (how.layout is None and devices[0].platform != "cpu"):
            layout = straight(layout, capacity)
        elif suits_one_kernel(devices, setup, layout):
            args, variables = cases.stacked(np.int64(0)).traceable_args, problems.bounds.shape[1]
            # Lanes gain nothing where each may have a formula of its own.
            if differ or remembered(_is_cheap, objective, args, variables=variables):
                layout = serial(setup, layout)
    return Stages(objective, setup, cases, layout, how.history, devices, how.memory)


def _is_cheap(objective: Objective, args: Args, variables: int) -> bool:
    """A costly objective gains more from lanes than the engine does from being one kernel."""
    point = jax.ShapeDtypeStruct((variables,), np.float64)
    return is_cheap(jax.make_jaxpr(objective.row)(args, point).jaxpr)
