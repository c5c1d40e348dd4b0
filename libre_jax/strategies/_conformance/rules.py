"""Tries a strategy on made-up cells, candidates and functions, and says what it gets wrong."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from libre_jax._core.arrays import choose
from libre_jax._core.cell import Cell
from libre_jax._core.outcome import OutcomeShape
from libre_jax._host.warn import warn
from libre_jax._inputs.fields import are_whole, plug_in_of
from libre_jax.partitions import Partition
from libre_jax.partitions._base import Tiling
from libre_jax.strategies._base import (
    Bound,
    Candidates,
    Context,
    Entry,
    Estimate,
    NeighbourEstimate,
    RankedSelection,
    Selection,
)
from libre_jax.strategies._bounds import AllVertices
from libre_jax.strategies._conformance.partitions import partition_faults
from libre_jax.strategies._inner import Bisections, Grid
from libre_jax.strategies._memory import first_memory, made_up
from libre_jax.strategies._schedule.descents import Descents
from libre_jax.strategies._schedule.explorer import Explorer
from libre_jax.strategies._searches.base import (
    LocalSearch,
    Sample,
    start_sample,
    uniform_iterate,
    uniform_round,
)
from libre_jax.strategies._starts.spread import StartRule
from libre_jax.strategies._tightness import FrontTightness, Tightness

Cells = Callable[..., Cell]

_ROUNDS = 500
_CASES, _GROUPS, _SCALE = 64, 32, 2.0**-40
_UNITS = "The result changes with the objective's unit. Make each threshold relative."


class _UnusableError(Exception):
    """A fault after which nothing more can be tried."""


def check(strategy: Any, partition: Partition | None = None) -> list[str]:
    """What a strategy gets wrong, in words. The list is empty if nothing.

    It tests what the engine relies on, not whether the rule is a good one.

    Args:
        strategy: A bound, an estimate, a selection, a tightness, a local search, a start rule or
            a partition; or a built-in part, which is checked for the rules that it holds.
        partition: For a rule that reads `cell.notes`, the partition that writes them. Without it,
            the tests on cells are left out, with a warning.
    """
    if isinstance(strategy, type):
        return [f"{strategy.__name__} is a class. Pass an instance, as in {strategy.__name__}()."]
    if isinstance(strategy, Explorer):
        return check(strategy.search)
    if isinstance(strategy, Grid | Bisections):
        return check(AllVertices(strategy))
    if isinstance(strategy, Tiling | Descents) and not plug_in_of(strategy):
        return []
    cells = partial(_cells, partition)
    checks = {
        Bound: partial(_bound_faults, cells),
        Estimate: partial(_estimate_faults, cells),
        Selection: partial(_selection_faults, cells),
        LocalSearch: _local_faults,
        Partition: partition_faults,
        Tightness: partial(_tightness_faults, cells),
        StartRule: _start_faults,
    }
    faults_of: Any = next((f for kind, f in checks.items() if isinstance(strategy, kind)), None)
    if faults_of is None:
        kinds = "Bound, Estimate, Selection, Tightness, LocalSearch, StartRule or Partition"
        return [f"{type(strategy).__name__} must be a subclass of {kinds}."]
    faults: list[str] = []
    with jax.enable_x64(True):
        # In a run a field's arrays are JAX's, which a traced number can index.
        strategy = jax.tree.map(lambda a: jnp.asarray(a) if np.ndim(a) else a, strategy)
        try:
            for fault in faults_of(strategy):
                faults.append(fault)
        except _UnusableError as fault:
            if partition is None and _reads_notes(strategy):
                name = type(strategy).__name__
                warn(
                    f"{name} reads cell.notes. To try it on cells, give its partition too.",
                    UserWarning,
                )
            else:
                faults.append(str(fault))
    return list(dict.fromkeys(faults))


def _run(
    function: Callable[..., Any], *cases: Any, shape: tuple[int, ...] = (), kind: str = "f"
) -> np.ndarray:
    try:
        result = np.asarray(jax.jit(jax.vmap(lambda *case: jnp.asarray(function(*case))))(*cases))
    except _UnusableError:
        raise
    except Exception as error:
        raise _UnusableError(
            f"It fails under jit and vmap, with {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]} "
            "Use jax.numpy, and jnp.where in place of `if` and of indexing by a mask."
        ) from error
    if result.shape[1:] != shape or result.dtype.kind != kind:
        wanted = (
            ("one point" if shape else "one float") if kind == "f" else "a boolean for each group"
        )
        raise _UnusableError(
            f"It must return {wanted}, not {result.dtype} of shape {result.shape[1:]}."
        )
    return result


def _cells(
    partition: Partition | None, dimension: int, scale: float = 1, failed: bool = False
) -> Cell:
    """Simplices whose values lie on cones of slope 1. The first is constant."""
    random = np.random.default_rng(dimension)
    points = random.random((_CASES, dimension + 1, dimension)) * random.random((_CASES, 1, 1))
    values = np.linalg.norm(points - random.random((_CASES, 1, dimension)), axis=2) - 0.5
    values[0] = 0
    order = np.argsort(values, axis=1)
    points, values = (
        np.take_along_axis(points, order[..., None], 1),
        scale * np.sort(values, axis=1),
    )
    if failed:
        values[:, -1] = np.inf
    diameter = np.linalg.norm(points[:, None] - points[:, :, None], axis=3).max(axis=(1, 2))
    notes = partition and partition.cover(dimension)[0].notes
    notes = jax.tree.map(lambda a: jnp.broadcast_to(a, (_CASES, *jnp.shape(a))), notes)
    return Cell(*map(jnp.asarray, (points, values, values[:, 0], diameter, points)), notes)  # type: ignore[call-arg]


class _Watched:
    """A cell that tells whether its notes were asked for."""

    def __init__(self) -> None:
        self.cell, self.asked = jax.tree.map(lambda a: a[1], _cells(None, 3)), set[str]()

    def __getattr__(self, name: str) -> Any:
        self.asked.add(name)
        return getattr(self.cell, name)


def _reads_notes(strategy: Any) -> bool:
    cell, one = _Watched(), jnp.ones(())
    second = one if isinstance(strategy, Bound) else Context(*[one] * 8)
    for attempt in (
        lambda: strategy(cell, second),
        lambda: strategy.measure(cell),
        lambda: strategy.rankings(cell, _entry(strategy, cell.cell, jnp.int32(0))),
    ):
        with suppress(Exception):
            attempt()
    return "notes" in cell.asked


def _entry(selection: Selection, cell: Cell, number: Any) -> Entry:
    centre = jnp.full(cell.points.shape[1], 0.5)
    return Entry(cell.lowest, number, centre, first_memory(selection, _GROUPS, centre))


def _finite_faults(
    cells_in: Cells, function: Callable[..., Any], dimension: int, *rest: Any
) -> Iterator[str]:
    if not np.isfinite(_run(function, cells_in(dimension), *rest)).all():
        yield "It isn't finite on some cells. Mind constant values, and a constant of 0."
    elif not np.isfinite(_run(function, cells_in(dimension, failed=True), *rest)).all():
        yield "It isn't finite where a trial failed. Read cell.values, not cell.raw_values."


def _dimensions(cells_in: Cells, rule: Any, *rest: Any) -> tuple[int, ...]:
    """A field that is `whole`, such as a weight for each vertex, may suit one dimension alone."""

    def suits(dimension: int) -> bool:
        with suppress(TypeError, ValueError):
            return (
                jax.eval_shape(jax.vmap(lambda *a: rule(*a)), cells_in(dimension), *rest).ndim == 1
            )
        return False

    if not any(are_whole(rule)) or (suits(1) and suits(3)):
        return 1, 3
    return (next(filter(suits, range(1, 9)), 1),)


def _bound_faults(cells_in: Cells, bound: Bound) -> Iterator[str]:
    for dimension in _dimensions(cells_in, bound, np.ones(_CASES)):
        cells, one = cells_in(dimension), np.ones(_CASES)
        yield from _finite_faults(cells_in, bound, dimension, one * (np.arange(_CASES) % 2))
        flat, steep = _run(bound, cells, 0 * one), _run(bound, cells, one)
        if (steep > cells.lowest + 1e-9).any():
            yield "It is no lower bound: with a true constant, it lies above a value of the cell."
        if (steep > flat + 1e-9).any():
            yield "It rises with the Lipschitz constant. A larger constant must give a lower bound."
        if bound.linear and not np.allclose(steep, flat - cells.diameter):
            yield "It declares `linear`, but doesn't fall by the constant times the diameter."
        if not np.allclose(
            _run(bound, cells_in(dimension, _SCALE), _SCALE * one) / _SCALE, steep, equal_nan=True
        ):
            yield _UNITS


def _estimate_faults(cells_in: Cells, estimate: Estimate) -> Iterator[str]:
    context = Context(
        *(jnp.full(_CASES, field) for field in (0.4, 2.0, 2.0, 1.0, 0, 1.0, 1.0, 1.0))
    )
    for dimension in _dimensions(cells_in, estimate, context):
        yield from _finite_faults(cells_in, estimate, dimension, context)
        cells = cells_in(dimension)
        constants = _run(estimate, cells, context)
        if (constants < 0).any():
            yield "It is negative for some cells."
        if estimate.uniform and np.ptp(constants) > 0:
            yield "It declares `uniform`, but differs from cell to cell."
        elif estimate.uniform:
            _run(estimate, None, context)
        reads = {
            field: not np.array_equal(
                _run(estimate, cells, replace(context, **{field: jnp.zeros(_CASES)})),
                constants,
                equal_nan=True,
            )
            for field in ("nearby", "typical", "largest")
        }
        if isinstance(estimate, NeighbourEstimate) or estimate.needs_largest:
            yield from (
                f"In measure: {fault}"
                for fault in _finite_faults(cells_in, estimate.measure, dimension)  # type: ignore[attr-defined]
            )
        if reads["nearby"] and not isinstance(estimate, NeighbourEstimate):
            yield "It reads context.nearby, which only a subclass of NeighbourEstimate is given."
        for field in ("typical", "largest"):
            if reads[field] and not getattr(estimate, f"needs_{field}"):
                yield f"It reads context.{field}, so it must declare `needs_{field} = True`."


def _selection_faults(cells_in: Cells, selection: Selection) -> Iterator[str]:
    random = np.random.default_rng(0)
    valid = random.random((_CASES, _GROUPS)) < np.linspace(0, 1, _CASES)[:, None]
    valid[np.arange(_CASES), random.integers(_GROUPS, size=_CASES)] = True
    diameter = np.sort(random.random(valid.shape), axis=1)
    bound = np.where(valid, random.random(valid.shape) - 1.5, np.inf)

    def choice(diameter: Any, bound: Any, valid: Any, best: Any) -> Any:
        first = first_memory(selection, _GROUPS, centre := jnp.full(3, 0.5))
        candidates = Candidates(
            diameter, bound, valid, best, jnp.int32(2), first, ties=(bound,) * 8
        )
        candidates = made_up(selection, candidates, centre)
        memory = selection.remember(candidates)
        if jax.tree.map(jnp.shape, memory) != jax.tree.map(jnp.shape, candidates.memory):
            raise ValueError(
                "remember must return a memory of the same structure and shapes as init."
            )
        return selection(replace(candidates, memory=memory))

    def chosen(diameter: np.ndarray, scale: float = 1) -> np.ndarray:
        best = np.full(_CASES, -0.4 * scale)
        return valid & _run(
            choice, diameter, scale * bound, valid, best, shape=(_GROUPS,), kind="b"
        )

    usual = chosen(diameter)
    if not usual.any(axis=1).all():
        yield "It can choose no valid group, which ends the run."
    if (chosen(np.where(valid, diameter, np.inf)) != usual).any():
        yield "Its choice depends on the diameters in the gaps. Mask them with candidates.valid."
    if (chosen(diameter, _SCALE) != usual).any():
        yield _UNITS
    if isinstance(selection, RankedSelection):
        yield from _ranking_faults(cells_in, selection)


def _ranking_faults(cells_in: Cells, selection: RankedSelection) -> Iterator[str]:
    def total_score(cell: Cell, number: Any) -> Any:
        entry = _entry(selection, cell, number)
        return 1.0 * sum(jax.tree.leaves(selection.rankings(cell, entry)))

    if np.isnan(_run(total_score, cells_in(3), np.arange(_CASES))).any():
        yield "A score in its rankings is NaN."


def _tightness_faults(cells_in: Cells, tightness: Tightness) -> Iterator[str]:
    def of_a_cell(cell: Cell, slope: Any) -> Any:
        values = jnp.column_stack([cell.values, cell.values[::-1]])
        bounds = jnp.full(2, cell.lowest - slope * cell.diameter)
        return tightness(cell.points, values, bounds, jnp.full(2, slope))

    def of_a_lead(cell: Cell, slope: Any) -> Any:
        lead = slope * jnp.stack([cell.diameter, cell.lowest])
        return tightness.distance(tightness.spacing(lead))  # type: ignore[attr-defined]

    rule = of_a_lead if isinstance(tightness, FrontTightness) else of_a_cell
    flat, steep = (_run(rule, cells_in(3), np.full(_CASES, slope)) for slope in (0.0, 1.0))
    if not (np.isfinite(flat) & np.isfinite(steep)).all():
        yield "It isn't finite on some cells. Mind constant values, and a constant of 0."
    elif rule is of_a_lead and (flat.any() or (steep < 0).any()):
        yield "Its distance must be 0 between equal points, and never negative."


def _start_faults(rule: StartRule) -> Iterator[str]:
    minima = jnp.full((4, 3), jnp.nan).at[0].set(0.2)
    starts = _run(lambda n: rule(n, jnp.full(3, 0.6), minima), np.arange(_CASES), shape=(3,))
    if np.isnan(starts).any(axis=1).all():
        yield "It offers no start. Mind the rows of NaN among the minima."


def _local_faults(local: LocalSearch) -> Iterator[str]:
    """The faults seen in descents on bowls, half of which lie beside a region where trials fail."""
    random, form = np.random.default_rng(0), OutcomeShape(residuals=2)
    local = local._suited_to(form, 2)
    centres, starts = random.uniform(0.3, 0.7, (_CASES, 2)), random.random((_CASES, 2))
    starts[::4] = starts[::4].round()
    walls = np.where(np.arange(_CASES) % 2, np.maximum(starts, centres)[:, 0] + 0.01, np.inf)

    def descent(centre: Any, start: Any, wall: Any, scale: Any) -> Any:
        def residuals(x: Any) -> Any:
            return jnp.where(
                x[..., :1] > wall, jnp.inf, scale**0.5 * (x - centre) * jnp.arange(1, 3)
            )

        def bowl(x: Any) -> Any:
            return jnp.sum(residuals(x) ** 2, axis=-1)

        def advance(_: Any, iterate: Any) -> Any:
            round = uniform_round(local.propose(iterate))
            values = jnp.where(round.needed, bowl(round.points), jnp.inf)
            rows = jnp.column_stack([values, residuals(round.points)])
            samples = Sample(round.points, values, form.outcomes(rows, None))
            new = uniform_iterate(local.absorb(iterate, round, samples))
            if _shapes(new) != _shapes(iterate):
                raise _UnusableError("absorb must return the shapes and types that init does.")
            return choose(iterate.ended, iterate, new)

        first = uniform_iterate(
            local.init(
                replace(start_sample(start, bowl(start), form), restarts=jnp.int32(0)),
                jnp.array(0.25),
            )
        )
        last = jax.lax.fori_loop(0, _ROUNDS, advance, first)
        return jnp.array([last.value, bowl(last.x), last.ended * bowl(start)]) / bowl(start)

    cases = np.tile(centres, (2, 1)), np.tile(starts, (2, 1)), np.tile(walls, 2)
    usual, scaled = np.split(_run(descent, *cases, np.repeat([1, _SCALE], _CASES), shape=(3,)), 2)
    claimed, true, ended = usual.T
    if not np.isfinite(claimed).all():
        yield "Its value isn't finite. Mind failed trials and points not needed, which have inf."
    elif not np.allclose(claimed, true, atol=1e-6):
        yield "Its value is not the objective's at its x."
    elif (true > 1).any() or np.median(true) > 0.1:
        yield "It doesn't descend on a bowl."
    if not ended.all():
        yield f"It doesn't end within {_ROUNDS} rounds on a bowl, so no other descent could start."
    if not np.allclose(usual, scaled, rtol=1e-3, atol=1e-12, equal_nan=True):
        yield _UNITS


def _shapes(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
