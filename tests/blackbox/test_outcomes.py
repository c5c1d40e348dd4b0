"""Objectives that return constraints, residuals and gradients."""

import shutil
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import Recorded
from paths import DATA
from scipy import optimize

import libre_jax as lj
from libre_jax._studies.tasks.families.constrained import cec2006, design
from libre_jax._studies.tasks.families.nist import nist
from libre_jax._studies.tasks.families.plain import solving_value
from libre_jax.strategies._models import quadratic_program

SQUARE = [(-2, 2)] * 2
TIMES = np.linspace(0, 3, 12)


def on_curve(x, le_unit=1.0, eq_unit=1.0):
    """One inequality and one equality in two variables: most tests share this shape."""
    le, eq = le_unit * (0.25 - x[1]), eq_unit * (x[0] ** 3 - 0.9)
    return lj.Outcome((x[0] - 1) ** 2 + x[1] ** 2, le=le, eq=eq)


ON_CURVE = [0.9 ** (1 / 3), 0.25]


def decay(x, xp=np):
    return lj.Outcome(residuals=x[0] * xp.exp(-x[1] * TIMES) - 1.5 * np.exp(-0.7 * TIMES))


def run(fun=on_curve, max_evals=150, **options):
    return lj.minimize(fun, SQUARE, max_evals=max_evals, history=True, **options)


def test_it_lands_on_an_equality_and_on_a_boundary():
    result = run(fun := Recorded(on_curve))
    np.testing.assert_allclose(result.x, ON_CURVE, atol=1e-8)
    assert (result.success, result.nfev, result.nfail) == (True, len(fun.points), 0)
    assert len(np.unique(fun.points, axis=0)) == 150
    assert result.maxcv == max(0, on_curve(result.x).le, abs(on_curve(result.x).eq)) < 1e-8
    history = result.history
    np.testing.assert_array_equal(history.eq[:, 0], [on_curve(x).eq for x in history.x])
    assert result.fun == history.fun[history.feasible].min() > history.fun.min()


@pytest.mark.slow
def test_one_simulation_gives_the_value_and_the_limit():
    fun = Recorded(lambda x: lj.Outcome(x @ [1, 2, 3], le=1 - x.prod()))
    result = lj.minimize(fun, [(0.1, 4)] * 3, max_evals=200)
    assert result.fun == pytest.approx(3 * 6 ** (1 / 3), abs=1e-7)
    assert len(fun.points) == 200


def test_the_units_of_constraints_do_not_matter():
    np.testing.assert_array_equal(run(args=(2.0**-30, 2.0**30)).history.x, run().history.x)
    for units in [(1e-9, 1e9), (1e9, 1e-9)]:
        result = run(args=units)
        assert result.success
        np.testing.assert_allclose(result.x, ON_CURVE, atol=1e-8)


@pytest.mark.slow
def test_the_tolerance_can_be_set_and_a_target_needs_a_feasible_trial():
    loose = run(feasibility_tol=0.3)
    assert 1e-3 < loose.maxcv <= 0.3
    assert loose.fun < run().fun
    hit = run(stop=lj.Target(0.07))
    assert hit.first_hit == 1 + np.argmax(hit.history.feasible & (hit.history.fun <= 0.07))
    assert (hit.history.fun[: hit.first_hit - 1] <= 0.07).any()
    with pytest.raises(ValueError, match="feasibility_tol"):
        run(feasibility_tol=-1)


def test_without_a_feasible_point_it_reports_the_closest():
    result = run(lambda x: lj.Outcome(x[0], le=1 + np.sum((x - 0.3) ** 2), eq=0), 300)
    assert (result.success, result.status) == (False, lj.Status.INFEASIBLE)
    np.testing.assert_allclose(result.x, 0.3, atol=0.01)
    assert result.maxcv == result.history.le.min()


def test_islands_of_feasible_points_are_all_covered():
    def fun(x):
        return lj.Outcome(x.sum(), le=np.sum((x - x.round()) ** 2) - 0.04, eq=0)

    result = run(fun, 1500)
    assert result.fun == pytest.approx(-4)
    assert len(np.unique(result.history.x[result.history.feasible].round(), axis=0)) == 25


@pytest.mark.parametrize("missing", [np.nan, np.ma.masked])
@pytest.mark.parametrize("field", ["value", "le", "residuals"])
@pytest.mark.parametrize("way", ["called", "vectorized", "told"])
def test_what_is_nan_or_masked_is_a_failed_trial(missing, field, way):
    def fun(x):
        number = missing if x[0] < 0 else np.sum((x - 1) ** 2) + 0.5
        if field == "residuals":
            return lj.Outcome(residuals=[*x - 1, missing if x[0] < 0 else 0.5**0.5] + [0] * 9)
        if field == "le":
            return lj.Outcome(np.sum((x - 1) ** 2) + 0.5, le=[missing if x[0] < 0 else -1], eq=0)
        return number

    if way == "told":
        optimizer = lj.Optimizer(SQUARE, max_evals=150)
        while not optimizer.done:
            optimizer.tell(xs := optimizer.ask(), [fun(x) for x in xs])
        result = optimizer.result(history=True)
    else:
        result = run(
            fun if way == "called" else lambda xs: [*map(fun, xs)], vectorized=way != "called"
        )
    assert result.fun == pytest.approx(0.5, abs=1e-9)
    assert result.nfail == np.sum(result.history.x[:, 0] < 0) > 0


def test_a_vectorized_outcome_has_a_row_for_each_point():
    def masked(xs):
        return np.ma.masked_where(xs[:, 0] < 0, np.sum((xs - 1) ** 2, axis=1) + 0.5)

    assert run(masked, vectorized=True).fun == pytest.approx(0.5, abs=1e-9)
    found = run(lambda xs: on_curve(xs.T), vectorized=True)
    np.testing.assert_allclose(found.x, ON_CURVE, atol=1e-8)
    with pytest.raises(ValueError, match="column_stack"):
        run(lambda xs: lj.Outcome(xs[:, 0], le=[xs[:, 0], xs[:, 1]]), vectorized=True)


@pytest.mark.parametrize(
    ("usual", "late", "message"),
    [
        (on_curve, lj.Outcome(1, le=[1, 2, 3], eq=0), "le has length 3, and it had length 1"),
        (on_curve, 1.0, "le has length 0, and it had length 1"),
        (decay, lj.Outcome(residuals=np.ones(5)), "residuals has length 5, and it had length 12"),
        (on_curve, lj.Outcome(1, le=1, eq=0, gradient=[1, 2]), "gradient is for the value"),
        (on_curve, lj.Outcome(1, le=1, eq=0, gradient=[1, 2, 3]), "has 3 numbers. It needs 2"),
        (
            decay,
            lj.Outcome(residuals=TIMES, gradient=lj.Outcome(residuals=[TIMES] * 2)),
            "last axis",
        ),
        (on_curve, lj.Outcome(le=1, eq=0), "a value or residuals"),
        (on_curve, lj.Outcome(1, le="no", eq=0), "le must be real numbers"),
        (decay, lj.Outcome(residuals=np.ones(12) * 1j), "complex"),
    ],
)
def test_a_faulty_outcome_is_named_and_nothing_is_lost(usual, late, message):
    fun = Recorded(lambda x: usual(x) if len(fun.points) < 20 else late)
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        run(fun)
    assert caught.value.partial_result.nfev == 19


def test_the_limit_on_constraints_is_stated():
    with pytest.raises(ValueError, match="at most 2000"):
        run(lambda x: lj.Outcome(0, le=np.zeros(2001)))


def test_residuals_reach_the_last_digits_and_respect_the_bounds():
    assert run(decay, 45).fun < 1e-25 < run(lambda x: np.sum(decay(x).residuals ** 2), 45).fun
    box = [(0, 1.2), (0, 2)]
    peer = optimize.least_squares(
        lambda x: decay(x).residuals,
        [1, 1],
        bounds=np.transpose(box),
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    found = lj.minimize(decay, box, max_evals=60).x
    assert found[0] == 1.2
    np.testing.assert_allclose(found, peer.x, atol=1e-6)


@pytest.mark.slow
def test_residuals_and_constraints_together():
    def fun(x):
        return lj.Outcome(residuals=x - [1.2, 1.6], eq=x @ x - 1)

    np.testing.assert_allclose(run(fun, 60).x, [0.6, 0.8], atol=1e-6)


def test_a_given_gradient_replaces_the_differences():
    def fun(x):
        return lj.Outcome(optimize.rosen(x), gradient=optimize.rosen_der(x))

    box = [(-2, 2.5), (-1, 3)]
    given, plain = (lj.minimize(f, box, stop=lj.Target(1e-12)) for f in (fun, optimize.rosen))
    assert given.success
    assert given.njev == given.nfev < 0.7 * plain.nfev


def test_a_checkpoint_holds_whole_outcomes(tmp_path):
    for usual in (on_curve, decay):
        fun, path = Recorded(usual), tmp_path / usual.__name__
        for budget in (9, 30, 80):
            result = run(fun, budget, checkpoint=path)
        np.testing.assert_array_equal(fun.points, run(usual, 80).history.x)
        assert lj.Optimizer.load(path).result().fun == result.fun


@pytest.mark.slow
def test_format_2_opens_whole(tmp_path):
    def fun(x):
        return lj.Outcome(residuals=x - [1.2, 1.6], eq=x @ x - 1)

    path = shutil.copy(DATA / "checkpoint_2.txt", tmp_path)
    stored = lj.Optimizer.load(path).result(history=True).history
    np.testing.assert_allclose(stored.eq[:, 0], [fun(x).eq for x in stored.x], atol=1e-15)
    result = run(recorded := Recorded(fun), 60, checkpoint=path)
    assert (len(stored.x), len(recorded.points), result.nfev) == (20, 40, 60)


@pytest.mark.slow
def test_memory_does_not_grow_with_residuals_times_trials(tmp_path):
    times, rows = np.linspace(0, 1, 10_000), np.random.default_rng(0).normal(size=(50, 2))

    def fun(x):
        return lj.Outcome(residuals=np.sin(x[0] * times + x[1]) - times, le=rows @ x - 1)

    run(fun, 20)
    tracemalloc.start()
    for budget in (1400, 1500):
        result = run(fun, budget, checkpoint=tmp_path / "run")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 1500 * times.nbytes / 2


@pytest.mark.slow
def test_a_front_holds_feasible_trials_only():
    def fun(x):
        return lj.Outcome([x[0], x[1]], le=x @ x - 1)

    result = lj.minimize_pareto(fun, SQUARE, max_evals=600, history=True)
    assert result.maxcv == 0
    assert np.linalg.norm(result.x, axis=1).max() <= 1
    assert lj.hypervolume(result.fun, (0, 0)) > 0.9 * np.pi / 4
    assert not result.history.feasible.all()


def moved(x, level):
    return lj.Outcome((x[0] - 1) ** 2 + x[1] ** 2, le=0.25 - x[1], eq=x[0] ** 3 - level)


@pytest.mark.slow
def test_a_sweep_takes_constraints_and_derivatives():
    levels = np.array([0.9, -0.5, 3.0, 9.0])
    problems = lj.ProblemSet(moved, SQUARE, (levels,))
    result = lj.sweep(problems, max_evals=80, autodiff=True, history=True)
    np.testing.assert_allclose(result.x[:, 0], np.cbrt(levels).clip(max=2), atol=1e-8)
    np.testing.assert_allclose(result.x[:3, 1], 0.25, atol=1e-8)
    assert result.status.tolist() == [lj.Status.MAX_EVALS] * 3 + [lj.Status.INFEASIBLE]
    np.testing.assert_allclose(result.maxcv, [0, 0, 0, 1], atol=1e-8)
    assert ((result.njev > 0) & (result.njev < result.nfev)).all()
    assert result.history.feasible.any(axis=1).tolist() == [True, True, True, False]


@pytest.mark.slow
def test_solve_takes_constraints_in_float32_under_vmap():
    levels = jnp.array([0.9, -0.5, 3.0])
    result = jax.vmap(lambda level: lj.solve(moved, SQUARE, (level,), max_evals=200))(levels)
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0], np.cbrt(levels), atol=1e-3)
    np.testing.assert_allclose(result.x[:, 1], 0.25, atol=1e-3)


@pytest.mark.slow
def test_derivatives_are_taken_only_where_a_search_uses_them(x64):
    derived = []

    @jax.custom_jvp
    def watched(x):
        return x

    @watched.defjvp
    def _(primals, tangents):
        jax.debug.callback(derived.append, *primals)
        return *primals, *tangents

    state = lj.init(lambda x: decay(watched(x), jnp), SQUARE, max_evals=40, autodiff=True)
    while not state.done:
        state = lj.step(state)
    result = state.result()
    assert result.fun < 1e-25
    assert 0 < len(derived) == result.njev < result.nfev == 40


def test_quadratic_programs_meet_their_optimality_conditions(x64):
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(60, 5, 5)), random.normal(size=(60, 7, 5))
    hessian = root @ root.swapaxes(1, 2) * 10.0 ** random.uniform(-8, 1, (60, 1, 1))
    rows[:, 6], equal = rows[:, 5], np.arange(7) < 2
    levels = -(rows @ random.uniform(-1, 1, (60, 5, 1)))[..., 0] - ~equal * random.random((60, 1))
    gradient, ones = random.normal(size=(60, 5)), np.ones(5)
    z, multipliers, contradictory = jax.jit(
        jax.vmap(
            lambda *a: quadratic_program.solve(
                quadratic_program.QuadraticProgram(*a, equal, -ones, ones)
            )
        )
    )(hessian, gradient, rows, levels)
    reached = (rows @ z[..., None])[..., 0] + levels
    slope = gradient + (hessian @ z[..., None])[..., 0] + (multipliers[:, None] @ rows)[:, 0]
    assert not contradictory.any()
    assert np.where(equal, abs(reached), reached).max() < 1e-8
    assert multipliers[:, 2:].min() >= 0
    assert abs(multipliers * reached).max() < 1e-7
    np.testing.assert_allclose(np.clip(z - slope, -1, 1), z, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "name"),
    [(cec2006, 5), (cec2006, 10), (cec2006, 14), (nist, "mgh10"), (design, "spring")],
)
def test_published_optima_are_reached(family, name):
    (problem,) = family(name)
    result = lj.minimize(problem.fun, problem.bounds, stop=lj.Target(solving_value(problem)))
    assert result.success
    assert result.get("maxcv", 0) <= 1e-4
