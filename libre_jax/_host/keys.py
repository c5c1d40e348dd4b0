"""What compiled code depends on, as the key under which it is kept."""

import hashlib
import io
import os
import pickle
import platform
import re
import sys
import types
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.interpreters import mlir

from libre_jax import __version__
from libre_jax._host import sources

_NAMED = {"builtins", "copyreg", "equinox", "functools", "jax", "jaxlib", "numpy"}
"""A description may name the functions and classes of these, whose versions are in every key."""


class _Describer(pickle.Pickler):
    def persistent_id(self, part: Any) -> None:
        if isinstance(part, types.MethodType) or not callable(part) or isinstance(part, eqx.Module):
            return
        module = str(getattr(part, "__module__", None))
        if not sources.is_covered(module) and module.partition(".")[0] not in _NAMED:
            raise pickle.PicklingError


def key_by_name(description: Any, device: Any) -> str | None:
    """A key from the pickled description; None if it names a user's code, which must be traced."""
    describer = _Describer(text := io.BytesIO())
    describer.fast = True  # Else equal objects pickle differently from identical ones.
    try:
        describer.dump(description)
    except Exception:
        return None
    code = sources.digest()
    return code and _key(code.encode() + text.getvalue(), device)


def key_by_export(jitted: Any, arguments: Any, options: Any, device: Any) -> str | None:
    """From JAX's stable serialization, which holds every constant. None if JAX can't make one.

    It can't for a program that calls back into Python, or into a library of the user's.
    """
    try:
        with jax.default_device(device):
            exported = jax.export.export(jitted)(*arguments)
    except Exception:
        return None
    with mlir.make_ir_context():
        # The locations are left out, since a notebook's cell gets a new file name at each restart.
        text = exported.mlir_module(serialized=False).operation.get_asm(enable_debug_info=False)
    return _key((repr(options) + text).encode(), device)


def _key(content: bytes, device: Any) -> str:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    context = (
        _installation(),
        (device.platform, device.device_kind, device.id, device.client.platform_version),
        (jax.device_count(), os.environ.get("XLA_FLAGS"), sorted(settings.items())),
    )
    return hashlib.sha256(repr(context).encode() + content).hexdigest()[:40]


@cache
def _installation() -> str:
    versions = sys.version, jax.__version__, jaxlib.__version__, eqx.__version__, np.__version__
    return repr((__version__, versions, _processor()))


def _processor() -> Any:
    """A home folder may be shared by machines whose instruction sets differ."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        return re.findall(r"(?m)^(?:model|flags|Features|CPU part|cpu family|isa)\b.*", first)
    return platform.machine(), platform.node()
