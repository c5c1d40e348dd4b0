"""Inputs that trip up optimizers."""

import math
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax.numpy as jnp
import numpy as np
import pytest
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, Recorded, branin, bumpy, random_args
from scipy import optimize

import libre_jax as lj

SQUARE = [(0, 1)] * 2


def trials(fun=branin, bounds=BRANIN_BOUNDS, max_evals=120, **options):
    return lj.minimize(fun, bounds, max_evals=max_evals, history=True, **options).history.x


def bowl(x, centre=0.3):
    return float(np.sum((x - centre) ** 2))


def test_it_finds_the_minimum_inside_the_bounds_and_answers_as_scipy_does():
    fun = Recorded(branin)
    result = lj.minimize(fun, BRANIN_BOUNDS, max_evals=500)
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success
    assert result.fun == branin(result.x) == pytest.approx(BRANIN_MINIMUM, abs=1e-3)
    assert result.nfev == len(fun.points) == len(np.unique(fun.points, axis=0)) == 500
    assert (np.array(fun.points) >= [-5, 0]).all()
    assert (np.array(fun.points) <= [10, 15]).all()
    assert hasattr(lj, result.algorithm)


@pytest.mark.parametrize("algorithm", [None, lj.libre()], ids=["default", "libre"])
def test_the_trials_are_those_of_solve(x64, algorithm):
    traced = lj.solve(bumpy, SQUARE, random_args(2, 0), algorithm, 300, history=True).history
    values = {
        tuple(x): y for x, y in zip(np.asarray(traced.x), np.asarray(traced.fun), strict=True)
    }
    np.testing.assert_array_equal(
        trials(lambda x: values[tuple(x)], SQUARE, 300, algorithm=algorithm), traced.x[:300]
    )


@pytest.mark.slow
def test_growing_arrays_changes_no_trial_and_repeats_no_call(monkeypatch):
    from libre_jax._blackbox.driver import stepper

    usual, layout = trials(max_evals=300, algorithm=lj.libre()), stepper.host_layout
    monkeypatch.setattr(
        stepper, "host_layout", lambda *given: layout(*given)._replace(trials=128, cells=2048)
    )
    fun = Recorded(branin)
    np.testing.assert_array_equal(trials(fun, max_evals=300, algorithm=lj.libre()), usual)
    assert len(fun.points) == 300


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_overflow_over_most_of_the_box(dimension):
    with np.errstate(over="ignore"):
        result = lj.minimize(lambda x: np.exp(x @ x) - 1, [(-10, 100)] * dimension, max_evals=500)
    assert result.fun < 1e-6


def test_one_huge_value_does_not_flatten_the_search():
    result = lj.minimize(lambda x: 1e300 if x.min() == 1 else bowl(x), SQUARE, max_evals=300)
    assert result.fun < 1e-7


@pytest.mark.parametrize("algorithm", [None, lj.libre()], ids=["default", "libre"])
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    ("valid", "centre"),
    [(lambda x: x.sum() <= 1, 0.3), (lambda x: bowl(x, 0.4) < 0.01, 0.43)],
    ids=["half", "disc"],
)
def test_failed_regions_are_counted_and_searched_around(valid, centre, failure, algorithm):
    fun = Recorded(lambda x: bowl(x, centre) if valid(x) else failure)
    result = lj.minimize(fun, SQUARE, algorithm=algorithm, max_evals=500)
    np.testing.assert_allclose(result.x, centre, atol=0.01)
    assert result.nfail == sum(not valid(x) for x in fun.points) < 250


def test_nan_everywhere():
    result = lj.minimize(lambda x: math.nan, SQUARE, max_evals=50)
    assert (result.success, result.nfail) == (False, 50)
    assert "No value was finite" in result.message


def failing_at(call, error=RuntimeError):
    def fun(x):
        if len(recorded.points) == call:
            raise error("the simulator broke")
        return branin(x)

    return (recorded := Recorded(fun))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, StopIteration])
def test_an_exception_reaches_the_caller_with_the_values_so_far(error):
    with pytest.raises(error, match="the simulator broke") as caught:
        lj.minimize(failing_at(40, error), BRANIN_BOUNDS)
    np.testing.assert_array_equal(caught.value.partial_result.history.x, trials()[:39])


def test_an_exception_can_count_as_a_failed_trial():
    result = lj.minimize(failing_at(40), BRANIN_BOUNDS, max_evals=100, catch=RuntimeError)
    assert (result.nfev, result.nfail, result.success) == (100, 1, True)


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**600])
def test_units_do_not_matter(scale):
    np.testing.assert_array_equal(trials(lambda x: scale * branin(x)), trials())
    np.testing.assert_array_equal(
        trials(lambda x: branin(x / scale), np.multiply(BRANIN_BOUNDS, scale)) / scale, trials()
    )


def test_a_variable_with_equal_bounds_is_fixed():
    found = trials(lambda x: branin(x[::2]), [(-5, 10), (2, 2), (0, 15)])
    np.testing.assert_array_equal(found, np.insert(trials(), 1, 2, axis=1))
    result = lj.minimize(bowl, [(2, 2), (3, 3)])
    assert (result.x.tolist(), result.nfev, result.success) == ([2, 3], 1, True)


@pytest.mark.parametrize(
    "bounds",
    [np.array(BRANIN_BOUNDS), [[-5.0, 10.0], [0.0, 15.0]], optimize.Bounds([-5, 0], [10, 15])],
)
def test_all_forms_of_bounds_give_the_same_run(bounds):
    np.testing.assert_array_equal(trials(bounds=bounds), trials())


def test_a_budget_below_the_corners():
    fun = Recorded(bowl)
    result = lj.minimize(fun, [(0, 1)] * 3, algorithm=lj.libre(), max_evals=7)
    assert result.nfev == len(fun.points) == 7
    assert result.fun == min(map(bowl, fun.points))


def test_a_huge_budget_with_an_early_stop():
    result = lj.minimize(bowl, SQUARE, max_evals=10**12, stop=lj.Target(1e-4), history=True)
    assert result.status == lj.Status.TARGET
    assert result.first_hit == 1 + np.argmax(result.history.fun <= 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [15, 100])
def test_the_default_works_in_many_variables(dimension):
    result = lj.minimize(bowl, [(0, 1)] * dimension, max_evals=2000)
    assert result.fun < bowl(np.full(dimension, 0.5)) / 2


@pytest.mark.parametrize("wrap", [lambda y: [y], np.array, lambda y: np.array([[y]]), jnp.asarray])
def test_a_number_is_taken_in_any_wrapping(wrap):
    np.testing.assert_array_equal(trials(lambda x: wrap(branin(x))), trials())


@pytest.mark.parametrize("value", [None, "1.5", [], [1.0, 2.0], 1j, {"loss": 1}, [None]])
def test_anything_else_is_shown_with_its_point(value):
    with pytest.raises((TypeError, ValueError), match=r"At x = \[") as caught:
        lj.minimize(lambda x: value, SQUARE)
    assert repr(value) in str(caught.value)


def test_the_objective_may_overwrite_its_point():
    def careless(x):
        value, x[:] = branin(x), 0
        return value

    np.testing.assert_array_equal(trials(careless), trials())


def test_args_and_callbacks_work_as_in_scipy():
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 5:
            raise StopIteration

    result = lj.minimize(lambda x, a, b: bowl(x, a) + b, SQUARE, (0.7, 2), callback=watch)
    assert result.status == lj.Status.CALLBACK
    assert seen == sorted(seen, reverse=True)
    assert seen[-1] == result.fun >= 2
    result = lj.minimize(bowl, SQUARE, 0.7, callback=lambda x: bowl(x, 0.7) < 1e-3)
    assert (result.fun < 1e-3, result.nfev < 200) == (True, True)


def test_other_functions_bounds_and_alphas_compile_nothing(compilations):
    trials(algorithm=lj.libre())
    compilations.clear()
    trials(bowl, [(-1, 1), (2, 2), (0, 9)], 777, algorithm=lj.libre(0.1))
    assert not compilations


def test_a_time_limit():
    trials()
    result = lj.minimize(lambda x: time.sleep(0.02) or bowl(x), SQUARE, max_time=0.2)
    assert result.status == lj.Status.MAX_TIME
    assert result.nfev <= 10


def test_the_trials_do_not_depend_on_who_evaluates_or_when(capsys):
    threads = set()

    def erratic(x):
        threads.add(threading.get_ident())
        time.sleep(hash(x.tobytes()) % 5 / 1000)
        return branin(x)

    with ThreadPoolExecutor(3) as pool, ProcessPoolExecutor(1, get_context("spawn")) as processes:
        for workers in (4, pool, pool.map):
            np.testing.assert_array_equal(trials(erratic, workers=workers), trials())
        np.testing.assert_array_equal(trials(workers=processes), trials())
    assert len(threads) > 3
    np.testing.assert_array_equal(
        trials(lambda xs: [*map(branin, xs)], vectorized=True, progress=True), trials()
    )
    assert "120/120" in capsys.readouterr().err


def test_an_exception_on_a_worker_loses_no_other_value():
    finished, all_started = [], threading.Barrier(4)

    def fun(x):
        all_started.wait(60)
        time.sleep(0.01 if x.sum() == 0 else 0.1)
        finished.append(1 / float(x.sum()))
        return 0

    with pytest.raises(ZeroDivisionError) as caught:
        lj.minimize(fun, SQUARE, algorithm=lj.libre(), workers=4)
    assert caught.value.partial_result.nfev == len(finished) == 3


def test_too_many_variables_are_refused_at_once():
    with pytest.raises(ValueError, match="20,000 variables, and the limit is 10,000"):
        lj.minimize(np.sum, [(0, 1)] * 20_000, max_evals=100)
