"""The straight-line turns that a GPU runs, here on the CPU."""

import json
import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import snapshot
from paths import DATA

import libre_jax as lj
from libre_jax._core.loops import straight_line
from libre_jax._drivers.sweeps import collector, stages
from libre_jax._drivers.sweeps.sweep import Conduct, planned
from libre_jax._engine import capacity
from libre_jax._host.jaxprs import equations
from libre_jax._host.programs import Program
from libre_jax._plan.job import Options
from libre_jax.strategies._selections import hull_successors

COUNTS = np.loadtxt(DATA / "libre_counts.csv", int, delimiter=",", skiprows=1)
NEAR = lj.NearMinimizer()


def counts(result):
    return np.column_stack([result.nfev, result.nit, result.ncells])


@pytest.mark.parametrize(
    "numbers", [(1, 2), pytest.param((3, 4), marks=[pytest.mark.slow, pytest.mark.optimized])]
)
def test_lanes_give_the_published_counts(numbers):
    problems = lj.problems.gkls(numbers[0]) + lj.problems.gkls(numbers[1])
    result = lj.sweep(problems, stop=NEAR, layout="lanes")
    np.testing.assert_array_equal(counts(result), COUNTS[np.isin(COUNTS[:, 0], numbers), 2:])


# The two halves of Pijavskij's interval tie, and unoptimized lanes round them otherwise.
MARKS = {"pijavskij_shubert": pytest.mark.optimized}
PRESETS = [name for name in snapshot.ALGORITHMS if "-D" not in name] + ["1-DTDV-GL"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in PRESETS])
def test_lanes_make_the_stored_trials(name, monkeypatch):
    monkeypatch.setattr(lj, "sweep", partial(lj.sweep, layout="lanes"))
    np.testing.assert_allclose(snapshot.taken(name, 2), snapshot.stored(name, 2), atol=1e-8)


@pytest.mark.slow
def test_lanes_that_stall_and_grow_together_make_the_same_trials(monkeypatch):
    plain, algorithm = lj.problems.gkls(2)[:64], lj.libre(lipschitz="mixed")

    def bent(x, dents):
        """Without the wave, rounding would break ties between local estimates."""
        return plain.fun(x, dents) + 0.05 * jnp.sin(2**0.5 * x[0] + 3**0.5 * x[1] + 1)

    problems = lj.ProblemSet(
        bent, plain.bounds, plain.args, minimizers=plain.minimizers, delta=1e-4
    )

    def run(room=None, most_lanes=None):
        conduct = Conduct(True, True, devices=jax.devices(), layout="lanes")
        sweep = planned(problems, Options(algorithm, 400, NEAR, capacity=room), conduct)
        sweep.groups[0][1].most_lanes = most_lanes
        return sweep.run(), sweep.groups[0][1].turns

    sent, first_rows = [], collector._first_rows
    monkeypatch.setattr(collector, "_first_rows", lambda a, n: sent.append(n) or first_rows(a, n))
    usual, _ = run()
    monkeypatch.setattr(capacity, "_PROBES", 1)
    monkeypatch.setattr(capacity, "_RATED", 8)
    stalling, turns = run(lj.Capacity(256, 1024), 32)
    assert (usual.nfev > 256).sum() > 10
    assert turns > 2 * usual.nit.max()
    np.testing.assert_array_equal(counts(stalling), counts(usual))
    np.testing.assert_array_equal(stalling.history.x, usual.history.x)
    np.testing.assert_array_equal(stalling.trace.divided, usual.trace.divided)
    np.testing.assert_array_equal(stalling.course.trial, usual.course.trial)
    # Each table's rows go at most twice, and once more for a run that paused.
    assert sum(sent) < 4 * (usual.nfev.sum() + usual.nit.sum()) + 64 * len(sent)


def test_the_dense_hull_is_that_of_gift_wrapping(x64):
    random = np.random.default_rng(0)
    valid = random.random((500, 64)) < random.random((500, 1))
    bound = np.where(
        valid, random.integers(4, size=valid.shape) + (np.arange(64) / 9 - 2) ** 2 // 1, np.inf
    )
    bound[::7] = np.where(valid, np.arange(64.0) ** 2, np.inf)[::7]

    def hull(bound, valid):
        return hull_successors(lj.strategies.Candidates(jnp.arange(1.0, 65), bound, valid, 0, 1))

    wrapped = jax.jit(jax.vmap(hull))(bound, valid)
    with straight_line(True):
        assert "while" not in str(jax.make_jaxpr(hull)(bound[0], valid[0]))
        np.testing.assert_array_equal(jax.jit(jax.vmap(hull))(bound, valid), wrapped)


class Card:
    platform = "gpu"

    def __init__(self, gib):
        self.memory_stats = lambda: {"bytes_limit": gib << 30}


def test_each_card_gets_the_lanes_that_its_memory_holds():
    options = Options(lj.libre(np.full(400, 0.4)), None, NEAR)
    ((_, own),) = planned(lj.problems.gkls(4), options, Conduct(True, layout="lanes")).groups
    own.devices, own.memory = [small := Card(2), large := Card(6)], 4 << 30
    workers, _ = own.first_workers()
    assert workers.widths[large] == pytest.approx(3 * workers.widths[small], abs=3)
    assert 0.3 < workers.widths[small] * own.lane_bytes(workers.layout) / (1 << 30) <= 2 / 3
    plain = stages.Stages(
        *(getattr(own, name) for name in ("objective", "setup", "cases", "first")),
        False,
        own.devices,
        0,
    )
    assert (
        plain.lane_bytes(own.first)
        < own.lane_bytes(own.first)
        < own.lane_bytes(own.first._replace(traces=True))
    )


class TracedError(Exception):
    pass


def test_every_matrix_product_has_full_precision_and_a_card_gets_no_options_of_a_cpu(monkeypatch):
    def fun(x):
        return lj.Outcome(residuals=jnp.sin(x) - 0.2, le=x[0] - x[1])

    traced = jax.make_jaxpr(lambda: lj.solve(fun, [(0, 1)] * 2, max_evals=50, covariance=True).x)()
    stated = [
        e.params["precision"] for e in equations(traced.jaxpr) if e.primitive.name == "dot_general"
    ]
    assert set(stated) == {(jax.lax.Precision.HIGHEST,) * 2}
    program = Program(fun, options={"xla_backend_optimization_level": 0})
    assert program._options
    monkeypatch.setattr("libre_jax._host.programs.current_device", lambda: Card(1))
    assert program._options is None


DEVICES = """
import json, re, jax, jax.numpy as jnp, numpy as np, libre_jax as lj
from jax.sharding import NamedSharding, PartitionSpec as P
from libre_jax._host.programs import Compiled
call, used, found, devices = Compiled.__call__, set(), {}, jax.devices()
def watched(program, *arguments):
    result = call(program, *arguments)
    used.update(device.id for device in jax.tree.leaves(result)[0].devices())
    return result
Compiled.__call__ = watched
def on(name, run):
    used.clear()
    found[name] = np.asarray(run(), float).round(1).tolist(), sorted(used)

def bowl(x, shift, scale=1.0):
    return jnp.sum(scale * (x - shift) ** 2)
shifts, box = np.linspace(0.2, 0.9, 8), [(0, 1)] * 2
shared = jax.device_put(jnp.ones(2), devices[2])
problems = lj.ProblemSet(bowl, box, (shifts, shared), in_axes=(0, None))
with jax.default_device(devices[3]):
    on("chosen", lambda: lj.sweep(problems, lj.direct(), max_evals=200).x[:, 0])
    on("minimize", lambda: lj.minimize(lambda x: abs(x - 0.5).sum(), box, (), lj.direct(), 9).x)
on("placed", lambda: lj.sweep(problems, lj.direct(), max_evals=200, devices=devices[:2]).x[:, 0])
t = jax.device_put(jnp.arange(5.0), devices[1])
on("fit", lambda: lj.fit(lambda t, a: a * t, t, 2 * np.arange(5.0), [(0, 3)]).x)

def solved(shift):
    return lj.solve(bowl, box, (shift,), lj.libre(), 200).x[0]
for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
    mesh = jax.make_mesh((4,), ("runs",), (kind,))
    given = jax.device_put(shifts, NamedSharding(mesh, P("runs")))
    run = jax.vmap(solved)
    if kind == jax.sharding.AxisType.Auto:
        run = jax.shard_map(run, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    compiled = jax.jit(run).lower(given).compile()
    exchanges = re.findall(r"all-(?:reduce|gather|to-all)|collective-permute", compiled.as_text())
    found[kind.name] = np.asarray(compiled(given), float).round(1).tolist(), exchanges
print(json.dumps(found))
"""


@pytest.mark.slow
def test_on_four_simulated_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    found = json.loads(
        subprocess.check_output([sys.executable, "-c", DEVICES], env=environment, timeout=600)
    )
    shifts = np.linspace(0.2, 0.9, 8).round(1).tolist()
    assert found == {
        "chosen": [shifts, [3]],
        "minimize": [[0.5, 0.5], [0]],
        "placed": [shifts, [0, 1]],
        "fit": [[2.0], [0]],
        "Explicit": [shifts, []],
        "Auto": [shifts, []],
    }
