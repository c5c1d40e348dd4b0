"""Experiments: described once, run anywhere, and reported."""

from pathlib import Path

DEFAULT_PATH = Path("libre-jax.sqlite")
