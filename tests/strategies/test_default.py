from pathlib import Path

import jax
import numpy as np
import pytest
from paths import ROOT
from scipy import optimize
from scipy.stats import ortho_group

import libre_jax as lj
from libre_jax._studies.reading import experiment
from libre_jax._studies.reporting.published import published
from libre_jax._studies.tasks import plugins


@pytest.mark.slow
@pytest.mark.optimized
def test_it_solves_gkls_in_fewer_trials_than_libre():
    warped = plugins.load(f"{ROOT}/experiments/default/warped.py:warped")
    for problems in (lj.problems.gkls(2), warped(2)):
        ours, libre = (lj.sweep(problems, a, stop=lj.NearMinimizer()) for a in (lj.hybrid(), None))
        assert ours.success.all()
        # Without its descents the default needs as many as LIBRE.
        assert ours.first_hit.mean() < 0.75 * libre.first_hit.mean()
    easy = lj.sweep(lj.problems.gkls(1), lj.hybrid(), stop=lj.NearMinimizer())
    assert easy.first_hit.mean() < published("libre", {}, "near", 1).mean


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dimension"),
    [
        *(
            (name, None)
            for name in (
                "branin",
                "goldstein_price",
                "six_hump_camel",
                "shubert",
                "hartmann3",
                "rosenbrock",
            )
        ),
        ("rosenbrock", 15),
    ],
)
def test_it_reaches_1e_8_on_smooth_problems(name, dimension):
    problem = lj.problems.classic(name, dimension)[0]
    result = lj.minimize(
        problem,
        problem.bounds,
        max_evals=2000 if dimension is None else 20_000,
        stop=lj.Target(problem.minimum + 1e-8),
    )
    assert (result.algorithm, result.success) == ("hybrid", True)


def test_a_minimum_on_a_face_is_reached_from_inside():
    result = lj.minimize(
        lambda x: x[0] + (x[1] - 0.3 + x[0]) ** 2, [(0, 1)] * 2, max_evals=200, history=True
    )
    assert result.fun < 1e-8
    assert np.abs(result.history.x - 0.5).max() <= 0.5


@pytest.mark.parametrize("credit", [0, 80])
def test_descents_keep_to_their_share_and_the_division_goes_on(credit):
    problem = lj.problems.classic("rastrigin")[0]
    result = lj.minimize(
        lambda u: problem(10.24 * u - 5.12),
        [(0, 1)] * 2,
        algorithm=lj.hybrid(settings={"Descents.credit": credit}),
        max_evals=2000,
        history=True,
    )
    vertices = (result.history.x * 2**20 % 1 == 0).all(axis=1)
    assert 0.39 - credit / 2000 < vertices.mean() < 1
    assert len(np.unique(np.minimum(result.history.x // 0.125, 7), axis=0)) == 64


@pytest.mark.slow
@pytest.mark.optimized
def test_it_is_the_default_of_solve_under_vmap_in_float32():
    problems = lj.problems.classic("rosenbrock", numbers=range(1, 9))
    result = jax.vmap(
        lambda shift: lj.solve(problems.fun, problems.bounds[0], (shift,), max_evals=600)
    )(*problems.args)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, problems.minimizers, atol=0.01)


def test_a_plug_in_search_descends_where_differences_fail(monkeypatch):
    def kinked(x):
        return np.abs(x - [0.3, 0.6]).sum()

    monkeypatch.chdir(ROOT)
    (entry,) = experiment.parse(
        """
        [[problems]]
        family = "gkls"
        class = 1
        [[algorithms]]
        name = "hybrid"
        local = { name = "strategies/compass.py:Compass", shortest = 1e-10 }
        """,
        Path.cwd(),
    ).entries
    found = lj.minimize(kinked, [(0, 1)] * 2, algorithm=entry.task.built(), max_evals=600)
    assert found.fun < 1e-9 < lj.minimize(kinked, [(0, 1)] * 2, (), lj.libre(), 600).fun


def rastrigin(x, turn):
    z = turn @ (x - np.array([1.3, -2.6, 0.4]))
    return np.sum(z**2 + 10 * (1 - np.cos(2 * np.pi * z)))


def ripples(x, turn):
    """Rings of minima at every scale, which stop any descent."""
    radius = np.linalg.norm(turn @ (x - np.array([1.3, -2.6, 0.4])) * [1, 2, 3])
    return radius * (1 + np.sin(50 * radius**0.2) ** 2) ** 2


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def valley(x, turn):
    return optimize.rosen(turn @ x / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "turn", "budget", "without"),
    [
        (rastrigin, np.eye(3), 400, {"lines": False}),
        (valley, TURN, 250, {"descents": False}),
    ],
    ids=["lines", "descents"],
)
def test_the_default_solves_what_it_cannot_without_each_search(fun, turn, budget, without):
    default, rest = (
        lj.minimize(fun, [(-5, 5)] * 3, (turn,), algorithm, budget).fun
        for algorithm in (None, lj.hybrid(**without))
    )
    assert default < 1e-8 < 0.01 < rest


@pytest.mark.slow
def test_only_its_evolution_takes_the_default_across_ripples():
    turns = ortho_group.rvs(3, size=5, random_state=0)
    default, rest = (
        np.median([lj.minimize(ripples, [(-5, 5)] * 3, (t,), algorithm, 2000).fun for t in turns])
        for algorithm in (None, lj.hybrid(evolution=False))
    )
    assert default < 1e-3 < 0.05 < rest


@pytest.mark.slow
def test_steps_on_the_front_come_near_its_true_hypervolume():
    (zdt,) = lj.problems.zdt(1, 6)
    # Under the front 1 - sqrt(f) lies a third of the unit square.
    with_them, without = (
        lj.hypervolume(lj.minimize_pareto(zdt, zdt.bounds, (), algorithm, 1000).fun, [1, 1])
        for algorithm in (None, lj.hybrid(0.1, lipschitz="global", front_steps=False))
    )
    assert without < 0.98 * 2 / 3 < with_them < 2 / 3
