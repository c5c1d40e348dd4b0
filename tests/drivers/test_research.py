"""What a sweep shows of its runs: traces, replays, courses and labelled tables."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from paths import ROOT

import libre_jax as lj
from libre_jax._studies.tasks import plugins

NEAR, PROBLEMS = lj.NearMinimizer(), lj.problems.gkls(1)


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def traced():
    return lj.sweep(PROBLEMS, lj.libre([0.2, 0.4]), stop=NEAR, trace=True, history=True)


def test_a_trace_has_what_the_replayed_states_show(traced):
    run, states = traced[1, 3], list(traced.replay(1, 3))
    results, cells = (
        [state.result() for state in states[1:]],
        [each.cells() for each in states[:-1]],
    )
    sizes = [each.diameter[each.selected] for each in cells]
    expected = {
        "nfev": [each.nfev for each in results],
        "fun": [each.fun for each in results],
        "steepest": [each.lipschitz for each in results],
        "constant": [0.4 * float(state.result().lipschitz) for state in states[:-1]],
        "divided": list(map(len, sizes)),
        "smallest": list(map(min, sizes)),
        "largest": list(map(max, sizes)),
        "mean_size": list(map(np.mean, sizes)),
    }
    for name, column in expected.items():
        np.testing.assert_allclose(getattr(run.trace, name), column, 1e-13, err_msg=name)
    np.testing.assert_array_equal(states[-1].result(True).history.x[: run.nfev], run.history.x)
    assert traced.nfev.mean(axis=1).tolist() == [136.18, 151.92]
    np.testing.assert_array_equal(np.isfinite(traced.trace.steepest).sum(axis=2), traced.nit)


def test_a_course_has_the_records_of_the_history(traced):
    for run in traced[0, :20]:
        best = np.minimum.accumulate(run.history.fun)
        records = np.flatnonzero(best < np.r_[np.inf, best[:-1]])
        assert (run.course.trial - 1).tolist() == records.tolist()
        assert run.course.fun.tolist() == best[records].tolist()


def test_pictures_of_traces_settings_and_replays(traced):
    (line,) = lj.plot.trace(traced[1, 3], "divided").lines
    np.testing.assert_array_equal(line.get_ydata(), traced[1, 3].trace.divided)
    ax = lj.plot.trace(traced)
    assert ax.lines[1].get_ydata()[5] == pytest.approx(np.median(traced.trace.steepest[1, :, 5]))
    ax = lj.plot.operating_characteristics(traced)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "libre alpha=0.2",
        "libre alpha=0.4",
    ]
    assert [line.get_xdata()[-2] for line in ax.lines] == [428, 371]
    ax = lj.plot.convergence(traced, PROBLEMS.minima)
    assert ax.lines[0].get_ydata()[49] == pytest.approx(
        1 + np.median(np.nanmin(traced.history.fun[0, :, :50], axis=1))
    )
    with pytest.raises(ValueError, match="Did you mean 'steepest'"):
        lj.plot.trace(traced, "steep")
    film = lj.plot.animation(traced.replay(1, 3), 2)
    assert len(list(film.new_frame_seq())) == 3
    film.to_jshtml()


def test_a_result_is_indexed_and_masked_with_its_labels(traced):
    lost = traced.nfev[0] > traced.nfev[1]
    part, table = traced[0, lost], traced.to_dataframe()
    assert part.to_dataframe().equals(table[:100][lost].reset_index(drop=True))
    assert (table.alpha.tolist(), table.nfev.tolist()) == (
        [0.2] * 100 + [0.4] * 100,
        traced.nfev.ravel().tolist(),
    )
    assert table.name[103] == "GKLS class 1, no. 4"
    assert part.history.x.shape == (lost.sum(), part.nfev.max(), 2)
    again = lj.sweep(PROBLEMS[lost], lj.libre(0.2), stop=NEAR)
    assert again.to_dataframe()[["name", "nfev"]].equals(part.to_dataframe()[["name", "nfev"]])
    dataset = traced.to_xarray()
    assert dataset.nfev.sel(alpha=0.4).mean() == 151.92
    assert dataset.trace_divided.dims == ("alpha", "problem", "iteration")
    assert part.to_xarray().problem.values.tolist() == np.flatnonzero(lost).tolist()
    mapped = jax.tree.map(lambda a: a[1, 3], traced)
    assert (mapped.course.fun[-1], mapped.history.x.shape) == (traced.fun[1, 3], (428, 2))
    stored = pickle.loads(pickle.dumps(traced))
    assert stored.to_dataframe().equals(table)
    with pytest.raises(ValueError, match="pickled"):
        stored.replay(0, 0)
    with pytest.raises(ValueError, match="a number for each of its axes"):
        traced.replay(0)


def test_a_dict_and_a_list_of_algorithms():
    members = [lj.libre(0.2), lj.libre(0.4)]
    results = lj.sweep(
        PROBLEMS, {"one": lj.libre(), "grid": lj.libre([0.2, 0.4]), "list": members}, stop=NEAR
    )
    np.testing.assert_array_equal(results["list"].nfev, results["grid"].nfev)
    assert (results["list"].plan, results["list"][1].plan.alpha) == (None, 0.4)
    means = results.to_dataframe().groupby(["algorithm", "alpha"]).nfev.mean()
    assert means.to_dict() == {
        ("one", 0.4): 151.92,
        ("grid", 0.2): 136.18,
        ("grid", 0.4): 151.92,
        ("list[0]", 0.2): 136.18,
        ("list[1]", 0.4): 151.92,
    }
    trials = results.to_xarray().nfev.mean("problem").sel(member=0)
    np.testing.assert_equal(trials.values, [[np.nan, 151.92], [136.18, 151.92], [136.18, 136.18]])
    with pytest.raises(ValueError, match="Give sweep a dict"):
        lj.sweep(PROBLEMS, [lj.libre(), lj.libre([0.2, 0.4])])
    stacked = jax.tree.map(lambda *a: np.stack(a), *results["list"])
    np.testing.assert_array_equal(stacked.nfev, results["grid"].nfev)


@pytest.mark.slow
def test_members_of_other_kinds_own_numbers_and_paired_settings():
    learned = plugins.load(f"{ROOT}/strategies/learned.py:algorithm")()
    result = lj.sweep(PROBLEMS, [lj.libre(), learned, lj.libre(0.2)], stop=NEAR, trace=True)
    assert result.nfev[::2].mean(axis=1).tolist() == [151.92, 136.18]
    assert np.isnan(result[0].trace.own["depth"]).all()
    run = lj.sweep(PROBLEMS, learned, stop=NEAR, trace=True)[7]
    np.testing.assert_array_equal(result[1, 7].trace.own["share"], run.trace.own["share"])
    record, stalled = run.trace.memory
    np.testing.assert_array_equal(record[1:], run.trace.fun[:-1])
    assert (np.diff(run.trace.own["depth"])[np.diff(stalled) > 0] < 0).all()

    def frame(alpha):
        selection = lj.strategies.PotentiallyOptimal([0.1, 0.2])
        return lj.sweep(
            PROBLEMS[:1], lj.libre(alpha, selection=selection), max_evals=99
        ).to_dataframe()

    assert frame([0.3, 0.5])[["alpha", "epsilon"]].values.tolist() == [[0.3, 0.1], [0.5, 0.2]]
    assert len(frame([[0.3], [0.5]]).groupby(["alpha", "epsilon"])) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("error:This replay")
def test_every_replay_of_direct_on_class_2_has_its_runs_trials():
    result = lj.sweep(lj.problems.gkls(2), lj.direct(), stop=NEAR, history=True)
    for number in range(0, 100, 4):
        *_, last = result.replay(number)
        trials = last.result(history=True).history.x[: last.nfev]
        np.testing.assert_array_equal(trials, result[number].history.x)


@pytest.mark.slow
def test_one_long_run_pads_no_other_until_the_array_is_read():
    def fun(x, floor):
        return floor + jnp.sum(jnp.abs(x - 0.3))

    problems = lj.ProblemSet(fun, [(0, 1)] * 2, (np.r_[1.0, np.zeros(9_999)],))
    options = {"stop": lj.Target(0.05), "max_evals": 20_000, "history": True, "memory": 1 << 28}
    lj.sweep(problems[:2], lj.direct(), **options)
    tracemalloc.start()
    result = lj.sweep(problems, lj.direct(), **options)
    assert (result[0].history.x.shape, result[1:].history.fun.shape[0]) == ((20_000, 2), 9_999)
    assert "up to 20000 trials" in repr(result)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 28


def test_sets_are_masked_indexed_and_joined():
    first, second = (
        lj.problems.gkls(1, numbers=[1, 2, 3]),
        lj.problems.gkls(2, numbers=[5], delta=0.01),
    )
    both = first[[2, 0]] + second
    assert both.names == ["GKLS class 1, no. 3", "GKLS class 1, no. 1", "GKLS class 2, no. 5"]
    assert (both.fun, both.delta.tolist(), both[2].delta) == (first.fun, [1e-4, 1e-4, 0.01], 0.01)
    assert both[np.array([False, False, True])][0]([0.1, 0.2]) == second[0]([0.1, 0.2])
    for index, error in [
        (np.ones(2, bool), IndexError),
        (np.zeros(3, bool), ValueError),
        ([7], IndexError),
    ]:
        with pytest.raises(error):
            both[index]
    with pytest.raises(ValueError, match="2 and 3 variables"):
        first + lj.problems.gkls(3, numbers=1)


@pytest.mark.slow
def test_sets_of_different_functions_are_joined():
    parts = PROBLEMS[:2], lj.problems.classic("branin"), lj.problems.directgolib(2, names="Booth")
    joined = parts[0] + parts[1] + parts[2]
    result = lj.sweep(joined, lj.direct(), max_evals=300)
    assert result.fun.tolist() == pytest.approx(
        [each(x) for each, x in zip([p for s in parts for p in s], result.x, strict=True)]
    )
    np.testing.assert_allclose(result.fun[2:], joined.minima[2:], atol=1e-3)
    with pytest.raises(ValueError, match="must return alike"):
        lj.sweep(PROBLEMS + lj.problems.pe1())
