"""The one place where a run's parts are chosen. docs/hybrid.md explains each choice."""

from dataclasses import fields, replace
from typing import Any

from libre_jax._core.outcome import Derivatives
from libre_jax._engine import parts
from libre_jax._engine.algorithm import Algorithm, DividingRules
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax._plan.job import Job
from libre_jax._presets import default_algorithm, direct, libre
from libre_jax.partitions._lattice import LatticeBoxes
from libre_jax.strategies import CMAES, AxisLines, Descents, Explorer, LocalSearch
from libre_jax.strategies._searches.front_steps import FrontSteps
from libre_jax.strategies._searches.integer_steps import IntegerSteps
from libre_jax.strategies._searches.pairs import Chain, Tandem
from libre_jax.strategies._starts.base import Start
from libre_jax.strategies._starts.guesses import Guesses
from libre_jax.strategies._starts.samples import LowSamples
from libre_jax.strategies._starts.spread import NearRecord, SpreadPoints
from libre_jax.strategies._starts.survey import OppositeFace, Survey

_MOST_EVOLVED = 100
"""In more variables a covariance takes too many trials to learn, and too long to factor."""

Requested = Algorithm | Plan


def requested(given: Requested | None, job: Job) -> Requested:
    """The user's algorithm or the entry's default, with a partition for this many variables."""
    if given is None:
        is_study = job.sweeps and job.is_bare and not (job.minima or job.has_integers)
        is_study &= job.guesses is None
        given = _of_sweeps(job) if is_study else default_algorithm(job.form.objectives)
    refuse_other_than_algorithm(given)
    partition = given.partition.for_dimension(job.domain.dimension)
    return given if partition is given.partition else replace(given, partition=partition)


def _of_sweeps(job: Job) -> Algorithm:
    """Past 5 variables simplices are too many, and LIBRE's rule on boxes rarely refines any."""
    return libre(partition="auto") if job.domain.dimension <= 5 else direct()


def refuse_other_than_algorithm(given: Any) -> None:
    if not isinstance(given, DividingRules):
        raise TypeError(f"algorithm must be built by a call such as libre(), not {given!r}.")


def resolve(algorithm: Requested, job: Job) -> tuple[Plan, list[str]]:
    """The plan, and the names of settings that match no part. A given `Plan` keeps its parts."""
    plan = algorithm if isinstance(algorithm, Plan) else _planned(algorithm, job)
    if job.has_integers and not plan.needs_vertices:
        plan = replace(plan, partition=LatticeBoxes())
    starts = tuple(start for start in plan.starts if not start.needs_guesses)
    if job.guesses is not None and plan.descent is not None:
        starts = plan.starts if len(starts) < len(plan.starts) else (Guesses(), *starts)
    return parts.changed(replace(plan, starts=starts), dict(getattr(algorithm, "settings", ())))


def _planned(algorithm: Algorithm, job: Job) -> Plan:
    several = job.form.objectives > 1
    normalize = (
        algorithm.normalize if job.traced else job.normalize and algorithm.normalize is not False
    )
    rules = {field.name: getattr(algorithm, field.name) for field in fields(DividingRules)}
    plan = Plan(**rules, normalize=several and bool(normalize), name=algorithm.name)
    if several:
        return replace(plan, front_steps=FrontSteps() if algorithm.front_steps else None)
    if algorithm.descents is None:
        return plan
    schedule, explorers = algorithm.descents, _explorers(algorithm, job)
    if _is_plain_fit(job) and not (schedule.survey or schedule.head_start):
        schedule, survey = _sized_for_a_fit(schedule, plan, job)
    else:
        survey = Survey(schedule.survey or 2 * (job.domain.dimension > 2 and not job.batch))
    if explorers:
        # In few variables cells can cover the box, so they search widely and leave the rest to
        # the searches. Basins are narrower there, as the cube is.
        dimension = job.domain.dimension
        plan = replace(plan, alpha=plan.alpha * min(max(20 / dimension**2, 1), 5))
        schedule = _with_basin(schedule, min(dimension / 5, 1) ** 0.5)
    starts = (*algorithm.starts, *_starts(schedule, survey, job))
    if _pays_to_restart(job):
        schedule = replace(schedule, favours_all=True)
    if _pays_to_restart(job) or job.minima:
        # Such descents pass by other minima on their way, and must not end there.
        schedule = _with_basin(schedule, 1 / 16)
    descends_first = job.domain.dimension > 2 and not (job.batch or schedule.head_start)
    descent = _descent(algorithm, job)
    return replace(
        plan,
        descends_first=descends_first,
        descent=descent,
        explorers=explorers,
        starts=starts,
        schedule=schedule,
    )


def _descent(algorithm: Algorithm, job: Job) -> LocalSearch:
    """The plan's descent. With integers or wide rounds, an evolution joins or replaces it.

    Finite differences can't see across integers or fill a wide round.
    """
    descent = _fitted(algorithm.local, job)
    if not _evolves_in_descents(algorithm, job):
        return descent
    evolution = _search_of(algorithm.evolution, CMAES(doubling=3.0 if job.has_integers else 1.0))
    evolution, dimension = _fitted(evolution, job), job.domain.dimension
    if not _is_wide(job):
        return Chain(evolution, descent)
    if job.has_integers:
        return _sized(evolution, RunFeatures(batch=job.batch).points_for_searches)
    # The descent takes a gradient's points, and a sixteenth is left to the divisions.
    population = job.batch - (dimension + 1) - max(job.batch // 16, 1)
    return Tandem(_sized(evolution, population), descent, spacing=2.0**-6)


def _explorers(algorithm: Algorithm, job: Job) -> tuple[Explorer, ...]:
    """The plan's explorers. True means the built-in search where it suits; a user's always runs."""
    dimension = job.domain.dimension
    suits = job.is_bare and not job.has_integers and not _is_wide(job)
    chosen: list[Any] = []
    if algorithm.lines and (algorithm.lines is not True or (suits and dimension > 1)):
        rule = {"after": 0.0, "pause": None, "same": 0.0}
        chosen.append(_as_explorer(algorithm.lines, AxisLines(), **rule))
    evolves = algorithm.evolution is not True or (suits and dimension <= _MOST_EVOLVED)
    if algorithm.evolution and evolves and not _evolves_in_descents(algorithm, job):
        chosen.append(_as_explorer(algorithm.evolution, CMAES(), thorough=150.0))
    chosen += [_as_explorer(each, each) for each in algorithm.searches]
    return tuple(replace(each, search=_fitted(each.search, job)) for each in chosen)


def _starts(schedule: Descents, survey: Survey, job: Job) -> tuple[Start, ...]:
    starts: list[Start] = [OppositeFace()] if schedule.head_start else []
    starts += [survey] if schedule.head_start or survey.points else []
    samples = LowSamples(schedule.dip, schedule.basin)
    if job.is_bare:
        samples = replace(samples, closeness=0.25)
    if job.has_integers or job.batch:
        # These searches sample widely, so they find a nearby record themselves.
        samples = replace(samples, reach=samples.spacing, closeness=None)
    starts += [samples, NearRecord()] if job.has_integers else [samples]
    if schedule.scatter is not None and _pays_to_restart(job):
        starts.append(SpreadPoints(schedule.scatter))
    elif schedule.scatter is not None and job.domain.dimension > 5:
        # In more than 5 variables, divisions seldom single out a start.
        starts.append(SpreadPoints(share=0.0))
    return tuple(starts)


def _sized_for_a_fit(schedule: Descents, plan: Plan, job: Job) -> tuple[Descents, Survey]:
    """A fit's schedule with a head start, and the survey that takes much of that head start.

    A survey is cheap, because a traced model is computed once for many data sets.
    """
    dimension = job.domain.dimension
    head_start = min(job.budget, 1024 * dimension)
    cost = 1 if job.form.derivatives == Derivatives.ALL else dimension + 1
    # Each further variable makes a survey's best point a worse start, and more descents pay.
    descents = cost * max(4 * dimension, int(min(4.0 ** (dimension - 7), 0.5) * head_start))
    room = max(descents, cost * max(8 * dimension, head_start // 8))
    points = max(head_start - room, head_start // 4)
    points = min(points, 128 * dimension) if job.stops else points
    cover = plan.partition.demand(dimension).cover_points
    survey = Survey(max(points - cover, 0))
    if not job.stops and job.budget <= head_start:
        survey = replace(survey, clear_lead=4.0, least_trials=max(points, cover) + descents)
    return replace(schedule, head_start=head_start), survey


def _is_plain_fit(job: Job) -> bool:
    form = job.form
    return job.traced and form.residuals > 0 and not (form.ranks_constraints or job.has_integers)


def _is_wide(job: Job) -> bool:
    """Whether a round holds more than two gradients."""
    return job.batch > 2 * (job.domain.dimension + 1)


def _pays_to_restart(job: Job) -> bool:
    """Such descents go so far that many starts do better than well-chosen ones."""
    return job.form.size > 1 or job.has_integers or job.batch > 0


def _evolves_in_descents(algorithm: Algorithm, job: Job) -> bool:
    lattice = job.domain.lattice() if job.has_integers else None
    has_order = lattice is None or not lattice.unordered.all()
    has_counts = lattice is not None and (lattice.discrete & ~lattice.unordered).any()
    return bool(
        algorithm.evolution and job.is_bare and (has_counts or (_is_wide(job) and has_order))
    )


def _fitted(search: LocalSearch, job: Job) -> LocalSearch:
    search = search._suited_to(job.form, len(job.domain.reals), job.batch)
    return IntegerSteps(search) if job.has_integers and not search._moves_integers else search


def _sized(evolution: LocalSearch, population: int) -> LocalSearch:
    """A population that the user has set stays."""
    is_open = getattr(evolution, "population", None) == 0
    return replace(evolution, population=population) if is_open else evolution  # type: ignore[call-arg]


def _search_of(given: Any, built_in: LocalSearch) -> LocalSearch:
    return _as_explorer(given, built_in).search


def _as_explorer(given: Any, built_in: Any, **rule: Any) -> Explorer:
    """`given` is True, a search, or a search with the rule for its excursions."""
    if getattr(given, "named_by_search", False):
        return given
    return Explorer(built_in if given is True else given, **rule)


def _with_basin(schedule: Descents, factor: float) -> Descents:
    return schedule if schedule.basin is None else replace(schedule, basin=schedule.basin * factor)


def descents_alone(descent: LocalSearch, start: Start, schedule: Descents, name: str) -> Plan:
    """A plan for runs that end within their head start, and so never use their partition."""
    idle = direct()
    rules = {field.name: getattr(idle, field.name) for field in fields(DividingRules)}
    return Plan(**rules, name=name, descent=descent, starts=(start,), schedule=schedule)
