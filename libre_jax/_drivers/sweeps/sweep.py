"""Many problems at once, in arrays that grow until every run fits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from libre_jax._core.covariance import doubts
from libre_jax._drivers.case import Case
from libre_jax._drivers.fits import all_reviewed
from libre_jax._drivers.hardware import default_memory, suits_one_kernel, worker_devices
from libre_jax._drivers.masked import is_cheap
from libre_jax._drivers.objective import Objective
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.lanes import new_search
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity, first_layout, serial, without_idle_parts
from libre_jax._engine.ending.caveats import warn_of
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Note, Result, presented
from libre_jax._engine.state import Layout
from libre_jax._host.kernel import fits_one_kernel
from libre_jax._host.programs import Compiled, remembered
from libre_jax._host.progress import progress_bar
from libre_jax._host.settings import engine_settings
from libre_jax._host.warn import warn
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.traceable import Traceable
from libre_jax._plan.job import (
    Job,
    Stops,
    as_budget,
    as_minima,
    as_tolerance,
    checked_stops,
    guesses_by_problem,
)
from libre_jax._plan.setup import plan_for, setup_for
from libre_jax.problems._set import ProblemSet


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
        algorithm: By default `libre(partition="auto")`, or `hybrid()` if there are several
            objectives, residuals, constraints, derivatives, integers, guesses or `minima`. Where it
            holds an array, such as several alphas, each setting runs on each problem, and the
            array's axes come first in the result.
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
    return Sweep(
        problems,
        algorithm,
        stop=stop,
        max_evals=max_evals,
        history=history,
        memory=memory,
        devices=devices,
        capacity=capacity,
        autodiff=autodiff,
        feasibility_tol=feasibility_tol,
        covariance=covariance,
        minima=minima,
        x0=x0,
    ).run(progress)


class Sweep:
    """A sweep whose arguments are checked, so that it can be compiled ahead of its run."""

    def __init__(
        self,
        problems: ProblemSet,
        algorithm: Algorithm | Plan | None = None,
        *,
        stop: Stops = None,
        max_evals: int | None = None,
        history: bool = False,
        memory: int | None = None,
        devices: Sequence[Any] | None = None,
        capacity: Capacity | None = None,
        autodiff: bool = False,
        feasibility_tol: float | None = None,
        covariance: bool = False,
        minima: int | None = None,
        x0: Any = None,
    ) -> None:
        if not isinstance(problems, ProblemSet):
            raise TypeError(
                f"sweep takes a ProblemSet, not {problems!r}. For one function, call solve."
            )
        if max_evals is None and stop:
            max_evals = 10**6
        domain, devices = problems._domain, worker_devices(devices)
        memory = default_memory(devices) if memory is None else whole_number("memory", memory)
        with _as_on_workers(devices):
            point = jax.ShapeDtypeStruct(domain.lower.shape[-1:], np.float64)
            fun, own_args = problems._with_shared_args()
            first = jax.tree.map(lambda a: a[0], own_args)
            objective = Objective.of(fun, Traceable.of(first), point, autodiff)
        job = Job(
            domain,
            form := objective.form,
            as_budget(max_evals, domain),
            checked_stops(stop, domain, problems),
            None if x0 is None else guesses_by_problem(x0, problems),
            minima=as_minima(minima),
            tolerance=as_tolerance(feasibility_tol),
            autodiff=bool(autodiff),
            covariance=bool(covariance),
            traced=True,
            sweeps=True,
        )
        plan = plan_for(algorithm, job)
        setup = setup_for(plan, job, np.float64)
        if plan.survey and (problems.bounds == problems.bounds[0]).all():
            objective = replace(
                objective, domain=replace(as_domain(problems.bounds[0]), kinds=domain.kinds)
            )
        cases = Cases(problems.shape, own_args, setup)
        with _as_on_workers(devices):
            layout = without_idle_parts(setup, first_layout(setup, form, capacity))
            if suits_one_kernel(devices, setup, layout):
                case = cases.stacked(np.int64(0))
                layout = remembered(_serial_if_faster, objective, case, layout=layout)
        self._space, self._plan, self._layout = problems._space, plan, layout
        self._covariance = bool(covariance)
        self.stages = Stages(objective, setup, cases, bool(history), devices, memory)

    def prepare(self) -> list[Compiled]:
        with _as_on_workers(self.stages.devices):
            return self.stages.prepare(self._layout)

    def searched(self, progress: bool | None = False) -> Result:
        """The engine's own results, in one row for each case, with no review of fits."""
        bar = progress_bar(progress, "Problems", len(self.stages.cases))
        with _as_on_workers(self.stages.devices), bar as advance:
            return self.stages.run(self._layout, advance)

    def run(self, progress: bool | None = None) -> Result:
        stages, cases = self.stages, self.stages.cases
        result = self.searched(progress)
        with _as_on_workers(stages.devices):
            result = all_reviewed(result, stages.objective, cases, self._covariance)
        warn_of(result._caveats)
        if result.covariance is not None:
            for message in doubts(result.covariance):
                warn(message)
        result = jax.tree.map(lambda a: a.reshape(cases.shape + a.shape[1:]), result)
        return presented(result, self._space, Note.of(self._plan), np)


def _serial_if_faster(objective: Objective, case: Case, layout: Layout) -> Layout:
    """The serial layout if the objective is cheap and fits one kernel, or else `layout`."""
    point = jax.ShapeDtypeStruct(case.setup.domain.lower.shape, np.float64)
    traced = jax.make_jaxpr(objective.row)(case.traceable_args, point).jaxpr
    if not is_cheap(traced):
        return layout
    narrow = serial(case.setup, layout)
    if case.setup.plan.has_plug_ins:
        search = new_search.eval_shape(case, layout=narrow)
        traced = jax.make_jaxpr(Case.turn)(case, objective, search).jaxpr
    return narrow if fits_one_kernel(traced) else layout


@contextmanager
def _as_on_workers(devices: Sequence[Any]) -> Iterator[None]:
    """Use the workers' JAX settings, so that they can reuse what is traced here."""
    with engine_settings(x64=True), jax.default_device(devices[0]):
        yield
