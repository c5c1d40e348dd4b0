"""Several objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from functions import BRANIN_BOUNDS, Recorded, branin, bumpy, random_args
from scipy.optimize import NonlinearConstraint

import libre_jax as lj
from libre_jax import measures, strategies

SQUARE = [(0, 1)] * 2


def three(x, *args):
    return jnp.stack([bumpy(x, *each) for each in args])


def nearest(corner, front):
    return np.linalg.norm(front - corner, axis=1).min()


CRITERIA = {
    "norm inf": (
        strategies.Improvement(np.inf),
        lambda corner, front: reference.tightness(corner, front, np.inf),
    ),
    "signed": (
        strategies.SignedDistance(),
        lambda corner, front: np.copysign(
            nearest(corner, front), reference.tightness(corner, front)
        ),
    ),
    "unsigned": (strategies.FrontDistance(), nearest),
}


ARGS = tuple(random_args(2, objective) for objective in range(3))


def test_the_trials_and_the_front_are_those_of_the_reference(x64):
    result = lj.solve(three, SQUARE, ARGS, lj.libre(0.1), 200, history=True)
    reference.assert_same_trials(
        result.history, reference.libre(reference.lookup(result.history), 2, 0.1), 100
    )
    front = np.unique(result.fun[: result.nfront], axis=0)
    np.testing.assert_array_equal(front, reference.non_dominated(result.history.fun[:200]))


@pytest.mark.slow
@pytest.mark.parametrize("name", CRITERIA)
def test_after_every_iteration_each_cell_has_its_tightness_against_the_whole_front(x64, name):
    tightness, criterion = CRITERIA[name]
    state = lj.init(three, SQUARE, ARGS, lj.libre(0.1, tightness=tightness), 400)
    while not (state := lj.step(state)).done:
        search = jax.device_get(state._search)
        queue, values = search.queue, np.column_stack(search.trials.values)
        live = np.flatnonzero(queue.group[: queue.count] >= 0)
        drops = 0.1 * search.progress.steepest * search.groups.size[queue.group[live], None]
        front = reference.non_dominated(values[: search.trials.count])
        plain = [
            criterion(corner, front) for corner in values[search.cells[live]].min(axis=1) - drops
        ]
        keys = np.sign(queue.key[live]) * np.abs(queue.key[live]).view(float)
        np.testing.assert_allclose(-keys, plain, atol=1e-12)


def test_the_other_criteria_by_hand(x64):
    lead = jnp.array([3.0, -5.0, 4.0])
    assert [
        float(t.distance(t.spacing(lead))) for t in map(strategies.Improvement, (1, 2, np.inf))
    ] == [7, 5, 4]
    ends, values = jnp.array([[0.0], [1.0]]), jnp.array([[0.0, 1.0], [1.0, 0.0]])
    assert strategies.VertexDistance()(ends, values, jnp.array([-3.0, -3.0]), jnp.ones(2)) == 5
    # With constants of 2, the bounds' front runs from (-0.5, 0.5) to (0.5, -0.5).
    assert strategies.WorstCase()(ends, values, jnp.zeros(2), jnp.full(2, 2.0)) == pytest.approx(
        0.5**0.5
    )


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("problems", "alphas", "budgets", "volumes"),
    [
        (
            lj.problems.pe1(),
            [0.1, 0.1, 0.4, 1.0],
            [438, 486, 474, 474],
            [3.61328, 3.61328, 3.60156, 3.60156],
        ),
        (
            lj.problems.pe2(),
            [0.01, 0.1, 0.4, 1.0],
            [483, 484, 481, 482],
            [0.3252, 0.325086, 0.31787, 0.317862],
        ),
    ],
    ids=["pe1", "pe2"],
)
def test_tables_3_9_and_3_10(problems, alphas, budgets, volumes):
    result = lj.sweep(problems, lj.libre(alphas), max_evals=500, history=True)
    for run, (budget, volume) in enumerate(zip(budgets, volumes, strict=True)):
        values = result.history.fun[run, 0]
        assert lj.hypervolume(values[:budget], problems.reference) == pytest.approx(
            volume, rel=0.003
        )
        assert result.nfront[run, 0] == len(reference.non_dominated(values))


@pytest.mark.slow
@pytest.mark.optimized
def test_nuc_gives_its_published_front():
    result = lj.sweep(lj.problems.pe1(), lj.nuc((1, 1), 0.07))
    assert result.status[0] == lj.Status.EXHAUSTED
    assert (result.nfront[0], lj.hypervolume(result.fun[0], (2, 3))) == (
        36,
        pytest.approx(3.42, abs=0.005),
    )


@pytest.mark.slow
def test_the_worst_case_method_spreads_over_a_known_front():
    result = lj.minimize_pareto(
        lambda x: (x[0] ** 2, (x[0] - 1) ** 2),
        [(-1, 2)],
        algorithm=lj.worst_case((4, 4)),
        max_evals=200,
        normalize=False,
    )
    assert lj.hypervolume(result.fun, (1, 1)) == pytest.approx(5 / 6, rel=0.01)


def schaffer(x):
    return x @ x, (x - 1) @ (x - 1)


def test_with_one_objective_the_trials_are_libres():
    options = {"algorithm": lj.libre(), "max_evals": 150, "history": True}
    one, front = (
        entry(branin, BRANIN_BOUNDS, **options) for entry in (lj.minimize, lj.minimize_pareto)
    )
    np.testing.assert_array_equal(front.history.x, one.history.x)
    assert (front.x.tolist(), front.fun.tolist()) == ([one.x.tolist()], [[one.fun]])


@pytest.mark.slow
def test_units_starve_no_objective():
    usual, scaled = (
        lj.minimize_pareto(
            lambda x, s: np.multiply(schaffer(x), [1, s]), [(-1, 2)] * 2, (scale,), max_evals=300
        )
        for scale in (1, 2.0**40)
    )
    np.testing.assert_array_equal(scaled.x, usual.x)
    raw = lj.minimize_pareto(
        lambda x: np.multiply(schaffer(x), [1, 2.0**40]),
        [(-1, 2)] * 2,
        max_evals=300,
        normalize=False,
    )
    assert (
        lj.hypervolume(raw.fun / [1, 2.0**40], (2, 2)) < lj.hypervolume(usual.fun, (2, 2)) < 10 / 3
    )


def test_a_nan_in_one_objective_is_never_on_the_front():
    def fun(x):
        if x.min() == -1 or x.min() == 2:
            raise ArithmeticError
        return (-1, np.nan) if x[0] > 0.7 else schaffer(x)

    result = lj.minimize_pareto(
        fun, [(-1, 2)] * 2, max_evals=300, catch=ArithmeticError, history=True
    )
    finite = result.history.fun[np.isfinite(result.history.fun).all(axis=1)]
    np.testing.assert_array_equal(result.fun, reference.non_dominated(finite))
    assert result.nfail == 300 - len(finite) > 0


def test_workers_constraints_checkpoints_and_ask_and_tell(tmp_path):
    bounds, constraint = [(-1, 2)] * 2, NonlinearConstraint(np.prod, -np.inf, 0.25)
    fun, options = Recorded(schaffer), {"constraints": constraint, "checkpoint": tmp_path / "run"}
    lj.minimize_pareto(fun, bounds, max_evals=50, **options)
    resumed = lj.minimize_pareto(fun, bounds, max_evals=150, workers=3, **options)
    assert len(fun.points) == 150
    assert np.prod(fun.points, axis=1).max() <= 0.25
    optimizer = lj.Optimizer(bounds, max_evals=150, constraints=constraint)
    while not optimizer.done:
        optimizer.tell(xs := optimizer.ask(), [schaffer(x) for x in xs])
    np.testing.assert_array_equal(optimizer.result().x, resumed.x)
    with pytest.raises(lj.CheckpointError, match="another number of objectives"):
        lj.minimize(np.sum, bounds, **options)


@pytest.mark.slow
def test_any_bound_and_estimate_go_through_and_the_gap_stops_them():
    algorithm = lj.libre(bound="edges", lipschitz="local")
    result = lj.minimize_pareto(schaffer, [(-1, 2)] * 2, algorithm=algorithm, stop=lj.Gap(0.01))
    assert result.status == lj.Status.GAP
    assert lj.hypervolume(result.fun, (2, 2)) == pytest.approx(10 / 3, rel=0.1)


def test_measures():
    assert lj.hypervolume([[-2, -2]], (0, 0)) == lj.hypervolume([-2, -2], 0) == 4
    assert (
        lj.hypervolume(np.empty((0, 2)), (0, 0))
        == lj.hypervolume([[1, -1], [np.nan, -5]], (0, 0))
        == 0
    )
    values = np.random.default_rng(0).random((60, 3))
    history = measures.hypervolume_history(values, (1, 1, 1))
    np.testing.assert_allclose(
        history, [lj.hypervolume(values[:count], 1) for count in range(1, 61)]
    )
    np.testing.assert_allclose(
        measures.hypervolume_history(values, 1, at=[5, 60]), history[[4, 59]]
    )
    assert measures.igd_plus([[1, 1]], [[0, 2], [1, -2]]) == 2
    assert measures.uniformity([[0, 0], [1, 0], [5, 0]]) == pytest.approx(6**0.5)
    with pytest.raises(ValueError, match="each of the 3 objectives"):
        lj.hypervolume(values, (1, 1))


def test_the_constants_must_match_the_objectives():
    with pytest.raises(ValueError, match="3 Lipschitz constants"):
        lj.sweep(lj.problems.pe1(), lj.nuc([1, 1, 1], 0.1))
