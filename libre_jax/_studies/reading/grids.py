"""The tables of an experiment hold lists. Each combination of their values is one setting."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from libre_jax._catalogue.algorithms import catalogue
from libre_jax._inputs.checks import suggestion, whole_number
from libre_jax._presets import PRESETS, STRATEGIES
from libre_jax._studies.reading.git import Checkout
from libre_jax._studies.reading.text import (
    ExperimentError,
    at,
    choice_at,
    refuse_unknown,
    respelled_problem,
    tables_at,
    text_at,
)
from libre_jax._studies.tasks import named, plugins, suites
from libre_jax._studies.tasks.peers import PEERS
from libre_jax._studies.tasks.task import DEFAULT

MOST_TASKS = 10_000
CATALOGUE = "catalogue"
_NAMES = [DEFAULT, *PRESETS, *PEERS]
_BUDGETS = "max_evals", "max_evals_per_variable"
_NO_OPTIONS = "name", "solver", "label", "git", "revision", "only", *_BUDGETS
_NO_GRIDS = "numbers", "bounds", "reference"
_RANGES = "class", "function", "number", "dimension", "seed"
_NUMBERS_PER_TASK = 100


class Setting(NamedTuple):
    label: str
    name: str
    options: dict[str, Any]
    sources: dict[str, bytes]
    commit: str | None
    only: str
    is_solver: bool
    budget: tuple[int, bool] | None

    def runs_on(self, problems: str) -> bool:
        return self.only.lower() in problems.lower()


def refuse_size(size: int) -> None:
    if size > MOST_TASKS:
        raise ExperimentError(
            f"The grids of problems and algorithms make {size:,} tasks or more, and the limit is "
            f"{MOST_TASKS:,}. Thin them out, or split the file."
        )


def budget_of(table: dict[str, Any]) -> tuple[int, bool] | None:
    """The trials, and whether they are for each variable."""
    if not (given := [key for key in _BUDGETS if key in table]):
        return None
    with at(given[-1]):
        if len(given) > 1:
            raise ValueError("give this or max_evals, not both.")
        return whole_number("It", table[given[0]]), given[0] != "max_evals"


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def axes_of(top: dict[str, Any], part: str) -> dict[str, dict[str, list[Any]]]:
    """For each table of a part, the values that each of its keys takes."""
    found: dict[str, dict[str, list[Any]]] = {}
    for index, table in enumerate(tables_at(top, part), 1):
        axes = found[f"{part}[{index}]"] = {}
        table = respelled_problem(table) if part == "problems" else table
        selects = str(table.get("family")).strip().lower() == suites.LIBRARY
        for key, value in table.items():
            with at(f"{part}[{index}].{key}"):
                json.dumps(value)
                if not (values := listed(value)):
                    raise ValueError("the list is empty.")
                if key in (*_RANGES, "numbers") or (selects and key == "instances"):
                    values = _spelled_out(values)
                if selects and (key := {"name": "names"}.get(key, key)) in suites.SELECTING:
                    axes[key] = [[v.strip().lower() if isinstance(v, str) else v for v in values]]
                elif key in _NO_GRIDS:
                    axes[key] = [values if key == "numbers" else value]
                else:
                    axes[key] = values
    return found


def _spelled_out(values: list[Any]) -> list[int]:
    numbers: dict[int, None] = {}
    for value in values:
        is_range = isinstance(value, str)
        span = named.whole_numbers(value) if is_range else [whole_number("Each", value, 0)]
        numbers |= dict.fromkeys(span)
        refuse_size(len(numbers) // _NUMBERS_PER_TASK)
    return list(numbers)


def combinations(axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))


def suites_of(point: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if plugins.is_plugin(point.get("name")) and "family" not in point:
        yield {"family": suites.OWN, **point, "name": text_at(point, "name")}
        return
    refuse_unknown(point, {"family", suites.DIGITS}.union(*suites.OPTIONS.values()))
    family = choice_at(point, "family", suites.OPTIONS)
    refuse_unknown(point, ("family", *suites.OPTIONS[family], suites.DIGITS))
    suite = {
        key: value.strip().lower() if isinstance(value, str) else value
        for key, value in point.items()
    }
    if family == "gkls" and (kind := str(suite.pop("kind", "D")).upper()) != "D":
        suite["kind"] = kind
    numbers = suite.pop("numbers", None)
    if numbers in (None, suites.numbers_in(suite)):
        yield from suites.members(suite)
        return
    for start in range(0, len(numbers), _NUMBERS_PER_TASK):
        yield from suites.members(suite | {"numbers": numbers[start : start + _NUMBERS_PER_TASK]})


def settings_of(axes: dict[str, list[Any]], base: Path, fetch: bool) -> Iterator[Setting]:
    checkouts: dict[tuple[str, str], Checkout] = {}
    # A plug-in that is given by its name may have an option of its own that is called catalogue.
    roles: list[str] = [key for key in ("name", "solver") if key in axes]
    roles = roles or list(axes.keys() & {CATALOGUE})
    if CATALOGUE in axes and any(not plugins.is_plugin(each) for each in axes.get("name", ())):
        roles.append(CATALOGUE)
    if len(roles) > 1:
        raise ExperimentError(f"{roles[1]}: give this or name, not both.")
    if not roles:
        raise ExperimentError(f"name: it is missing, and the keys are {', '.join(axes)}.")
    (role,) = roles
    alike = {key for key, values in axes.items() if _has_namesakes(values)}
    for point in combinations(axes):
        name, checkout = text_at(point, role), None
        if role == "solver" and not plugins.is_plugin(name):
            raise ExperimentError("solver: write it as path.py:name. A peer goes under name.")
        if role == CATALOGUE:
            name = _in_catalogue(name)
        elif not plugins.is_plugin(name) and (name := name.lower()) not in _NAMES:
            hint = suggestion(name, _NAMES)
            if name in map(str.lower, catalogue):
                hint = "It goes under the key catalogue."
            raise ExperimentError(f"name: there is no {name!r}. {hint}")
        options = {k: _normal(k, v) for k, v in point.items() if k not in (*_NO_OPTIONS, role)}
        if "git" in point or "revision" in point:
            where = text_at(point, "git"), text_at(point, "revision", "HEAD")
            with at("git"):
                checkout = checkouts[where] = checkouts.get(where) or Checkout(*where, base, fetch)
        sources = sources_of({role: name, **options}, base, checkout, fetch)
        shown = {
            key: value
            for key, value in (options | {"revision": point.get("revision")}).items()
            if key != "seed" and value is not None
        }
        if "label" in point:
            shown = {key: value for key, value in shown.items() if len(axes[key]) > 1}
        words = [
            text_at(point, "label", _word(name, role in alike)),
            *(f"{key}={_word(value, key in alike)}" for key, value in shown.items()),
        ]
        yield Setting(
            " ".join(words),
            name,
            options,
            sources,
            checkout.commit if checkout else None,
            text_at(point, "only", ""),
            role == "solver",
            budget_of(point),
        )


def _in_catalogue(name: str) -> str:
    """Letter case counts only where it tells two algorithms apart."""
    alike = [name] if name in catalogue else [n for n in catalogue if n.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    hint = f"Write {' or '.join(alike)}, which differ." if alike else suggestion(name, catalogue)
    raise ExperimentError(f"{CATALOGUE}: there is no {name!r}. {hint}")


def told_apart(settings: list[Setting], problems: set[str]) -> Iterator[Setting]:
    """Runs with different budgets must not be pooled. The first budget keeps its label."""
    budgets: dict[tuple[str, str], tuple[int, bool] | None] = {}
    for setting in settings:
        places = [(setting.label, name) for name in problems if setting.runs_on(name)]
        if all(budgets.get(place, setting.budget) == setting.budget for place in places):
            budgets |= dict.fromkeys(places, setting.budget)
            yield setting
        else:
            trials, per_variable = setting.budget or ("default", False)
            yield setting._replace(label=f"{setting.label} {_BUDGETS[per_variable]}={trials}")


def sources_of(
    table: dict[str, Any], base: Path, checkout: Checkout | None, must_exist: bool
) -> dict[str, bytes]:
    """The content of each file that a table names. A report can do without the files."""
    sources = {}
    for key, value in table.items():
        with at(key):
            for path in _plugin_paths(value):
                local = base / path.replace("\\", "/")
                try:
                    sources[path] = checkout.read(path) if checkout else plugins.read(local)
                except ValueError:
                    if must_exist:
                        raise
                    sources[path] = plugins.GONE
    return sources


def _normal(key: str, value: Any) -> Any:
    is_name = key in STRATEGIES and isinstance(value, str) and not plugins.is_plugin(value)
    return value.strip().lower() if is_name else value


def _plugin_paths(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for entry in value.values():
            yield from _plugin_paths(entry)
    elif plugins.is_plugin(value):
        yield plugins.split(value)[0]


def _has_namesakes(values: list[Any]) -> bool:
    return len(set(map(_word, values))) < len(set(map(str, values)))


def _word(value: Any, with_path: bool = False) -> str:
    if isinstance(value, dict):
        words = {key: _word(entry, with_path) for key, entry in value.items()}
        name = words.pop("name", "")
        return f"{name}({', '.join(f'{key}={word}' for key, word in words.items())})"
    return value.rpartition(":")[2] if plugins.is_plugin(value) and not with_path else str(value)
