"""The settings of JAX that the engine needs, whatever the user has chosen for other code."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from libre_jax._host import limits

T = TypeVar("T")
_NEEDED = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    # Padding and failed trials are NaN and inf by design.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    # By default a GPU multiplies float32 matrices with 10 bits.
    (jax.default_matmul_precision, "highest"),
)


@contextmanager
def engine_settings(x64: bool = False) -> Iterator[None]:
    """Apply the engine's settings, and 64-bit mode if `x64`; else the caller's precision stays."""
    with ExitStack() as stack:
        for setting, value in (*_NEEDED, (jax.enable_x64, x64 or jax.enable_x64.value)):
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """For an engine that the host calls for every few points, which an accelerator only slows."""
    with engine_settings(x64=True), jax.default_device(_cpu()):
        yield


@cache
def _cpu() -> Any:
    """With `JAX_PLATFORMS=cuda` there is none, and the default device must serve."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return jax.local_devices(backend="cpu" if "cpu" in (platforms or "cpu") else None)[0]


def offered_devices() -> list[Any]:
    """The device of `jax.default_device`, or else all that this process has."""
    return jax.local_devices() if jax.default_device.value is None else [current_device()]


def off_devices(tree: T) -> T:
    """The tree with NumPy's arrays for those that are bound to a device, so that any may use it."""
    return jax.tree.map(lambda a: np.asarray(a) if getattr(a, "committed", False) else a, tree)


def current_device() -> Any:
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def for_threads(devices: list[Any]) -> list[Any]:
    """A device for each thread. A lone CPU device gets a thread for each core."""
    return devices * limits.cores() if [each.platform for each in devices] == ["cpu"] else devices
