import gc
import importlib
import os
import pkgutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from paths import ROOT

# Set before JAX is imported, so that workers and subprocesses share compiled code.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ["LIBRE_JAX_CACHE"] = str(ROOT / ".pytest_cache")
os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    """Compiling is most of a test's time. Only the marked ones run the code as users get it."""
    if not config.option.markexpr.startswith("optimized"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        if version("jaxlib").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)


def release_programs():
    import jax

    from libre_jax._host import programs

    programs._IN_MEMORY.clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture(scope="session")
def unpatched_sources():
    """A kept program's key names the modules that are imported, so all workers import them all."""
    import libre_jax
    from libre_jax._host import sources

    for module in pkgutil.walk_packages(libre_jax.__path__, "libre_jax."):
        if sources.is_covered(module.name) and not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    sources.digest()
    return dict(sources._FIRST_SEEN)


@pytest.fixture(autouse=True)
def programs_can_be_kept(unpatched_sources):
    """Undo what earlier tests have left, which would slow this one down or abort it."""
    from libre_jax._host import sources

    # After a patch the package trusts no kept program, since JAX may hold traces of that patch.
    was_patched = any(seen.digest is None for seen in sources._FIRST_SEEN.values())
    # Linux allows a process 65,530 memory maps, and a compiled program takes up to thousands.
    maps = Path("/proc/self/maps")
    if was_patched or (maps.exists() and maps.read_bytes().count(b"\n") > 30_000):
        release_programs()
        sources._FIRST_SEEN.update(unpatched_sources)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows with every function that JAX compiles or loads from its cache."""
    import jax

    names = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def command():
    """Runs `libre-jax` in a process of its own."""

    def run(*words, code=0, cwd=ROOT):
        done = subprocess.run(
            [sys.executable, "-m", "libre_jax", *map(str, words)],
            capture_output=True,
            text=True,
            cwd=cwd,
            timeout=600,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr or done.stdout.startswith("Tasks run")
        return done.stdout if code in (0, 1) else done.stderr

    return run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path
