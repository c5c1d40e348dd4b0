"""GPUs that are only described. XLA compiles for them on any Linux machine."""

import importlib.util
import json
from typing import Any, NamedTuple

import jax

_INSTALL = (
    "Compiling for a GPU needs XLA's CUDA compiler, about 570 MB, which comes with the extra "
    "'cuda-compiler' on Linux. In a clone of libre-jax, run: pip install \".[cuda-compiler]\". "
    "Or: pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12"
)


class Card(NamedTuple):
    """NVIDIA's published figures."""

    name: str
    generation: int
    cores: int
    gigahertz: float
    bytes: int
    bytes_per_second: int
    cache: int
    shared_memory: int
    """Of each core."""

    def device(self) -> Any:
        from jax.experimental import topologies

        if not any(importlib.util.find_spec(f"jax_cuda{n}_plugin") for n in (12, 13)):
            raise ImportError(_INSTALL)
        jax.devices()  # This loads the plug-ins.
        options = {"target_config": self._description, "topology": "1x1x1"}
        return topologies.get_topology_desc(self.name, "cuda", **options).devices[0]

    @property
    def _description(self) -> str:
        """In the text form of XLA's `GpuTargetConfigProto`."""
        most_blocks, registers = (1 << 16) - 1, 1 << 16
        limits = {
            "core_count": self.cores,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.bytes,
            "memory_bandwidth": self.bytes_per_second,
            "l2_cache_size": self.cache,
            "shared_memory_per_core": self.shared_memory,
            "shared_memory_per_block_optin": self.shared_memory - 1024,
            "shared_memory_per_block": 48 * 1024,
            "fpus_per_core": 128,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": 2048,
            "registers_per_block_limit": registers,
            "registers_per_core_limit": registers,
            "block_dim_limit_x": (1 << 31) - 1,
            "block_dim_limit_y": most_blocks,
            "block_dim_limit_z": most_blocks,
            "cuda_compute_capability": f"{{major: {self.generation}}}",
        }
        return (
            f"gpu_device_info {{{' '.join(f'{key}: {value}' for key, value in limits.items())}}} "
            f'platform_name: "CUDA" device_description_str: {json.dumps(self.name)} '
            "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 22}"
        )


CARDS = {
    "h100": Card(
        "NVIDIA H100 80GB HBM3",
        9,
        132,
        1.98,
        85_049_802_752,
        3_352_320_000_000,
        50 << 20,
        228 << 10,
    )
}
