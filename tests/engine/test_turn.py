"""The engine beside the plain reference, and its arrays."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from functions import bowl_args, bumpy, random_args

import libre_jax as lj
from libre_jax._core.groups import Groups
from libre_jax._core.queue import Agenda, Queue, Ties
from libre_jax._drivers import hardware
from libre_jax._drivers import solve as driver
from libre_jax._host.kernel import LINKS_KERNELS
from libre_jax._host.programs import Program
from libre_jax._plan.job import Options

pytestmark = pytest.mark.usefixtures("x64")
TRIALS = {1: 60, 2: 200, 3: 200, 4: 200, 5: 250}


def stepped(dimension, args):
    states = [lj.init(bumpy, [(0, 1)] * dimension, args, lj.libre(), 4 * TRIALS[dimension])]
    counts = []
    while not counts or counts[-1] < TRIALS[dimension]:
        states = [lj.step(states[-1])]
        counts.append(int(states[-1].nfev))
    return states[-1], counts


@pytest.mark.parametrize("kind", ["random", "another", "symmetric", "constant"])
@pytest.mark.parametrize("dimension", TRIALS)
def test_every_iteration_makes_the_trials_of_the_reference(dimension, kind):
    args = {
        "random": random_args(dimension, 0),
        "another": random_args(dimension, 1),
        "symmetric": bowl_args(dimension),
        "constant": bowl_args(dimension, bowl=0.0),
    }[kind]
    state, counts = stepped(dimension, args)
    history = state.result(history=True).history
    points = np.asarray(history.x)
    for count, trials in zip(
        counts, reference.libre(reference.lookup(history), dimension), strict=False
    ):
        assert count == len(trials)
        assert set(map(tuple, points[:count])) == trials

    corners = state.cells().corners
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(dimension)
    assert volumes.sum() == pytest.approx(1, abs=1e-12)
    assert len(volumes) == state.result().ncells
    if (dimension, kind) == (5, "constant"):
        assert len(volumes) > 3000


RULES = {
    "local": (
        3,
        lj.libre(lipschitz="local"),
        lambda f: reference.libre(f, 3, estimate=reference.local),
    ),
    "mixed": (
        2,
        lj.libre(lipschitz="mixed"),
        lambda f: reference.libre(f, 2, estimate=reference.mixed),
    ),
    "gradient": (
        3,
        lj.libre(lipschitz="gradient"),
        lambda f: reference.libre(f, 3, estimate=reference.gradient),
    ),
    "v_max, pareto": (
        2,
        lj.libre(bound="v_max", selection="pareto"),
        lambda f: reference.libre(f, 2, vertex=max, selection=reference.pareto),
    ),
    "direct": (3, lj.direct(), lambda f: reference.direct(f, 3, False)),
    "direct-l": (3, lj.direct(locally_biased=True), lambda f: reference.direct(f, 3, True)),
    "disimpl_c": (3, lj.disimpl_c(), lambda f: reference.disimpl_c(f, 3)),
}


def large_copies_in_loops(compiled):
    text = compiled.as_text()
    shapes = re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", text[: text.index("\nENTRY")])
    return [shape for shape in shapes if math.prod(map(int, shape.split(","))) >= 1 << 14]


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_strategies_make_the_trials_of_the_reference_and_copy_nothing(rule):
    dimension, algorithm, plain = RULES[rule]
    capacity = lj.Capacity(1 << 14, 1 << 16, 64)
    for seed in range(2):
        problem = bumpy, [(0, 1)] * dimension, random_args(dimension, seed)
        result = lj.solve(*problem, algorithm, 300, history=True, capacity=capacity)
        reference.assert_same_trials(result.history, plain(reference.lookup(result.history)), 120)
        assert result.nfev == 300
    prepared = driver._prepare(*problem, None, Options(algorithm, 300, None, capacity=capacity))
    assert not large_copies_in_loops(driver._jitted.lower(*prepared[:3], True).compile())


def test_the_search_for_copies_finds_one():
    def swap(index, pair):
        return pair[1].at[index].set(pair[0][index + 1]), pair[0]

    loop = jax.jit(lambda a, n: jax.lax.fori_loop(0, n, swap, (a, a + 1)))
    assert large_copies_in_loops(loop.lower(jnp.zeros(1 << 14), 9).compile())


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("in_one_kernel", sorted({False, LINKS_KERNELS}))
def test_no_step_of_a_sweep_copies_the_partition(monkeypatch, in_one_kernel):
    compiled, found = Program.compiled, []

    def noted(program, *arguments, **static):
        code = compiled(program, *arguments, **static)
        if "advance" in program.function.__name__:
            found.append(code.executable.result())
        return code

    monkeypatch.setattr(Program, "compiled", noted)
    monkeypatch.setattr(hardware, "LINKS_KERNELS", in_one_kernel)
    result = lj.sweep(lj.problems.gkls(3), stop=lj.NearMinimizer())
    assert round(result.nfev.mean(), 2) == 1009.82
    assert not any(map(large_copies_in_loops, found))
    assert (
        bool(re.search(r'inlineable="false",xla_cpu_small_call="true"', found[0].as_text()))
        == in_one_kernel
    )


@pytest.mark.parametrize("ties", Ties)
def test_a_queue_with_long_pages_finds_the_least_cells_of_each_group(ties):
    random, rows, groups = np.random.default_rng(0), np.arange(5000, dtype=np.int32), 1024
    keys, group = random.integers(0, 99, 5000).astype(float), random.integers(0, 5, 5000, np.int32)
    left = np.ones(5000, bool)

    @jax.jit
    def popped(queue):
        agenda = Agenda.of(jnp.where(queue.least < jnp.inf, queue.least, -jnp.inf), queue.count)
        found = queue.find(agenda, jnp.arange(groups, dtype=jnp.int32), (128, 128), ties=ties)
        return queue.remove(found.rows, found.valid, found.path), found

    queue = Queue.empty(1 << 19, groups, float).cleared(jnp.array(True))
    assert queue.page > 32
    queue = jax.jit(Queue.push)(queue, rows, keys, group, left, np.int32(5000))
    for _ in range(30):
        queue, found = popped(queue)
        members = [rows[left & (group == number)] for number in range(5)]
        kept = {Ties.ALL: slice(None), Ties.OLDEST: slice(1), Ties.NEWEST: slice(-1, None)}[ties]
        least = [each[keys[each] == keys[each].min()][kept] for each in members]
        np.testing.assert_array_equal(found.rows[found.valid], np.concatenate(least))
        left[np.concatenate(least)] = False


@pytest.mark.parametrize("merges", [False, True])
def test_a_size_without_a_free_group_joins_the_closest_or_overflows(merges):
    sizes, everywhere = jnp.arange(1.0, 33), jnp.ones(32, bool)
    groups, slots = Groups.empty(32, float).assign(sizes, everywhere, ~everywhere, merges)
    groups, found = groups.assign(jnp.array([7.2, 20, 99]), everywhere[:3], everywhere, merges)
    assert groups.overflowed != merges
    assert not merges or found.tolist() == [slots[6], slots[19], slots[31]]
