"""The published tables, on the classes in two variables, and the baselines."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import libre_jax as lj
from libre_jax._studies.reporting.published import published
from libre_jax._studies.tasks.named import build_algorithm

CAPACITY = lj.Capacity(1 << 14, 1 << 16, 64)
pytestmark = [pytest.mark.slow, pytest.mark.optimized]


def run(number, algorithm, stop=None):
    result = lj.sweep(
        lj.problems.gkls(number), algorithm, stop=stop or lj.NearMinimizer(), capacity=CAPACITY
    )
    assert result.success.all()
    return result


@pytest.mark.parametrize(
    ("preset", "options", "tolerance"),
    [
        ("libre", {"bound": "v_max"}, 0),
        ("libre", {"selection": "pareto"}, 0),
        ("libre", {"bound": "all_verts"}, 0.15),
        ("libre", {"lipschitz": "local"}, 0.1),
        ("libre", {"lipschitz": "mixed"}, 0.1),
        ("disimpl_v", {}, 0.05),
        ("gb_disimpl_v", {}, 0.25),
    ],
    ids=str,
)
def test_tables_3_3_to_3_7(preset, options, tolerance):
    for number in (1, 2):
        mean = run(number, build_algorithm(preset, options)).nfev.mean()
        assert mean == pytest.approx(
            published(preset, options, "near", number).mean, rel=tolerance, abs=1e-9
        )


@pytest.mark.parametrize(
    ("algorithm", "mean", "tolerance"),
    [(lj.libre(bound="edges"), 262.47, 0.1), (lj.libre_local(), 117.10, 0.15)],
    ids=["edges", "libre_local"],
)
def test_rules_that_the_published_runs_left(algorithm, mean, tolerance):
    """The means are those of an independent implementation of the text."""
    assert run(1, algorithm).nfev.mean() == pytest.approx(mean, rel=tolerance)


def test_a_selection_that_compares_bounds_for_equality_works_in_the_default_arrays():
    result = lj.sweep(lj.problems.gkls(1), lj.libre(selection="pareto"), stop=lj.NearMinimizer())
    assert result.nfev.mean() == published("libre", {"selection": "pareto"}, "near", 1).mean


def test_a_bound_from_all_vertices_does_not_drown_in_ties():
    """On this function it follows the smallest simplices to a point that is no minimum."""
    problems = lj.problems.gkls(3, numbers=[27])
    result = lj.sweep(
        problems, lj.libre(bound="all_verts"), stop=lj.NearMinimizer(), max_evals=12_000
    )
    assert result.success.all()


def test_the_gap_stop():
    result = run(1, lj.libre(), lj.Gap(0.5))
    assert (result.nfev.mean(), result.nfev.max()) == (1627.72, 2687)
    assert (
        run(1, lj.disimpl_v(), lj.Gap(0.5)).nfev.mean()
        == published("disimpl_v", {}, "gap=0.5", 1).mean
    )


def test_a_plugin_estimate_from_the_command_line_gives_table_3_8(command):
    bound = 'bound={name="AllVertices", inner={name="Bisections"}}'
    estimate = "strategies/transposed_gradient.py:TransposedGradient"
    words = "--classes", 1, "--lipschitz", estimate, "--selection", "direct", "--option", bound
    (row,) = json.loads(command("sweep", *words, "--format", "json"))
    assert row["mean"] == pytest.approx(published("libre_local", {}, "near", 1).mean, rel=0.1)


def test_a_plugin_bound_and_selection_solve_a_class(command):
    bound, selection = "strategies/mean_bound.py:MeanVertex", "strategies/aggressive.py:Aggressive"
    (row,) = json.loads(
        command(
            "sweep", "--classes", 1, "--bound", bound, "--selection", selection, "--format", "json"
        )
    )
    assert row["unsolved"] == 0
    assert row["mean"] > row["published_mean"]
    assert "No fault" in command("check", bound)


class Hit(Exception):
    pass


def first_hit_of_scipy(problem, locally_biased):
    count = 0

    def counted(x):
        nonlocal count
        count += 1
        if (np.abs(x - problem.minimizer) <= 2 * problem.delta**0.5).all():
            raise Hit
        return problem(x)

    with pytest.raises((Hit, SystemError)):
        optimize.direct(
            counted,
            problem.bounds.tolist(),
            maxfun=10**5,
            maxiter=10**4,
            locally_biased=locally_biased,
            vol_tol=0,
            len_tol=0,
        )
    return count


@pytest.mark.parametrize("locally_biased", [False, True])
def test_direct_needs_about_as_many_trials_as_scipys(locally_biased):
    theirs = np.mean(
        [first_hit_of_scipy(problem, locally_biased) for problem in lj.problems.gkls(1)]
    )
    assert run(1, lj.direct(locally_biased=locally_biased)).first_hit.mean() == pytest.approx(
        theirs, rel=0.2
    )


def test_libre_works_on_boxes():
    assert run(2, lj.libre(partition="boxes")).nfev.mean() < run(2, lj.direct()).nfev.mean()


UNIVARIATE = [
    (lambda x: jnp.sin(x) + jnp.sin(10 * x / 3), (2.7, 7.5), 4.34),
    (lambda x: -sum(k * jnp.sin((k + 1) * x + k) for k in range(1, 6)), (-10, 10), 70),
    (lambda x: (3 * x - 1.4) * jnp.sin(18 * x), (0, 1.2), 43),
    (lambda x: -(x + jnp.sin(x)) * jnp.exp(-(x**2)), (-10, 10), 2.5),
    (lambda x: (x**2 - 5 * x + 6) / (x**2 + 1), (-5, 5), 6.5),
    (lambda x: 2 * x, (-1, 1), 2),
]


def test_pijavskij_shubert_ends_within_epsilon_of_the_minimum(x64):
    def chosen(x, index):
        return jnp.stack([fun(x[0]) for fun, _, _ in UNIVARIATE])[index]

    for index, (fun, bounds, lipschitz) in enumerate(UNIVARIATE):
        algorithm = lj.pijavskij_shubert(lipschitz)
        result = lj.solve(
            chosen, [bounds], (np.array(index),), algorithm, 5000, stop=lj.Gap(1e-3), history=True
        )
        assert result.status == lj.Status.GAP
        assert abs(result.fun - fun(np.linspace(*bounds, 200_001)).min()) <= 1e-3
        # Each new point is a lowest point of the saw-tooth of those before it.
        x, y = np.asarray(result.history.x[:, 0]), np.asarray(result.history.fun)
        for count in range(3, min(int(result.nfev), 40)):
            order = np.argsort(x[:count])
            lowest = (y[order][1:] + y[order][:-1] - lipschitz * np.diff(x[order])).min() / 2
            assert (y[:count] - lipschitz * abs(x[:count] - x[count])).max() == pytest.approx(
                lowest
            )
