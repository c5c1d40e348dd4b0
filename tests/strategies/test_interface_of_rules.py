"""What rules may know of a run: statistics, memory in rankings, the largest measure, and starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from functions import BRANIN_BOUNDS, branin
from paths import ROOT

import libre_jax as lj
from libre_jax._studies.tasks import plugins
from libre_jax.strategies import Bound, RankedSelection, StartRule, check


def of_halo(name):
    return plugins.load(f"{ROOT}/strategies/halo.py:{name}")


def tilted(x):
    return jnp.sin(7 * x[0] + 3 * x[1]) + (x[0] - 0.31) ** 2 + 2 * (x[1] - 0.77) ** 2


class Counting(RankedSelection):
    """It remembers the statistics, and takes each group's cell that is nearest to the mean."""

    needs_cells = needs_mean = needs_median = True

    def init(self):
        return 0.0, 0.0, 0

    def remember(self, candidates):
        return candidates.mean, candidates.median, candidates.cells.sum(dtype=jnp.int32)

    def rankings(self, cell, entry):
        return [abs(entry.bound - entry.memory[0])]

    def __call__(self, candidates):
        return candidates.valid


@pytest.mark.slow
def test_a_selection_is_told_the_statistics_and_ranks_by_its_memory(x64):
    algorithm = lj.libre(0.0, selection=Counting(), partition="boxes")
    state = lj.step(lj.init(tilted, [(0, 1)] * 2, (), algorithm, 2000))
    for _ in range(12):
        values, cells = np.asarray(state.result(True).history.fun)[: state.nfev], state.cells()
        memory = state._search.progress.memory
        np.testing.assert_allclose(memory, [values.mean(), np.median(values), len(values)])
        apart = abs(cells.bound - values.mean())
        nearest = [apart[cells.diameter == size].min() for size in np.unique(cells.diameter)]
        np.testing.assert_array_equal(np.sort(apart[cells.selected]), np.sort(nearest))
        state = lj.step(state)


@pytest.mark.slow
def test_halo_blends_each_boxs_slope_with_the_largest(x64):
    state = lj.step(lj.init(tilted, [(0, 1)] * 2, (), of_halo("algorithm")(), 400))
    for _ in range(30):
        cells, search = state.cells(), state._search
        is_live = np.asarray(search.queue.group >= 0)[: search.queue.count]
        own = np.linalg.norm(search.cells.piece.notes, axis=1)[: len(is_live)][is_live]
        share, values = 2**0.5 * cells.diameter, tilted(cells.corners.mean(axis=1).T)
        bounds = values - (share * own.max() + (1 - share) * own) * cells.diameter
        np.testing.assert_allclose(cells.bound, bounds, 1e-8, 1e-8)
        largest = np.where(cells.diameter == cells.diameter.max(), cells.bound, np.inf).argmin()
        picks = {int(each) for each in (cells.bound.argmin(), values.argmin(), largest)}
        assert set(np.flatnonzero(cells.selected)) == picks
        state = lj.step(state)


@pytest.mark.slow
def test_a_ranked_run_is_the_same_after_growing_and_in_every_lane():
    problems, algorithm = lj.problems.gkls(2, numbers=range(1, 7)), lj.catalogue["DIRECT-GL"]()
    usual, grown = (
        lj.sweep(problems, algorithm, max_evals=1000, history=True, capacity=room)
        for room in (lj.Capacity(2048, 8192), lj.Capacity(512, 8192))
    )
    np.testing.assert_array_equal(usual.history.x, grown.history.x)
    room = lj.Capacity(2048, 8192)
    alone = lj.sweep(problems[5:], algorithm, max_evals=1000, history=True, capacity=room)
    np.testing.assert_array_equal(usual.history.x[5:], alone.history.x)


@pytest.mark.slow
def test_a_ranked_run_that_overflows_its_cells_ends_as_full():
    room = lj.Capacity(cells=64)
    assert (
        lj.solve(tilted, [(0, 1)] * 2, (), lj.direct_gl(), capacity=room).status == lj.Status.FULL
    )


class BelowBySlopes(Bound):
    def __call__(self, cell, lipschitz):
        return cell.lowest + cell.notes.sum() + 1


def test_the_check_takes_the_partition_whose_notes_a_rule_reads():
    estimate, partition = of_halo("BlendedSlope")(), of_halo("BoxesWithSlopes")()
    assert check(estimate, partition) == []
    with pytest.warns(UserWarning, match="give its partition"):
        assert check(estimate) == []
    assert "no lower bound" in check(BelowBySlopes(), partition)[0]


class NearCorner(StartRule):
    def __call__(self, number, best_point, minima):
        return jnp.array([0.9, 0.123])


@pytest.mark.slow
def test_the_default_takes_a_start_rule_and_a_selection():
    algorithm = lj.hybrid(starts=[NearCorner(share=1.0)], selection="direct")
    found = lj.minimize(branin, BRANIN_BOUNDS, (), algorithm, 200, history=True)
    assert np.isclose(found.history.x, [8.5, 1.845]).all(axis=1).any()
    assert "NearCorner" in str(found.plan)
    assert isinstance(found.plan.selection, lj.strategies.PotentiallyOptimal)
    with pytest.raises(TypeError, match="instances of StartRule"):
        lj.hybrid(starts=[NearCorner])
