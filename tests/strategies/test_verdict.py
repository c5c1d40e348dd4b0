"""A success has been checked: inputs on which descents have claimed a minimum that was none."""

import warnings

import generated
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from functions import Recorded
from scipy import optimize

import libre_jax as lj

SQUARE = [(-2.0, 2.0)] * 2


def valley(x, shift=0.0):
    return 100 * (x[1] - shift - (x[0] - shift) ** 2) ** 2 + (1 - x[0] + shift) ** 2


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] + 0.4) ** 2


def test_the_defaults_leave_a_face_from_which_the_function_falls():
    lj.minimize(recorded := Recorded(valley), SQUARE, args=(0.82,))
    assert min(valley(x, 0.82) for x in recorded.points[:300]) < 1e-12


@pytest.mark.parametrize("shift", np.linspace(0.73, 0.9, 18))
def test_a_valley_beside_a_face_converges_at_its_minimum(shift):
    result = lj.minimize(valley, SQUARE, args=(shift,), stop=lj.Converged(1.0))
    assert result.status == lj.Status.CONVERGED
    assert result.fun < 1e-10


@pytest.mark.slow
def test_a_corner_is_neither_converged_nor_listed():
    box = [(-2, 2), (-3, 5)]
    stopped = lj.minimize(valley, box, stop=lj.Converged())
    assert stopped.success
    np.testing.assert_allclose(stopped.x, [1, 1], atol=1e-5)
    np.testing.assert_allclose(lj.minimize(valley, box, minima=3).xl, [[1, 1]], atol=1e-5)


@pytest.mark.parametrize("offset", [1e6, 1e9, 1e12, 1e14, 1e18])
def test_on_an_offset_a_success_is_as_low_as_the_digits_allow(offset):
    result = lj.minimize(lambda x: valley(x) + offset, SQUARE, stop=lj.Converged())
    assert result.success or offset > 1e9
    assert not result.success or valley(result.x) < 30 * np.spacing(offset)


def test_where_the_digits_cannot_decide_the_result_says_so():
    result = lj.minimize(lambda x: valley(x) + 1e18, SQUARE, stop=lj.Converged())
    assert result.status == lj.Status.UNDECIDED
    assert not result.success


@pytest.mark.parametrize(
    "kinked",
    [
        lambda x: abs(x[0] - x[1]) + 0.01 * (x[0] + x[1] - 1) ** 2,
        lambda x: abs(x[0] - 0.5) + 3 * abs(x[0] + 2 * x[1] - 1.5),
        lambda x: max(abs(x[0] - 0.5), 5 * abs(x[1] - x[0])),
        lambda x: np.hypot(x[0] - 0.5, 3 * x[1] - 1.5),
    ],
)
def test_a_kink_is_a_success_only_at_the_minimum(kinked):
    result = lj.minimize(kinked, [(-2, 2.3), (-1.7, 2)], stop=lj.Converged())
    assert result.fun < 1e-6 or not result.success


@pytest.mark.slow
def test_a_saddle_at_the_start_is_left():
    def saddle(x):
        return x[0] * x[1] + x[0] ** 4 + x[1] ** 4

    result = lj.minimize(saddle, SQUARE, x0=[0, 0], stop=lj.Converged())
    assert result.success
    assert result.fun == pytest.approx(-1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [-1, np.nan, 1000])
def test_a_wrong_gradient_is_named_and_replaced_by_differences(factor):
    def told(x):
        return lj.Outcome(valley(x), gradient=factor * optimize.rosen_der(x))

    with pytest.warns(RuntimeWarning, match="gradient"):
        result = lj.minimize(told, SQUARE, stop=lj.Converged())
    assert "gradient" in result.message
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-4)


@pytest.mark.slow
def test_a_right_gradient_and_exact_values_raise_no_warning():
    def told(x):
        return lj.Outcome(valley(x), gradient=optimize.rosen_der(x))

    with warnings.catch_warnings(action="error"):
        assert lj.minimize(told, SQUARE, max_evals=600).fun < 1e-15
        assert lj.minimize(lambda x: float(f"{1 + valley(x):.5e}"), SQUARE, max_evals=600).fun == 1


@pytest.mark.parametrize("seed", range(5))
def test_noisy_values_are_called_lucky(seed):
    random = np.random.default_rng(seed)
    with pytest.warns(RuntimeWarning, match="noisy.*lucky"):
        lj.minimize(lambda x: (1 + bowl(x)) * random.lognormal(0, 0.5), SQUARE, max_evals=600)


def test_a_guess_that_the_box_has_no_digits_for_is_refused():
    with pytest.raises(ValueError, match="too wide for its digits"):
        lj.minimize(lambda x: np.sum((x - 3) ** 2), [(-1e20, 1e20)] * 2, x0=[1, 1])


@pytest.mark.parametrize("reach", [1e3, 1e6, 1e9, 1e12, 1e15, 1e20])
@pytest.mark.filterwarnings("ignore:The box is too wide")
def test_in_a_wide_box_a_success_is_the_minimum(reach):
    result = lj.minimize(lambda x: bowl(x - 3), [(-reach, reach)] * 2, stop=lj.Converged())
    assert result.success or reach > 1e9
    assert not result.success or result.fun < 1e-6


@pytest.mark.slow
def test_a_front_on_an_equality_is_warned_of():
    def on_a_circle(x):
        return lj.Outcome(x, eq=x @ x - 1)

    with pytest.warns(UserWarning, match="equalit"):
        lj.minimize_pareto(on_a_circle, SQUARE, max_evals=50)


@pytest.mark.slow
def test_in_float32_a_success_is_near_the_minimum():
    def solved(shift):
        options = {"args": (shift,), "max_evals": 1000, "stop": lj.Converged(1.0)}
        return lj.solve(valley, SQUARE, algorithm=lj.hybrid(), **options)

    results = jax.lax.map(solved, jnp.append(0.137, jnp.linspace(-0.9, 0.9, 60)))
    assert results.fun.dtype == jnp.float32
    assert results.success.mean() > 0.9
    assert results.fun[results.success].max() < 1e-4


@pytest.mark.slow
def test_a_dose_of_zero_does_not_freeze_the_slope():
    doses, random = np.append(0, np.geomspace(0.01, 100, 11)), np.random.default_rng(0)
    box = np.array([(0.1, 5), (0.05, 20), (0.3, 4)])
    truths = random.uniform([1, 0.3, 0.6], [3, 5, 3], (20, 3))

    def response(p):
        return p[0] / (1 + (doses / p[1]) ** p[2])

    data = np.array([response(p) for p in truths]) + random.normal(0, 0.05, (20, 12))
    problems = lj.ProblemSet(lambda p, y: lj.Outcome(residuals=response(p) - y), box, (data,))
    with warnings.catch_warnings(action="ignore"):
        result = lj.sweep(problems, max_evals=600, autodiff=True)
    for found, truth, y in zip(result.fun, truths, data, strict=True):
        peer = optimize.least_squares(lambda p, y=y: response(p) - y, truth, bounds=box.T)
        assert found <= 2 * peer.cost * (1 + 1e-6)


def through_a_callback(data):
    def distance(x):
        return np.sum((x - data["centre"]) ** 2, dtype=x.dtype)

    return lambda x: jax.pure_callback(distance, x[0], x, vmap_method="sequential")


def through_a_fresh_callback(data):
    def objective(x):
        centre = data["centre"]
        return through_a_callback({"centre": centre})(x)

    return objective


def through_a_scan(data):
    def body(total, each):
        return total + (each - data["centre"]) ** 2, None

    return lambda x: jax.lax.scan(body, 0 * x[0], x)[0]


def through_a_checkpoint(data):
    return jax.checkpoint(lambda x: jnp.sum((x - data["centre"]) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "built", [through_a_callback, through_a_fresh_callback, through_a_scan, through_a_checkpoint]
)
def test_replaced_data_give_the_new_answer(built):
    objective = built(data := {})
    for centre in (0.3, -1.1):
        data["centre"] = centre
        result = lj.solve(objective, [(-2, 2)], algorithm=lj.direct(), max_evals=100)
        assert result.x[0] == pytest.approx(centre, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "dimension", "autodiff"),
    [(generated.bare, 3, False), (generated.residuals, 4, False), (generated.constrained, 2, True)],
)
def test_scipy_gains_nothing_from_the_results_of_generated_problems(fun, dimension, autodiff):
    stopped, left = generated.judged(fun, dimension, range(5000, 5060), autodiff)
    assert stopped.success.mean() > 0.95
    assert left[stopped.success].max() < generated.TOLERANCE


@pytest.mark.slow
def test_without_a_stop_every_generated_problem_is_solved():
    left = generated.judged(generated.bare, 2, range(5000, 5060), stops=False)[1]
    assert left.max() < generated.TOLERANCE
