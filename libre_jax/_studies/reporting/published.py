"""The thesis's figures: trials on the GKLS classes (tables 3.2 to 3.8), and fronts (3.9, 3.10)."""

import csv
import inspect
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from libre_jax._presets import PRESETS


class Published(NamedTuple):
    table: str
    mean: float
    median: float
    most: int


def published(
    preset: str, options: Mapping[str, Any], stop: str, gkls_class: int
) -> Published | None:
    """The thesis's row for this setting, if it has one. `stop` is as in "near" or "gap=0.5"."""
    if preset not in PRESETS:
        return None
    defaults = inspect.signature(PRESETS[preset]).parameters
    changed = ",".join(
        f"{name}={float(value) if name == 'alpha' else value}"
        for name, value in options.items()
        if name not in defaults or value != defaults[name].default
    )
    return _rows().get((preset, changed, stop, gkls_class))


@cache
def _rows() -> dict[tuple[str, str, str, int], Published]:
    _, *rows = csv.reader(files(__package__).joinpath("published.csv").read_text().splitlines())
    return {
        (preset, option, stop, int(number)): Published(table, float(mean), float(median), int(most))
        for preset, option, stop, number, table, mean, median, most in rows
    }


def published_front(
    problem: str, preset: str, options: Mapping[str, Any]
) -> dict[str, float | None]:
    """The row of table 3.10 for LIBRE, or of table 3.9 for NUC; empty if there is none."""
    alpha = (
        str(float(options.get("alpha", 0.4)))
        if preset == "libre" and set(options) <= {"alpha"}
        else ""
    )
    for row in csv.DictReader(
        files(__package__).joinpath("published_fronts.csv").read_text().splitlines()
    ):
        if (row.pop("problem"), row.pop("algorithm"), row.pop("alpha")) == (problem, preset, alpha):
            return {name: float(figure) if figure else None for name, figure in row.items()}
    return {}
