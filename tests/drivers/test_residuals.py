"""Many fits at once, and derivatives through `solve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import libre_jax as lj

pytestmark = pytest.mark.usefixtures("x64")
BOUNDS, TIMES = [(0.5, 3), (1, 12)], np.linspace(0, 6, 20)
TRUTH = np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (20, 2)) * [1, 0.8] + [0, 0.2]
CURVES = TRUTH[:, :1] * np.sin(TRUTH[:, 1:] * TIMES)
NOISY = CURVES + 0.05 * np.random.default_rng(1).standard_normal(CURVES.shape)


def model(times, amplitude, frequency):
    return amplitude * jnp.sin(frequency * times)


def misfit(x, times, curve):
    return lj.Outcome(residuals=jnp.where(jnp.isnan(curve), 0, model(times, *x) - curve))


def swept(curves, axes=0, **options):
    problems = lj.ProblemSet(misfit, BOUNDS, (TIMES, curves), in_axes=(None, axes))
    return lj.sweep(problems, **{"max_evals": 200, "autodiff": True} | options)


@pytest.mark.slow
def test_curves_share_their_times_and_an_image_keeps_its_shape():
    flat = swept(CURVES)
    np.testing.assert_allclose(flat.x, TRUTH, atol=1e-9)
    np.testing.assert_array_equal(swept(CURVES.T, 1).x, flat.x)
    image = swept(CURVES.reshape(4, 5, 20), (0, 1))
    np.testing.assert_array_equal(image.x, flat.x.reshape(4, 5, 2))
    assert image.message.shape == image.fun.shape == (4, 5)
    turned = swept(CURVES.reshape(4, 5, 20).transpose(2, 0, 1), (2, 1))
    np.testing.assert_array_equal(turned.x, image.x.swapaxes(0, 1))


def test_a_set_with_axes_is_still_a_sequence_of_problems():
    image = CURVES.reshape(4, 5, 20)
    problems = lj.ProblemSet(misfit, BOUNDS, (TIMES, image), in_axes=(None, (0, 1)))
    assert (problems.shape, len(problems), len(problems[3:9])) == ((4, 5), 20, 6)
    for problem in (problems[7], problems[3:9][4]):
        np.testing.assert_allclose(problem(TRUTH[7]).residuals, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("args", "in_axes", "message"),
    [
        ((TIMES, CURVES), (None,), "each of the 2 arguments"),
        ((TIMES, CURVES), (None, "rows"), "each of the 2 arguments"),
        ((TIMES, CURVES), (None, 2), "same lengths along"),
        ((TIMES, CURVES), (None, (0, 0)), "same lengths along"),
        ((TIMES, CURVES[:5]), 0, r"in_axes=\(None, 0\)"),
        ((TIMES, np.ma.masked_less(CURVES, 0)), (None, 0), "masked array"),
    ],
)
def test_axes_that_do_not_fit_are_explained(args, in_axes, message):
    with pytest.raises(ValueError, match=message):
        lj.ProblemSet(misfit, BOUNDS, args, in_axes=in_axes)


def test_the_covariance_is_that_of_curve_fit_also_with_missing_points():
    curves = np.where(np.arange(20) % 7 == np.arange(20)[:, None] % 9, np.nan, NOISY)
    result = swept(curves, covariance=True)
    for x, covariance, curve in zip(result.x, result.covariance, curves, strict=True):
        peer, expected = optimize.curve_fit(
            model, TIMES, curve, x, bounds=np.transpose(BOUNDS), nan_policy="omit"
        )
        np.testing.assert_allclose(x, peer, rtol=1e-6)
        np.testing.assert_allclose(covariance, expected, rtol=1e-3, atol=1e-9)


def test_the_covariance_of_a_black_box_costs_no_trial():
    times = np.linspace(0, 6, 12)
    curve = 2 * np.sin(3 * times) + 0.05 * np.cos(17 * times)

    def fun(x):
        return lj.Outcome(residuals=x[0] * np.sin(x[1] * times) - curve)

    result = lj.minimize(fun, BOUNDS, max_evals=150, covariance=True)
    expected = optimize.curve_fit(model, times, curve, result.x)[1]
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-2)
    assert result.nfev == 150
    with pytest.warns(RuntimeWarning, match="no minimum"):
        assert np.isnan(lj.minimize(fun, BOUNDS, max_evals=4, covariance=True).covariance).all()
    with pytest.raises(ValueError, match="needs residuals"):
        lj.solve(jnp.sum, BOUNDS, covariance=True)


@pytest.mark.slow
def test_a_run_can_end_once_it_has_converged():
    result = swept(NOISY, stop=lj.Converged(np.full(20, 0.2)), max_evals=1000)
    assert (result.status == lj.Status.CONVERGED).all()
    assert result.nfev.max() < 300
    np.testing.assert_allclose(result.x, swept(NOISY).x, rtol=1e-6)
    with pytest.raises(ValueError, match="waits for a descent"):
        lj.minimize(np.sum, BOUNDS, algorithm=lj.libre(), stop=lj.Converged())


def test_a_plain_fit_ends_before_its_budget_once_it_is_done():
    result = swept(NOISY)
    assert result.success.all()
    assert np.median(result.nfev) < 200
    assert (result.status[result.nfev < 200] == lj.Status.CONVERGED).all()


@pytest.mark.slow
def test_a_budget_within_the_head_start_cuts_the_same_run():
    algorithm = lj.hybrid(descents=lj.strategies.Descents(survey=60, head_start=200))
    short, long = (swept(NOISY, algorithm=algorithm, max_evals=n, history=True) for n in (200, 900))
    np.testing.assert_allclose(short.history.x[:, :67], long.history.x[:, :67], rtol=1e-9)
    np.testing.assert_allclose(short.x, long.x, rtol=1e-6)
    assert (short.ncells == 2).all()
    assert (long.ncells > 50).all()


@pytest.mark.slow
def test_a_phase_that_runs_into_its_bound_is_found_at_the_other():
    phases = np.linspace(2.8, 3.14, 20)
    curves = 2 * np.sin(TIMES + phases[:, None])

    def fun(x, curve):
        return lj.Outcome(residuals=x[0] * jnp.sin(TIMES + x[1]) - curve)

    # Of the corners, which are the only first trials, the best have the phase -3.
    # The budget holds them, two descents, and the verdict on the first.
    algorithm = lj.hybrid(descents=lj.strategies.Descents(head_start=32))
    problems = lj.ProblemSet(fun, [(1.9, 2.1), (-3, 4.5)], (curves,))
    result = lj.sweep(problems, algorithm, max_evals=32, autodiff=True)
    np.testing.assert_allclose(result.x[:, 1], phases, atol=1e-3)


def counted(calls):
    def fun(x, curve):
        # Under vmap a callback runs for each point, padding or not.
        jax.debug.callback(lambda *given: calls.append(given), x, curve)
        return misfit(x, TIMES, curve)

    return fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "most"),
    [
        ("sweep", 1.15),
        ("vmap", 1.5),
        ("solve", 1.05),
        ("libre", 1.15),
    ],
)
def test_the_objective_is_not_evaluated_on_padding(entry, most):
    fun = counted(calls := [])

    def fit(curve):
        return lj.solve(fun, BOUNDS, (curve,), max_evals=100)

    if entry in ("sweep", "libre"):
        algorithm = lj.libre() if entry == "libre" else None
        result = lj.sweep(
            lj.ProblemSet(fun, BOUNDS, (np.tile(NOISY, (3, 1)),)), algorithm, max_evals=100
        )
    else:
        result = jax.vmap(fit)(NOISY) if entry == "vmap" else fit(NOISY[0])
    trials = int(result.nfev.sum())
    jax.effects_barrier()
    assert trials <= len(calls) <= most * trials


def test_the_slope_of_a_minimizer_inside_the_box_and_on_its_bound():
    def minimum(a, upper=2.0):
        bounds = jnp.array([[-2.0, upper]])
        found = lj.solve(
            lambda x: lj.Outcome(residuals=[x - a, 0.1**0.5 * x]), bounds, max_evals=40
        )
        return found.x[0], found.fun

    slopes = jax.jit(jax.vmap(jax.jacrev(minimum, (0, 1))))(jnp.array([0.7, 5.0]), jnp.full(2, 2.0))
    (x_by_a, x_by_bound), (fun_by_a, fun_by_bound) = slopes
    np.testing.assert_allclose([x_by_a, x_by_bound], [[1 / 1.1, 0], [0, 1]], atol=1e-9)
    np.testing.assert_allclose([fun_by_a, fun_by_bound], [[0.7 * 2 / 11, 6], [0, -5.6]], atol=1e-7)


def inside(x, a):
    return (x[0] - a[0]) ** 2 + 0.1 * x[0] ** 2 + jnp.cosh(x[1] - a[1] * x[0])


def on_circle(x, a):
    return lj.Outcome(inside(x, a), le=[x @ x - a[2], x[1] - 1.9])


def on_curve(x, a):
    return lj.Outcome(inside(x, a), eq=x[1] - jnp.sin(a[2] * x[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "points"),
    [
        (inside, [[0.7, 0.5, 0], [3.0, 0.4, 0]]),
        (on_circle, [[1.5, 0.5, 1.0], [0.5, 0.5, 1.0]]),
        (on_curve, [[1.5, 0.5, 1.0]]),
    ],
    ids=["inside and on a bound", "on an inequality and off it", "on an equality"],
)
def test_derivatives_agree_with_finite_differences(fun, points):
    def minimum(a):
        found = lj.solve(fun, [(-2, 2)] * 2, (a,), max_evals=150, autodiff=True)
        return jnp.append(found.x, found.fun)

    for a in jnp.array(points):
        differences = [(minimum(a + step) - minimum(a - step)) / 2e-2 for step in 1e-2 * np.eye(3)]
        for jacobian in (jax.jacfwd, jax.jacrev):
            np.testing.assert_allclose(jacobian(minimum)(a).T, differences, atol=1e-3)


@pytest.mark.slow
def test_a_fit_of_a_differential_equation_in_float32():
    times = jnp.linspace(0, 4, 15, dtype=jnp.float32)

    def swing(x):
        term = diffrax.ODETerm(
            lambda t, y, x: jnp.stack([y[1], -x[0] * jnp.sin(y[0]) - x[1] * y[1]])
        )
        start, saved = jnp.array([1.0, 0.0]), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 4, 0.05, start, x, saveat=saved, max_steps=128
        ).ys[:, 0]

    def fit(curve):
        return lj.solve(
            lambda x: lj.Outcome(residuals=swing(x) - curve),
            [(1, 40), (0, 1)],
            max_evals=100,
            autodiff=True,
        ).x

    with jax.enable_x64(False):
        truth = jnp.array([[5.0, 0.2], [31.0, 0.6]])
        np.testing.assert_allclose(jax.vmap(fit)(jax.vmap(swing)(truth)), truth, rtol=1e-3)


def test_a_fit_stays_in_float32_in_64_bit_mode(x64):
    def fit(curve):
        def misfit(x):
            return lj.Outcome(residuals=x[0] * jnp.sin(x[1] * curve) - curve)

        return lj.solve(misfit, np.float32([(0, 1), (0, 5)]), max_evals=64, autodiff=True).fun

    assert jax.eval_shape(fit, np.ones(8, np.float32)).dtype == np.float32
