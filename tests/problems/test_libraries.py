"""DIRECTGOLib beside its own values, and BBOB beside IOHexperimenter."""

import csv

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paths import DATA

import libre_jax as lj
from libre_jax.problems._directgolib.library import dimensions
from libre_jax.problems._switch import Switch


def rows(name):
    return list(csv.DictReader((DATA / f"directgolib_{name}.csv").read_text().splitlines()))


def numbers(text, length=None):
    found = np.array(text.split(), float)
    return np.resize(found, length or len(found))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(1, 2, 3, 4, 6, 9, 17), (5, 10, 20)], ids=["few", "many"])
def test_every_function_has_the_librarys_values(sizes):
    sets, wrong = {d: lj.problems.directgolib(d) for d in sizes}, []
    for row in rows("values"):
        # One unit in the last place of its x changes this function by up to 30%.
        is_chaotic = (row["name"], row["point"]) == ("DeVilliersGlasser02", "random")
        if len(x := numbers(row["x"])) in sizes and not is_chaotic:
            value = sets[len(x)][sets[len(x)].names.index(row["name"])](x)
            if value != pytest.approx(float(row["value"]), rel=1e-9, abs=1e-9):
                wrong.append((row["name"], len(x), row["point"]))
    assert wrong == []


def test_boxes_and_minima_follow_the_dimension():
    problems = lj.problems.directgolib(5)
    for row in rows("minima"):
        one = problems[problems.names.index(row["name"])]
        np.testing.assert_allclose(
            one.bounds.T, [numbers(row[end], 5) for end in ("lower", "upper")]
        )
        np.testing.assert_allclose(one.minimizer, numbers(row["minimizer"], 5), 1e-6)
        assert one.minimum == pytest.approx(float(row["minimum"]), abs=1e-12)


def test_the_sets_have_their_published_sizes():
    def size(**choice):
        return sum(len(lj.problems.directgolib(d, **choice)) for d in dimensions(choice["study"]))

    names = {name for d in range(1, 18) for name in lj.problems.directgolib(d).names}
    assert (len(names), size(study="TOMS"), size(study="jogo")) == (253, 81, 96)
    # In three instances the minimizer lies outside the box.
    assert len(lj.problems.directgolib(2, instances=range(1, 6))) == 5 * 202 - 3


def test_an_instance_has_its_minimum_at_its_minimizer():
    problems = lj.problems.directgolib(5, names=["levy", "Ackley"], instances=range(1, 6))
    assert problems.names == ["Levy"] * 5 + ["Ackley"] * 5
    assert problems[5:].names == ["Ackley"] * 5
    assert len(np.unique(problems.minimizers, axis=0)) == 10
    np.testing.assert_allclose([one(one.minimizer) for one in problems], 0, atol=1e-12)


def test_properties_select():
    every, convex, others = (
        set(lj.problems.directgolib(2, properties=wanted).names)
        for wanted in ((), "convex", "not convex")
    )
    assert (convex | others, convex & others) == (every, set())
    assert ("Sphere" in convex, "Rastrigin" in others) == (True, True)


@pytest.mark.parametrize(
    ("dimension", "choice", "message"),
    [
        (2, {"names": "Akley"}, "Did you mean 'Ackley'"),
        (3, {"names": "Booth"}, "it takes 2"),
        (7, {"instances": 1}, "Take 2, 5, 10 or 20"),
        (2, {"instances": 6}, "at most 5"),
        (2, {"properties": "smooth"}, "no property"),
        (7, {"study": "TOMS"}, "have 2, 3, 4, 5, 6, 8, 10, 15 variables"),
    ],
)
def test_a_wrong_choice_is_explained(dimension, choice, message):
    with pytest.raises(ValueError, match=message):
        lj.problems.directgolib(dimension, **choice)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 20])
def test_bbob_is_iohexperimenters(dimension):
    problems, random = lj.problems.bbob(dimension, instances=[1, 12]), np.random.default_rng(0)
    for number, one in enumerate(problems):
        other = ioh.get_problem(number // 2 + 1, [1, 12][number % 2], dimension)
        points = [one.minimizer, one.minimizer + 1e-3, *random.uniform(-5.5, 5.5, (4, dimension))]
        expected = [other(x.tolist()) for x in points]
        np.testing.assert_allclose(list(map(one, points)), expected, 1e-9, 1e-9)
        assert (one.minimum, problems.names[number]) == (other.optimum.y, other.meta_data.name)
        np.testing.assert_allclose(one.minimizer, other.optimum.x, atol=1e-12)


CALLS = []


def noted(power, x):
    jax.debug.callback(lambda: CALLS.append(power))
    return jnp.sum(x**power)


def test_a_batch_runs_only_its_own_formulas_and_has_their_derivatives():
    which, x = np.array([3, 1, 3]), np.arange(1.0, 7).reshape(3, 2)
    switch = Switch(noted, (1, 2, 3, 4, 5))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(switch)))(x, which)
    powers = which[:, None] + 1
    np.testing.assert_allclose(values, np.sum(x**powers, axis=1))
    np.testing.assert_allclose(slopes, powers * x ** (powers - 1))
    jax.effects_barrier()
    assert sorted(CALLS) == [2, 4]


@pytest.mark.slow
def test_a_set_compiles_once_and_each_run_is_that_of_its_function(compilations):
    problems = lj.problems.directgolib(2, names=["Booth", "Levy", "Easom"], instances=[2, 4])
    found = lj.sweep(problems, lj.direct(), max_evals=200, history=True)
    assert compilations.count("jit(_advance)") <= 1
    for one, points, values in zip(problems, found.history.x, found.history.fun, strict=True):
        np.testing.assert_allclose(values[::20], list(map(one, points[::20])), 1e-12)
