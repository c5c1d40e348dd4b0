"""The settings of JAX that the engine needs, whatever the user has chosen for other code."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

from libre_jax._host import limits

_NEEDED = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    # Padding and failed trials are NaN and inf by design.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


@contextmanager
def engine_settings(x64: bool = False) -> Iterator[None]:
    """Apply the engine's settings, and 64-bit mode if `x64`; else the caller's precision stays."""
    with ExitStack() as stack:
        for setting, value in (*_NEEDED, (jax.enable_x64, x64 or jax.enable_x64.value)):
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def current_device() -> Any:
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def for_threads(devices: list[Any]) -> list[Any]:
    """A device for each thread. A lone CPU device gets a thread for each core."""
    return devices * limits.cores() if [each.platform for each in devices] == ["cpu"] else devices
