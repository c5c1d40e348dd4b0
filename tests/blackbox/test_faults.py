"""What goes wrong around a run: full disks, dying processes and unusual inputs."""

import json
import os
import subprocess
import sys
import time

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from functions import BRANIN_BOUNDS, branin
from processes import printed_by
from scipy.optimize import NonlinearConstraint

import libre_jax as lj
from libre_jax._blackbox.checkpoints.description import _built_in, built, described


@pytest.mark.slow
@pytest.mark.parametrize("asynchronous", [False, True])
def test_max_time_ends_a_run_whose_constraints_refuse_almost_every_point(asynchronous):
    def run(seconds):
        volume = NonlinearConstraint(np.prod, 4096, 4096)
        options = {"constraints": volume, "max_time": seconds, "asynchronous": asynchronous}
        return lj.minimize(np.sum, [lj.Integer(1, 256)] * 3, **options)

    run(1)
    start, result = time.monotonic(), run(4)
    assert time.monotonic() - start < 60
    assert result.status == (lj.Status.MAX_TIME if result.nfev else lj.Status.INFEASIBLE)
    assert result.success == (np.prod(result.x) == 4096)


def test_known_points_may_be_a_table_with_its_columns_in_any_order():
    bounds = {"rate": (0, 1), "kind": lj.Choice(["a", "b"]), "sizes": [(0, 2), (0, 3)]}
    table = pd.DataFrame(
        {
            "sizes[1]": [3, 2.5],
            "loss": [2.0, 1.0],
            "kind": ["a", "b"],
            "rate": [0.1, 0.2],
            "sizes[0]": [1, 0.5],
        }
    )
    best = lj.Optimizer(bounds, known=(table, table["loss"])).result().x
    assert (best["rate"], best["kind"], best["sizes"].tolist()) == (0.2, "b", [0.5, 2.5])
    with pytest.raises(ValueError, match="none, or several, for rate"):
        lj.Optimizer(bounds, known=(table.drop(columns="rate"), table["loss"]))


FILLS_THE_DISK = """
import resource, sys, libre_jax as lj
calls = []
def bowl(x):
    if len(calls) == 20:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
    calls.append(x)
    return x @ x
try:
    lj.minimize(bowl, [(-1, 2)] * 2, (), lj.direct(), 500, workers=4, checkpoint=sys.argv[1])
except OSError as error:
    print(len(calls), error.partial_result.nfev, error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of files.")
def test_a_full_disk_loses_no_evaluation_and_leaves_a_sound_checkpoint(tmp_path):
    path = tmp_path / "run.checkpoint"
    calls, kept, message = printed_by(FILLS_THE_DISK, path).split(" ", 2)
    assert calls == kept
    assert str(path) in message
    assert 10 < lj.Optimizer.load(path).result().nfev == path.read_text().count("\n") - 2


@pytest.mark.slow
def test_a_run_goes_on_when_a_process_that_has_grown_is_replaced(tmp_path):
    def leaking(x):
        (tmp_path / str(os.getpid())).touch()
        vars(sys).setdefault("leaked", []).append(np.ones(25_000_000))
        time.sleep(0.6)
        return branin(x)

    result = lj.minimize(leaking, BRANIN_BOUNDS, (), lj.direct(), 9, processes=True)
    assert (result.nfev, result.nfail) == (9, 0)
    assert len(list(tmp_path.iterdir())) > 1


@pytest.mark.slow
def test_a_trial_that_kills_its_dask_worker_counts_as_failed_if_that_is_caught():
    import dask
    from distributed import Client, KilledWorker

    def deadly(x):
        return os._exit(1) if x[0] == 2.5 and x[1] > 10 else float(x @ x)

    cluster = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(n_workers=1, **cluster) as client,
    ):
        problem = deadly, BRANIN_BOUNDS, (), lj.direct(), 5
        result = lj.minimize(*problem, workers=client, catch=Exception)
        assert (result.nfev, result.nfail) == (5, 1)
        with pytest.raises(KilledWorker):
            lj.minimize(*problem, workers=client)


KILLED_WHILE_COMPILING = """
import itertools, sys, time, libre_jax as lj
from libre_jax._blackbox.driver.stepper import Stepper
def compiling(self):
    print("compiling", flush=True)
    time.sleep(100)
Stepper.prepare, numbers = compiling, itertools.count()
def bowl(x):
    time.sleep(0.02 * next(numbers))
    with open(sys.argv[2], "a") as file:
        print(x.tolist(), file=file)
    return x @ x
lj.minimize(bowl, [(-1, 2)] * 2, workers=4, asynchronous=True, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_driver_that_is_killed_while_it_compiles_has_lost_nothing(tmp_path):
    checkpoint, finished = tmp_path / "checkpoint", tmp_path / "finished"
    words = sys.executable, "-c", KILLED_WHILE_COMPILING, checkpoint, finished
    with subprocess.Popen(words, stdout=subprocess.PIPE) as driver:
        driver.stdout.readline()
        time.sleep(2)
        driver.kill()
    stored = [str(json.loads(line)[0]) for line in checkpoint.read_text().splitlines()[2:]]
    assert len(stored) > 4
    assert sorted(stored) == sorted(finished.read_text().splitlines())
    assert lj.Optimizer.load(checkpoint).result().nfev == len(stored)


def test_a_checkpoint_finds_a_class_that_has_moved(monkeypatch):
    stored = described(lj.libre())
    monkeypatch.setattr(lj.strategies.LowestVertex, "__module__", "libre_jax._elsewhere")
    assert described(lj.libre()) == stored
    assert isinstance(built(stored).bound, lj.strategies.LowestVertex)


def test_a_checkpoint_can_name_every_public_part():
    modules = lj.strategies, lj.partitions
    classes = [getattr(module, name) for module in modules for name in module.__all__]
    data = {
        "Archive",
        "Box",
        "Candidates",
        "Cell",
        "Context",
        "Entry",
        "Iterate",
        "Round",
        "Sample",
        "Simplex",
    }
    parts = {c.__name__ for c in classes if isinstance(c, type) and issubclass(c, eqx.Module)}
    assert parts - data <= set(_built_in())
