import csv

import jax.numpy as jnp
import numpy as np
import pytest
from functions import BRANIN_BOUNDS
from paths import DATA
from pymoo.problems import get_problem
from scipy import optimize

import libre_jax as lj

SAMPLES = list(csv.DictReader((DATA / "gkls_samples.csv").read_text().splitlines()))


@pytest.mark.parametrize("kind", ["ND", "D", "D2"])
def test_gkls_has_the_values_of_the_original_generator(kind):
    assert len(SAMPLES) == 64
    for row in SAMPLES:
        problem = lj.problems.gkls(int(row["class"]), numbers=[int(row["number"])], kind=kind)[0]
        assert problem(np.array(row["x"].split(), float)) == pytest.approx(
            float(row[kind]), abs=1e-12
        )


def test_a_gkls_setting_of_ones_own_has_its_minimum_where_it_says():
    random = np.random.default_rng(0)
    for problem in lj.problems.gkls(
        dimension=3, distance=0.8, radius=0.15, minima=25, numbers=[1, 7]
    ):
        assert problem(problem.minimizer) == -1
        assert min(problem(x) for x in random.uniform(-1, 1, (200, 3))) > -1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"class_number": 9}, "classes are 1 to 8"),
        ({"class_number": 1, "numbers": [101]}, "1 to 100"),
        ({"class_number": 1, "kind": "C"}, "ND, D, D2"),
        ({"class_number": 1, "dimension": 3}, "not both"),
        ({"dimension": 1, "distance": 0.8, "radius": 0.2}, "at least 2"),
        ({"dimension": 2, "distance": 0.8, "radius": 0.5}, "radius"),
        ({}, "Give a GKLS class"),
    ],
)
def test_bad_gkls_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lj.problems.gkls(**arguments)


@pytest.mark.parametrize(
    ("family", "number", "shape"),
    [
        *(("zdt", number, (dimension,)) for number in (1, 2, 3, 4, 6) for dimension in (2, 7)),
        *(("dtlz", number, shape) for number in range(1, 8) for shape in ((4, 3), (3, 2), (9, 5))),
    ],
)
def test_zdt_and_dtlz_agree_with_pymoo(family, number, shape):
    ours = getattr(lj.problems, family)(number, *shape)[0]
    theirs = get_problem(f"{family}{number}", **dict(zip(("n_var", "n_obj"), shape, strict=False)))
    np.testing.assert_array_equal(ours.bounds.T, theirs.bounds())
    xs = np.vstack(
        [np.random.default_rng(0).uniform(*theirs.bounds(), (20, shape[0])), ours.bounds.T]
    )
    np.testing.assert_allclose([ours(x) for x in xs], theirs.evaluate(xs), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "minimizer"),
    [
        ("branin", [np.pi, 2.275]),
        ("goldstein_price", [0, -1]),
        ("six_hump_camel", [0.0898, -0.7126]),
        ("shubert", [-7.0835, 4.858]),
        ("hartmann3", [0.114614, 0.555649, 0.852547]),
        ("hartmann6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
        *((f"shekel{wells}", [4] * 4) for wells in (5, 7, 10)),
        *((name, None) for name in ("rastrigin", "ackley", "griewank", "rosenbrock")),
    ],
)
def test_classic_functions_have_their_minima_at_the_known_places(name, minimizer):
    problem = lj.problems.classic(name)[0]
    start = problem.minimizer if minimizer is None else minimizer
    polished = optimize.minimize(
        problem, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    assert polished.fun == pytest.approx(problem.minimum, abs=1e-9)
    np.testing.assert_allclose(polished.x, start, atol=2e-3)


def test_a_slice_is_a_set_of_those_problems():
    part, chosen = lj.problems.gkls(1)[2:4], lj.problems.gkls(1, numbers=[3, 4])
    np.testing.assert_array_equal(part.minimizers, chosen.minimizers)
    assert (len(part), part.delta, part[1]([0.1, 0.2])) == (2, chosen.delta, chosen[1]([0.1, 0.2]))


def test_an_empty_set_and_a_box_without_width_are_named():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    for build in (
        lambda: lj.ProblemSet(fun, BRANIN_BOUNDS, (np.empty((0, 2)),)),
        lambda: lj.ProblemSet(fun, np.empty((0, 2, 2)), (np.empty((0, 2)),)),
        lambda: lj.ProblemSet(fun, BRANIN_BOUNDS, (np.ones((3, 2)),))[3:],
    ):
        with pytest.raises(ValueError, match="at least one problem"):
            build()
    boxes = np.tile([0.0, 1.0], (4, 2, 1))
    boxes[0, 1] = 0.5
    with pytest.raises(ValueError, match=r"variable 1 in problem 0 are \(0.5, 0.5\)"):
        lj.ProblemSet(fun, boxes, (np.ones((4, 2)),))
