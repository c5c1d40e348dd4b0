"""Integers, choices, log scales and names."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import libre_jax as lj

METALS = {"steel": 0.4, "brass": 0.0, "tin": 0.9}
NAMED = {
    "rate": lj.Real(1e-5, 1, log=True),
    "layers": lj.Integer(1, 12),
    "metal": lj.Choice(list(METALS)),
}


def design(x):
    assert (type(x["rate"]), type(x["layers"])) == (float, int)
    return (
        (np.log10(x["rate"]) + x["layers"] / 2) ** 2
        + (x["layers"] - 7) ** 2 / 9
        + METALS[x["metal"]]
    )


BEST = {"rate": pytest.approx(10**-3.5, rel=1e-4), "layers": 7, "metal": "brass"}


@pytest.mark.slow
def test_names_are_kept_from_the_objective_to_the_history():
    seen = []
    result = lj.minimize(design, NAMED, max_evals=300, history=True, callback=seen.append)
    assert result.x == result.xl[0] == seen[-1] == BEST
    columns = result.history.x
    points = list(
        zip(columns["rate"].tolist(), columns["layers"].tolist(), columns["metal"], strict=True)
    )
    assert len(set(points)) == 300
    assert [design(dict(zip(NAMED, p, strict=True))) for p in points] == result.history.fun.tolist()
    assert lj.plot.convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_ask_tell_and_checkpoints_use_names(tmp_path):
    optimizer = lj.Optimizer(NAMED, max_evals=40)
    while not optimizer.done:
        optimizer.tell(xs := optimizer.ask(), [design(x) for x in xs])
    optimizer.save(tmp_path / "run")
    optimizer = lj.Optimizer.load(tmp_path / "run", max_evals=300)
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask()[0], design(x))
    assert optimizer.result().x == lj.minimize(design, NAMED, max_evals=300).x
    with pytest.raises(lj.CheckpointError, match="other variables"):
        lj.minimize(
            design, NAMED | {"metal": lj.Choice(["a", "b", "c"])}, checkpoint=tmp_path / "run"
        )


def test_options_that_a_file_cannot_hold_must_be_passed_again(tmp_path):
    bounds = {"f": lj.Choice([np.sin, np.cos]), "x": (0, 1)}
    lj.Optimizer(bounds).save(tmp_path / "run")
    with pytest.raises(lj.CheckpointError, match="same bounds again"):
        lj.Optimizer.load(tmp_path / "run")
    assert lj.Optimizer.load(tmp_path / "run", bounds=bounds).ask()[0]["f"] in (np.sin, np.cos)


@pytest.mark.slow
def test_rates_over_ten_decades_are_found_on_a_log_scale():
    times, rates = np.geomspace(1e-3, 1e3, 25), np.array([0.003, 0.2, 40])

    def misfit(x):
        return np.sum(
            ([1, 2, 3] @ (np.exp(-np.outer(x, times)) - np.exp(-np.outer(rates, times)))) ** 2
        )

    result = lj.minimize(misfit, [lj.Real(1e-5, 1e5, log=True)] * 3, max_evals=1000)
    np.testing.assert_allclose(result.x, rates, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, lj.direct()], ids=["default", "direct"])
def test_a_finite_space_is_tried_once_and_the_run_says_so(algorithm):
    result = lj.minimize(
        lambda x: np.sin(x @ [1.7, 2.9]),
        [(0, 9)] * 2,
        (),
        algorithm,
        integrality=True,
        history=True,
    )
    assert sorted(map(tuple, result.history.x)) == list(itertools.product(range(10), repeat=2))
    assert (result.status, result.success) == (lj.Status.ALL_TRIED, True)
    assert "all were tried" in result.message


@pytest.mark.slow
def test_a_million_levels_are_as_easy_as_two():
    bounds = [lj.Integer(0, 10**6), lj.Integer(0, 1), lj.Integer(1, 10**6, log=True)]

    def fun(x):
        return ((x[0] - 654_321) / 1e6) ** 2 + x[1] + np.log(x[2] / 17) ** 2

    assert lj.minimize(fun, bounds, max_evals=600).x.tolist() == [654_321, 0, 17]


@pytest.mark.slow
def test_a_design_with_plates_of_whole_thicknesses_and_constraints():
    """The pressure vessel, whose proven optimum is 6059.714335 (Yang and others, 2013)."""

    def vessel(x):
        (shell, head), (radius, length) = x[:2] / 16, x[2:]
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        cost += shell**2 * (3.1661 * length + 19.84 * radius)
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        return lj.Outcome(
            cost, le=[0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume]
        )

    result = lj.minimize(vessel, [lj.Integer(1, 99)] * 2 + [(10, 200)] * 2, max_evals=4000)
    assert result.fun == pytest.approx(6059.714335, rel=1e-7)


@pytest.mark.slow
def test_cheap_constraints_and_fronts_work_with_integers():
    bounds, line = [lj.Integer(0, 9), (0, 5)], optimize.LinearConstraint([1, 2], ub=7.2)
    result = lj.minimize(
        lambda x: np.sum((x - 5) ** 2), bounds, max_evals=200, constraints=line, history=True
    )
    assert (result.history.x @ [1, 2] <= 7.2).all()
    np.testing.assert_allclose(result.x, [3, 2.1], atol=1e-8)
    front = lj.minimize_pareto(
        lambda x: (x["n"] + x["y"], 9 - x["n"]), {"n": bounds[0], "y": bounds[1]}, max_evals=300
    )
    assert [x["n"] for x in front.x] == list(range(10))
    assert max(x["y"] for x in front.x) < 0.1


WAVES = {
    "waves": lj.Integer(1, 9),
    "shape": lj.Choice([jnp.array([1.0, 0]), jnp.array([0, 1.0])]),
    "size": lj.Real(0.01, 100, log=True),
}


def wave(x, curve):
    phase = x["waves"] * jnp.linspace(0, 6, 30)
    return lj.Outcome(
        residuals=x["size"] * (x["shape"] @ jnp.stack([jnp.sin(phase), jnp.cos(phase)])) - curve
    )


@pytest.mark.slow
def test_traced_entries_take_named_variables(x64):
    times = np.linspace(0, 6, 30)
    curves = np.array([3 * np.sin(4 * times), 0.05 * np.cos(7 * times)])
    found = lj.sweep(lj.ProblemSet(wave, WAVES, (curves,)), max_evals=200, autodiff=True).x
    assert (found["waves"].tolist(), found["shape"].tolist()) == ([4, 7], [[1, 0], [0, 1]])
    np.testing.assert_allclose(found["size"], [3, 0.05])

    def size(gain):
        guess = {"waves": 4, "shape": np.array([1.0, 0]), "size": 1.0}
        return lj.solve(wave, WAVES, (gain * curves[0],), max_evals=40, x0=guess).x["size"]

    np.testing.assert_allclose(jax.value_and_grad(size)(2.0), [6, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lj.Real(0, 1, log=True), "above 0"),
        (lambda: lj.Real(2, 1), "lower one first"),
        (lambda: lj.Integer(0, 2.5), "must be whole"),
        (lambda: lj.Choice([]), "at least one option"),
        (lambda: lj.Choice("abc"), "at least one option"),
        (lambda: lj.Optimizer([(0, None)]), r"closed box.*log=True"),
        (lambda: lj.Optimizer({"rate": (0, None)}), r"rate.*closed box"),
        (lambda: lj.Optimizer({"rate": "fast"}), r"rate.*a Real, an Integer or a Choice"),
        (lambda: lj.Optimizer([(0, 1)] * 2, integrality=[1, 0, 1]), "each of the 2 variables"),
        (lambda: lj.Optimizer(NAMED, lj.libre_local()), "Integer or a Choice"),
        (
            lambda: lj.Optimizer(NAMED, constraints=optimize.LinearConstraint([1, 1, 1])),
            "NonlinearConstraint",
        ),
        (
            lambda: lj.Optimizer(NAMED, x0={"rate": 0.1, "layers": 3, "metal": "gold"}),
            "none of the options",
        ),
        (lambda: lj.Optimizer(NAMED, x0={"rate": 0.1, "layers": 3.5, "metal": "tin"}), "not whole"),
        (lambda: lj.Optimizer([(0, 1)], x0=[2]), "outside the bounds"),
        (lambda: lj.solve(lambda x: x["rate"], NAMED), "numbers, or arrays"),
    ],
)
def test_bad_variables_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
