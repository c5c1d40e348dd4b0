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

from libre_jax import __version__

_PACKAGE = Path(__file__).parent.parent
_VERSIONED = {
    _PACKAGE.name,
    "builtins",
    "copyreg",
    "equinox",
    "functools",
    "jax",
    "jaxlib",
    "numpy",
}
"""The code of these packages is part of every key."""


class _ForeignError(Exception):
    pass


class _Describer(pickle.Pickler):
    def persistent_id(self, part: Any) -> None:
        if isinstance(part, types.MethodType) or not callable(part) or isinstance(part, eqx.Module):
            return
        if str(getattr(part, "__module__", None)).partition(".")[0] not in _VERSIONED:
            raise _ForeignError


def key_by_name(description: Any, device: Any) -> str | None:
    """None if it names a user's class or function, whose code only tracing can tell."""
    describer = _Describer(text := io.BytesIO())
    describer.fast = True  # Else equal objects pickle differently from identical ones.
    try:
        describer.dump(description)
    except Exception:
        return None
    return key_by_text(text.getvalue(), device)


def key_by_text(text: bytes, device: Any) -> str:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    context = (
        _installation(),
        (device.platform, device.device_kind, device.id, device.client.platform_version),
        (jax.device_count(), os.environ.get("XLA_FLAGS"), sorted(settings.items())),
    )
    return hashlib.sha256(repr(context).encode() + text).hexdigest()[:40]


@cache
def _installation() -> str:
    versions = sys.version, jax.__version__, jaxlib.__version__, eqx.__version__, np.__version__
    digest = hashlib.sha256(repr((versions, _processor())).encode())
    digest.update(__version__.encode())  # A frozen program has no source.
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _processor() -> Any:
    """A home folder may be shared by machines whose instruction sets differ."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        return re.findall(r"(?m)^(?:model|flags|Features|CPU part|cpu family|isa)\b.*", first)
    return platform.machine(), platform.node()


# Read now, the source is the one that this process has imported.
_installation()
