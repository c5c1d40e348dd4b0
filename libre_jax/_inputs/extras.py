"""Optional dependencies."""

import importlib
from typing import Any


def needed(module: str, extra: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra {extra!r}. In a "
            f'clone of libre-jax, run: pip install ".[{extra}]". Or install from its wheel or URL '
            f"again, as libre-jax[{extra}]."
        ) from error
