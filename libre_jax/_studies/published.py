"""The figures of tables 3.2 to 3.8 of the thesis: trials on the GKLS classes, kind D."""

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
