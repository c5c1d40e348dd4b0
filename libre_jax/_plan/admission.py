"""What is asked of every plug-in before its first trial: the right shapes, and true declarations.

Shapes take a trace on the run's own kind of cell. A bound, an estimate or a tightness is also tried
on made-up cells, by one small program that serves all values of its fields.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from libre_jax._core.arrays import in_precision_of, indices
from libre_jax._core.cell import Cell
from libre_jax._core.outcome import OutcomeShape
from libre_jax._core.trials import Trials
from libre_jax._engine.plan import Plan
from libre_jax._host.jaxprs import inputs_read
from libre_jax._host.settings import on_the_cpu
from libre_jax._inputs.fields import by_setting, plug_in_of, shapes_in_a_run
from libre_jax._inputs.traceable import Traceable
from libre_jax._plan.job import Job
from libre_jax.partitions._base import Record
from libre_jax.partitions._plug_in import PlugIn, stacked
from libre_jax.strategies import Context, Entry, FrontTightness, LocalSearch, StartRule
from libre_jax.strategies._memory import blank_candidates, first_memory
from libre_jax.strategies._searches.base import (
    Sample,
    start_sample,
    uniform_iterate,
    uniform_round,
)

RAISED_IN = "It was raised in"
"""How the note begins that is added to a plug-in's own exception."""
_GROUPS, _CELLS = 32, 24


class _Shapes(NamedTuple):
    dimension: int
    reals: int
    form: OutcomeShape
    knows_form: bool


class _Findings(NamedTuple):
    """Each is None if the rule is built in, or not in use."""

    bounds: Float[Array, "3 cells"] | None
    """With some slopes, and with none; and those slopes times the diameters."""
    constants: Float[Array, " cells"] | None
    tightness: Float[Array, " cells"] | None
    has_notes: Bool[Array, ""]


def admitted(plan: Plan, job: Job) -> list[str]:
    """Raises for a plug-in that can't give true figures. Returns the warnings."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(plan))
    if not plug_in_of(plan):
        return []
    shapes = _Shapes(job.domain.dimension, len(job.domain.reals) or 1, job.form, job.knows_form)
    with on_the_cpu():
        if is_traced:
            _probe(Traceable.of(plan).skeleton, shapes_in_a_run(plan), shapes)
            return []
        every = Traceable.of(by_setting(plan))
        probe = _probe(every.skeleton, shapes_in_a_run(plan), shapes)
        runs = zip(*every.arrays, strict=True) if probe else ()
        found = [jax.device_get(probe(*arrays)) for arrays in runs]
    return list({message for each in found for message in _judged(plan, each, job.form.objectives)})


@lru_cache(maxsize=128)
def _probe(skeleton: Any, leaves: tuple[Any, ...], shapes: _Shapes) -> Any:
    """Checks the shapes. Returns the program that tries the numbers, or None if there are none."""

    def tried(*arrays: Array) -> _Findings:
        plan = Traceable[Plan](in_precision_of(jnp.zeros(()), list(arrays)), skeleton).tree()
        return _findings(plan, shapes)

    traced = jax.jit(tried).trace(*leaves)
    return traced.lower().compile() if len(traced.jaxpr.out_avals) > 1 else None


def _judged(plan: Plan, found: _Findings, objectives: int) -> Iterator[str]:
    rules = plan.lipschitz, plan.bound, plan.tightness
    bounds = None if found.bounds is None else found.bounds[0]
    for rule, numbers in zip(rules, (found.constants, bounds, found.tightness), strict=True):
        # Notes can't be made up, so with them only a real run shows a NaN.
        if numbers is not None and np.isnan(np.asarray(numbers)).all() and not found.has_notes:
            raise ValueError(
                f"{plug_in_of(rule)}.__call__ returns NaN for every cell that it was tried on. "
                "Mend it: libre_jax.strategies.check tells more."
            )
    if found.bounds is None or not plan.bound.linear:
        return
    steep, flat, drop = found.bounds[:, np.isfinite(np.asarray(found.bounds)).all(axis=0)]
    # A rule may work in float32, or far from the cell's values.
    if (abs(flat - steep - drop) > 1e-5 * (drop + abs(flat))).any():
        message = (
            f"{plug_in_of(plan.bound)} declares linear = True, but its __call__ doesn't fall by "
            "exactly the Lipschitz constant times the diameter. Remove the declaration."
        )
        if plan.has_fixed_keys(objectives):
            raise ValueError(message)
        yield message


@contextmanager
def _inside(rule: Any, method: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        error.add_note(f"{RAISED_IN} {plug_in_of(rule)}.{method}, which is tried before any trial.")
        raise


def _call(rule: Any, method: str, *arguments: Any) -> Any:
    with _inside(rule, method):
        return getattr(rule, method)(*arguments)


def _refuse(rule: Any, method: str, wanted: str, returned: Any) -> None:
    found = jax.tree.map(lambda a: f"{jnp.result_type(a)} of shape {jnp.shape(a)}", returned)
    raise ValueError(f"{plug_in_of(rule)}.{method} must return {wanted}, not {found}.")


def _shaped(rule: Any, method: str, *arguments: Any, shapes: Any = ((),), wanted: str = "") -> Any:
    """What the method returns, which must be real numbers in one of these shapes."""
    returned = _call(rule, method, *arguments)
    try:
        array = jnp.asarray(returned)
    except (TypeError, ValueError):
        array = None
    if array is None or array.shape not in shapes or jnp.iscomplexobj(array):
        _refuse(rule, method, wanted or "one number", returned)
    return array


def _findings(plan: Plan, shapes: _Shapes) -> _Findings:
    if isinstance(plan.partition, PlugIn) and plug_in_of(plan.partition):
        _try_partition(plan.partition.rule, shapes.dimension)
    bounds = constants = tightness = None
    cells, slopes = _made_up_cells(plan, shapes.dimension)
    cell, objectives = jax.tree.map(lambda a: a[0], cells), shapes.form.objectives
    if plug_in_of(plan.bound):
        bound = jax.vmap(partial(_shaped, plan.bound, "__call__"))
        bounds = jnp.stack(
            [bound(cells, slopes), bound(cells, 0 * slopes), slopes * cells.diameter]
        )
    if plug_in_of(plan.lipschitz):
        constants = _try_estimate(plan.lipschitz, cells, slopes)
    if plug_in_of(plan.selection):
        _try_selection(plan.selection, cell)
    if plug_in_of(plan.tightness) and objectives > 1:
        tightness = _try_tightness(plan.tightness, cells, slopes, objectives)
    for start in plan.starts:
        if isinstance(start, StartRule):
            point = cell.points[0]
            given = jnp.int32(0), point, jnp.stack([point] * 4)
            _shaped(start, "__call__", *given, shapes=[point.shape], wanted="one point")
    for search in plan.searches:
        _try_search(getattr(search, "search", search), shapes)
    return _Findings(bounds, constants, tightness, jnp.array(cells.notes is not None))


def _made_up_cells(plan: Plan, dimension: int) -> tuple[Cell, Float[Array, " cells"]]:
    """A first cell in several sizes, with values of either sign and any size; and some slopes."""
    points = plan.partition.cover_points(dimension).astype(float)
    trials = replace(Trials.empty(len(points), dimension, 1, float, indexed=False), points=points)
    rows = plan.partition.cover(indices(len(points)), trials).rows
    first = plan.partition.describe(jax.tree.map(lambda a: a[:1, 0], rows), trials)
    first, random = jax.tree.map(lambda a: a[0, 0], first), np.random.default_rng(0)
    units, shrink = 10.0 ** random.integers(-3, 4, _CELLS), 0.5 ** random.integers(0, 8, _CELLS)
    values = np.sort(random.random((_CELLS, len(first.points)))) + random.normal(size=(_CELLS, 1))
    values *= units[:, None]

    def made(values: Array, shrink: Array) -> Cell:
        points, corners = (0.5 + shrink * (a - 0.5) for a in (first.points, first.corners))
        return Cell(points, values, values[0], shrink * first.diameter, corners, first.notes)

    slopes = units / shrink * random.uniform(0.1, 10, _CELLS)
    return jax.vmap(made)(jnp.asarray(values), jnp.asarray(shrink)), jnp.asarray(slopes)


def _fails(function: Callable[[], Any]) -> bool:
    try:
        function()
    except (AttributeError, TypeError, ValueError):
        return True
    return False


def _refuse_undeclared(rule: Any, field: str, declaration: str) -> None:
    raise ValueError(f"{plug_in_of(rule)} reads {field}, so it must {declaration}.")


def _try_estimate(estimate: Any, cells: Cell, slopes: Float[Array, " cells"]) -> Array:
    def told(slope: Array) -> Context:
        one = jnp.ones_like(slope)
        return Context(0.4 * one, slope, one, one, jnp.int32(0), slope / 2, slope / 4, 2 * slope)

    constants = jax.vmap(lambda c, s: _shaped(estimate, "__call__", c, told(s)))(cells, slopes)
    cell, context = jax.tree.map(lambda a: a[0], cells), told(slopes[0])
    if estimate.uniform and _fails(lambda: estimate(None, context)):
        raise ValueError(
            f"{plug_in_of(estimate)} declares uniform = True, but its __call__ reads the cell. "
            "Remove the declaration."
        )
    *_, nearby, typical, largest = inputs_read(partial(estimate, cell), context)
    if nearby and not hasattr(estimate, "differing"):
        _refuse_undeclared(estimate, "context.nearby", "derive from NeighbourEstimate")
    if typical and not estimate.needs_typical:
        _refuse_undeclared(estimate, "context.typical", "declare needs_typical = True")
    if not estimate.needs_largest and largest:
        if _fails(lambda: estimate(cell, replace(context, largest=None))):  # type: ignore[arg-type]
            _refuse_undeclared(estimate, "context.largest", "declare needs_largest = True")
    elif estimate.needs_largest or hasattr(estimate, "differing"):
        _shaped(estimate, "measure", cell)
    return constants


def _try_selection(selection: Any, cell: Cell) -> None:
    point, groups = cell.points[0], ((_GROUPS,), ())
    candidates = blank_candidates(selection, _GROUPS, point)

    try:
        with _inside(selection, "remember"):
            candidates = replace(candidates, memory=first_memory(selection, _GROUPS, point))
        if selection.ranks_cells:
            candidates = replace(
                candidates, ties=(candidates.bound,) * _ties(selection, cell, candidates)
            )
        chosen = _call(selection, "__call__", candidates)
    except (AttributeError, TypeError, ValueError):
        _refuse_undeclared_statistics(selection, candidates)
        raise
    is_flags = hasattr(chosen, "dtype") and chosen.shape == groups[0] and chosen.dtype.kind in "biu"
    if not is_flags and chosen is not True:
        _refuse(selection, "__call__", f"a boolean for each of the {_GROUPS} groups", chosen)
    method = "division_order" if selection.ranks_cells else "threshold"
    shapes = groups[: 2 - selection.ranks_cells]
    _shaped(selection, method, candidates, shapes=shapes, wanted="a number for each group")


def _ties(selection: Any, cell: Cell, candidates: Any) -> int:
    """How many numbers break ties in the first ranking."""
    entry = Entry(cell.lowest, jnp.int32(0), cell.points[0], candidates.memory)
    scores = _call(selection, "rankings", cell, entry)
    is_list = isinstance(scores, list | tuple) or (isinstance(scores, jax.Array) and scores.ndim)
    if not is_list or not len(scores) or any(map(jnp.ndim, jax.tree.leaves(list(scores)))):
        _refuse(selection, "rankings", "a list of numbers, or of tuples of them", scores)
    return len(jax.tree.leaves(scores[0])) - 1


def _refuse_undeclared_statistics(selection: Any, candidates: Any) -> None:
    """The selection has failed. If it works with more statistics, it must declare them."""
    known = {"cells": indices(_GROUPS), "mean": candidates.best, "median": candidates.best}

    def fails_with(**statistics: Any) -> bool:
        told = replace(candidates, **known | statistics)
        told = replace(told, memory=selection.init() if told.memory is None else told.memory)
        return _fails(lambda: selection(replace(told, memory=selection.remember(told))))

    for name in () if fails_with() else known:
        if not getattr(selection, f"needs_{name}") and fails_with(**{name: None}):
            _refuse_undeclared(selection, f"candidates.{name}", f"declare needs_{name} = True")


def _try_tightness(tightness: Any, cells: Cell, slopes: Array, objectives: int) -> Array | None:
    weights = 1.0 + np.arange(objectives)
    if isinstance(tightness, FrontTightness):
        leads = jnp.ones((objectives, 3, 5))
        wanted = "its argument's shape, less the axis of objectives"
        spacing = _shaped(tightness, "spacing", leads, shapes=[(3, 5)], wanted=wanted)
        _shaped(tightness, "distance", spacing, shapes=[(3, 5)], wanted="its argument's shape")
        return None

    def one(cell: Cell, slope: Array) -> Array:
        bounds, values = cell.lowest - slope * cell.diameter, cell.values[:, None] * weights
        return _shaped(
            tightness, "__call__", cell.points, values, bounds * weights, slope * weights
        )

    return jax.vmap(one)(cells, slopes)


def _try_partition(partition: Any, dimension: int) -> None:
    with _inside(partition, "cover"):
        cell = jax.tree.map(lambda a: a[0], stacked(partition.cover(dimension)))
    if cell.points.shape[1:] != (dimension,):
        _refuse(partition, "cover", f"cells with points in {dimension} variables", cell.points)
    _shaped(partition, "size", cell)
    record, memory = Record(cell.points[0], cell.points[0, 0]), _call(partition, "init", dimension)
    memory = in_precision_of(cell.points, memory)
    cell = replace(cell, memory=memory, values=cell.points[:, 0], **record._asdict())
    points = jnp.asarray(_call(partition, "sample", cell))
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        _refuse(partition, "sample", f"a row of {dimension} numbers for each point", points)
    with _inside(partition, "children"):
        children = stacked(partition.children(cell, points, points[:, 0]))
    if children.points.shape[1:] != cell.points.shape:
        wanted = f"cells whose points have the shape {cell.points.shape}, as the cover's do"
        _refuse(partition, "children", wanted, children.points[0])
    if _shapes_of(after := _call(partition, "remember", cell)) != _shapes_of(memory):
        _refuse(partition, "remember", "the shapes that init does", after)


def _try_search(search: LocalSearch, shapes: _Shapes) -> None:
    """A search may need what an objective returns, so it waits until that is known."""
    if not shapes.knows_form or type(search).__module__.startswith("libre_jax."):
        return
    form, point = shapes.form, jnp.full(shapes.reals, 0.5)
    start = replace(start_sample(point, point[0], form), restarts=jnp.int32(0))
    with _inside(search, "init"):
        iterate = uniform_iterate(search.init(start, point[0]))
    points = getattr(round := _call(search, "propose", iterate), "points", round)
    if points is round or jnp.shape(points)[1:] != point.shape:
        _refuse(search, "propose", f"a Round with a row of {len(point)} for each point", points)
    with _inside(search, "absorb"):
        round = uniform_round(round)
        samples: Sample = jax.vmap(lambda x: start_sample(x, x[0], form))(round.points)
        after = uniform_iterate(search.absorb(iterate, round, samples))
    if _shapes_of(after) != _shapes_of(iterate):
        _refuse(search, "absorb", "an Iterate with the shapes that init gives", after)


def _shapes_of(tree: Any) -> Any:
    return jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree)))
