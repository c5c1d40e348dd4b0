"""Ask and tell, and runs that are saved, killed and resumed."""

import hashlib
import shutil
import signal
import subprocess
import sys
import time
from functools import partial, wraps

import numpy as np
import pandas
import pytest
from functions import BRANIN_BOUNDS, Recorded, branin
from paths import DATA, TESTS
from scipy import optimize

import libre_jax as lj
from libre_jax._blackbox.checkpoints import journal


def run(fun=branin, bounds=BRANIN_BOUNDS, max_evals=80, **options):
    return lj.minimize(fun, bounds, max_evals=max_evals, history=True, **options)


def finish(optimizer, fun=branin):
    while not optimizer.done:
        xs = optimizer.ask()
        optimizer.tell(xs, [fun(x) for x in xs])
    return optimizer.result(history=True)


def test_telling_in_any_order_and_saving_at_any_point_changes_nothing(tmp_path):
    optimizer, random = lj.Optimizer(BRANIN_BOUNDS, max_evals=80), np.random.default_rng(0)
    while not optimizer.done:
        xs = random.permutation(optimizer.ask())[: random.integers(1, 4)]
        optimizer.tell(xs, [branin(x) for x in xs])
        optimizer.save(tmp_path / "run")
        optimizer = lj.Optimizer.load(tmp_path / "run")
    assert optimizer.ask().shape == (0, 2)
    np.testing.assert_array_equal(optimizer.result(history=True).history.x, run().history.x)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_bad_tell_is_refused_whole():
    optimizer = lj.Optimizer(BRANIN_BOUNDS, lj.libre(), 80)
    first, *others = optimizer.ask()
    optimizer.tell(first, branin(first))
    for xs, values, message in [
        ([others[0], first], [1, 2], "told already"),
        ([others[0], others[0]], [1, 2], "told already"),
        ([others[0], [0.1, 0.2]], [1, 2], "never asked"),
        (others, [1], "3 points and 1 values"),
        (others, [1, 2, "x"], "real number"),
        ([[1, 2, 3]], [1], "a row of 2"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            optimizer.tell(xs, values)
        np.testing.assert_array_equal(optimizer.ask(), others)
    np.testing.assert_array_equal(finish(optimizer).history.x, run(algorithm=lj.libre()).history.x)


def test_resuming_with_a_larger_budget_repeats_nothing(tmp_path):
    fun = Recorded(branin)
    for budget in (3, 31, 31, 80, 10):
        result = run(fun, max_evals=budget, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(fun.points, run().history.x)
    assert (result.nfev, result.fun) == (80, run().fun)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_process_loses_no_finished_evaluation(tmp_path, how):
    script = """
import sys, time, libre_jax as lj
from functions import BRANIN_BOUNDS, branin
calls = []
def fun(x):
    calls.append(x)
    if len(calls) == 40:
        print(flush=True)
        time.sleep(200)
    return branin(x)
lj.minimize(fun, BRANIN_BOUNDS, max_evals=80, checkpoint=sys.argv[1])
"""
    words = [
        sys.executable,
        "-c",
        "import signal; signal.signal(2, signal.default_int_handler)" + script,
        tmp_path / "run",
    ]
    with subprocess.Popen(
        words, cwd=TESTS, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout.readline()
        try:
            with pytest.raises(lj.CheckpointError, match="Another run"):
                run(checkpoint=tmp_path / "run")
            with pytest.raises(lj.CheckpointError, match="Another run"):
                lj.Optimizer(BRANIN_BOUNDS).save(tmp_path / "run")
        finally:
            time.sleep(0.1)
            process.send_signal(how)
    with open(tmp_path / "run", "ab") as file:
        file.write(b"[[0.25, 1")
    fun = Recorded(branin)
    np.testing.assert_array_equal(run(fun, checkpoint=tmp_path / "run").history.x, run().history.x)
    assert len(fun.points) == 80 - 39


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda content: content[:-30], {}, "cut short"),
        (flipped, {}, "checksum"),
        (lambda content: b"", {}, "no libre-jax checkpoint"),
        (lambda content: content.replace(b"checkpoint 3", b"checkpoint 4"), {}, "newer format 4"),
        (bytes, {"bounds": [(-5, 10), (0, 16)]}, "other bounds"),
        (bytes, {"bounds": [(0, 1)] * 3}, "other bounds"),
        (bytes, {"algorithm": lj.libre()}, "another algorithm"),
        (bytes, {"args": (np.ones(3),)}, "other args"),
        (bytes, {"args": ({"data": [np.ones(3)]},)}, "other args"),
        (bytes, {"args": ("other.csv",)}, "other args"),
        (
            bytes,
            {"constraints": optimize.LinearConstraint([1, 1], ub=9)},
            "other linear constraints",
        ),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(tmp_path, damage, options, message):
    run(checkpoint=(path := tmp_path / "run"))
    path.write_bytes(content := damage(path.read_bytes()))
    with pytest.raises(lj.CheckpointError, match=message):
        run(checkpoint=path, **options)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (([1, 1], [0]), ([1], [1, 0])),
        ((np.array(["a"]),), (np.array(["b"]),)),
        ((None, 1), (1, None)),
        ((np.ones((2, 3)),), (np.ones((3, 2)),)),
        tuple((np.ma.array([1, 2], mask=mask),) for mask in ([0, 1], [1, 0])),
        tuple((np.array([day], "M8[D]"),) for day in ("2020-01-01", "2020-01-02")),
        tuple((pandas.DataFrame([[1, 2]], columns=list(names)),) for names in ("ab", "ba")),
        tuple((pandas.DataFrame({"name": ["a"], "level": [level]}),) for level in (1.0, 2.0)),
    ],
)
def test_other_tables_and_texts_in_args_are_noticed(tmp_path, first, second):
    resumed = partial(run, lambda x, *_: branin(x), max_evals=5, checkpoint=tmp_path / "run")
    assert resumed(args=first).fun == resumed(args=first).fun
    with pytest.raises(lj.CheckpointError, match="other args"):
        resumed(args=second)


def test_a_changed_objective_is_warned_of_at_every_resume(tmp_path, recwarn):
    def shifted(x):
        return branin(x) + 1

    for _ in range(2):
        run(max_evals=5, checkpoint=tmp_path / "run")
    run(wraps(np.sum)(lambda x: np.sum(x)), max_evals=5, checkpoint=tmp_path / "wrapped")
    assert not recwarn
    for _ in range(2):
        with pytest.warns(UserWarning, match="code has changed"):
            run(shifted, max_evals=5, checkpoint=tmp_path / "run")


def test_a_file_with_the_short_digest_of_its_args_is_resumed(tmp_path):
    fun = Recorded(lambda x, *_: branin(x))
    run(lambda x, _: fun(x), max_evals=5, checkpoint=(path := tmp_path / "run"), args=(2.0,))
    settings, records = journal.read(path)
    short = hashlib.sha256(np.float64(2).tobytes()).hexdigest()[:16]
    journal.write(path, settings | {"args": short}, records)
    run(lambda x, _: fun(x), max_evals=6, checkpoint=path, args=(2.0,))
    assert len(fun.points) == 6


def test_a_checkpoint_of_one_objective_is_no_start_for_a_front(tmp_path):
    run(checkpoint=(path := tmp_path / "run"))
    with pytest.raises(lj.CheckpointError, match="another number of objectives"):
        lj.minimize_pareto(lambda x: x, BRANIN_BOUNDS, checkpoint=path)


def test_a_field_that_a_file_lacks_takes_its_default(tmp_path):
    run(checkpoint=(path := tmp_path / "run"))
    settings, records = journal.read(path)
    del settings["algorithm"]["fields"]["descents"]["fields"]["optimism"]
    journal.write(path, settings, records)
    assert run(fun := Recorded(branin), checkpoint=path).nfev == 80
    assert not fun.points


class Mine(lj.strategies.LowestVertex):
    pass


def test_code_is_not_stored_and_must_be_passed_again(tmp_path):
    given = {
        "algorithm": lj.libre(bound=Mine()),
        "constraints": optimize.NonlinearConstraint(np.sum, -9, 9),
    }
    lj.Optimizer(BRANIN_BOUNDS, **given).save(tmp_path / "run")
    for name, message in [("algorithm", "nonlinear constraints"), ("constraints", "plug-in Mine")]:
        with pytest.raises(lj.CheckpointError, match=message):
            lj.Optimizer.load(tmp_path / "run", **{name: given[name]})
    assert len(lj.Optimizer.load(tmp_path / "run", **given).ask()) == 1


@pytest.mark.parametrize(
    "algorithm",
    [
        lj.gb_disimpl_v(patience=3),
        lj.libre_local(),
        lj.direct(locally_biased=True),
        lj.libre(0.2, "edges", 3.0),
        lj.nuc((1, 2), 0.1),
    ],
    ids=lambda algorithm: algorithm.name,
)
def test_every_built_in_setting_survives_a_file(tmp_path, algorithm):
    stops = [lj.Gap(0.1), lj.Target(0), lj.NearMinimizer([1, 2], 1e-3)]
    lj.Optimizer(BRANIN_BOUNDS, algorithm, stop=stops).save(tmp_path / "first")
    lj.Optimizer.load(tmp_path / "first").save(tmp_path / "second")
    assert (tmp_path / "first").read_text() == (tmp_path / "second").read_text()


def test_format_3_opens_whole_with_its_plan(tmp_path):
    path = shutil.copy(DATA / "checkpoint_3.txt", tmp_path)
    stored = lj.Optimizer.load(path).result(history=True)
    np.testing.assert_allclose(stored.history.fun, list(map(branin, stored.history.x)), rtol=1e-12)
    assert (stored.nfev, stored.plan.schedule.share) == (30, 0.5)
    assert run(fun := Recorded(branin), max_evals=40, checkpoint=path).nfev == 40
    assert len(fun.points) == 10


def test_format_1_opens_whole(tmp_path):
    path, fun = (
        shutil.copy(DATA / "checkpoint_1.txt", tmp_path),
        Recorded(branin),
    )
    stored = lj.Optimizer.load(path).result(history=True).history
    np.testing.assert_allclose(stored.fun, [branin(x) for x in stored.x], rtol=1e-12)
    result = run(fun, max_evals=40, checkpoint=path)
    assert (len(stored.x), len(fun.points), result.nfev) == (30, 10, 40)


@pytest.mark.parametrize(
    "algorithm", [lj.hybrid(), lj.libre(bound=Mine())], ids=["hybrid", "plug-in"]
)
def test_an_algorithm_is_recognized_without_the_fields_that_it_has_gained(tmp_path, algorithm):
    optimizer = lj.Optimizer(BRANIN_BOUNDS, algorithm, 80)
    optimizer.tell(xs := optimizer.ask(), list(map(branin, xs)))
    optimizer.save(path := tmp_path / "run")
    settings, records = journal.read(path)
    for name in ("local", "lines", "evolution", "front_steps"):
        del settings["algorithm"]["fields"][name]
    journal.write(path, settings, records)
    for _ in range(2):
        (optimizer := lj.Optimizer.load(path, algorithm=algorithm)).save(path)
    assert len(list(journal.read(path)[1])) == len(xs)
    with pytest.raises(lj.CheckpointError, match="another algorithm"):
        lj.Optimizer.load(path, algorithm=lj.libre(0.7, bound=Mine()))
