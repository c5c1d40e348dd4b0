import math

import numpy as np
import pytest
from functions import Recorded
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial import ConvexHull

import libre_jax as lj
from libre_jax._blackbox.feasible.region import Region

SQUARE = [(0, 1)] * 2


def to_corner(x):
    return float(np.sum((x - 1) ** 2))


@pytest.mark.parametrize("dimension", [2, 3, 4, 5])
def test_a_triangulation_covers_its_polytope_once(dimension):
    random = np.random.default_rng(dimension)
    for rows in (np.ones((1, dimension)), random.normal(size=(4, dimension))):
        limits = rows.sum(axis=1) / 2 + 0.5
        cover = (
            Region([(0, 1)] * dimension, LinearConstraint(rows, ub=limits), False)
            .fitted(lj.libre())
            .partition
        )
        corners = cover.points[cover.simplices]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        assert np.abs(np.linalg.det(edges)).sum() / math.factorial(dimension) == pytest.approx(
            ConvexHull(cover.points).volume
        )
        for x in random.random((50, dimension)):
            weights = np.linalg.solve(edges, (x - corners[:, 0])[..., None])[..., 0]
            assert ((weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)).sum() == (
                rows @ x <= limits
            ).all()


def test_only_feasible_points_are_evaluated():
    fun, rows = Recorded(to_corner), np.array([[0.1, 0.3], [1, -1]])
    result = lj.minimize(
        fun, SQUARE, max_evals=400, constraints=LinearConstraint(rows, [-np.inf, -0.1], [0.2, 0.7])
    )
    assert all((rows @ x <= [0.2, 0.7]).all() and x[0] - x[1] >= -0.1 for x in fun.points)
    np.testing.assert_allclose(result.x, [0.8, 0.4], atol=1e-6)
    assert (result.nfev, result.maxcv) == (len(fun.points), 0)


@pytest.mark.slow
def test_a_linear_equality_is_searched_on_its_plane():
    fun = Recorded(lambda x: np.sum((x - [0.5, 0.5, 0.3]) ** 2))
    result = lj.minimize(
        fun, [(0, 1)] * 3, max_evals=400, constraints=LinearConstraint([1, 1, 1], 1, 1)
    )
    np.testing.assert_allclose(np.sum(fun.points, axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(result.x, [0.4, 0.4, 0.2], atol=1e-6)
    point = lj.minimize(
        to_corner, SQUARE, constraints=LinearConstraint([[1, 1], [1, -1]], [1, 0], [1, 0])
    )
    assert (point.nfev, point.fun) == (1, pytest.approx(0.5))


@pytest.mark.slow
def test_a_known_constant_holds_on_the_plane_of_a_wide_box():
    result = lj.minimize(
        lambda x: abs(x[0] - 371.3),
        [(0, 1000)] * 2,
        algorithm=lj.libre(lipschitz=1.0),
        stop=lj.Gap(0.5),
        constraints=LinearConstraint([1, 1], 1000, 1000),
    )
    assert result.success
    assert result.fun <= 0.5


def test_a_symmetric_function_starts_from_one_simplex():
    fun = Recorded(lambda x: (x.sum() - 1) ** 2 + (x.prod() - 0.16) ** 2)
    result = lj.minimize(fun, SQUARE, max_evals=400, symmetric=True)
    assert np.array(fun.points[:3]).tolist() == [[0, 0], [1, 0], [1, 1]]
    assert all(x[0] >= x[1] for x in fun.points)
    np.testing.assert_allclose(result.x, [0.8, 0.2], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.4, 0.004])
def test_a_nonlinear_constraint_is_met_however_small_its_region(radius):
    fun, distance = Recorded(to_corner), lambda x: np.linalg.norm(x - 0.41)
    result = lj.minimize(
        fun, SQUARE, max_evals=300, constraints=NonlinearConstraint(distance, 0, radius)
    )
    assert max(map(distance, fun.points)) <= radius
    assert result.fun == pytest.approx((0.59 * 2**0.5 - radius) ** 2, abs=1e-9)


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda x: x[0] ** 3, 0.9, 0.9),
        {"type": "eq", "fun": lambda x, a: x[0] ** 3 - a, "args": (0.9,)},
    ],
    ids=["object", "dict"],
)
def test_a_nonlinear_equality_holds_at_every_trial(constraint):
    fun = Recorded(lambda x: (x[0] - 1) ** 2 + (x[1] - 0.3) ** 2)
    result = lj.minimize(fun, [(-2, 2)] * 2, max_evals=60, constraints=constraint)
    np.testing.assert_allclose(np.array(fun.points)[:, 0] ** 3, 0.9, atol=1e-10)
    np.testing.assert_allclose(result.x, [0.9 ** (1 / 3), 0.3], atol=1e-6)
    assert result.maxcv < 1e-10


def test_without_descents_the_samples_are_moved_onto_an_equality():
    fun, circle = Recorded(lambda x: x @ [-3, -4]), NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = lj.minimize(fun, SQUARE, algorithm=lj.libre(), max_evals=60, constraints=circle)
    np.testing.assert_allclose(np.linalg.norm(fun.points, axis=1), 1, atol=1e-10)
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=0.01)


@pytest.mark.slow
def test_cheap_constraints_go_together_with_those_of_an_outcome(tmp_path):
    fun = Recorded(lambda x: lj.Outcome(residuals=x - 1, le=x[0] - 0.6))
    options = {
        "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1),
        "checkpoint": tmp_path / "run",
    }
    for budget in (17, 100):
        result = lj.minimize(fun, SQUARE, max_evals=budget, **options)
    assert np.linalg.norm(fun.points, axis=1).max() <= 1
    assert len(np.unique(fun.points, axis=0)) == len(fun.points) == 100
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-8)


@pytest.mark.slow
def test_it_says_when_no_point_is_feasible():
    fun = Recorded(to_corner)
    result = lj.minimize(
        fun, SQUARE, max_evals=50, constraints={"type": "ineq", "fun": lambda x: -1 - x[0]}
    )
    assert (result.success, result.status, result.maxcv, fun.points) == (
        False,
        lj.Status.INFEASIBLE,
        1,
        [],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint([1, 1], 3)}, "No point"),
        ({"constraints": LinearConstraint([1, 1], 3, 3)}, "No point"),
        (
            {"constraints": [LinearConstraint([1, 1], 1), LinearConstraint([1, 1], ub=1)]},
            "no volume",
        ),
        ({"constraints": LinearConstraint([1, 1, 1], 1)}, "2 variables"),
        ({"constraints": np.sum}, "is no constraint"),
        ({"symmetric": True, "bounds": [(0, 1), (0, 2)]}, "same bounds"),
    ],
)
def test_bad_constraints_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lj.minimize(to_corner, **{"bounds": SQUARE, **options})


def test_a_rounded_point_that_breaks_a_constraint_is_never_the_result():
    optimizer = lj.Optimizer(
        [(-2, 2)] * 2, lj.libre(), 60, constraints=LinearConstraint([1, 1], lb=0.55)
    )
    while not optimizer.done:
        x = np.floor(100 * optimizer.ask(1)[0]) / 100
        optimizer.tell(x, x @ x)
    result = optimizer.result(history=True)
    sums = result.history.x.sum(axis=1)
    np.testing.assert_array_equal(result.history.feasible, sums >= 0.55 - 1e-6)
    assert (result.x.sum() >= 0.55 - 1e-6, result.success, sums.min() < 0.549) == (True,) * 3


@pytest.mark.slow
def test_a_resumed_run_obeys_a_tighter_constraint(tmp_path):
    def within(radius, max_evals):
        disc = NonlinearConstraint(np.linalg.norm, 0, radius)
        options = {"constraints": disc, "max_evals": max_evals, "checkpoint": tmp_path / "run"}
        return lj.minimize(np.sum, [(-2, 2)] * 2, **options)

    assert within(2, 60).fun == pytest.approx(-(8**0.5))
    result = within(1, 150)
    assert (result.fun, result.maxcv) == (pytest.approx(-(2**0.5)), 0)


def test_an_infeasible_point_is_no_success_however_it_is_told():
    constraints = [LinearConstraint([1, 1], ub=0.3), NonlinearConstraint(lambda x: x[0], 0.12, 9)]
    guesses = [[0.13, 0.16], [0.125, 0.17]]
    optimizer = lj.Optimizer(SQUARE, lj.libre(), 20, constraints=constraints, x0=guesses)
    # This sum is above 0.3 by rounding alone, and the point plainly breaks the other constraint.
    rounded = np.array([0.1, 0.2])
    while not optimizer.done:
        x = optimizer.ask(1)[0]
        optimizer.tell(*((rounded, 0.0) if x.tolist() in guesses else (x, 1.0)))
    result = optimizer.result(history=True)
    assert (result.fun, result.nfail, np.sum(result.history.fun == 0)) == (1, 1, 1)
