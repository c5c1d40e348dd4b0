"""Applied problems, printed outputs, and the peers that they are compared with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, signal, stats

import libre_jax as lj
from libre_jax import studies
from libre_jax._studies import runner
from libre_jax._studies.reading import experiment
from libre_jax._studies.tasks.counter import Counter
from libre_jax._studies.tasks.families import applied
from libre_jax._studies.tasks.families.applied import (
    HALVES,
    MODELS,
    biology,
    control,
    environment,
    mechanisms,
    placement,
    waves,
)
from libre_jax._studies.tasks.families.plain import Plain, solving_value, targets_of
from libre_jax._studies.tasks.families.printing import printed
from libre_jax._studies.tasks.families.rounding import significant
from libre_jax._studies.tasks.peers import run_peer
from libre_jax._studies.tasks.suites import build_problems
from libre_jax.problems._set import ProblemSet

SIDE = 4 - 2 * np.sqrt(3)
# fmt: off
MINIMIZERS = {
    "fm_sound": [1, 5, -1.5, 4.8, 2, 4.9],
    "solar_cell": [0.76077553, 0.32302080, 0.03637709, 53.71852345, 1.48118358],
    "dispatch": [149.5997, 222.7491, *[109.86655] * 5, 60, 40, 40, 55, 55],
    "packing": [0, 0, SIDE, 0, 0, SIDE, SIDE, SIDE, 1, SIDE / 2, SIDE / 2, 1, 1, 1],
    "antenna": [0.4664317, 0.418769, 0.4283791, 0.50654,
                0.498051, 0.576128, 0.7529677, 0.7829502],
    "radar": [5.6409174, 1.4537669, 1.1215829, 6.0277265,
              1.7403848, 2.7782501, 2.087324, 1.9140035],
    "linkage": mechanisms.LINKAGE,
    "robot_arm": mechanisms.JOINTS,
    "sensors": placement.SENSORS,
}
NEAR_MINIMIZERS = {
    "transistor": [0.9, 0.45, 1, 2, 8, 8, 5, 1, 2],
    "lennard_jones": [1, 0.5, 0.86, -0.31, -0.27, -0.91, 0.5, -0.45, -1.48,
                      0.5, 0.29, -0.81, 1.31, -0.27, -0.91, 0.5, -0.69, -0.51],
    "protein": [-1.49, -1.5, 0.87, -1.48, -1.52, 1.47, -1.95, 1.45, -1.52, -1.48, 1.04],
    "stirred_tank": 3.5 * 0.7 ** np.arange(13),
    "batch_reactor": [335] * 10,
    "lynx_hare": [0.55, 0.028, 0.8, 0.024, 34, 6],
    "influenza": [6, 1.5, 1.5, 0.5, 0],
    "oral_dose": [0.3, -0.7, -0.4, -0.8, 1.1, 0.35],
    "catchment": [230, 0.6, 0.7, 0.04, 0.45],
    "gaussian_process": [0, 1, 2.7, -0.8],
    "coating": [15.5, 29.3, 71, 9.3, 33.5, 98],
    "iir_filter": [2.2, 0.49, 1.03, 1.53, 0.89, 0.88],
    "facilities": [0.64, 0.27, 0.25, 0.49, 0.46, 0.77, 0.41, 0.03, 0.8, 0.52],
    "pid": [1.128, 0.317, 1.091],
    "absorber": [0.909, 0.185],
}
# fmt: on
as_printed = np.vectorize(lambda number, digits=6: float(f"{number:.{digits}g}"))


def last_target(name):
    return applied.applied(name)[0].targets[-1]


def summary(folder, text):
    (file := folder / "study.toml").write_text(text)
    assert not any(studies.run(file, folder / "db").values())
    return studies.frame(file, folder / "db", table="summary"), studies.frame(file, folder / "db")


def plan_of(folder, problems, algorithms='name = "cma"'):
    return experiment.parse(f"problems = {{{problems}}}\nalgorithms = {{{algorithms}}}", folder)


@pytest.mark.parametrize("name", MINIMIZERS)
def test_a_known_minimizer_has_the_best_value(name):
    model = MODELS[name]
    assert model(MINIMIZERS[name]) == pytest.approx(model.best, abs=last_target(name) / 5)


@pytest.mark.parametrize("name", NEAR_MINIMIZERS)
def test_a_descent_ends_at_the_best_value(name):
    model, start = MODELS[name], NEAR_MINIMIZERS[name]
    method = "Nelder-Mead" if len(start) < 4 else "SLSQP"
    widths = np.ptp(model.bounds, axis=1)
    options = {"method": method, "bounds": model.bounds / widths[:, None] * 10, "tol": 1e-12}
    found = optimize.minimize(lambda z: model(z * widths / 10), start / widths * 10, **options)
    assert found.fun == pytest.approx(model.best, abs=last_target(name) / 5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_a_problem_gives_a_number_or_nan_all_over_its_box(name):
    for problem in applied.applied(name, [1, 2]):
        lower, upper = problem.bounds.T
        units = np.random.default_rng(0).choice([0, 0.2, 0.5, 0.9, 1], (40, len(lower)))
        values = np.array([problem(x) for x in lower + units * (upper - lower)])
        assert np.nanmin(values) > problem.minimum
        assert not np.isinf(values).any()
        assert (np.diff(problem.targets, append=0) < 0).all()


def test_breakdowns_are_nan():
    assert np.isnan(MODELS["lennard_jones"](np.zeros(18)))
    assert np.isnan(MODELS["linkage"]([2, 1.5, 1.5, 5, 0, 0, 0, 0, 0]))


def test_the_fixed_steps_agree_with_scipy():
    def slope(t, y):
        return y[0] * (0.55 - 0.028 * y[1]), y[1] * (0.024 * y[0] - 0.8)

    path = integrate.solve_ivp(slope, (0, 20), [34, 6], t_eval=range(21), rtol=1e-10).y.T
    theirs = np.sum(np.log(path / biology.PELTS) ** 2)
    assert biology.lynx_hare([0.55, 0.028, 0.8, 0.024, 34, 6]) == pytest.approx(theirs, rel=1e-3)


def test_the_concentrations_agree_with_a_matrix_exponential():
    rates = np.array([[-2, 0, 0], [2, -0.7, 0.1], [0, 0.4, -0.1]])
    theirs = [100 / 8 * linalg.expm(rates * max(t - 0.6, 0))[1, 0] for t in biology.HOURS]
    ours = biology.concentrations(np.r_[np.log10([2, 0.3, 0.4, 0.1, 8]), 0.6])
    assert ours == pytest.approx(theirs)


def test_the_absorber_is_near_den_hartogs_bound():
    assert 1 < control.absorber.best / np.sqrt(1 + 2 / control.MASS_RATIO) < 1.002


def test_the_likelihood_agrees_with_scipy():
    lags = environment.TIMES - environment.TIMES[:, None]
    kernel = np.exp(-(lags**2) / 200 - 2 * np.sin(np.pi * lags / 3) ** 2) + 0.01 * np.eye(40)
    theirs = stats.multivariate_normal(cov=kernel).logpdf(environment.SERIES)
    assert environment.gaussian_process([0, 1, 3, -1]) == pytest.approx(-theirs)


def test_the_filter_agrees_with_scipy():
    roots = np.array([1, 1, 0.8, 0.9]) * np.exp(1j * np.array([0.4, 2.2, 1, 1.5]))
    zeros, poles = (np.r_[pair, pair.conj()] for pair in roots.reshape(2, 2))
    gain = np.abs(signal.freqz_zpk(zeros, poles, 1, waves.FREQUENCIES)[1])
    theirs = np.linalg.lstsq(gain[:, None], waves.WANTED_GAIN)[1].item()
    assert waves.iir_filter([0.4, 2.2, 1, 1.5, 0.8, 0.9]) == pytest.approx(theirs)


def test_the_coating_agrees_with_characteristic_matrices():
    def reflectance(wavelength):
        field = np.array([1, waves.INDICES[0]])
        for n, thickness in zip(waves.INDICES[1:-1], thicknesses, strict=True):
            c, s = (f(2 * np.pi * n * thickness / wavelength) for f in (np.cos, np.sin))
            field = np.array([[c, 1j * s / n], [1j * s * n, c]]) @ field
        return abs((field[0] - field[1]) / field.sum()) ** 2

    thicknesses = [20, 150, 60, 0, 110, 90]
    theirs = 100 * np.mean([reflectance(each) for each in waves.WAVELENGTHS])
    assert waves.coating(thicknesses) == pytest.approx(theirs)


def test_a_half_stands_for_its_twelve_problems(tmp_path):
    for half, names in HALVES.items():
        plan = plan_of(tmp_path, f'family = "applied", name = "{half}"')
        assert tuple(entry.problems for entry in plan.entries) == names
    assert len({*HALVES["tuning"], *HALVES["held_out"]}) == 24


def test_a_study_scores_a_quarter_for_each_target(tmp_path):
    table, runs = summary(
        tmp_path,
        """max_evals_per_variable = 8
        problems = { family = "applied", name = ["pid", "absorber"], numbers = "1-2" }
        algorithms = { name = "nlopt.bobyqa" }
        report = { budgets = [8] }""",
    )
    scores = [
        25 * np.sum(value - MODELS[name].best <= applied.applied(name)[0].targets)
        for name, value in zip(runs.problems, runs.value, strict=True)
    ]
    assert 0 < table.mean_at_8_d.iloc[-1] == np.mean(scores) < 100


@pytest.mark.parametrize("digits", [1, 3, 6, 10])
def test_rounding_agrees_with_pythons_formatting(digits, x64):
    random = np.random.default_rng(0)
    numbers = random.normal(size=2000) * 10.0 ** random.integers(-8, 15, 2000)
    numbers = np.r_[numbers, 0, 1, 1000, 999999.7, -0.001, np.inf, np.nan]
    theirs = as_printed(numbers, digits)
    np.testing.assert_array_equal(significant(numbers, digits), theirs)
    np.testing.assert_array_equal(jax.jit(lambda x: significant(x, digits, jnp))(numbers), theirs)


def both_forms(**suite):
    return build_problems(suite)[0], build_problems(suite | {"digits": 6})[0]


def test_a_regression_prints_its_model_and_not_its_residuals():
    exact, rounded = both_forms(family="nist", name="misra1a")
    y, x = exact.data, exact.bounds.mean(axis=1)
    assert (rounded(x).residuals == as_printed(exact(x).residuals + y) - y).all()
    assert solving_value(rounded) == pytest.approx(1.01 * exact.minimum + np.sum((1e-5 * y) ** 2))


def test_a_constraint_is_a_printed_load_less_its_limit():
    exact, rounded = both_forms(family="cec2006", number=4)
    limits, x = 1 + np.abs(exact(exact.bounds.mean(axis=1)).le), exact.bounds @ [0.3, 0.7]
    assert (rounded(x).le == as_printed(exact(x).le + limits) - limits).all()
    assert rounded(x).value == as_printed(exact(x).value)
    assert solving_value(rounded) == pytest.approx(-30665.5 * 0.999)


def test_printed_targets_end_at_a_hundredth():
    for suite in (
        {"family": "bbob", "function": 1, "dimension": 2},
        {"family": "gkls", "class": 1},
    ):
        exact, rounded = both_forms(**suite, numbers=[1])
        assert targets_of(rounded) == pytest.approx(np.logspace(2, -2, 21))
        assert rounded(np.array([0.3, 0.4])) == as_printed(exact(np.array([0.3, 0.4])))


def test_each_problem_of_a_set_has_its_own_limits(x64):
    def fun(x, size):
        return lj.Outcome(x[0] / 3, le={"load": size * x[0] / 7})

    problem = printed(ProblemSet(fun, [(0, 2)], (np.array([1.0, 7000.0]),)), 3)[1]
    for outcome in (problem(np.array([1.2346])), jax.jit(lambda x: problem(x))(np.array([1.2346]))):
        assert (outcome.value, outcome.le[0]) == (as_printed(1.2346 / 3, 3), 2240 - 1001)


@pytest.mark.slow
def test_a_sweep_sees_printed_values(tmp_path):
    _, runs = summary(
        tmp_path,
        """max_evals = 30
        stop = "budget"
        problems = { family = "gkls", class = 1, numbers = "1-3", digits = 2 }
        algorithms = { name = "libre" }""",
    )
    assert runs.value.tolist() == as_printed(runs.value, 2).tolist()


def test_own_problems_are_printed_unless_they_take_the_key(tmp_path):
    source = "def third(x):\n    return x['a'] / 3\ndef takes(x, digits):\n    return digits / 3\n"
    (tmp_path / "mine.py").write_text(source)
    for name, value in (("third", 0.33), ("takes", 2 / 3)):
        plan = plan_of(tmp_path, f'name = "mine.py:{name}", bounds = {{a = [0, 1]}}, digits = 2')
        assert plan.entries[0].task.problems()[0]({"a": 1.0}) == value


@pytest.mark.parametrize(
    ("problems", "algorithms", "message"),
    [
        ('family = "applied", name = "radars"', 'name = "cma"', "Did you mean 'radar'"),
        ('family = "applied", name = "pid", digits = 0', 'name = "cma"', "digits must be a whole"),
        (
            'family = "gkls", class = 1, digits = 6',
            'name = "default", autodiff = true',
            "Leave out",
        ),
        ('family = "applied", name = "pid"', 'name = "nlopt.bobyqa", step = 2', "step must be"),
        ('family = "nist", name = "rat42"', 'name = "scipy.slsqp", difference_step = 0', "to 0.5"),
    ],
)
def test_mistakes_show_before_any_run(tmp_path, problems, algorithms, message):
    with pytest.raises(ValueError, match=message):
        runner.validate(plan_of(tmp_path, problems, algorithms))


@pytest.mark.parametrize("peer", ["scipy.least_squares", "scipy.slsqp"])
def test_differences_are_a_share_of_the_box_wide(peer):
    points = []

    def fun(x):
        points.append(x)
        return lj.Outcome(residuals=x - 3)

    run_peer(peer, {"difference_step": 1e-3}, Counter(Plain(fun, [(0, 10), (0, 100)]), 3))
    assert np.array(points[-2:]) - points[-3] == pytest.approx(np.diag([0.01, 0.1]))


def test_bobyqa_converges_and_restarts_until_the_budget_is_spent():
    run_peer("nlopt.bobyqa", {}, counter := Counter(Plain(optimize.rosen, [(-2, 2)] * 2), 1000))
    assert len(counter.values) == 1000
    assert counter.feasible_values.min() < 1e-9
