"""Data and models on which `fit` has called wrong answers a success, or failed."""

import pickle
import warnings

import dask.array
import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.experimental.ode import odeint
from scipy import optimize, special
from test_fit import CURVES, DECAY, DECAY_BOUNDS, NAMED, TIGHT, T, any_decay, decay

import libre_jax as lj

pytestmark = pytest.mark.filterwarnings("ignore:.*fits are doubtful")


def noisy(model, x, truths, noise, seed=0):
    curves = np.array([model(x, *truth) for truth in truths])
    return curves + noise * np.random.default_rng(seed).standard_normal(curves.shape)


def drawn(ranges, count):
    return np.random.default_rng(1).uniform(*np.transpose(ranges), (count, len(ranges)))


def is_right(fit, model, x, curves, truths, bounds):
    """Whether each misfit is as low as that of scipy's descent from the truth."""
    options = {"bounds": np.transpose(bounds), "x_scale": "jac"}
    costs = [
        optimize.least_squares(lambda p, y=y: model(x, *p) - y, truth, **options).cost
        for y, truth in zip(curves, truths, strict=True)
    ]
    return fit.chi2 <= 2 * np.array(costs) * (1 + 1e-3)


def response(dose, top, middle, slope):
    return top / (1 + (dose / middle) ** slope)


def stretched(t, top, time, power, xp=jnp):
    return top * xp.exp(-((t / time) ** power))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "plain"), [(response, response), (stretched, lambda *p: stretched(*p, xp=np))]
)
def test_a_dose_or_time_of_zero_gives_the_values_and_errors_of_curve_fit(model, plain):
    x, bounds = np.append(0, np.geomspace(0.01, 100, 11)), [(0.1, 5), (0.05, 20), (0.3, 4)]
    truths = drawn([(1, 3), (0.3, 5), (0.6, 1.5)], 10)
    curves = noisy(plain, x, truths, 0.03)
    fit = lj.fit(model, x, curves, bounds)
    assert fit.success.all()
    for i, truth in enumerate(truths):
        p, covariance = optimize.curve_fit(
            plain, x, curves[i], truth, bounds=np.transpose(bounds), **TIGHT
        )
        np.testing.assert_allclose(fit.x[i], p, rtol=1e-4)
        np.testing.assert_allclose(fit.errors[i], np.sqrt(np.diag(covariance)), rtol=0.01)


def wave(t, size, frequency, phase, level, xp=jnp):
    return level + size * xp.sin(frequency * t + phase)


WAVE_TIMES, WAVE_BOX = np.linspace(0, 6, 30), np.array([(0, 1), (1, 12), (-3.2, 3.2), (-1, 1)])
WAVE_TRUTHS = drawn([(0.4, 0.9), (1.5, 11), (-3, 3), (-0.5, 0.5)], 200)
WAVES = noisy(lambda *p: wave(*p, xp=np), WAVE_TIMES, WAVE_TRUTHS, 0.05)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1, 1e9)])
def test_a_small_wave_and_one_on_an_offset_have_their_frequency(unit, offset):
    bounds = WAVE_BOX + np.array([0, 0, 0, offset])[:, None]
    fit = lj.fit(wave, WAVE_TIMES, offset + unit * WAVES, bounds)
    np.testing.assert_allclose(fit.x[:, 1], WAVE_TRUTHS[:, 1], atol=0.1)
    assert fit.success.all()
    assert fit.doubtful.mean() <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_change_of_units_or_offsets_changes_a_fit(seed):
    def converted(x, size, frequency, phase, level, x_unit, x_offset, unit, offset):
        return wave((x - x_offset) / x_unit, size, (frequency - offset) / unit, phase, level)

    random = np.random.default_rng(seed)
    x_unit, y_unit, unit = units = 10 ** random.uniform(-12, 12, 3)
    x_offset, y_offset, offset = units * random.normal(0, 1e3, 3)
    factors, shifts = np.array([y_unit, unit, 1, y_unit]), np.array([0, offset, 0, y_offset])
    bounds = [*(shifts[:, None] + factors[:, None] * WAVE_BOX), x_unit, x_offset, unit, offset]
    fit = lj.fit(converted, x_offset + x_unit * WAVE_TIMES, y_offset + y_unit * WAVES, bounds)
    plain = lj.fit(wave, WAVE_TIMES, WAVES, WAVE_BOX)
    assert (np.abs((fit.x[:, :4] - shifts) / factors - plain.x) < 0.01 * plain.errors).all()
    np.testing.assert_allclose(fit.errors[:, :4] / factors, plain.errors, rtol=1e-3)
    np.testing.assert_allclose(fit.chi2 / y_unit**2, plain.chi2, rtol=1e-6)


def test_a_line_far_below_its_range_keeps_its_height():
    bounds = [(-1, 1), (0.05, 5), (-1, 1)]
    fit = lj.fit(decay, T, any_decay(T, 3e-17, 1.3, 0), bounds)
    np.testing.assert_allclose(fit.x[:2], [3e-17, 1.3], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("t", "degree"), [(np.arange(1990.0, 2020), 3), (1.7e9 + np.linspace(0, 60, 30), 1)]
)
def test_a_polynomial_in_years_or_unix_times_has_the_errors_of_polyfit(t, degree):
    def polynomial(t, *coefficients):
        return jnp.polyval(jnp.array(coefficients), t)

    centred = t - t.mean()
    y = np.polyval([0.002, -0.01, 0.3, 5][-degree - 1 :], centred) + CURVES[0] - CURVES[1]
    fit = lj.fit(polynomial, t, y, [(-1e10, 1e10)] * (degree + 1))
    p, covariance = np.polyfit(centred, y, degree, cov=True)
    assert fit.success
    assert fit.x[0] == pytest.approx(p[0], rel=1e-4)
    assert fit.errors[0] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.01)
    assert np.isfinite(fit.errors).all()


@pytest.mark.slow
def test_the_edges_of_a_pulse_are_found_without_slopes():
    def pulse(t, height, start, width, floor):
        return floor + height * ((t > start) & (t < start + width))

    t, truths = np.linspace(0, 10, 100), drawn([(1, 3), (1, 5), (0.5, 4), (-1, 1)], 100)
    curves = noisy(pulse, t, truths, 0.1)
    fit = lj.fit(pulse, t, curves, [(0.2, 5), (0, 8), (0.2, 6), (-2, 2)])
    misses = curves - np.array([pulse(t, *truth) for truth in truths])
    assert (fit.chi2 <= np.sum(misses**2, axis=1)).all()


@pytest.mark.slow
def test_a_star_on_sixty_nights_in_nine_years_has_its_period():
    def star(t, period, mean, *sizes, xp=jnp):
        turns = 2 * np.pi * t / period * np.arange(1, 4)[:, None]
        return mean + xp.array(sizes) @ xp.concatenate([xp.sin(turns), xp.cos(turns)])

    random = np.random.default_rng(0)
    t = np.sort(random.choice(9 * 365, 60, replace=False)) + random.normal(0, 0.05, 60)
    harmonics = [(0.2, 0.4), (-0.15, 0.15), (-0.08, 0.08)] * 2
    truths = drawn([(0.3, 0.9), (14, 18), *harmonics], 20)
    curves = noisy(lambda *p: star(*p, xp=np), t, truths, 0.03)
    fit = lj.fit(lambda *p: star(*p), t, curves, [(0.25, 1), (10, 20), *[(-1, 1)] * 6])
    assert np.isclose(fit.x[:, 0], truths[:, 0], rtol=1e-4).sum() >= 19


@pytest.mark.slow
def test_nine_lines_on_a_sloping_floor_are_found_in_their_windows():
    def spectrum(x, floor, slope, *lines, xp=jnp):
        height, place, width = xp.array(lines).reshape(-1, 3).T[..., None]
        return floor + slope * x + xp.sum(height * xp.exp(-(((x - place) / width) ** 2) / 2), 0)

    def plain(*given):
        return spectrum(*given, xp=np)

    lines = [[(0.5, 5), (10 * i + 2, 10 * i + 8), (0.3, 1.5)] for i in range(9)]
    x, bounds = np.linspace(0, 90, 500), [(-1, 1), (-0.02, 0.02), *np.reshape(lines, (-1, 2))]
    curves = noisy(plain, x, truths := drawn(bounds, 5), 0.05)
    fit = lj.fit(lambda *p: spectrum(*p), x, curves, bounds)
    assert is_right(fit, plain, x, curves, truths, bounds).all()
    assert not fit.doubtful.any()


def by_odeint(t, height, rate, floor):
    return odeint(lambda y, t, rate: -rate * y, height, t, rate) + floor


def by_diffrax(t, height, rate, floor):
    term, steps = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.PIDController(1e-8, 1e-10)
    options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": steps}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.1, height, rate, **options).ys + floor


@pytest.mark.slow
@pytest.mark.parametrize("model", [by_odeint, by_diffrax])
def test_a_model_with_only_reverse_derivatives_is_fitted(model):
    fit, plain = (lj.fit(each, T, CURVES[:3], NAMED) for each in (model, decay))
    np.testing.assert_allclose(fit.x, plain.x, rtol=1e-4)
    np.testing.assert_allclose(fit.errors, plain.errors, rtol=0.01)


@pytest.mark.slow
def test_a_model_in_scipy_runs_on_the_host_with_a_note():
    def line(x, area, place, width):
        return area * special.voigt_profile(x - place, 0.2, width)

    bounds = [(0.5, 3), (1, 4), (0.05, 0.5)]
    curves = noisy(line, T, truths := drawn(bounds, 5), 0.01)
    with pytest.warns(UserWarning, match=r"jax\.numpy"):
        fit = lj.fit(line, T, curves, bounds)
    assert is_right(fit, line, T, curves, truths, bounds).all()
    np.testing.assert_allclose(fit.predict(T), curves - fit.residuals, atol=1e-12)


@pytest.mark.slow
def test_intervals_for_a_faint_background_cover_the_truth():
    t = np.linspace(0, 10, 64)
    counts = np.random.default_rng(0).poisson(any_decay(t, 100, 3, 0.02), (400, 64))
    fit = lj.fit(decay, t, counts, [(1, 500), (0.1, 10), (0, 5)], loss="poisson")
    assert np.mean(np.abs(fit.x[:, 2] - 0.02) <= 1.96 * fit.errors[:, 2]) > 0.92


def test_without_effort_a_wrong_basin_is_kept_and_doubted():
    start = np.column_stack([WAVE_TRUTHS[:, 0], 13 - WAVE_TRUTHS[:, 1], WAVE_TRUTHS[:, 2:]])
    with pytest.warns(RuntimeWarning, match="of 200 fits are doubtful") as caught:
        fit = lj.fit(wave, WAVE_TIMES, WAVES, WAVE_BOX, p0=start, effort=0)
    is_wrong = np.abs(fit.x[:, 1] - WAVE_TRUTHS[:, 1]) > 0.2
    assert (len(caught), is_wrong.mean() > 0.5) == (1, True)
    assert fit.doubtful[is_wrong].all()
    right = lj.fit(wave, WAVE_TIMES, WAVES, WAVE_BOX, p0=WAVE_TRUTHS, effort=0)
    np.testing.assert_allclose(right.x[:, 1], WAVE_TRUTHS[:, 1], atol=0.1)


def test_a_fit_predicts_and_has_residuals_and_a_table():
    fit, later = lj.fit(decay, T, CURVES[:5], NAMED), np.linspace(5, 9, 7)
    np.testing.assert_allclose(fit.predict(later), [any_decay(later, *p) for p in fit.x])
    np.testing.assert_allclose(fit.residuals, CURVES[:5] - [any_decay(T, *p) for p in fit.x])
    np.testing.assert_allclose(fit.chi2, np.sum(fit.residuals**2, axis=1))
    table = fit.to_dataframe()
    assert (len(table), list(table["dof"])) == (5, [27] * 5)
    np.testing.assert_array_equal(table["rate_error"], fit.errors[:, 1])


def test_the_fit_of_a_lambda_pickles():
    fit = lj.fit(lambda t, a, k, c: decay(t, a, k, c), T, CURVES[:5], DECAY_BOUNDS)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(T), fit.predict(T))


def test_other_numbers_in_the_same_shapes_compile_nothing(compilations):
    lj.fit(decay, T, CURVES, DECAY_BOUNDS, sigma=np.full(30, 0.1))
    compilations.clear()
    fit = lj.fit(decay, 2 * T, CURVES, np.multiply(DECAY_BOUNDS, 0.9), sigma=np.linspace(1, 2, 30))
    assert compilations == []
    assert np.median(fit.x[:, 1]) == pytest.approx(DECAY[1] / 2, rel=0.01)


def test_a_model_that_reads_replaced_data_gives_the_new_fit():
    def model(t, height, rate, floor):
        return decay(t, height, rate, floor + data["shift"])

    floors = []
    for shift in (0.0, 1.0):
        data = {"shift": shift}
        floors.append(lj.fit(model, T, CURVES[0], NAMED).x[2])
    assert floors[0] - floors[1] == pytest.approx(1)


def test_masks_hold_in_a_list_and_in_a_dask_array():
    masked = np.ma.masked_greater(np.where(T > 4, 1e6, CURVES[:5]), 100)
    expected = lj.fit(decay, T, masked.filled(np.nan), NAMED).x
    for given in (list(masked), dask.array.from_array(masked, chunks=(2, 30))):
        np.testing.assert_array_equal(lj.fit(decay, T, given, NAMED).x, expected)


def test_a_sigma_of_zero_at_a_missing_point_is_accepted():
    y, sigma = np.where(T > 4, np.nan, CURVES[:5]), np.where(T > 4, 0, 0.03)
    np.testing.assert_allclose(
        lj.fit(decay, T, y, NAMED, sigma=sigma).x, lj.fit(decay, T, y, NAMED).x, rtol=1e-6
    )


@pytest.mark.parametrize("attribute", ["unit", "units"])
def test_a_unit_is_named(attribute):
    quantity = type("Quantity", (np.ndarray,), {attribute: "ms"})
    with pytest.warns(UserWarning, match="xdata is in ms"):
        lj.fit(decay, T.view(quantity), CURVES[:5], NAMED)


def test_a_transposed_image_is_refused_with_both_shapes():
    with pytest.raises(ValueError, match=r"\(8, 5\).*\(5, 8\)"):
        lj.fit(lambda x, a: a * x.T, np.ones((5, 8)), np.ones((3, 5, 8)), [(0, 2)], axis=(1, 2))


def test_two_pairs_that_curve_fit_would_read_otherwise_are_warned_of():
    def model(t, height, rate):
        return decay(t, height, rate, DECAY[2])

    with pytest.warns(UserWarning, match="curve_fit would read"):
        fit = lj.fit(model, T, CURVES[0], ([0, 1], [5, 10]))
    assert (fit.x[0], fit.x[1] >= 5) == (1, True)
    with warnings.catch_warnings(action="error", category=UserWarning):
        lj.fit(model, T, CURVES[0], [(0, 1), (5, 10)])


def test_tables_are_matched_by_label():
    table = pd.DataFrame(CURVES[:5], list("abcde"), T)
    tops = pd.Series([10, 10, 10, 10, 2.0], list("edcba"))
    fit = lj.fit(decay, T, table, NAMED | {"height": (0, tops)})
    assert list(fit.to_dataframe().query("height_at_bound").index) == ["a"]
    with pytest.raises(ValueError, match="unstack"):
        lj.fit(decay, np.tile(T, 5), table.stack(), NAMED)


@pytest.mark.parametrize("name", ["status", "success", "parameter"])
def test_a_coordinate_that_the_result_needs_is_named(name):
    cube = xr.DataArray(CURVES[:5], {"time": T, name: ("row", range(5))}, ("row", "time"))
    with pytest.raises(ValueError, match=name):
        lj.fit(decay, "time", cube, NAMED)


def test_a_plain_sigma_broadcasts_against_an_xarray():
    cube, sigma = xr.DataArray(CURVES[:5], {"time": T}, ("row", "time")), np.arange(1.0, 6)[:, None]
    found = lj.fit(decay, "time", cube, NAMED, sigma=sigma)
    np.testing.assert_allclose(found["chi2"], lj.fit(decay, T, CURVES[:5], NAMED, sigma=sigma).chi2)
