"""Compiled code on disk, a container's limits, and what starts without JAX."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import printed_by, seconds_to_end_after_interrupt

import libre_jax as lj
from libre_jax._core import arrays
from libre_jax._core.arrays import total
from libre_jax._drivers.sweeps import lanes
from libre_jax._host import disk, limits, programs, sources
from libre_jax._presets import PRESETS


@pytest.fixture
def entries(tmp_path, monkeypatch):
    """Lists the files of an empty cache, after making this process forget what it compiled."""
    monkeypatch.setenv("LIBRE_JAX_CACHE", str(tmp_path))

    def listed():
        monkeypatch.setattr(programs, "_IN_MEMORY", type(programs._IN_MEMORY)(64))
        return sorted(tmp_path.glob("programs/*"))

    # What JAX's own cache holds is not saved again.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    listed()
    yield listed
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def test_a_program_is_loaded_and_a_damaged_one_rewritten(entries, compilations):
    program, x = programs.Program(total), np.arange(5, dtype=np.float32)
    assert program(x).item() == 10
    (entry,) = entries()
    assert (program(2 * x).item(), len(compilations)) == (20, 1)
    whole = entry.read_bytes()
    for count, damaged in enumerate([whole[:100], b"", whole[:-9] + b"x" * 9], 2):
        entry.write_bytes(damaged)
        entries()
        assert (program(x).item(), len(compilations)) == (10, count)
    entries()
    assert (program(x).item(), len(compilations)) == (10, 4)


def test_code_that_does_not_load_is_compiled_anew(entries, compilations, monkeypatch):
    program, x = programs.Program(total), np.arange(5, dtype=np.float32)
    program(x)
    entries()
    monkeypatch.setattr(programs, "deserialize_and_load", None)
    assert (program(x).item(), len(compilations)) == (10, 2)


def test_a_users_function_is_known_by_its_code_and_not_its_name(entries, compilations):
    for factor in (2, 3, 2):
        entries()
        assert programs.Program(lambda x, factor=factor: factor * x)(np.float32(1)).item() == factor
    assert len(entries()) == len(compilations) == 2


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_large_constant_is_part_of_the_key(entries, compilations, array):
    data = [array(np.full(1000, level, np.float32)) for level in (2, 5, 2)]
    compilations.clear()
    for y in data:
        entries()
        inner = jax.jit(lambda x, y=y: jnp.sum(x * y))
        assert programs.Program(lambda x, f=inner: f(x))(np.float32(1)).item() == np.sum(
            np.array(y)
        )
    assert len(entries()) == len(compilations) == 2


def test_patched_code_is_not_kept_under_the_clean_name(entries, monkeypatch):
    monkeypatch.setattr(sources, "_FIRST_SEEN", {})
    with monkeypatch.context() as patched:
        patched.setattr(arrays, "reduce", lambda combine, parts: parts[0])
        assert programs.Program(total)(np.arange(1, 4, dtype=np.float32)) == 1
    assert sources.digest() is None
    monkeypatch.setattr(sources, "_FIRST_SEEN", {})
    entries()
    assert programs.Program(total)(np.arange(1, 4, dtype=np.float32)) == 6


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (arrays, "_SHORT_ROW", 2),
        (arrays, "total", arrays.fold),
        (arrays.total, "__code__", arrays.fold.__code__),
        (lj.strategies.LowestVertex, "__call__", lj.strategies.HighestVertex.__call__),
    ],
)
def test_any_change_of_the_live_code_changes_its_digest(monkeypatch, owner, name, value):
    monkeypatch.setattr(sources, "_FIRST_SEEN", {})
    clean = sources.digest()
    monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(sources, "_FIRST_SEEN", {})
    assert clean not in (None, sources.digest())


@pytest.mark.parametrize(("setting", "base"), [("1", ""), ("true", "relative"), ("", "relative")])
def test_no_folder_is_made_in_the_working_directory(tmp_path, monkeypatch, setting, base):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    for name, value in {
        "HOME": tmp_path,
        "LIBRE_JAX_CACHE": setting,
        "XDG_CACHE_HOME": base,
    }.items():
        monkeypatch.setenv(name, str(value))
    disk.write("key", b"code")
    assert (tmp_path / ".cache/libre-jax/programs/key.program").exists()
    assert not list(work.iterdir())


def test_clearing_jaxs_caches_traces_again(entries):
    factors = [2]
    program = programs.Program(lambda x: factors[-1] * x)
    assert program(np.float32(1)).item() == 2
    factors.append(3)
    assert program(np.float32(1)).item() == 2
    jax.clear_caches()
    assert program(np.float32(1)).item() == 3


def test_without_jit_a_program_sees_numbers(entries):
    seen = []
    program = programs.Program(lambda x: seen.append(x) or 2 * x)
    with jax.disable_jit():
        assert program.compiled(np.float32(0))(np.float32(3)) == 6
    assert float(seen[-1]) == 3
    assert not entries()


def test_a_callback_is_not_kept(entries):
    def back(x):
        return jax.pure_callback(np.negative, x, x)

    assert programs.Program(back)(np.float32(1)) == -1
    assert not entries()


@pytest.mark.parametrize("fault", ["off", "shared", "file"])
def test_without_a_usable_folder_the_answer_is_the_same(entries, tmp_path, monkeypatch, fault):
    if fault == "off":
        monkeypatch.setenv("LIBRE_JAX_CACHE", "off")
    elif fault == "shared":
        (tmp_path / "programs").mkdir()
        (tmp_path / "programs").chmod(0o777)
    else:
        (tmp_path / "programs").touch()
    assert programs.Program(total)(jnp.ones(4)) == 4
    assert not entries()


def test_the_longest_unused_entries_make_room(entries, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        disk.write(key, bytes(1000))
        os.utime(entries()[-1], (age, age))
    assert disk.read("a") == bytes(1000)
    disk.write("d", bytes(1000))
    assert [path.stem for path in entries()] == ["a", "c", "d"]


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    script = """import jax, numpy as np, libre_jax as lj
events = []
jax.monitoring.register_event_duration_secs_listener(lambda *event, **facts: events.append(facts))
result = lj.minimize(lambda x: np.sum(x**2) + np.cos(9 * np.cumsum(x)).sum(), [(-3, 4)] * 2)
print(result.fun, result.nit, "_turns" in str(events))"""
    settings = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    settings["LIBRE_JAX_CACHE"] = str(tmp_path)
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=settings, text=True).split()
        for _ in range(2)
    )
    assert (first[:2], first[2], second[2]) == (second[:2], "True", "False")


def test_the_commands_help_imports_no_jax():
    words = [sys.executable, "-X", "importtime", "-m", "libre_jax", "sweep", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    modules = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "typer" in modules
    assert not {"jax", "numpy"} & modules


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/memory.max": "4096", "a/b/memory.max": "max"}),
        (
            "3:cpu,cpuacct:/gone\n2:memory:/a",
            {"memory/a/memory.limit_in_bytes": "4096"},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_memory_limit_is_kept(tmp_path, groups, files):
    assert limits.memory(tmp_path) > 4096
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.memory(tmp_path) == 4096


class LoweredError(Exception):
    pass


def lowered_for_accelerators(program, *arguments, **static):

    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *a: jax.tree.leaves(program.function(*tree.unflatten(a), **static)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "callback" not in text
    return text


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESETS)
def test_each_presets_sweep_lowers_for_accelerators(name, monkeypatch):
    def lowered(program, *arguments, **static):
        if program is lanes.new_lanes:
            shapes = jax.eval_shape(lambda: program.function(*arguments, **static))
            return programs.Compiled(shapes, None, None)
        raise LoweredError(lowered_for_accelerators(program, *arguments, **static))

    monkeypatch.setattr(programs.Program, "compiled", lowered)
    given = {"pijavskij_shubert": (9.0,), "nuc": (9.0, 0.1), "worst_case": (9.0,)}.get(name, ())
    problems = lj.problems.pe2() if name == "worst_case" else lj.problems.gkls(1, numbers=1)
    problems = lj.problems.classic("rastrigin", 1) if name == "pijavskij_shubert" else problems
    with pytest.raises(LoweredError, match=r"stablehlo\.while"):
        lj.sweep(problems, PRESETS[name](*given), layout="lanes")


@pytest.mark.slow
def test_every_program_of_a_fit_lowers_for_accelerators(monkeypatch):
    compiled, names = programs.Program.compiled, set()

    def lowered(program, *arguments, **static):
        if program.function.__name__ not in names:
            names.add(program.function.__name__)
            lowered_for_accelerators(program, *arguments, **static)
        return compiled(program, *arguments, **static)

    monkeypatch.setattr(programs.Program, "compiled", lowered)
    lj.fit(lambda t, a, k: a * jnp.exp(-k * t), np.arange(9), np.ones((2, 9)), [(0, 2), (0, 1)])
    assert names == {"_curves", "_variants", "_shared_matches", "_descents"}


def test_an_option_that_the_compiler_lacks_is_left_out(entries):
    assert programs.Program(total, options={"xla_no_such_option": 1})(np.ones(3)).item() == 3


@pytest.mark.slow
def test_solve_outside_jit_loads_its_code_from_the_disk(entries, compilations):
    def lowest():
        return lj.solve(lambda x: x[0] ** 2, [(-1, 2)], (), lj.direct(), 30).fun.item()

    first = lowest()
    assert entries()
    compilations.clear()
    assert (lowest(), compilations.count("jit(_solve)")) == (first, 0)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_device_command_checks_the_counts(command):
    printed = command("device", "--classes", 1, "--copies", 1)
    assert printed.count("151.92") == 2
    assert "are right" in printed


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


COMPILES_LONG = """
import jax, jax.numpy as jnp, numpy as np
from libre_jax._host.programs import Program
def many_kernels(x):
    for power in range(1000):
        x = jax.lax.optimization_barrier(jnp.sin(x[::-1]) * power)
    return x
compiled = Program(many_kernels).compiled(np.ones(9))
print(flush=True)
compiled(np.ones(9))
"""


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_the_compiler():
    cold = {"XLA_FLAGS": "", "LIBRE_JAX_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    assert seconds_to_end_after_interrupt(COMPILES_LONG, **cold) < 4


def test_a_notebooks_program_is_found_again_under_a_new_file_name(entries, compilations):
    for name in ("/tmp/ipykernel_1/12.py", "/tmp/ipykernel_2/34.py"):
        exec(compile("def cell(x): return 3 * x + 1", name, "exec"), cell := {})
        entries()
        assert programs.Program(cell["cell"])(np.float32(1)).item() == 4
    assert len(entries()) == len(compilations) == 1


def test_a_file_that_was_saved_after_the_import_voids_the_digest(monkeypatch):
    monkeypatch.setattr(sources, "_FIRST_SEEN", {})
    monkeypatch.setattr(lj, "_IMPORTED", os.path.getmtime(arrays.__file__) - 1)
    assert sources.digest() is None
