"""What goes wrong around a run: full disks, dying workers, locked files and unusual inputs."""

import os
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from functions import BRANIN_BOUNDS, branin
from scipy.optimize import NonlinearConstraint

import libre_jax as lj
from libre_jax._studies.store import Store


def printed_by(script, *words):
    """JAX's cache is off, since a write that fails would leave a torn entry for other tests."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.check_output(
        [sys.executable, "-c", script, *words], env=environment, text=True
    )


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


def test_an_empty_set_and_a_box_without_width_are_named():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    for build in (
        lambda: lj.ProblemSet(fun, BRANIN_BOUNDS, (np.empty((0, 2)),)),
        lambda: lj.ProblemSet(fun, np.empty((0, 2, 2)), (np.empty((0, 2)),)),
        lambda: lj.ProblemSet(fun, BRANIN_BOUNDS, (np.ones((3, 2)),))[3:],
    ):
        with pytest.raises(ValueError, match="at least one problem"):
            build()
    boxes = np.tile([0.0, 1.0], (4, 2, 1))
    boxes[0, 1] = 0.5
    with pytest.raises(ValueError, match=r"variable 1 in problem 0 are \(0.5, 0.5\)"):
        lj.ProblemSet(fun, boxes, (np.ones((4, 2)),))


HOLDS_MANY_PROGRAMS = """
import jax, jax.numpy as jnp, numpy as np
from libre_jax._host import limits, programs
def many_kernels(x):
    for power in range(2, 12):
        x = jax.lax.optimization_barrier(jnp.sin(jnp.cumsum(x)) ** power)
    return x
def maps_after(sizes):
    for size in sizes:
        programs.Program(many_kernels)(np.ones(size))
    return limits.used_maps()
one, five = maps_after([2]), maps_after(range(3, 7))
programs._MOST_MAPS = five
print(five - one, maps_after(range(7, 19)) - five)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory maps.")
def test_old_programs_give_their_memory_maps_back():
    four_programs, twelve_more = map(float, printed_by(HOLDS_MANY_PROGRAMS).split())
    assert twelve_more < four_programs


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


@pytest.mark.slow
def test_a_write_waits_for_a_reader_that_holds_the_database(tmp_path):
    store = Store(tmp_path / "results.sqlite")
    with closing(sqlite3.connect(store.path, check_same_thread=False)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM tasks").fetchall()
        threading.Timer(5, reader.rollback).start()
        with pytest.warns(UserWarning, match="Waiting until it lets go"):
            assert store.add_experiment("title", "text", tmp_path) == 1
