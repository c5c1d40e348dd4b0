"""Runs in which nobody waits, the workers that they keep busy, and points that a lab rounds."""

import heapq
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from functions import BRANIN_BOUNDS, BRANIN_MINIMUM, Recorded, branin
from paths import TESTS

import libre_jax as lj


def simulated(optimizer, workers, trials, running=None, fun=branin):
    """With run times that follow from the points. Returns the points told, and those under way."""
    running, told, now = list(running or []), [], 0.0
    while len(told) < trials:
        now = now or min((start for _, start, _ in running), default=0)
        for x in optimizer.ask(workers - len(running)):
            took = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32)).lognormal()
            heapq.heappush(running, (now + took, now, tuple(x)))
        if not running:
            break
        now, _, x = heapq.heappop(running)
        optimizer.tell(np.array(x), fun(np.array(x)))
        told.append(x)
    return told, running


def fresh(**options):
    return lj.Optimizer(BRANIN_BOUNDS, **{"max_evals": 400, "asynchronous": True} | options)


def test_one_worker_makes_the_trials_of_an_ordinary_run():
    run = lambda **more: lj.minimize(branin, BRANIN_BOUNDS, max_evals=150, history=True, **more)  # noqa: E731
    np.testing.assert_array_equal(run(asynchronous=True).history.x, run().history.x)


def test_every_free_worker_gets_a_new_point_until_the_budget_is_out():
    optimizer = fresh()
    told, running = simulated(optimizer, 8, 390)
    assert len(running) == 7
    rest, _ = simulated(optimizer, 8, 100, running)
    assert (len(set(told + rest)), optimizer.done, len(optimizer.ask(3))) == (400, True, 0)
    result = optimizer.result()
    assert (result.status, result.nfev) == (lj.Status.MAX_EVALS, 400)
    assert result.fun == pytest.approx(BRANIN_MINIMUM, abs=1e-9)
    assert simulated(fresh(), 8, 390)[0] == told


def test_side_searches_descend_into_other_minima_while_the_main_lane_waits():
    optimizer = fresh()
    simulated(optimizer, 1, 5)
    optimizer.ask(3)
    values = [branin(np.array(x)) for x in simulated(optimizer, 4, 300)[0]]
    assert min(values) == pytest.approx(BRANIN_MINIMUM, abs=1e-6)


def test_a_checkpoint_replays_the_order_and_hands_out_what_was_under_way(tmp_path):
    optimizer = fresh()
    _, running = simulated(optimizer, 8, 120)
    optimizer.save(tmp_path / "a")
    lj.Optimizer.load(tmp_path / "a").save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    resumed = lj.Optimizer.load(tmp_path / "b")
    assert set(map(tuple, resumed.ask(7))) == {x for *_, x in running}
    assert simulated(resumed, 8, 100, running)[0] == simulated(optimizer, 8, 100, running)[0]


@pytest.mark.slow
def test_the_budget_holds_after_a_resume_with_a_smaller_one(tmp_path):
    optimizer = fresh(max_evals=100)
    simulated(optimizer, 4, 100)
    for budget, new_trials in ((200, 100), (100, 0), (200, 0), (210, 10)):
        optimizer.save(tmp_path / "run")
        optimizer = lj.Optimizer.load(tmp_path / "run", max_evals=budget)
        assert len(simulated(optimizer, 4, 1000)[0]) == new_trials
        assert optimizer.done


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["no searches", "constraints"])
def test_other_kinds_of_run_keep_their_workers_busy_too(kind):
    fun, options, least = branin, {"algorithm": lj.libre()}, BRANIN_MINIMUM
    if kind == "constraints":
        fun, options, least = lambda x: lj.Outcome(x @ x, le=4 - x[0] * x[1]), {}, 8
    optimizer = fresh(**options)
    told, running = simulated(optimizer, 16, 380, fun=fun)
    assert (len(set(told)), len(running)) == (380, 15)
    assert optimizer.result().fun == pytest.approx(least, abs=0.05)


def test_threads_do_not_wait_for_a_slow_trial():
    released, calls = threading.Event(), itertools.count()

    def stuck_once(x):
        if (number := next(calls)) == 20:
            assert released.wait(300)
        elif number == 150:
            released.set()
        return branin(x)

    result = lj.minimize(stuck_once, BRANIN_BOUNDS, max_evals=200, workers=4, asynchronous=True)
    assert (result.nfev, next(calls), result.success) == (200, 200, True)


@pytest.mark.slow
def test_a_stop_and_a_callback_end_an_asynchronous_run():
    options = {"workers": 4, "asynchronous": True, "history": True}
    result = lj.minimize(branin, BRANIN_BOUNDS, stop=lj.Target(0.4), **options)
    assert (result.status, result.nfev < 1000) == (lj.Status.TARGET, True)
    assert result.history.fun[result.first_hit - 1] <= 0.4
    ended = lj.minimize(branin, BRANIN_BOUNDS, callback=lambda x: True, **options)
    assert (ended.status, ended.nfev < 100) == (lj.Status.CALLBACK, True)


@pytest.mark.parametrize("options", [{"vectorized": True}, {"workers": map}])
def test_what_waits_for_a_batch_is_refused(options):
    with pytest.raises(ValueError, match="one point at a time"):
        lj.minimize(branin, BRANIN_BOUNDS, asynchronous=True, **options)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_executor_that_is_shut_down_gives_an_error_with_the_partial_result(asynchronous):
    executor, calls = ThreadPoolExecutor(1), itertools.count()
    executor._client = "not Dask's"

    def fun(x):
        if next(calls) == 1:
            time.sleep(0.1)
            executor.shutdown(wait=False, cancel_futures=True)
        return branin(x)

    with pytest.raises(RuntimeError, match=r"shut ?down") as caught:
        lj.minimize(fun, BRANIN_BOUNDS, workers=executor, asynchronous=asynchronous)
    assert caught.value.partial_result.nfev == 2


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_lab_tells_the_rounded_points_that_it_ran(asynchronous, tmp_path):
    optimizer, ran = fresh(max_evals=100, asynchronous=asynchronous), []
    while not optimizer.done:
        xs = optimizer.ask().round(2)
        optimizer.tell(xs, [branin(x) for x in xs])
        ran += map(tuple, xs)
        if len(ran) in range(50, 53):
            optimizer.save(tmp_path / "lab")
            optimizer = lj.Optimizer.load(tmp_path / "lab")
    result = optimizer.result(history=True)
    assert set(map(tuple, result.history.x)) == set(ran)
    assert len(set(ran)) == len(ran) == 100
    assert result.fun == branin(result.x) < BRANIN_MINIMUM + 2e-4


def test_slow_first_trials_hide_the_compiling(monkeypatch):
    from libre_jax._blackbox import driving
    from libre_jax._blackbox.driver.stepper import Stepper

    prepare, prepared = Stepper.prepare, threading.Event()
    monkeypatch.setattr(driving, "_SLOW_SECONDS", 0.01)
    monkeypatch.setattr(Stepper, "prepare", lambda self: (prepare(self), prepared.set()))
    waited = Recorded(lambda x: branin(x) if prepared.wait(200) else np.nan)
    assert lj.minimize(waited, BRANIN_BOUNDS, max_evals=20).nfail == 0


SCRIPT = """
import sys, time, libre_jax as lj
from functions import BRANIN_BOUNDS, branin

def noted(x):
    time.sleep(0.02)
    with open(sys.argv[2], "a") as file:
        print(x.tolist(), file=file)
    return branin(x)

lj.minimize(noted, BRANIN_BOUNDS, max_evals=300, workers=4, asynchronous=True,
checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_driver_repeats_no_evaluation_that_it_had_been_told(tmp_path):
    checkpoint, before, after = (tmp_path / name for name in ("checkpoint", "before", "after"))
    command, folder = [sys.executable, "-c", SCRIPT, checkpoint], TESTS
    with subprocess.Popen([*command, before], cwd=folder) as driver:
        while driver.poll() is None and not (
            before.exists() and before.read_text().count("\n") > 100
        ):
            time.sleep(0.01)
        driver.kill()
    stored = {str(json.loads(line)[0]) for line in checkpoint.read_text().splitlines()[2:]}
    subprocess.run([*command, after], cwd=folder, check=True)
    first, second = (path.read_text().splitlines() for path in (before, after))
    # Only those of the four workers that were just ending can be missing.
    assert len(set(first) - stored) <= 4
    assert (stored & set(second), len(stored) + len(second)) == (set(), 300)


@pytest.mark.slow
def test_dask_spreads_the_trials_uses_workers_that_join_and_survives_a_death(tmp_path):
    from distributed import Client

    def noted(x):
        time.sleep(0.3)
        with (tmp_path / "calls").open("a") as file:
            print(os.getpid(), x.tolist(), file=file)
        return float(np.sum((x - 1) ** 2))

    def calls():
        lines = (tmp_path / "calls").read_text().splitlines()
        (tmp_path / "calls").unlink()
        return zip(*(line.split(" ", 1) for line in lines), strict=True)

    simulated(fresh(), 8, 100)
    options = {"max_evals": 60, "asynchronous": True}
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        threading.Timer(1, client.cluster.scale, [4]).start()
        lj.minimize(noted, BRANIN_BOUNDS, workers=client, **options | {"max_evals": 100})
        assert len(set(next(calls()))) == 4
        lj.minimize(noted, BRANIN_BOUNDS, workers=client, **options)
        assert min(Counter(next(calls())).values()) >= 10
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(1, os.kill, [victim, signal.SIGKILL]).start()
        result = lj.minimize(noted, BRANIN_BOUNDS, workers=client, **options)
        _, points = calls()
    # A trial that ends in the very moment of the death has not reached the driver.
    assert len(set(points)) == result.nfev == 60 >= len(points) - 1
