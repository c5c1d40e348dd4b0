"""Compiled code on disk, for programs that own their process."""

import os
from pathlib import Path

import jax


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "libre-jax"


def keep_compiled_code() -> None:
    """A folder that JAX was told of already stays in use."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
