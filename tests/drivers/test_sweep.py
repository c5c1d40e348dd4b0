import csv
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from functions import bowl_args, bumpy, random_args, stacked
from paths import DATA
from processes import seconds_to_end_after_interrupt

import libre_jax as lj
from libre_jax._drivers.sweeps import stages
from libre_jax._studies.reporting.published import published

COUNTS = np.loadtxt(DATA / "libre_counts.csv", int, delimiter=",", skiprows=1)
ALPHAS = [0.01, 0.2, 0.4, 0.6, 0.8, 1.0]
NEAR = lj.NearMinimizer()


def counts(result):
    return np.column_stack([result.nfev, result.nit, result.ncells])


@pytest.mark.parametrize(
    "number",
    [1, 2, *(pytest.param(n, marks=[pytest.mark.slow, pytest.mark.optimized]) for n in (3, 4))],
)
def test_libre_is_exact_on_each_function_and_gives_table_3_2(number):
    result = lj.sweep(lj.problems.gkls(number), lj.libre(ALPHAS), stop=NEAR)
    assert result.success.all()
    assert ((result.first_hit > 0) & (result.first_hit <= result.nfev)).all()
    found = np.stack([result.nfev[2], result.nit[2], result.ncells[2]], axis=1)
    np.testing.assert_array_equal(found, COUNTS[COUNTS[:, 0] == number, 2:])
    for alpha, trials in zip(ALPHAS, result.nfev, strict=True):
        row = published("libre", {"alpha": alpha}, "near", number)
        assert (round(trials.mean(), 2), trials.max()) == (row.mean, row.most)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_result_is_the_same_alone_and_after_growing_from_tiny_arrays():
    whole = lj.sweep(lj.problems.gkls(1), stop=NEAR)
    alone = lj.sweep(lj.problems.gkls(1, numbers=[7]), stop=NEAR)
    grown = lj.sweep(lj.problems.gkls(1), stop=NEAR, capacity=lj.Capacity(256, 1024))
    assert whole.nfev.max() > 256
    for field in ("x", "fun", "nfev", "nit", "first_hit"):
        np.testing.assert_array_equal(getattr(grown, field), getattr(whole, field))
        np.testing.assert_array_equal(getattr(alone, field)[0], getattr(whole, field)[6])


GROWING = {
    "neighbours and constraints": (
        lambda value, x: lj.Outcome(value, le=x[0] + x[1] - 1),
        lj.libre(lipschitz="local"),
    ),
    "descents": (lambda value, x: value, lj.hybrid(lines=False, evolution=False)),
    "a front": (lambda value, x: [value, x[0]], lj.hybrid()),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", GROWING)
def test_a_run_goes_on_in_larger_arrays_and_evaluates_nothing_again(kind):
    (outcome, algorithm), calls = GROWING[kind], []

    def fun(x, *args):
        jax.debug.callback(calls.append, x)
        return outcome(bumpy(x, *args), x)

    def run(trials):
        calls.clear()
        capacity = lj.Capacity(trials, 2048, 64)
        options = {"history": True, "capacity": capacity, "devices": jax.devices()}
        result = lj.sweep(problems, algorithm, max_evals=256, **options)
        jax.effects_barrier()
        return result, len(calls)

    problems = lj.ProblemSet(fun, [(0, 1)] * 2, stacked(random_args(2, 0), random_args(2, 1)))
    (grown, paid), (roomy, needed) = run(64), run(256)
    np.testing.assert_array_equal(grown.history.x, roomy.history.x)
    np.testing.assert_array_equal(grown.nit, roomy.nit)
    assert paid == needed >= 512


@pytest.mark.slow
@pytest.mark.optimized
def test_a_run_that_outgrows_the_memory_says_so_and_spoils_no_other():
    options = {"stop": NEAR, "capacity": lj.Capacity(256, 1024)}
    with pytest.warns(RuntimeWarning, match="raise memory") as warned:
        result = lj.sweep(lj.problems.gkls(1), memory=70_000, **options)
    full = result.status == lj.Status.FULL
    assert 0 < full.sum() < 50
    assert [str(each.message).partition(" runs")[0] for each in warned] == [f"{full.sum()} of 100"]
    np.testing.assert_array_equal(counts(result)[~full], COUNTS[:100, 2:][~full])


def test_one_array_doubles_if_the_memory_has_no_room_for_its_usual_growth():
    def lane_bytes(layout):
        return layout.trials + layout.cells

    small = stages.Layout(4096, 1024, 32, 1, 8, 8, 1)
    grown = stages._shrunk_to_fit(lane_bytes, small._replace(cells=4096), 4096 + 2048, small)
    assert grown == small._replace(cells=2048)


@pytest.mark.slow
@pytest.mark.optimized
def test_nan_and_inf_in_one_problem_touch_no_other():
    healthy = [random_args(2, seed) for seed in range(4)]
    sick = [bowl_args(2, np.nan), bowl_args(2, np.inf), *healthy[2:]]
    clean, mixed = (
        lj.sweep(
            lj.ProblemSet(bumpy, [(0, 1)] * 2, stacked(*problems)), max_evals=200, history=True
        )
        for problems in (healthy, sick)
    )
    np.testing.assert_array_equal(mixed.history.x[2:], clean.history.x[2:])
    assert mixed.status[:2].tolist() == [lj.Status.NO_FINITE_VALUE] * 2
    assert mixed.nfail.tolist() == [200, 200, 0, 0]
    np.testing.assert_array_equal(clean.fun, clean.history.fun.min(axis=1))


@pytest.mark.slow
@pytest.mark.optimized
def test_several_devices_share_the_work():
    script = """
import jax, libre_jax as lj
from libre_jax._host.programs import Compiled
call, used = Compiled.__call__, set()
def watched(program, *arguments):
    if len(arguments) == 3:
        used.update(arguments[1].number.devices())
    return call(program, *arguments)
Compiled.__call__ = watched
print([lj.sweep(lj.problems.gkls(1), stop=lj.NearMinimizer()).nfev.tolist(), len(used)])
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script], env={**os.environ, "JAX_NUM_CPU_DEVICES": "3"}, timeout=300
    )
    assert json.loads(output) == [COUNTS[:100, 2].tolist(), 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((bumpy, [(0, 1)], (np.zeros(3), np.zeros(4))), "same leading axis"),
        ((bumpy, [(0, 1)], (1.0,)), "same leading axis"),
        ((bumpy, [[(0, 1)], [(1, 0)]]), "variable 0 in problem 1"),
    ],
)
def test_bad_problem_sets_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        lj.ProblemSet(*arguments)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_command_prints_computed_figures_beside_the_published(command):
    table = command("sweep", "--classes", "1", "--alpha", "0.4")
    assert table.count("151.92") == 2
    (row,) = json.loads(command("sweep", "--classes", "1", "--alpha", "0.3", "--format", "json"))
    assert row["mean"] == lj.sweep(lj.problems.gkls(1), lj.libre(0.3), stop=NEAR).nfev.mean()
    assert row["published_for"] == "libre, alpha=0.4"
    rows = csv.DictReader(command("sweep", "--classes", "1-2", "--format", "csv").splitlines())
    assert [row["mean"] for row in rows] == ["151.92", "431.53"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--classes", "0-9"], "classes are 1 to 8"),
        (["--alpha", "-1"], "alpha must be"),
        (["--bound", "vmax"], "Did you mean 'v_max'"),
        (["--algorithm", "direct", "--alpha", "1"], "direct has no option 'alpha'"),
        (["--bound", "missing.py:Bound"], "no plug-in file missing.py"),
    ],
)
def test_the_command_explains_a_mistake(command, words, message):
    assert message in command("sweep", *words, code=2)


def test_the_default_is_direct_in_many_variables():
    problems = lj.ProblemSet(lambda x: ((x - 0.3) ** 2).sum(), [(0, 1)] * 15)
    default, boxes = (
        lj.sweep(problems, algorithm, max_evals=500) for algorithm in (None, lj.direct())
    )
    np.testing.assert_array_equal(default.x, boxes.x)
    assert default.fun[0] < problems[0](np.full(15, 0.5))


SLOW_OBJECTIVE = """
import itertools, time, jax, numpy as np, libre_jax as lj
calls = itertools.count()
def simulated(x):
    time.sleep(0.002)
    if next(calls) == 300:
        print(flush=True)
    return np.float32(np.sin(9 * x).sum())
def fun(x, shift):
    shape, x = jax.ShapeDtypeStruct((), np.float32), (x + shift).astype(np.float32)
    return jax.pure_callback(simulated, shape, x, vmap_method="sequential")
lj.sweep(lj.ProblemSet(fun, [(0, 1)] * 2, (np.arange(32.0),)), lj.libre(), max_evals=5000)
"""


@pytest.mark.slow
def test_ctrl_c_soon_ends_a_sweep_of_a_slow_objective():
    assert seconds_to_end_after_interrupt(SLOW_OBJECTIVE) < 6
