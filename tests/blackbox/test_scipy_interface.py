import inspect

import numpy as np
import pytest
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, branin
from scipy import optimize

import libre_jax as lj
from libre_jax.scipy import direct, method


def test_direct_has_scipys_arguments():
    ours, theirs = (
        {p.name: (p.kind, p.default) for p in inspect.signature(f).parameters.values()}
        for f in (direct, optimize.direct)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    "options",
    [
        {"maxfun": 100},
        {"maxiter": 7},
        {"f_min": BRANIN_MINIMUM, "f_min_rtol": 1e-3},
        {"vol_tol": 1e-5},
        {"len_tol": 1e-3, "locally_biased": False},
    ],
    ids=str,
)
def test_direct_stops_where_scipys_does(options):
    points = []
    ours = direct(branin, BRANIN_BOUNDS, callback=points.append, **options)
    theirs = optimize.direct(branin, BRANIN_BOUNDS, **options)
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    assert ours.nfev == pytest.approx(theirs.nfev, rel=0.3)
    assert ours.fun == pytest.approx(theirs.fun, abs=0.1)
    assert len(points) == ours.nit - (ours.status == 2)


@pytest.mark.parametrize("len_tol", [3e-2, 1e-2, 3e-3])
def test_len_tol_ends_the_locally_biased_form_in_scipys_iteration(len_tol):
    """Up to here both follow the same boxes. Later their paths part, and so do their counts."""
    ours, theirs = (f(branin, BRANIN_BOUNDS, len_tol=len_tol) for f in (direct, optimize.direct))
    assert (ours.status, ours.nit) == (theirs.status, theirs.nit)
    np.testing.assert_allclose(ours.x, theirs.x)


def test_minimize_serves_as_a_method():
    def shifted(x, shift):
        return branin(x) + shift

    result = optimize.minimize(
        shifted, [0, 0], (1,), method, bounds=BRANIN_BOUNDS, options={"maxfev": 400}
    )
    assert (result.nfev, result.fun) == (400, pytest.approx(BRANIN_MINIMUM + 1, abs=1e-3))
    with pytest.raises(ValueError, match="needs bounds"):
        optimize.minimize(branin, np.zeros(2), method=method)


@pytest.mark.parametrize("maxiter", [1, 2, 3])
def test_maxiter_counts_as_in_scipy(maxiter):
    ours, theirs = (f(branin, BRANIN_BOUNDS, maxiter=maxiter) for f in (direct, optimize.direct))
    assert (ours.nit, ours.nfev, ours.status) == (theirs.nit, theirs.nfev, theirs.status)


@pytest.mark.parametrize("args", [[0.5, 1.0], (0.5, 1.0), None])
def test_direct_unpacks_args_as_scipy_does(args):
    def bowl(x, a=0.1, b=0):
        return np.sum((x - a) ** 2) + b

    ours, theirs = (
        f(bowl, [(-2, 2)] * 2, args=args, maxfun=300) for f in (direct, optimize.direct)
    )
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-3)


def test_direct_fails_as_scipys_does():
    statuses = set()
    for function in (direct, optimize.direct):
        with pytest.raises(ValueError, match="locally_biased"):
            function(branin, BRANIN_BOUNDS, locally_biased=42)
        result = function(lambda x: np.nan, BRANIN_BOUNDS, maxfun=100)
        statuses.add((result.status, result.success))
    assert statuses == {(1, False)}


def test_the_method_warns_of_unknown_options_and_spreads_one_pair_of_bounds():
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol"):
        result = optimize.minimize(
            branin, [0, 0], (), method, bounds=[(0, 5)], options={"maxfev": 400, "ftol": 1e-9}
        )
    assert result.x == pytest.approx([np.pi, 2.275], abs=1e-4)


@pytest.mark.parametrize("maxfev", [5, 400])
def test_maxfev_that_cuts_the_descent_short_is_no_success_as_in_scipy(maxfev):
    ours, theirs = (
        optimize.minimize(
            branin, [0, 1], (), each, bounds=BRANIN_BOUNDS, options={"maxfev": maxfev}
        )
        for each in (method, "Nelder-Mead")
    )
    assert ours.success == theirs.success == (maxfev == 400)


@pytest.mark.slow
def test_the_method_takes_no_limit_no_workers_and_an_array_of_constraints():
    below = np.array([{"type": "ineq", "fun": lambda x: 2 - x[1]}])
    options = {"maxfev": np.inf, "workers": None, "algorithm": lj.direct(), "max_evals": 100}
    result = optimize.minimize(
        branin, [0, 0], (), method, bounds=BRANIN_BOUNDS, constraints=below, options=options
    )
    assert (result.nfev, result.x[1] <= 2) == (100, True)
