"""Guesses, earlier results, wide rounds, stalls, runners-up, and workers in other processes."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, Recorded, branin
from scipy import optimize

import libre_jax as lj
from libre_jax.scipy import method

SQUARE = [(0, 1)] * 2


def well(x, centre=(0.8137, 0.9912)):
    """Beside a face, and far too narrow to be found by chance."""
    return ((x - 0.3) ** 2).sum() - 2 / (1 + ((x - np.array(centre)) ** 2).sum() ** 2 / 1e-12)


def test_a_guess_comes_first_and_leads_to_the_bottom_of_its_well():
    guess, fun = np.array([0.8141, 0.9917]), Recorded(well)
    result = optimize.minimize(fun, guess, method=method, bounds=SQUARE, options={"maxfev": 200})
    assert fun.points[0].tolist() == guess.tolist()
    peer = optimize.minimize(
        well,
        guess,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "initial_simplex": guess + 1e-4 * np.eye(3, 2)},
    )
    assert result.fun == pytest.approx(peer.fun, abs=1e-8)
    assert lj.minimize(well, SQUARE, max_evals=200).fun > result.fun + 1
    assert lj.minimize(well, SQUARE, max_evals=1, x0=guess).fun == well(guess)


def test_a_guess_on_a_corner_is_evaluated_once():
    result = lj.minimize(fun := Recorded(branin), BRANIN_BOUNDS, max_evals=100, x0=[10, 0])
    assert fun.points[0].tolist() == [10, 0]
    assert len(np.unique(fun.points, axis=0)) == 100
    assert result.fun == pytest.approx(BRANIN_MINIMUM)


def earlier_study():
    xs = np.random.default_rng(0).random((50, 2))
    xs[:4] = [[0.8141, 0.9917], [0, 0], [0, 0], [3, 3]]
    values = np.array([well(x) for x in xs])
    values[3:5] = -9, np.nan
    return xs, values


def test_known_results_guide_the_search_and_cost_nothing(tmp_path):
    xs, values = earlier_study()
    fun, path = Recorded(well), tmp_path / "run"
    lj.minimize(fun, SQUARE, max_evals=20, known=(xs, values), checkpoint=path)
    result = lj.minimize(fun, SQUARE, max_evals=150, checkpoint=path, history=True)
    assert (result.nfev, result.nfail, len(fun.points), len(result.history.x)) == (150, 0, 150, 150)
    assert np.abs(np.array(fun.points)[:, None] - xs).max(axis=2).min() > 0
    assert -2 < result.fun < values[0] - 0.1


def test_an_optimizer_takes_results_in_mid_run_but_tell_refuses_strangers():
    optimizer, (xs, values) = lj.Optimizer(SQUARE, max_evals=250), earlier_study()
    while not optimizer.done:
        asked = optimizer.ask()
        if optimizer.result().nfev > 40:
            with pytest.raises(ValueError, match="never asked"):
                optimizer.tell(xs[7], values[7])
            optimizer.add_known(xs, values)
        optimizer.tell(asked, [well(x) for x in asked])
    assert optimizer.result().fun < values[0] - 0.1


@pytest.mark.slow
def test_every_round_has_a_batch_of_new_points_whoever_evaluates(monkeypatch):
    sizes = []

    def at_once(xs):
        sizes.append(len(xs))
        return [branin(x) for x in xs]

    options = {"max_evals": 640, "batch": 32, "history": True}
    result = lj.minimize(at_once, BRANIN_BOUNDS, vectorized=True, **options)
    assert sizes == [32] * 20
    assert len(np.unique(result.history.x, axis=0)) == 640
    assert result.fun == pytest.approx(BRANIN_MINIMUM, abs=1e-6)
    threaded = lj.minimize(branin, BRANIN_BOUNDS, workers=5, **options)
    np.testing.assert_array_equal(threaded.history.x, result.history.x)
    with pytest.warns(UserWarning, match="pass batch=32"):
        lj.minimize(branin, BRANIN_BOUNDS, workers=32, max_evals=10)


@pytest.mark.slow
def test_rounds_do_not_depend_on_the_arrays(monkeypatch):
    from libre_jax._blackbox.driver import stepper

    def trials():
        return lj.minimize(
            branin, BRANIN_BOUNDS, (), lj.libre(), 960, batch=32, history=True
        ).history.x

    usual, layout = trials(), stepper.host_layout
    monkeypatch.setattr(
        stepper, "host_layout", lambda *a: layout(*a)._replace(trials=256, cells=1024)
    )
    np.testing.assert_array_equal(trials(), usual)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_stall_ends_the_run_in_any_unit(unit):
    result = lj.minimize(lambda x: unit * (1 + np.sum((x - 0.3) ** 2)), SQUARE, stop=lj.Stall(100))
    assert (result.status, result.success) == (lj.Status.STALLED, True)
    assert 100 < result.nfev < 160
    assert result.fun == pytest.approx(unit, rel=1e-9)
    assert "stalled" in result.message


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


FOUR = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def test_the_four_minima_of_himmelblau_are_listed_once_each():
    result = lj.minimize(himmelblau, [(-5, 5)] * 2, max_evals=1000)
    np.testing.assert_allclose(sorted(result.xl.tolist()), FOUR, atol=1e-5)
    assert result.funl.tolist() == sorted(map(himmelblau, result.xl))
    assert result.funl[0] == result.fun


@pytest.mark.slow
def test_a_traced_entry_lists_a_fixed_number_of_runners_up(x64):
    def tilted(x):
        return himmelblau(x) + x[0]

    result = lj.solve(tilted, [(-5, 5)] * 2, max_evals=1500, minima=6)
    peers = sorted(optimize.minimize(tilted, x).fun for x in FOUR)
    np.testing.assert_allclose(result.funl, [*peers, np.nan, np.nan], atol=1e-8)
    assert np.isnan(result.xl[4:]).all()


def test_a_float32_model_has_a_way_in():
    def model(x):
        x = jnp.asarray(x, jnp.float32)
        return jax.lax.scan(
            lambda s, w: (s + (x[0] - w) ** 2 + x[1] ** 2, None),
            jnp.float32(0),
            jnp.linspace(0, 1, 3),
        )[0]

    with pytest.raises(TypeError, match="x64=False"):
        lj.minimize(model, SQUARE)
    assert lj.minimize(jax.jit(model), SQUARE, max_evals=100, x64=False).fun == pytest.approx(
        0.5, abs=1e-5
    )


@pytest.mark.slow
def test_processes_take_local_jax_functions_and_kill_what_overruns():
    def fun(x):
        time.sleep(600 * (x.tolist() == [0, 0]))
        return float(jnp.sum((jnp.asarray(x) - 0.3) ** 2))

    result = lj.minimize(fun, SQUARE, max_evals=40, workers=2, max_eval_time=5)
    assert (result.nfev, result.nfail) == (40, 1)
    assert result.fun < 1e-12
    with pytest.raises(ValueError, match="workers as a number"):
        lj.minimize(fun, SQUARE, workers=map, max_eval_time=5)


def uses_jax(x):
    return jnp.sum(jnp.sin(x) ** 3)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_runs_plain_python_and_refuses_jax():
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        assert lj.minimize(branin, BRANIN_BOUNDS, max_evals=20, workers=pool).nfev == 20
        with pytest.raises(RuntimeError, match="processes=True"):
            lj.minimize(uses_jax, SQUARE, workers=pool, catch=Exception)


class Bulky:
    """Leaves a file each time that it is unpickled."""

    def __init__(self, folder):
        self.folder, self.data = folder, np.ones(100_000)

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / f"{os.getpid()}-{time.monotonic_ns()}").touch()


def with_data(x, bulky, shift=0):
    return branin(x) + bulky.data[0] + shift


@pytest.mark.filterwarnings("ignore:.*fork")
def test_large_args_reach_each_process_once(tmp_path):
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        lj.minimize(with_data, BRANIN_BOUNDS, Bulky(tmp_path), max_evals=20, workers=pool)
    assert 1 <= len(list(tmp_path.iterdir())) <= 2


@pytest.mark.slow
def test_dask_resolves_futures_and_loses_no_evaluation(tmp_path):
    from distributed import Client

    finished = tmp_path / "finished"

    def slow(x):
        time.sleep(0.1 if x.sum() == 0 else 1)
        with finished.open("a") as file:
            file.write(f"{1 / float(x.sum())}\n")
        return 0.0

    with Client(
        n_workers=1, threads_per_worker=4, host="127.0.0.1", dashboard_address=None
    ) as client:
        args = Bulky(tmp_path), client.scatter(10.0)
        result = lj.minimize(
            lambda x, bulky, shift: bulky.data[0] + shift + x[0],
            SQUARE,
            args,
            max_evals=20,
            workers=client,
        )
        assert (result.fun, len(list(tmp_path.iterdir())) <= 3) == (11, True)
        with pytest.raises(ZeroDivisionError) as caught:
            lj.minimize(slow, SQUARE, workers=client.get_executor())
    assert caught.value.partial_result.nfev == len(finished.read_text().split()) == 3


@pytest.mark.slow
def test_known_values_need_no_residuals():
    times = np.linspace(0, 1, 12)

    def fun(x):
        return lj.Outcome(residuals=x[0] * np.exp(-x[1] * times) - 0.7 * np.exp(-0.4 * times))

    known = [[0.6, 0.5]], [np.sum(fun([0.6, 0.5]).residuals ** 2)]
    result = lj.minimize(recorded := Recorded(fun), SQUARE, max_evals=100, known=known)
    assert result.fun < 1e-20
    assert [0.6, 0.5] not in np.array(recorded.points).tolist()


def test_known_results_alone_make_a_result():
    nearly = [lj.Outcome(1.0, eq=1e-15), lj.Outcome(50.0, eq=0)]
    assert lj.Optimizer(SQUARE, known=([[0.1, 0.2], [0.8, 0.8]], nearly)).result().fun == 1
    optimizer = lj.Optimizer(SQUARE)
    optimizer.ask()
    optimizer.add_known([[0.1, 0.1], [0.2, 0.2]], [[np.nan, np.nan], [2, 1]])
    optimizer.add_known([[0.1, 0.1]], [[1, 2]])
    assert optimizer.result().fun.tolist() == [[1, 2], [2, 1]]


def test_a_checkpoint_keeps_its_settings_and_its_linear_constraints(tmp_path):
    lj.minimize(
        branin, BRANIN_BOUNDS, max_evals=1, x0=[1, 2], checkpoint=(path := tmp_path / "run")
    )
    resumed = lj.minimize(branin, BRANIN_BOUNDS, max_evals=30, checkpoint=path, history=True)
    unbroken = lj.minimize(branin, BRANIN_BOUNDS, max_evals=30, x0=[1, 2], history=True)
    np.testing.assert_array_equal(resumed.history.x, unbroken.history.x)
    bounds = [lj.Integer(0, 9), (0, 1)]
    lj.Optimizer(bounds, constraints=optimize.LinearConstraint([1, 1], ub=20)).save(path)
    assert len(lj.Optimizer.load(path).ask()) == 1
    with pytest.raises(lj.CheckpointError, match="other linear"):
        lj.Optimizer.load(path, constraints=optimize.LinearConstraint([1, 1], ub=6))
