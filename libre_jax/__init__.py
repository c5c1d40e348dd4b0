"""Deterministic global optimization of black-box functions, in JAX."""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from libre_jax._exports import *  # noqa: F403

__version__ = "0.4.0"
_IMPORTED = time.time()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("measures", "partitions", "plot", "problems", "strategies"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            exports = importlib.import_module(f"{__name__}._exports")
            if name == "__all__" or name in exports.__all__:
                return globals().setdefault(name, getattr(exports, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
