"""The cores, memory and memory maps that this process may use, also inside a container."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")


def cores() -> int:
    from loky import cpu_count  # It is imported late, as few calls need it.

    return cpu_count()


def memory(root: Path = _ROOT) -> float:
    """In bytes; inf if the system doesn't say."""
    limits = [*_limits(root, "", "memory.max"), *_limits(root, "memory", "memory.limit_in_bytes")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=math.inf)


def used_maps(root: Path = _ROOT) -> float:
    """The share of its memory maps that the process has used. Only Linux limits them."""
    try:
        most = int((root / "proc/sys/vm/max_map_count").read_text())
        return (root / "proc/self/maps").read_bytes().count(b"\n") / most
    except OSError:
        return 0.0


def _limits(root: Path, controller: str, file: str) -> Iterator[int]:
    """The limits of the process's control group and all above it. Version 2 has no controller."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controller not in controllers.split(","):
            continue
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # No limit reads "max".
                yield int((root / "sys/fs/cgroup" / controller / group / file).read_text())
