"""The search for the best fit of each curve: where descents start, and when there are enough."""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._core.sequences import even_points
from libre_jax._fit import losses
from libre_jax._fit.basins import Basins, basins_of
from libre_jax._fit.basis import turned_into_box
from libre_jax._fit.chunks import rows_of
from libre_jax._fit.descents import Descents, Ends
from libre_jax._fit.design import Grid, design_of
from libre_jax._fit.model import HostModel
from libre_jax._fit.problem import Problem
from libre_jax._fit.review import reviewed
from libre_jax._fit.structure import probes
from libre_jax._fit.tables import Tables

Rows = Int[np.ndarray, " k"]
Flags = Bool[np.ndarray, " k"]

_FEWEST_ENTRIES, _MOST_SHARED, _MOST_OWN = 60, 1 << 15, 1 << 11
"""The sizes of a grid at an effort of 1. One that each curve needs for itself costs far more."""

_LONGEST = 1 << 22
"""A grid grows past the sizes above if one parameter needs that, as a frequency can, up to this."""

_LOOKS = (1, 16), (4, 48)
"""For the first look at a curve and the second: the factor on the grid, and the most descents."""

_GAIN = 1e-5
"""A misfit is better than another if it is lower by this share."""


class _Hops(NamedTuple):
    """A search without derivatives. Lengths are in units of the grid's spacing."""

    points: int
    """In a round, for one parameter. More parameters get that many times their number squared."""
    shortest: float
    longest: float
    starts: int
    """Descents start from this many of a round's best points."""
    patience: int
    """It ends after this many rounds in a row without a gain."""


# A descent can't see past a jump. Between kinks it needs only a start in the next hollow.
_OVER_JUMPS, _OVER_KINKS = _Hops(32, 1 / 48, 6, 3, 5), _Hops(4, 0.1, 0.8, 4, 1)


class Found(NamedTuple):
    x: Float[np.ndarray, "curves d"]
    misfit: Float[np.ndarray, " curves"]
    triangle: Float[np.ndarray, "curves d d"]
    """R^T R is the inverse of the covariance, for noise as large as sigma."""
    order: list[int]
    """The parameters in the columns of the triangle."""
    converged: Bool[np.ndarray, " curves"]
    doubtful: Bool[np.ndarray, " curves"]
    trials: Int[np.ndarray, " curves"]


def searched(
    problem: Problem, guesses: Float[np.ndarray, "curves d"] | None, effort: float
) -> Found:
    """The best fit found for each curve. A guess may hold NaN, for the search to fill in."""
    search, rows = Search(problem, effort), np.arange(len(problem))
    doubtful = search.everywhere(rows) if effort else np.zeros(len(rows), bool)
    if guesses is not None or not effort:
        starts = search.best.x if guesses is None else np.clip(guesses, *problem.box(rows))
        search.descend(rows, np.where(np.isnan(starts), search.best.x, starts))
    if effort and search.design.rough:
        # On a jagged misfit the floors of basins say little, so a convincing fit outweighs them.
        doubtful = search.across_edges(rows) | (doubtful & ~search.is_convincing(rows))
    elif not effort and (search.design.axes or search.design.structure.waves):
        doubtful = ~search.is_convincing(rows)
    best, order = search.best, search.descents.order
    doubtful = (doubtful | ~best.converged) & (best.misfit < np.inf)
    return Found(
        best.x, best.misfit, search.triangles(), order, best.converged, doubtful, best.trials
    )


class Search:
    """Each of the searches below returns, for its curves, whether it left a doubt."""

    def __init__(self, problem: Problem, effort: float) -> None:
        self.problem, self.effort, self.design = problem, effort, design_of(problem)
        self.descents = Descents(problem, self.design.structure.linear)
        self.tables = Tables(_as_least_squares(problem), self.design)
        count, dimension = len(problem), len(problem.log)
        self._middle = np.full((count, dimension), 0.5)
        self.best = Ends(
            problem.from_unit(np.arange(count), self._middle),
            np.full(count, np.inf),
            np.zeros((count, dimension, dimension)),
            np.zeros(count, bool),
            np.zeros(count, int),
        )

    def everywhere(self, rows: Rows) -> Flags:
        """Descend from the basins of a grid over the whole box, and of a finer one if in doubt."""
        searched, doubtful = self.design.structure.searched, np.zeros(len(self.problem), bool)
        is_own, due = not self.tables.is_shared, rows
        for look, (factor, most) in enumerate(_LOOKS):
            if (grid := self._grid(searched, factor * self.effort, is_own)) is None:
                return self.by_groups(rows)
            before = self.best.misfit[due]
            doubtful[due] = self._from_basins(due, grid, math.ceil(most * self.effort))
            if self.problem.loss in losses.ROBUST:
                self._from_subsets(due, grid, look)
            review = reviewed(self.problem, due, self.best.x[due])
            doubtful[due] &= ~review.is_exact
            if look:
                # A finer grid that finds more, and still leaves a pattern, may not be fine enough.
                doubtful[due] |= self._has_gained(due, before) & ~review.looks_like_noise
            due = due[doubtful[due] | ~self.best.converged[due] | ~review.looks_like_noise]
            if not len(due) or not searched:
                break
        needed = math.prod(axis.needed for axis in self.design.axes.values())
        if grid and grid.size < needed / 2:
            doubtful[rows] |= ~self.is_convincing(rows)
        return doubtful[rows]

    def by_groups(self, rows: Rows) -> Flags:
        """Where no grid can span the box: search one group of parameters at a time, in turn."""
        grids, dimension = self._group_grids(), len(self.problem.log)
        origins = probes(tries := math.ceil(4 * self.effort), dimension, 4)
        doubtful, due = np.zeros(len(self.problem), bool), rows
        for attempt in range(tries):
            unit = (
                self._middle if not attempt else np.tile(origins[attempt], (len(self.problem), 1))
            )
            unit = unit.copy()
            for grid in grids:
                basins = basins_of(self.tables, grid, due, 1, 1, unit)
                unit[due] = grid.around(unit[due], basins.entries[:, 0])
            self.descend(due, self._completed(due, unit[due], basins.coefficients[:, 0]))
            moving = due
            for _ in range(math.ceil(6 * self.effort)):
                before = self.best.misfit[moving]
                is_poor = ~self.is_convincing(moving)
                for grid in grids:
                    self._from_other_places(moving, grid, is_poor)
                if not len(moving := moving[self._has_gained(moving, before)]):
                    break
            doubtful[due] = np.isin(due, moving) | ~self.is_convincing(due)
            if not len(due := due[doubtful[due]]):
                break
        return doubtful[rows]

    def across_edges(self, rows: Rows) -> Flags:
        """Search near each fit without derivatives, in the parameters that have jumps or kinks."""
        rough, due = self.design.rough, rows[self.best.misfit[rows] < np.inf]
        hops = _OVER_JUMPS if self.design.jumps else _OVER_KINKS
        count = math.ceil(hops.points * min(len(rough), 4) ** 2 * self.effort)
        calm = np.zeros(len(self.problem), int)
        for turn in range(6 * hops.patience):
            if not len(due := due[calm[due] < hops.patience]):
                break
            points = even_points((turn + 1) * count, len(rough) + 1)[-count:]
            directions, steps = 2 * points[:, 1:] - 1, np.zeros((count, len(self.problem.log)))
            lengths = hops.longest * (hops.shortest / hops.longest) ** points[:, :1]
            widest = np.abs(directions).max(axis=1, keepdims=True)
            steps[:, rough] = directions / np.where(widest > 0, widest, 1) * lengths
            unit, before = self.problem.to_unit(due, self.best.x[due]), self.best.misfit[due]
            spacing = np.minimum(self.design.spacing(unit), 1)
            units = np.clip(unit[:, None] + steps * spacing[:, None], 0, 1).reshape(
                -1, unit.shape[1]
            )
            misfits, coefficients = self.tables.at(np.repeat(due, count), units)
            chosen = _best_distinct(misfits.reshape(len(due), count), hops.starts)
            pairs = np.repeat(due, chosen.shape[1])
            chosen = (chosen + count * np.arange(len(due))[:, None]).ravel()
            self.descend(pairs, self._completed(pairs, units[chosen], coefficients.T[chosen]))
            calm[due] = np.where(self._has_gained(due, before), 0, calm[due] + 1)
        return np.isin(rows, due[calm[due] < hops.patience])

    def descend(self, rows: Rows, starts: Float[np.ndarray, "k d"]) -> None:
        """Descend from these starts, and keep each curve's best end."""
        ends, (low, high) = self._descended(rows, starts), self.problem.box(rows)
        for wave in self.design.structure.waves:
            # A phase that a bound has stopped may go on from the other end of its range.
            phase, beyond = ends.x[:, wave.phase], ends.x.copy()
            outward = (phase == high[:, wave.phase]) * 1.0 - (phase == low[:, wave.phase])
            beyond[:, wave.phase] += 0.3 * outward / wave.rate
            turned = np.clip(turned_into_box(wave, beyond, low, high), low, high)
            has_moved = (outward != 0) & (np.abs(turned[:, wave.phase] - phase) * wave.rate > 1)
            if has_moved.any():
                again = self._descended(rows[has_moved], turned[has_moved])
                is_better = again.misfit < ends.misfit[has_moved]
                ends.x[np.flatnonzero(has_moved)[is_better]] = again.x[is_better]

    def is_convincing(self, rows: Rows) -> Flags:
        """Whether a fit speaks for itself, where no grid vouches for it."""
        review = reviewed(self.problem, rows, self.best.x[rows])
        return review.looks_like_noise & review.explains_most

    def triangles(self) -> Float[np.ndarray, "curves d d"]:
        problem, x, rows = self.problem, self.best.x, np.arange(len(self.problem))
        if problem.loss == "linear":
            return self.best.triangle
        given = problem.curves(rows, x), problem.y, problem.weights, problem.scale
        weights = np.nan_to_num(losses.informative_weights(problem.loss, *given))
        plain = replace(problem, weights=weights, loss="linear")
        descents = Descents(plain, self.design.structure.linear)
        reach = self.design.reach(problem, rows, x)
        return descents.run(rows, x, reach, self.best.misfit, most=1).triangle

    def _descended(self, rows: Rows, starts: Float[np.ndarray, "k d"]) -> Ends:
        best, reach = self.best, self.design.reach(self.problem, rows, starts)
        ends = self.descents.run(rows, starts, reach, best.misfit[rows])
        np.add.at(best.trials, rows, ends.trials)
        # Of two ends at one minimum, the one that has converged counts.
        scores, records = (e.misfit * np.where(e.converged, 1, 1 + _GAIN) for e in (ends, best))
        np.minimum.at(least := records.copy(), rows, scores)
        wins = (scores == least[rows]) & (scores < records[rows])
        for kept, new in zip(best[:-1], ends[:-1], strict=True):
            kept[rows[wins]] = new[wins]
        return ends

    def _grid(self, parameters: list[int], factor: float, is_own: bool) -> Grid | None:
        longest = max((self.design.axes[i].needed for i in parameters), default=1)
        is_costly = is_own or isinstance(self.problem.model, HostModel)
        most = min(
            max(_MOST_OWN if is_costly else _MOST_SHARED, (4 if is_own else 16) * longest), _LONGEST
        )
        least = _FEWEST_ENTRIES / (4 if is_own else 1)
        return self.design.grid(parameters, factor, least * factor, most * factor)

    def _group_grids(self) -> list[Grid]:
        """A grid for each group. One that is too large gives way to its pairs, or its members."""
        grids = []
        for group in self.design.structure.groups:
            for size in (len(group), 2, 1):
                parts = [self._grid(list(p), self.effort, True) for p in combinations(group, size)]
                if all(parts) and len(parts) <= 2 * len(group):
                    break
            else:
                parts = [self.design.grid([i], 0, _LONGEST, _LONGEST) for i in group]
            grids += [part for part in parts if part]
        return grids

    def _basins(self, tables: Tables, rows: Rows, grid: Grid, count: int) -> Basins:
        width = self.problem.widths.for_count(len(rows))
        return basins_of(
            tables, grid, rows, count, width, None if tables.is_shared else self._middle
        )

    def _from_basins(self, rows: Rows, grid: Grid, most: int) -> Flags:
        """Descend from each basin whose floor is below the best misfit so far, best ones first."""
        basins = self._basins(self.tables, rows, grid, most + 1)
        floors = basins.floors
        if self.problem.loss != "linear":
            # The table's misfits are sums of squares, so they compare only with each other.
            is_near = (floors < basins.misfits[:, :1]) | (np.arange(floors.shape[1]) < 4)
            floors = np.where(is_near & (floors < np.inf), -np.inf, np.inf)
        floors[:, 0] = -np.inf
        for start, stop in ((0, 1), (1, 4), (4, most)):
            is_due = floors[:, start : min(stop, most)] < self.best.misfit[rows, None]
            which, ranks = np.nonzero(is_due)
            self._descend_from(
                rows[which], grid, rows_of(basins, (which, start + ranks)), self._middle
            )
        return (floors[:, most:] < self.best.misfit[rows, None]).any(axis=1)

    def _from_subsets(self, rows: Rows, grid: Grid, seed: int) -> None:
        """Outliers can pull every match into a wrong basin. Some quarters of a curve miss them."""
        problem, points = self.problem, self.problem.y.shape[1]
        kept, random = max(points // 4, len(problem.log) + 2), np.random.default_rng(seed)
        found = []
        for subset in range(math.ceil(8 * self.effort)):
            if subset % 4 == 0:
                ranks = random.permutation(points)
            weights = problem.weights * ((ranks + subset * points // 4) % points < kept)
            tables = Tables(replace(problem, weights=weights), self.design)
            found.append(rows_of(self._basins(tables, rows, grid, 1), np.s_[:, 0]))
        basins = Basins(*map(np.concatenate, zip(*found, strict=True)))
        self._descend_from(np.tile(rows, len(found)), grid, basins, self._middle)

    def _from_other_places(self, rows: Rows, grid: Grid, is_poor: Flags) -> None:
        """Move one group to its other basins. For a poor fit they needn't promise a gain."""
        around = self.problem.to_unit(np.arange(len(self.problem)), self.best.x)
        basins = basins_of(self.tables, grid, rows, 4, 1, around)
        bars = np.where(is_poor | (self.problem.loss != "linear"), np.inf, self.best.misfit[rows])
        which, ranks = np.nonzero(basins.floors < bars[:, None])
        basins, now = rows_of(basins, (which, ranks)), around[rows[which]]
        is_new = (np.abs(grid.around(now, basins.entries) - now) > self.design.spacing(now)).any(1)
        self._descend_from(rows[which[is_new]], grid, rows_of(basins, is_new), around)

    def _descend_from(self, rows: Rows, grid: Grid, basins: Basins, around: np.ndarray) -> None:
        if len(rows):
            unit = grid.around(around[rows], basins.entries)
            self.descend(rows, self._completed(rows, unit, basins.coefficients))

    def _completed(self, rows: Rows, unit: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        x = self.problem.from_unit(rows, unit)
        return self.design.basis.completed(x, np.nan_to_num(coefficients), *self.problem.box(rows))

    def _has_gained(self, rows: Rows, before: Float[np.ndarray, " k"]) -> Flags:
        return self.best.misfit[rows] < (1 - _GAIN) * before


def _as_least_squares(problem: Problem) -> Problem:
    """For tables, counts are weighted by the mean of the counts around them."""
    if problem.loss != "poisson":
        return problem
    y = np.pad(problem.y, ((0, 0), (1, 1)), mode="edge")
    variances = (y[:, :-2] + y[:, 1:-1] + y[:, 2:]) / 3 + 0.5
    return replace(problem, weights=problem.weights / np.sqrt(variances))


def _best_distinct(misfits: Float[np.ndarray, "k n"], count: int) -> Int[np.ndarray, "k count"]:
    """The places of the least misfits. Equal ones lie on one plateau, and count once."""
    order = np.argsort(misfits, axis=1)
    ordered = np.take_along_axis(misfits, order, axis=1)
    is_repeat = np.pad(ordered[:, 1:] == ordered[:, :-1], ((0, 0), (1, 0)))
    return np.take_along_axis(
        order, np.argsort(is_repeat, axis=1, kind="stable")[:, :count], axis=1
    )
