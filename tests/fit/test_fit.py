"""`fit`, beside scipy. Most tests fit the same decay, and so share their compiled code."""

import os
import signal
import subprocess
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from functions import DECAY, DECAY_BOUNDS, DECAY_TIMES, noisy_decay
from functions import decay as any_decay
from paths import TESTS
from scipy import optimize

import libre_jax as lj

T, CURVES = DECAY_TIMES, np.array([noisy_decay(seed) for seed in range(200)])
NAMED = dict(zip(("height", "rate", "floor"), DECAY_BOUNDS, strict=True))
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(t, height, rate, floor):
    return any_decay(t, height, rate, floor, jnp)


def scipys(t, y, bounds=DECAY_BOUNDS, start=DECAY, **options):
    model = lambda t, *p: any_decay(t, *p)  # noqa: E731
    x, covariance = optimize.curve_fit(
        model, t, y, start, bounds=np.transpose(bounds), **TIGHT, **options
    )
    return x, np.sqrt(np.diag(covariance))


def assert_like_scipy(fit, index, expected):
    np.testing.assert_allclose(fit.x[index], expected[0], rtol=0, atol=2e-3 * expected[1].min())
    np.testing.assert_allclose(fit.errors[index], expected[1], rtol=0.01)


def test_an_image_of_curves_gets_the_fits_and_errors_of_curve_fit():
    fit = lj.fit(decay, T, CURVES.reshape(10, 20, -1), DECAY_BOUNDS)
    assert (fit.x.shape, fit.covariance.shape, fit.success.all()) == (
        (10, 20, 3),
        (10, 20, 3, 3),
        True,
    )
    assert fit.params["rate"].shape == (10, 20)
    for i in range(0, 200, 23):
        assert_like_scipy(fit, divmod(i, 20), scipys(T, CURVES[i]))
    assert np.mean(fit.reduced_chi2) == pytest.approx(0.03**2, rel=0.1)
    assert "200 of 200 curves" in repr(fit)
    upper = fit.plot((3, 4))
    np.testing.assert_array_equal(upper.lines[0].get_ydata(), CURVES[64])
    assert np.abs(upper.child_axes[0].lines[1].get_ydata()).max() < 0.12


@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_weighs_the_points(absolute):
    sigma = np.linspace(0.01, 0.2, 30)
    fit = lj.fit(decay, T, CURVES[:5], NAMED, sigma=sigma, absolute_sigma=absolute)
    assert_like_scipy(fit, 3, scipys(T, CURVES[3], sigma=sigma, absolute_sigma=absolute))


def test_other_kinds_of_array_give_the_same_fits():
    counts = np.round(1000 * CURVES[:6])
    fit = partial(lj.fit, decay, bounds=[(0, 1e4), (0.05, 5), (-2e3, 2e3)])
    usual = fit(T, counts).x
    for x, y in [
        (T, counts.astype(np.int16)),
        (T, jnp.asarray(counts)),
        (pd.Series(T), pd.DataFrame(counts)),
        (list(T), counts.astype(np.float32)),
    ]:
        np.testing.assert_array_equal(fit(x, y).x, usual)
    np.testing.assert_array_equal(fit(T, counts.T, axis=0).x, usual)
    hidden = np.ma.masked_where(np.broadcast_to(T > 4, counts.shape), counts)
    np.testing.assert_array_equal(fit(T, hidden).x, fit(T, hidden.filled(np.nan)).x)
    assert not np.array_equal(fit(T, hidden).x, usual)


def test_no_curves_give_empty_results():
    fit = lj.fit(decay, T, np.empty((0, 30)), NAMED)
    assert (fit.x.shape, fit.errors.shape, fit.success.shape, repr(fit)) == (
        (0, 3),
        (0, 3),
        (0,),
        "No curves.",
    )


def test_a_parameter_on_its_bound_is_flagged_and_keeps_its_error():
    bounds = [(0, 10), (0.05, 1.1), (-2, 2)]
    fit = lj.fit(decay, T, CURVES[:4], bounds)
    assert fit.at_bound.tolist() == [[False, True, False]] * 4
    assert fit.success.all()
    assert_like_scipy(fit, 0, scipys(T, CURVES[0], bounds, (3, 1, 0)))


@pytest.mark.slow
def test_gaps_differ_by_curve_and_a_failure_stays_local():
    random = np.random.default_rng(0)
    t, y, sigma = np.tile(T, (12, 1)), CURVES[:12].copy(), random.uniform(0.02, 0.05, (12, 30))
    for array in (t, y, sigma):
        array[random.random(array.shape) < 0.1] = np.nan
    y[10], y[11, 2:] = np.nan, np.nan
    fit = lj.fit(decay, t, y, NAMED, sigma=sigma)
    for i in range(10):
        kept = np.isfinite(t[i] + y[i] + sigma[i])
        assert_like_scipy(fit, i, scipys(T[kept], y[i, kept], sigma=sigma[i, kept]))
    assert fit.status.tolist() == [lj.Status.CONVERGED] * 10 + [lj.Status.TOO_FEW_POINTS] * 2
    assert np.isnan(fit.x[10:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0.4, (np.full(6, 0.4), np.full(6, 0.4))])
def test_each_curve_has_its_own_times_bounds_and_guess_and_a_parameter_is_fixed(floor):
    t = T * np.linspace(0.8, 1.2, 6)[:, None]
    y, top = (
        any_decay(t, *DECAY) + CURVES[:6] - any_decay(T, *DECAY),
        np.array([10, 10, 10, 10, 10, 3.0]),
    )
    bounds = {"floor": floor, "rate": lj.Real(1e-3, 1e3, log=True), "height": (0, top)}
    fit = lj.fit(decay, t, y, bounds, p0={"rate": np.linspace(1, 2, 6)})
    assert (fit.names, fit.x[5, 0], set(fit.params["floor"]), set(fit.errors[:, 2])) == (
        tuple(NAMED),
        3,
        {0.4},
        {0},
    )
    x, covariance = optimize.curve_fit(
        lambda t, a, k: any_decay(t, a, k, 0.4), t[1], y[1], DECAY[:2]
    )
    np.testing.assert_allclose(fit.x[1, :2], x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance[1, :2, :2], covariance, rtol=0.01)


@pytest.mark.slow
def test_a_descent_that_ends_at_an_infinite_slope_is_no_success():
    def model(t, square, height, rate):
        return jnp.sqrt(square) * t + decay(t, height, rate, 0)

    y = noisy_decay(0) - DECAY[2] - 0.05 * T
    fit = lj.fit(model, T, y, [(0, 1), (0, 10), (0, 5)])
    assert (fit.x[0], fit.success) == (0, False)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_a_point_that_no_parameter_moves_changes_no_error(loss):
    def power_law(t, size, power):
        return (t * size) ** power

    t = np.arange(12.0)
    y = np.random.default_rng(0).poisson(power_law(t, 90, 0.7))
    options = {"bounds": [(1, 500), (0.1, 2)], "loss": loss, "absolute_sigma": True}
    whole = lj.fit(power_law, t, y, **options)
    without = lj.fit(power_law, t, np.where(t > 0, y, np.nan), **options)
    np.testing.assert_allclose(whole.errors, without.errors, rtol=1e-4, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
def test_a_robust_loss_has_the_minimum_of_least_squares(loss):
    random = np.random.default_rng(1)
    y = CURVES + (random.random(CURVES.shape) < 0.15) * random.uniform(1, 4, CURVES.shape)
    fit = lj.fit(decay, T, y, NAMED, loss=loss, f_scale=0.1)
    options = {"bounds": np.transpose(DECAY_BOUNDS), "loss": loss, "f_scale": 0.1}
    costs = [
        optimize.least_squares(lambda p, c=c: any_decay(T, *p) - c, DECAY, **options).cost
        for c in y
    ]
    assert (fit.reduced_chi2 * 27 / 2 <= np.multiply(costs, 1 + 1e-6)).all()
    assert fit.success.all()
    assert_like_scipy(fit, 1, scipys(T, y[1], start=fit.x[1], loss=loss, f_scale=0.1))


@pytest.mark.slow
def test_counts_get_the_maximum_of_the_poisson_likelihood():
    counts = np.random.default_rng(0).poisson(any_decay(T, 30, 1.3, 0.6), (8, 30))
    fit = lj.fit(decay, T, counts, [(1, 100), (0.05, 5), (0.01, 5)], loss="poisson")
    assert (counts == 0).any()
    for x, errors, y in zip(fit.x, fit.errors, counts, strict=True):
        minus_log = lambda p, y=y: np.sum((mean := any_decay(T, *p)) - y * np.log(mean))  # noqa: E731
        direct = optimize.minimize(minus_log, (30, 1.3, 0.6), method="Nelder-Mead", tol=1e-11)
        np.testing.assert_allclose(x, direct.x, rtol=1e-3)
        slopes = optimize.approx_fprime(x, lambda p: any_decay(T, *p))
        fisher = slopes.T / any_decay(T, *x) @ slopes
        np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=1e-3)


@pytest.mark.slow
def test_one_complex_curve_has_both_parts_fitted():
    def impedance(omega, series, resistance, tau):
        return series + resistance / (1 + 1j * omega * tau)

    omega = np.geomspace(1, 1e6, 30)
    bounds = [(0, 50), (1, 1000), lj.Real(1e-7, 1, log=True)]
    fit = lj.fit(impedance, omega, impedance(omega, 10, 200, 3e-4), bounds)
    np.testing.assert_allclose(fit.x, [10, 200, 3e-4], rtol=1e-7)
    assert (fit.success.shape, bool(fit.success), "resistance" in repr(fit)) == ((), True, True)


@pytest.mark.slow
def test_a_spot_in_an_image_with_a_parameter_that_the_data_leave_open():
    def spot(grid, *p):
        return p[0] * jnp.exp(-((grid[0] - p[1]) ** 2 + (grid[1] - p[2]) ** 2)) + 0 * p[3]

    grid = tuple(np.mgrid[:8, :9].astype(float))
    truth = np.array([[2, 1.3, 6.1, 0], [1, 5.5, 2.2, 0]])
    images = np.array([spot(grid, *p) for p in truth]) + np.random.default_rng(0).normal(
        0, 0.01, (2, 8, 9)
    )
    fit = lj.fit(spot, grid, images, [(0, 3), (0, 7), (0, 8), (0, 1)], axis=(1, 2))
    np.testing.assert_allclose(fit.x[:, :3], truth[:, :3], atol=0.04)
    assert np.isinf(fit.errors).tolist() == [[False, False, False, True]] * 2


@pytest.mark.slow
def test_two_peaks_that_can_swap_are_found_under_either_label():
    def peaks(x, a, m, b, n):
        return a * jnp.exp(-((x - m) ** 2) * 4) + b * jnp.exp(-((x - n) ** 2) * 4)

    random = np.random.default_rng(0)
    centres = random.uniform(0.5, 3, (100, 1)) + [0, 1] * random.uniform(0.5, 1.5, (100, 1))
    y = np.array([peaks(T, 1, m, 2, n) for m, n in centres]) + random.normal(0, 0.01, (100, 30))
    fit = lj.fit(peaks, T, y, [(0.2, 3), (0, 5)] * 2)
    np.testing.assert_allclose(np.sort(fit.x[:, 1::2]), centres, atol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"height": (0, 1), "rate": (0, 1)}}, r"lacks \['floor'\]"),
        ({"bounds": NAMED | {"phase": (0, 1)}}, r"has \['phase'\]"),
        ({"bounds": NAMED | {"rate": (0, np.inf)}}, "log=True"),
        ({"bounds": NAMED | {"rate": (0, None)}}, "log=True"),
        ({"bounds": np.transpose(DECAY_BOUNDS)}, "pair for each parameter"),
        ({"xdata": np.arange(30).astype("datetime64[D]")}, "xdata must be an array of numbers"),
        ({"xdata": T[:20]}, "another `axis`"),
        ({"sigma": np.eye(30)}, "sigma has shape"),
        ({"sigma": 0}, "sigma must be above 0"),
        ({"loss": "softl1"}, "soft_l1"),
        ({"p0": [1, 2]}, "p0 has 2 numbers"),
        ({"ydata": -CURVES, "loss": "poisson"}, "negative"),
        ({"model": lambda t, height, rate, floor: None}, "must return the curve"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lj.fit(**{"model": decay, "xdata": T, "ydata": CURVES, "bounds": NAMED} | changes)


def cube_of(curves):
    coords = {"time": T, "row": 10 * np.arange(10), "label": ("row", list("abcdefghij"))}
    return xr.DataArray(curves.reshape(10, 20, 30), coords, ("row", "column", "time"))


def test_an_xarray_gives_a_dataset_with_its_coordinates_lazily_under_dask():
    plain, cube = lj.fit(decay, T, CURVES, NAMED), cube_of(CURVES).transpose("time", ...)
    found = lj.fit(decay, "time", cube, NAMED)
    np.testing.assert_array_equal(found["rate"].values.ravel(), plain.params["rate"])
    np.testing.assert_array_equal(found["rate_error"].values.ravel(), plain.errors[:, 1])
    assert (found["rate"].dims, found["label"][3], "time" in found.dims) == (
        ("row", "column"),
        "d",
        False,
    )
    own_times = cube["time"].broadcast_like(cube)
    xr.testing.assert_allclose(lj.fit(decay, own_times, cube, NAMED, axis=0), found)
    lazy = lj.fit(decay, "time", cube.chunk(row=4, time=7), NAMED)
    assert lazy["rate"].chunks == ((4, 4, 2), (20,))
    xr.testing.assert_allclose(lazy.compute(), found)
    with pytest.raises(ValueError, match="name of one of its coordinates"):
        lj.fit(decay, "t", cube, NAMED)


@pytest.mark.slow
def test_a_cluster_compiles_once_on_each_worker_and_survives_the_death_of_one():
    from distributed import Client, wait

    def programs_held():
        from libre_jax._host import programs

        return len(programs._IN_MEMORY)

    def model(t, height, rate, floor):
        return height * jnp.exp(-rate * t) + floor

    expected = lj.fit(model, "time", cube_of(CURVES), NAMED)
    lazy = lj.fit(model, "time", cube_of(CURVES).chunk(row=1), NAMED)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        first = lazy["rate"][:4].persist()
        wait(first)
        running = lazy.persist()
        os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        xr.testing.assert_allclose(running.compute(), expected)
        assert 0 < max(client.run(programs_held).values()) <= 7


@pytest.mark.slow
def test_several_devices_share_the_curves_and_change_no_fit(tmp_path):
    script = f"""
import jax, numpy as np, libre_jax as lj
from libre_jax._fit import arrays
from test_fit import CURVES, NAMED, T, decay
search, used = arrays.searched, set()
arrays.searched = lambda *given: used.add(jax.default_device.value) or search(*given)
np.save({str(tmp_path / "x")!r}, lj.fit(decay, T, np.tile(CURVES, (40, 1)), NAMED).x)
print(len(used))
"""
    settings = os.environ | {
        "JAX_NUM_CPU_DEVICES": "3",
        "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS / "fit")]),
    }
    assert int(subprocess.check_output([sys.executable, "-c", script], env=settings)) == 3
    expected = np.tile(lj.fit(decay, T, CURVES, NAMED).x, (40, 1))
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), expected, rtol=1e-6)
