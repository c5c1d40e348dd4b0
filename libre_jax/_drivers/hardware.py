"""What a sweep may use of the machine."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax

from libre_jax._core.trials import FEW_POINTS
from libre_jax._engine.capacity import demand_of
from libre_jax._engine.state import Layout, Setup
from libre_jax._host import limits
from libre_jax._host.kernel import LINKS_KERNELS
from libre_jax._host.settings import engine_settings, for_threads, offered_devices

_GIB = 1 << 30
LANES_OF_A_CARD = 4096


def worker_devices(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return for_threads(offered_devices())
    if not len(devices) or not all(hasattr(device, "platform") for device in devices):
        raise ValueError(f"devices must be a list of some of jax.devices(), not {devices!r}.")
    return list(devices)


@contextmanager
def as_on_worker(device: Any) -> Iterator[None]:
    """A worker thread's JAX settings. What is traced under them, the workers can reuse."""
    with engine_settings(x64=True), jax.default_device(device):
        yield


def own_memory(device: Any) -> int:
    """An accelerator's bytes. A CPU device has none of its own, and gets 0."""
    return (device.memory_stats() or {}).get("bytes_limit", 0)


def default_memory(devices: Sequence[Any]) -> int:
    """Half of the accelerators' memory; on a CPU, 3 GiB a worker, within half of the system's."""
    sizes = list(map(own_memory, set(devices)))
    if all(sizes):
        return sum(sizes) // 2
    return int(min(3 * _GIB * max(len(devices), 2), limits.memory() / 2))


def most_lanes(device: Any, layout: Layout, rated: bool) -> int:
    """A core is busy with a few lanes; more only idle at the end. An accelerator wants many."""
    if device.platform != "cpu":
        return LANES_OF_A_CARD
    if layout.is_straight:
        return 8
    if layout.serial:
        return 1
    if not layout.divides:
        return 32
    if rated:
        # All lanes wait while one rates its cells.
        return 2 if layout.cells_per_turn <= 8 and layout.objectives == 1 else 1
    return 8 if layout.cells_per_turn < 32 else max(128 // layout.cells_per_turn, 1)


def suits_one_kernel(devices: Iterable[Any], setup: Setup, layout: Layout) -> bool:
    """Whether the engine's own part of a turn can be one kernel. Local searches call libraries."""
    return (
        LINKS_KERNELS
        and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        and all(device.platform == "cpu" for device in devices)
        and not setup.may_repeat
        and layout.form.kept == 1
        and demand_of(setup).cover_points <= FEW_POINTS
    )
