"""Loading a user's class or function from `path.py:Name`."""

import hashlib
import sys
import threading
import traceback
import types
from pathlib import Path
from typing import Any

from libre_jax._inputs.checks import suggestion

GONE = b"# This file is gone."
"""Stands for a file in an experiment that is only reported."""
_EXITS = """. It exits when it is loaded, so put its script under if __name__ == "__main__"."""
_LOADING = threading.RLock()
"""A worker's other threads must not see a file that has only half run."""


def is_plugin(text: Any) -> bool:
    return isinstance(text, str) and (".py:" in text or text.endswith(".py"))


def split(reference: str) -> tuple[str, str]:
    path, _, name = reference.rpartition(":")
    if not path.endswith(".py") or not name.isidentifier():
        raise ValueError(f"{reference!r} names no plug-in. Write it as path.py:Name.")
    return path, name


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise ValueError(f"There is no plug-in file {path}.") from None
    except OSError as error:
        raise ValueError(f"The plug-in file can't be read: {error.strerror}.") from None


def load(reference: str, source: bytes | None = None) -> Any:
    """Run the file, or `source` in its place, and return what it calls by that name."""
    path, name = split(reference)
    if source == GONE:
        raise ValueError(f"There is no plug-in file {path}.")
    with _LOADING:
        module = _module(path, read(Path(path)) if source is None else source)
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if getattr(value, "__module__", 0) == module.__name__
        ]
        raise ValueError(f"{path} defines no {name}. {suggestion(name, own)}")
    return getattr(module, name)


def _module(path: str, source: bytes) -> types.ModuleType:
    # Named by its content, so that an unchanged plug-in reuses its compiled code.
    name = f"libre_jax_plugin_{hashlib.sha256(source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = path
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            lines = [
                frame.lineno
                for frame in traceback.extract_tb(error.__traceback__)
                if frame.filename == path
            ]
            where = f", line {lines[-1]}" if lines else ""
            hint = _EXITS if isinstance(error, SystemExit) else ""
            raise ValueError(
                f"The plug-in {path}{where} raised {type(error).__name__}: {error}{hint}"
            ) from error
    return sys.modules[name]
