"""Inputs for which a wrong answer would look right."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pandas
import pytest
from functions import (
    BRANIN_BOUNDS,
    DECAY,
    DECAY_BOUNDS,
    DECAY_TIMES,
    branin,
    decay,
    noisy_decay,
    printed,
)
from scipy import optimize

import libre_jax as lj
from libre_jax._drivers.missing import present_points
from libre_jax._drivers.objective import Objective
from libre_jax._inputs.domain import as_domain
from libre_jax._inputs.traceable import Traceable
from libre_jax.optuna import Sampler
from libre_jax.scipy import method

DESCENTS = lj.hybrid(lines=False, evolution=False)

LINE = """import sys, numpy as np, libre_jax as lj
t = np.linspace(0, 1, 1000)
def misfit(x):
    return lj.Outcome(residuals=x[0] * t - y)
for slope in map(float, sys.argv[1:]):
    y = slope * t
    print(round(lj.sweep(lj.ProblemSet(misfit, [(0, 9)]), max_evals=40, autodiff=True).x.item(), 6))
"""


def run(script, *words):
    return subprocess.check_output([sys.executable, "-c", script, *words], text=True).split()


@pytest.mark.slow
def test_new_closed_over_data_give_a_new_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("LIBRE_JAX_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert run(LINE, "2", "5") == ["2.0", "5.0"]
    assert run(LINE, "5", "3") == ["5.0", "3.0"]


def test_a_changed_field_of_an_argument_gives_a_new_answer(compilations):
    @dataclass
    class Settings:
        centre: float

    def fun(x, settings):
        return jnp.sum((x - settings.centre) ** 2)

    settings, algorithm = Settings(1.0), lj.libre()
    for settings.centre in (1.0, 5.0):
        assert lj.solve(fun, [(0, 8)], (settings,), algorithm, 20).x == settings.centre
    compilations.clear()
    lj.solve(fun, [(0, 8)], (settings,), algorithm, 20)
    assert not compilations


def squares(x, centre, units):
    return jnp.sum(((x - centre) / units) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_minimizers_derivative_depends_on_no_width_or_unit(dtype):
    def minimizer(centre, units, bounds):
        return lj.solve(squares, bounds, (centre, units), max_evals=150, autodiff=True).x

    random = np.random.default_rng(0)
    units = np.vstack([[1, 1], 10 ** random.uniform(-6, 6, (15, 2))])
    centres = units * np.vstack([[1, 200], 10 ** random.uniform(0, 2, (15, 2))])
    upper = np.vstack([[1000, 1000], centres[1:] * 10 ** random.uniform(0.1, 2, (15, 2))])
    # In the last one, the first variable does rest on its bound.
    centres[-1, 0] *= -1
    given = [a.astype(dtype) for a in (centres, units, np.stack([0 * upper, upper], axis=2))]
    with jax.enable_x64(dtype == np.float64):
        slopes = np.array(jax.jit(jax.vmap(jax.jacrev(minimizer)))(*given))
    expected = np.array([np.eye(2)] * 15 + [np.diag([0, 1])])
    np.testing.assert_allclose(slopes * units[:, None] / units[..., None], expected, atol=1e-4)


@pytest.mark.slow
def test_a_derivative_that_does_not_exist_is_nan_and_spoils_no_other(x64):
    def valley(a):
        found = lj.solve(lambda x: (x[0] - a) ** 2 + a + 0 * x[1], [(0, 1)] * 2, (), DESCENTS, 60)
        return jnp.append(found.x, found.fun)

    def kink(a):
        return lj.solve(lambda x: jnp.abs(x[0] - a) + x[0] ** 2 / 9, [(0, 1)], (), DESCENTS, 60).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        with pytest.warns(RuntimeWarning, match="flat"):
            np.testing.assert_allclose(jacobian(valley)(0.3), [1, np.nan, 1])
    with pytest.warns(RuntimeWarning, match="no smooth minimum"):
        assert np.isnan(jax.jacrev(kink)(0.3))


@pytest.mark.slow
def test_second_derivatives_of_a_constrained_minimum(x64):
    def least(a):
        def fun(x):
            return lj.Outcome(x[0] + x[1], le=x @ x - a)

        return lj.solve(fun, [(-3, 3)] * 2, max_evals=100, autodiff=True).fun

    # It is -sqrt(2 a).
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(least)))(2.0), 1 / 8, rtol=1e-6)


STEPS, RISE = np.arange(5.0), np.array([0, 0.62, 1.01, 1.21, 1.42])


def rise(t, height, rate, xp=np):
    return height * (1 - xp.exp(-rate * t))


def rise_misfit(x, t, y, xp=jnp):
    return lj.Outcome(residuals=rise(t, *x, xp) - y)


@pytest.mark.parametrize(("dtype", "autodiff"), [(np.float32, True), (np.float64, False)])
def test_a_covariance_is_curve_fits_in_any_box_and_unit(dtype, autodiff):
    x, expected = optimize.curve_fit(rise, STEPS, RISE, [1.5, 0.5])
    random = np.random.default_rng(0)
    units = 10 ** random.uniform(-5, 5, (12, 2))
    bounds = (x * units)[..., None] * 10 ** (random.uniform(0.3, 1.5, (12, 2, 2)) * [-1, 1])

    def fit(bounds, t, y):
        options = {"max_evals": 200, "autodiff": autodiff, "covariance": True}
        return lj.solve(rise_misfit, bounds, (t, y), **options).covariance

    given = [a.astype(dtype) for a in (bounds, STEPS / units[:, 1:], RISE * units[:, :1])]
    with jax.enable_x64(dtype == np.float64):
        found = np.array(jax.vmap(fit)(*given)) / units[:, None] / units[..., None]
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0.01)


def test_a_python_objectives_point_at_the_origin_counts():
    found = lj.minimize(
        rise_misfit, [(0, 50), (0, 9)], (STEPS, RISE, np), None, 150, covariance=True
    )
    expected = optimize.curve_fit(rise, STEPS, RISE, found.x)[1]
    np.testing.assert_allclose(found.covariance, expected, rtol=0.01)


@pytest.mark.parametrize("digits", [16, 8, 6])
def test_error_bars_from_a_printed_model_are_right(digits):
    for seed in range(10):
        curve = noisy_decay(seed)

        def fun(x, curve=curve):
            return lj.Outcome(residuals=printed(decay(DECAY_TIMES, *x), digits) - curve)

        found = lj.minimize(fun, DECAY_BOUNDS, max_evals=300, covariance=True)
        expected = optimize.curve_fit(decay, DECAY_TIMES, curve, DECAY)[1]
        assert found.nfev <= 330
        np.testing.assert_allclose(
            np.diag(found.covariance) ** 0.5, np.diag(expected) ** 0.5, rtol=0.1
        )


MASKS = {
    "where": lambda model, y: jnp.where(jnp.isnan(y), 0, model - y),
    "product": lambda model, y: ~jnp.isnan(y) * (model - jnp.nan_to_num(y)),
    "nan_to_num": lambda model, y: jnp.nan_to_num(model - y),
}


@pytest.mark.parametrize("mask", MASKS)
def test_a_mask_is_told_from_a_point_that_every_model_meets(mask):
    def fun(x, y):
        hinges = [jnp.maximum(x[0] - 9, 0), jnp.where(x[1] < -9, x[1], 0)]
        return lj.Outcome(residuals=[MASKS[mask](rise(STEPS, *x, jnp), y), *hinges])

    args, box = Traceable.of((np.where(STEPS == 2, np.nan, RISE),)), as_domain([(0, 1)] * 2)
    objective = Objective.of(fun, args, jax.ShapeDtypeStruct((2,), np.float32), False)
    found = jax.jit(present_points)(objective, args, box)
    assert found.tolist() == [True, True, False, True, True, True, True]


@pytest.mark.slow
def test_a_curve_without_enough_points_is_no_success_and_harms_no_other():
    def fun(x, t, y):
        return lj.Outcome(residuals=MASKS["where"](rise(t, *x, jnp), y))

    curves = np.where(np.array([[5], [0], [1], [5]]) > STEPS[::-1], RISE, np.nan)
    problems = lj.ProblemSet(fun, [(0, 5)] * 2, (pandas.Series(STEPS), curves), in_axes=(None, 0))
    with pytest.warns(RuntimeWarning, match="2 of 4 fits holds inf"):
        found = lj.sweep(problems, max_evals=100, autodiff=True, covariance=True)
    assert found.success.tolist() == [True, False, False, True]
    assert (found.status[1:3] == lj.Status.TOO_FEW_POINTS).all()
    x, expected = optimize.curve_fit(rise, STEPS, RISE, [1.5, 0.5])
    np.testing.assert_allclose(found.x[3], x, rtol=1e-5)
    np.testing.assert_allclose(found.covariance[3], expected, rtol=1e-3)


def test_an_empty_curve_is_no_success_for_a_python_objective():
    def fun(x, y):
        return lj.Outcome(residuals=np.nan_to_num(rise(STEPS, *x) - y))

    for points in (0, 1):
        curve = np.where(STEPS[::-1] < points, RISE, np.nan)
        found = lj.minimize(fun, [(0, 5)] * 2, (curve,), max_evals=40)
        assert (found.success, found.status) == (False, lj.Status.TOO_FEW_POINTS)


@pytest.mark.slow
def test_slopes_that_jax_cannot_take_come_from_differences(x64):
    def diffusion(t, height, rate, xp=np):
        return height * xp.tanh(xp.sqrt(rate * t) ** 2)

    def fun(x):
        return lj.Outcome(residuals=diffusion(jnp.arange(5.0), *x, jnp) - jnp.array(RISE))

    found = lj.solve(fun, [(0.1, 9), (0.01, 5)], max_evals=400, covariance=True)
    expected = optimize.curve_fit(diffusion, STEPS, RISE, np.array(found.x))[1]
    np.testing.assert_allclose(found.covariance, expected, rtol=0.01)


STRICT = """import threading, time, jax, libre_jax as lj
def work():
    time.sleep(0.5)
    print(lj.minimize(lambda x: (x[0] - 1) ** 2 + x[1], [(0, 3)] * 2, max_evals=60, workers=2).fun)
    problems = lj.problems.gkls(1, numbers=1)
    print(lj.sweep(problems, stop=lj.NearMinimizer()).nfev.item())
"""


@pytest.mark.slow
def test_strict_settings_and_a_thread_that_outlives_the_main_one_change_nothing():
    settings = {
        "numpy_rank_promotion": "raise",
        "numpy_dtype_promotion": "strict",
        "debug_nans": True,
    }
    strict = "".join(f"jax.config.update('jax_{k}', {v!r})\n" for k, v in settings.items())
    expected = run(STRICT + "work()")
    assert run(STRICT + strict + "lj.solve; threading.Thread(target=work).start()") == expected


def test_bounds_may_be_an_iterator_as_in_scipy():
    options = {"method": method, "options": {"maxfev": 60}}
    found = optimize.minimize(branin, [0, 5], bounds=zip([-5, 0], [10, 15], strict=True), **options)
    assert found.fun == optimize.minimize(branin, [0, 5], bounds=BRANIN_BOUNDS, **options).fun


def test_a_sampler_without_a_seed_draws_one():
    firsts = [optuna.create_study(sampler=Sampler(seed=None)).ask() for _ in range(2)]
    assert len({trial.suggest_float("x", 0, 1) for trial in firsts}) == 2


@pytest.mark.slow
def test_residuals_whose_squares_underflow_are_no_success():
    def fun(x, unit):
        return lj.Outcome(residuals=unit * (x - jnp.array([0.3, 0.6])))

    usual, tiny = (
        lj.solve(fun, [(0, 1)] * 2, (u,), max_evals=60, autodiff=True) for u in (1.0, 1e-22)
    )
    assert (usual.success, tiny.success, tiny.status) == (True, False, lj.Status.UNDERFLOW)


def test_a_range_that_float32_cannot_resolve_is_warned_of():
    with pytest.warns(RuntimeWarning, match="variable 1 holds few numbers in float32"):
        jax.eval_shape(lambda: lj.solve(jnp.sum, [(0, 1), (1.7e9, 1.7e9 + 600)], (), lj.libre()).x)


def test_a_known_constant_holds_on_a_log_scale():
    def notch(x):
        return min(0.0, abs(x[0] - 0.8) - 0.15)

    bounds = [lj.Real(1e-6, 1, log=True)]
    result = lj.minimize(notch, bounds, algorithm=lj.pijavskij_shubert(1.0), stop=lj.Gap(0.03))
    assert (result.status, result.fun <= -0.12) == (lj.Status.GAP, True)


@pytest.mark.slow
def test_a_run_without_a_further_start_has_not_met_its_stop(x64):
    y = noisy_decay(0)

    def misfit(p):
        return lj.Outcome(residuals=decay(DECAY_TIMES, *p, jnp) - y)

    options = {"max_evals": 500, "autodiff": True}
    plan = lj.solve(misfit, DECAY_BOUNDS, **options).plan
    result = lj.solve(misfit, DECAY_BOUNDS, algorithm=plan, stop=lj.Target(0.0), **options)
    assert (result.status, result.success, result.nfev < 500) == (lj.Status.EXHAUSTED, False, True)
