"""Each search alone, driven without the engine, beside a peer on the same problem."""

from dataclasses import replace

import cma
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from functions import printed
from scipy import optimize

import libre_jax as lj
from libre_jax._blackbox.evaluations.evaluated import as_evaluation
from libre_jax.strategies import (
    BFGS,
    CMAES,
    SQP,
    AxisLines,
    LevenbergMarquardt,
    QuasiNewton,
    Sample,
    TrustRegion,
)
from libre_jax.strategies._searches.base import start_sample, uniform_iterate, uniform_round

pytestmark = pytest.mark.usefixtures("x64")

START, CUBE = np.array([0.2, 0.7, 0.4]), [(0, 1)] * 3
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


@eqx.filter_jit
def _advanced(search, iterate, round, rows, slopes, form):
    values = jnp.where(jnp.isfinite(rows[:, 0]), rows[:, 0], jnp.inf)
    samples = Sample(round.points, values, form.outcomes(rows, slopes))
    iterate = uniform_iterate(search.absorb(iterate, round, samples))
    return iterate, uniform_round(search.propose(iterate))


def descended(search, fun, budget):
    """The search's last iterate, and the outcome of each of its trials."""
    form, told = as_evaluation(fun(START), START).form(3), {}

    @eqx.filter_jit
    def begun(x):
        start = replace(start_sample(x, jnp.inf * x[0], form), restarts=jnp.int32(0))
        iterate = uniform_iterate(search.init(start, jnp.array(0.2)))
        return iterate, uniform_round(search.propose(iterate))

    iterate, round = begun(START)
    while len(told) < budget and not iterate.ended:
        points = np.array(round.points)
        rows, slopes = (
            np.full((len(points), form.size), np.nan),
            np.zeros((len(points), form.derived, 3)),
        )
        for i in np.flatnonzero(round.needed):
            told[points[i].tobytes()] = trial = as_evaluation(fun(points[i]), points[i])
            rows[i], slopes[i] = trial.numbers, trial.derivatives.reshape(-1, 3)
        iterate, round = _advanced(
            search, iterate, round, rows, slopes if form.derived else None, form
        )
    return iterate, list(told.values())


def trials_to(target, values):
    assert min(values) <= target
    return 1 + np.argmax(np.array(values) <= target)


def counted(fun):
    values = []

    def counting(x):
        values.append(np.sum(np.square(found)) if np.ndim(found := fun(np.array(x))) else found)
        return found

    return counting, values


def valley(x):
    z = 4 * x - 2
    return np.r_[10 * (z[1:] - z[:-1] ** 2), 1 - z[:-1]]


def rosenbrock(x):
    return optimize.rosen(4 * x - 2)


@pytest.mark.parametrize(
    ("search", "peer", "options"),
    [
        (TrustRegion(), "COBYQA", {"initial_tr_radius": 0.2, "final_tr_radius": 1e-9}),
        (QuasiNewton(), "L-BFGS-B", {"ftol": 0, "gtol": 0}),
    ],
    ids=["trust region", "quasi-Newton"],
)
def test_a_descent_on_values_keeps_up_with_scipy(search, peer, options):
    fun, theirs = counted(rosenbrock)
    optimize.minimize(fun, START, method=peer, bounds=CUBE, options=options)
    iterate, ours = descended(search, rosenbrock, 600)
    assert iterate.ended
    assert trials_to(1e-8, [each.values[0] for each in ours]) <= 1.5 * trials_to(1e-8, theirs)


def test_bfgs_needs_under_twice_the_trials_of_scipys():
    def slope(x):
        return 4 * optimize.rosen_der(4 * x - 2)

    fun, theirs = counted(rosenbrock)
    optimize.minimize(fun, START, jac=slope, method="L-BFGS-B", bounds=CUBE, tol=0)
    _, ours = descended(BFGS(), lambda x: lj.Outcome(rosenbrock(x), gradient=slope(x)), 300)
    assert trials_to(1e-8, [each.values[0] for each in ours]) <= 2 * trials_to(1e-8, theirs)


def test_levenberg_marquardt_keeps_up_with_least_squares():
    fun, theirs = counted(valley)
    optimize.least_squares(fun, START, bounds=(0, 1), gtol=1e-14)
    _, ours = descended(LevenbergMarquardt(), lambda x: lj.Outcome(residuals=valley(x)), 300)
    assert trials_to(1e-12, [each.values[0] for each in ours]) <= 1.5 * trials_to(1e-12, theirs)


def test_sqp_lands_where_slsqp_does():
    ball = optimize.NonlinearConstraint(lambda x: x @ x, 0, 1.2)
    peer = optimize.minimize(
        rosenbrock, START, method="SLSQP", bounds=CUBE, constraints=ball, tol=1e-14
    )
    iterate, _ = descended(SQP(), lambda x: lj.Outcome(rosenbrock(x), le=x @ x - 1.2), 300)
    np.testing.assert_allclose(iterate.x, peer.x, atol=1e-6)


def test_the_evolution_keeps_up_with_pycma_on_a_kinked_valley():
    def kinked(x):
        return np.abs(TURN @ (x - 0.6)) @ [1, 10, 100]

    fun, theirs = counted(kinked)
    options = {"bounds": [0, 1], "seed": 1, "verbose": -9, "verb_log": 0, "ftarget": 1e-4}
    cma.fmin2(fun, START, 0.2, options)
    _, ours = descended(CMAES(patience=30), kinked, 3000)
    assert trials_to(1e-3, [each.values[0] for each in ours]) <= 1.5 * trials_to(1e-3, theirs)


def rastrigin(x):
    z = 10 * x - np.array([6.3, 2.4, 5.4])
    return np.sum(z**2 + 10 * (1 - np.cos(2 * np.pi * z)))


def test_lines_solve_a_sum_sooner_than_direct():
    iterate, ours = descended(AxisLines(), rastrigin, 400)
    assert iterate.value < 0.1 < optimize.direct(rastrigin, CUBE, maxfun=len(ours)).fun


def test_lines_give_up_after_one_test_unless_effects_add_up():
    iterate, trials = descended(AxisLines(), lambda x: rastrigin(TURN @ x), 400)
    assert (bool(iterate.ended), len(trials)) == (True, 5)


@pytest.mark.parametrize("digits", [5, 6, 8])
def test_a_descent_measures_the_noise_of_printed_residuals(digits):
    def fun(x):
        return lj.Outcome(residuals=printed(3 + valley(x) / 50, digits) - 3)

    iterate, _ = descended(LevenbergMarquardt(), fun, 300)
    # Rounding to steps of q has the deviation q / sqrt(12).
    expected = 10.0 ** (1 - digits) / 12**0.5
    assert expected / 3 < np.sqrt(np.mean(iterate.memory.here.noise[1:] ** 2)) < 3 * expected
