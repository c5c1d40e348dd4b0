"""Objectives as real programs are: few digits, random crashes, singular points and poor basins."""

import numpy as np
import pytest
from functions import DECAY, DECAY_BOUNDS, DECAY_TIMES, decay, noisy_decay, printed
from scipy import optimize, spatial

import libre_jax as lj
from libre_jax._studies.tasks.families.nist import nist


@pytest.mark.parametrize("stop", [None, lj.Converged()], ids=["budget", "converged"])
def test_a_fit_of_four_printed_digits_is_within_half_a_standard_error(stop):
    for seed in range(8):
        curve = noisy_decay(seed)

        def fun(x, curve=curve):
            return lj.Outcome(residuals=printed(decay(DECAY_TIMES, *x), 4) - curve)

        found = lj.minimize(fun, DECAY_BOUNDS, max_evals=300, stop=stop)
        x, covariance = optimize.curve_fit(decay, DECAY_TIMES, curve, DECAY)
        assert found.success
        assert (np.abs(found.x - x) < np.sqrt(np.diag(covariance)) / 2).all()


def bowl(x):
    z = x - 0.3 - 0.1 * np.arange(len(x))
    return z @ z + 3 * z.sum() ** 2


@pytest.mark.slow
def test_random_crashes_do_not_mislead_a_descent():
    def crashing(x, random):
        if random.random() < 0.2:
            raise RuntimeError
        return bowl(x)

    found = [
        lj.minimize(
            crashing, [(-1, 2)] * 4, np.random.default_rng(seed), None, 400, catch=RuntimeError
        )
        for seed in range(20)
    ]
    assert max(each.fun for each in found) < 1e-6
    assert min(each.nfail for each in found) > 50


def test_retries_stop_where_a_whole_region_fails():
    def walled(x):
        return np.nan if x[0] > 0.31 else bowl(x)

    points = lj.minimize(walled, [(-1, 2)] * 2, max_evals=400, history=True).history.x
    assert len(points) - len(np.unique(points.round(10), axis=0)) < 20


@pytest.mark.slow
def test_a_singular_centre_does_not_hold_the_search():
    def energy(x):
        atoms = np.r_[0, 0, 0, x[0], 0, 0, x[1], x[2], 0, x[3:]].reshape(6, 3)
        with np.errstate(all="ignore"):
            r = spatial.distance.pdist(atoms)
            return np.sum(r**-12.0 - 2 * r**-6.0)

    assert lj.minimize(energy, [(0, 2)] * 3 + [(-1.9, 2.1)] * 9, max_evals=360).fun < -4


def populations(rates):
    def change(y):
        return np.array([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]]) * y

    y, step, course = np.ones(2), 0.05, []
    with np.errstate(all="ignore"):
        for _ in range(200):
            a = change(y)
            b = change(y + step / 2 * a)
            c = change(y + step / 2 * b)
            course.append(y := y + step / 6 * (a + 2 * b + 2 * c + change(y + step * c)))
    return np.array(course[9::10])


@pytest.mark.slow
def test_a_poor_basin_is_left():
    data = populations([1.5, 1, 3, 1]) + 0.1 * np.random.default_rng(0).standard_normal((20, 2))
    found = lj.minimize(
        lambda x: np.sum((populations(x) - data) ** 2), [(0.1, 5)] * 4, (), None, 400, history=True
    )
    points, values = found.history.x, found.history.fun
    crowds = (spatial.distance.cdist(points, points[values > 10], "chebyshev") < 0.1).sum(axis=0)
    # No poor place draws a quarter of the trials.
    assert crowds.max() < 100


@pytest.mark.slow
def test_descents_do_not_dive_into_singular_faces():
    def beam(x):
        return lj.Outcome(0.0624 * x.sum(), le=np.sum([61, 37, 19, 7, 1] / x**3) - 1)

    found = lj.minimize(beam, [(0.01, 100)] * 5, max_evals=500)
    assert found.success
    assert found.fun == pytest.approx(1.33996, abs=1e-4)


def test_a_narrow_curved_valley_is_followed():
    (meyer,) = nist("mgh10")
    found = lj.minimize(meyer, [(-0.003, 0.034), (3400, 7800), (210, 430)], max_evals=300)
    assert found.fun == pytest.approx(87.946, abs=1e-3)
