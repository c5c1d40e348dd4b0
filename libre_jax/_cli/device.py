"""`libre-jax device`."""

import time
from typing import Annotated, Any

from typer import Exit, Option

from libre_jax._cli.forecast import show_forecasts
from libre_jax._cli.sweep import Format, options_of, print_rows

_TOLERANCE = 0.002
"""The published means are met this closely: a few ties are broken by the last bit."""


def device(
    classes: Annotated[str | None, Option(help="GKLS classes: 1-4, or 4 with --for.")] = None,
    copies: Annotated[int, Option(min=1, help="Of each function, to fill a large device.")] = 10,
    card: Annotated[
        str | None, Option("--for", help="h100: show what sweeps compile to there, with no card.")
    ] = None,
    algorithm: Annotated[str | None, Option(help="With --for: as in sweep.")] = None,
    bound: Annotated[str | None, Option(help="With --for: as in sweep.")] = None,
    lipschitz: Annotated[str | None, Option(help="With --for: as in sweep.")] = None,
    selection: Annotated[str | None, Option(help="With --for: as in sweep.")] = None,
    partition: Annotated[str | None, Option(help="With --for: as in sweep.")] = None,
    option: Annotated[list[str] | None, Option(help="With --for: as in sweep.")] = None,
    output: Annotated[Format, Option("--format", case_sensitive=False)] = Format.TABLE,
) -> None:
    """Check and time LIBRE on JAX's default devices, or show what a GPU would run."""
    given = {"bound": bound, "lipschitz": lipschitz, "selection": selection, "partition": partition}
    options = options_of(given, option)
    if card is not None:
        usual = [("libre", {}), ("libre", {"bound": "all_verts"})]
        studies = [(algorithm or "libre", options)] if algorithm or options else usual
        show_forecasts(card, classes or "4", studies, output)
    elif algorithm or options:
        raise ValueError("An algorithm needs --for h100. Without it, LIBRE is checked.")
    else:
        _check(classes or "1-4", copies, output)


def _check(classes: str, copies: int, output: Format) -> None:
    """The devices run straight-line turns, even if they are CPUs, and the CPU beside them loops."""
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
        for devices, layout in ((own, "lanes"), (cpu, "loops")):
            for _ in ("compiling", "timing"):
                start, algorithm = time.perf_counter(), libre(np.full(copies, 0.4))
                found = sweep(
                    problems, algorithm, stop=NearMinimizer(), devices=devices, layout=layout
                )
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
    print_rows(
        rows,
        output,
        f"LIBRE on {len(set(own))} x {own[0].device_kind}, and on {len(cpu)} CPU cores",
        "The trial counts are right." if is_right else "The trial counts are wrong on this device.",
    )
    raise Exit(not is_right)
