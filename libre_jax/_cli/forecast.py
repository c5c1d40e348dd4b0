"""`libre-jax device --for`."""

import os
import sys
import warnings
from dataclasses import replace
from typing import Any

from libre_jax._cli.sweep import Format, print_rows

ALPHAS, MEMORY = 40, 30 << 30
_NOTE = (
    "Kernels, waits for the host and copied bytes are those of one turn. A loop on data counts as "
    "one wait and one pass. Turns are counted on the CPU, for the run with the most iterations at "
    "the least, the middle and the greatest alpha. A study takes at least as many. Nothing ran "
    "on a card."
)


def show_forecasts(
    card: str, classes: str, studies: list[tuple[str, dict[str, Any]]], output: Format
) -> None:
    if "jax" not in sys.modules:
        # Or JAX would look for a card, and warn that there is none.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    # JAX still uses the compiler of a plug-in of another version, and only drops its solvers.
    warnings.filterwarnings("ignore", "JAX plugin .* is not compatible")
    from libre_jax._host.cards import CARDS
    from libre_jax._inputs.checks import suggestion
    from libre_jax._studies.tasks import named

    if card.lower() not in CARDS:
        raise ValueError(f"There is no description of a card {card!r}. {suggestion(card, CARDS)}")
    built = {
        ", ".join(
            [name, *(f"{key}={value}" for key, value in options.items())]
        ): named.build_algorithm(name, options)
        for name, options in studies
    }
    device = CARDS[card.lower()].device()
    rows = [
        {"algorithm": label, "class": number} | _figures(algorithm, number, device)
        for label, algorithm in built.items()
        for number in named.whole_numbers(classes)
    ]
    title = f"GKLS at {ALPHAS} alphas in {MEMORY >> 30} GiB, for the {CARDS[card.lower()].name}"
    print_rows(rows, output, title, _NOTE)


def _figures(algorithm: Any, number: int, device: Any) -> dict[str, Any]:
    import numpy as np
    from jax.errors import JaxRuntimeError

    from libre_jax._drivers.sweeps.forecast import forecast, turns_of
    from libre_jax._drivers.sweeps.sweep import sweep
    from libre_jax._engine.stops import NearMinimizer
    from libre_jax._plan.job import Options
    from libre_jax.problems import gkls

    def at(alpha: Any) -> Options:
        return Options(replace(algorithm, alpha=alpha), None, NearMinimizer())

    # An algorithm whose alpha is 0 has no use for one, and runs as many copies.
    problems, alphas = gkls(number), np.linspace(1, ALPHAS, ALPHAS) / ALPHAS * bool(algorithm.alpha)
    try:
        found = forecast(problems, at(alphas), device, MEMORY)
    except JaxRuntimeError as error:
        if "No FFI handler" not in str(error):
            raise
        raise ValueError(
            "This algorithm calls CUDA's solvers, which JAX loads only if jaxlib and its CUDA "
            "plug-in have the same version. Install jax, jaxlib and jax-cuda12-plugin alike."
        ) from error
    cost, some = found.code.cost_of(found.turn), np.unique(alphas[[0, ALPHAS // 2, -1]])
    iterations = sweep(problems, at(some).algorithm, stop=NearMinimizer(), progress=False).nit
    setting, longest = np.unravel_index(iterations.argmax(), iterations.shape)
    return {
        "kernels": cost.kernels,
        "waits": cost.waits,
        "bytes_copied": cost.copied,
        "lane_bytes": found.lane_bytes,
        "lanes": min(found.lanes, ALPHAS * len(problems)),
        "GiB_used": round(found.program_bytes / 2**30, 1),
        "turns": turns_of(problems[[longest]], at(some[setting])),
        "iterations": int(iterations.max()),
        "libraries": " ".join(cost.libraries),
    }
