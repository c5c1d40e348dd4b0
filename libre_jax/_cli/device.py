"""`libre-jax device`."""

import time
from typing import Annotated, Any

from typer import Exit, Option

from libre_jax._studies.reporting import tables

_TOLERANCE = 0.002
"""The published means are met this closely: a few ties are broken by the last bit."""


def device(
    classes: Annotated[str, Option(help="GKLS classes, as in 1-4,7.")] = "1-4",
    copies: Annotated[int, Option(min=1, help="Of each function, to fill a large device.")] = 10,
) -> None:
    """Check LIBRE's trial counts on JAX's default devices, and time them beside the CPU."""
    import jax
    import numpy as np

    from libre_jax._drivers.hardware import worker_devices
    from libre_jax._drivers.sweeps.sweep import sweep
    from libre_jax._engine.stops import NearMinimizer
    from libre_jax._host import limits
    from libre_jax._presets import libre
    from libre_jax._studies.reporting.published import published
    from libre_jax._studies.tasks import named
    from libre_jax.problems import gkls

    own, cpu = worker_devices(None), jax.local_devices(backend="cpu")[:1] * limits.cores()
    rows: list[dict[str, Any]] = []
    for number in named.whole_numbers(classes):
        problems, counts, seconds = gkls(number), [], []
        for devices in (own, cpu):
            for _ in ("compiling", "timing"):
                start, algorithm = time.perf_counter(), libre(np.full(copies, 0.4))
                found = sweep(problems, algorithm, stop=NearMinimizer(), devices=devices)
            counts.append(found.nfev)
            seconds.append(time.perf_counter() - start)
        figures = published("libre", {}, "near", number)
        assert figures is not None
        rows.append(
            {
                "class": number,
                "mean": float(counts[0].mean()),
                "published": figures.mean,
                "runs_unlike_cpu": int((counts[0] != counts[1]).sum()),
                "seconds": round(seconds[0], 2),
                "cpu_seconds": round(seconds[1], 2),
                "speed-up": round(seconds[1] / seconds[0], 2),
            }
        )
    is_right = all(abs(row["mean"] / row["published"] - 1) <= _TOLERANCE for row in rows)
    tables.print_table(
        rows,
        f"LIBRE on {len(set(own))} x {own[0].device_kind}, and on {len(cpu)} CPU cores",
        "The trial counts are right." if is_right else "The trial counts are wrong on this device.",
    )
    raise Exit(not is_right)
