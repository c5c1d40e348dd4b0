"""From an experiment's text to its tasks."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from libre_jax._inputs.checks import suggestion, whole_number
from libre_jax._presets import PRESETS, STRATEGIES
from libre_jax._studies.reading.git import Checkout
from libre_jax._studies.reading.text import (
    MOST_BYTES,
    ExperimentError,
    as_key,
    at,
    choice_at,
    decoded,
    parsed,
    refuse_unknown,
    tables_at,
    text_at,
)
from libre_jax._studies.tasks import named, plugins, suites
from libre_jax._studies.tasks.peers import PEERS
from libre_jax._studies.tasks.task import DEFAULT, VALUES, Task

FORMAT = 1
MOST_TASKS = 10_000
MEASURES = "trials", "first_hit", "value", "profile", "targets", "hypervolume"
_KEYS = (
    "format",
    "title",
    "description",
    "stop",
    "max_evals",
    "max_evals_per_variable",
    "problems",
    "algorithms",
    "report",
)
_BUDGETS = "max_evals", "max_evals_per_variable"
_NO_OPTIONS = "name", "solver", "label", "git", "revision", "only", *_BUDGETS
_NO_GRIDS = "numbers", "bounds", "reference"
_RANGES = "class", "function", "number", "dimension", "seed"
_NUMBERS_PER_TASK = 100


class Entry(NamedTuple):
    problems: str
    algorithm: str
    task: Task
    keys: tuple[str, str]
    """Where its problems and its algorithm stand in the file."""


@dataclass(frozen=True)
class Experiment:
    text: str
    base: Path
    title: str
    description: str
    entries: list[Entry]
    measure: str
    baseline: str
    budgets: list[int]
    """Trials for each variable, at which to report targets or solved runs."""
    published: dict[tuple[str, str], float]
    """Means from elsewhere, by the labels of an algorithm and of its problems."""


class _Setting(NamedTuple):
    label: str
    name: str
    options: dict[str, Any]
    sources: dict[str, bytes]
    commit: str | None
    only: str
    is_solver: bool
    budget: tuple[int, bool] | None


def read(path: str | Path, fetch: bool = False) -> Experiment:
    path = Path(path)
    if not path.is_file():
        raise ExperimentError(f"There is no experiment file {path}.")
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    return parse(decoded(content), path.resolve().parent, path.stem, fetch)


def parse(text: str, base: Path, title: str = "Experiment", fetch: bool = False) -> Experiment:
    """This runs no plug-in. Their paths are relative to `base`."""
    top = parsed(text)
    with at("format"):
        if whole_number("It", top.get("format", FORMAT)) > FORMAT:
            raise ValueError(f"this release reads format {FORMAT}. Upgrade libre-jax.")
    refuse_unknown(top, _KEYS)
    problems, algorithms = _axes_of(top, "problems"), _axes_of(top, "algorithms")
    size = math.prod(
        sum(math.prod(map(len, axes.values())) for axes in part.values())
        for part in (problems, algorithms)
    )
    _refuse_size(size)

    sets: list[tuple[str, dict[str, Any]]] = []
    settings: list[tuple[str, _Setting]] = []
    for key, axes in problems.items():
        with at(key):
            sets += [(key, suite) for point in _grid(axes) for suite in _suites(point)]
        _refuse_size(len(sets))
    for key, axes in algorithms.items():
        with at(key):
            settings += [(key, setting) for setting in _settings(axes, base, fetch)]
    _refuse_size(len(sets) * len(settings))
    _refuse_overlaps(sets)

    sources: dict[str, dict[str, bytes]] = {}
    for key, suite in sets:
        with at(key):
            sources[key] = sources.get(key, {}) | _sources(suite, base, None)

    own = any(suite["family"] == suites.OWN for _, suite in sets)
    fronts = {suites.has_front(suite) for _, suite in sets}
    # Only running its file would tell whether a user's ProblemSet has several objectives.
    if own and isinstance(report := top.get("report"), dict):
        fronts = {True} if str(report.get("measure")).lower() == MEASURES[-1] else fronts
    if len(fronts) > 1:
        raise ExperimentError(
            "problems: keep those with one objective and with several in separate files."
        )
    all_gkls = all(suite["family"] == "gkls" for _, suite in sets)
    stop = text_at(top, "stop", "near" if all_gkls else "budget")
    with at("stop"):
        stop = named.normal_stop(stop)
        named.build_stop(stop)
    hits = stop.startswith(("near", "target", named.SOLVED))
    has_rivals = any(s.is_solver or s.name in PEERS for _, s in settings)
    usual = "first_hit" if stop == named.SOLVED or (hits and has_rivals) else "trials"
    measures = MEASURES[-1:] if True in fronts else MEASURES[:-1]
    report = top.get("report", {})
    with at("report"):
        if not isinstance(report, dict):
            raise ValueError("it must be a table that starts with [report].")
        refuse_unknown(report, ("measure", "baseline", "budgets", "published"))
        if stop == "budget" or True in fronts:
            usual = "profile" if own and True not in fronts else measures[-1]
        measure = choice_at(report, "measure", measures, usual)
        if measure == "trials" and stop == "budget":
            raise ExperimentError("measure: without a stop, every run takes all its trials.")
        if measure == "first_hit" and not hits:
            raise ExperimentError("measure: first_hit needs the stop solved, near or target=VALUE.")
        labels = {setting.label.lower(): setting.label for _, setting in settings}
        baseline = labels[choice_at(report, "baseline", labels, settings[0][1].label)]
        with at("budgets"):
            budgets = [
                whole_number("Each", budget) for budget in _listed(report.get("budgets", []))
            ]

    budget = _budget(top) or ((1000, True) if stop in ("budget", named.SOLVED) else (10**6, False))
    course = VALUES if measure == "profile" else measure in ("targets", "hypervolume")
    entries = [
        Entry(
            label,
            s.label,
            Task(
                suite,
                s.name,
                s.options,
                stop,
                *(s.budget or budget),
                course,
                s.sources,
                s.commit,
                s.is_solver,
                sources[where],
            ),
            (where, key),
        )
        for where, suite in sets
        for label in [suites.label_of(suite)]
        for key, s in settings
        if s.only.lower() in label.lower()
    ]
    _refuse_clashes(entries, settings)
    entries = list({(e.problems, e.algorithm, e.task.key): e for e in entries}.values())
    with at("report"), at("published"):
        published = _published_means(report.get("published", {}), entries)
    return Experiment(
        text,
        base,
        text_at(top, "title", "") or title,
        text_at(top, "description", ""),
        entries,
        measure,
        baseline,
        budgets,
        published,
    )


def _published_means(table: Any, entries: list[Entry]) -> dict[tuple[str, str], float]:
    """Under each algorithm's label is a list with a mean for each of its sets of problems."""
    if not isinstance(table, dict):
        raise ValueError("it must be a table that starts with [report.published].")
    sets: dict[str, dict[str, None]] = {}
    for entry in entries:
        sets.setdefault(as_key(entry.algorithm), {})[entry.problems] = None
    means: dict[tuple[str, str], float] = {}
    for label, given in table.items():
        if (own := sets.get(label)) is None:
            raise ValueError(f"no algorithm has the label {label!r}. {suggestion(label, sets)}")
        numbers = _listed(given)
        if len(numbers) != len(own) or not all(type(n) in (int, float) for n in numbers):
            raise ValueError(f"{label} needs {len(own)} numbers, one for each set of problems.")
        means |= {(label, key): float(n) for key, n in zip(own, numbers, strict=True)}
    return means


def _refuse_size(size: int) -> None:
    if size > MOST_TASKS:
        raise ExperimentError(
            f"The grids of problems and algorithms make {size:,} tasks or more, and the limit is "
            f"{MOST_TASKS:,}. Thin them out, or split the file."
        )


def _refuse_overlaps(sets: list[tuple[str, dict[str, Any]]]) -> None:
    owners: dict[tuple[str, Any], dict[str, Any]] = {}
    for key, suite in sets:
        label = suites.label_of(suite)
        for number in suites.numbers_in(suite):
            if owners.setdefault((label, number), suite) != suite:
                raise ExperimentError(
                    f"{key}.numbers: number {number} of {label} would count twice. Name it once, "
                    "or give a problem of your own a label."
                )


def _refuse_clashes(entries: list[Entry], settings: list[tuple[str, _Setting]]) -> None:
    used, seen = {entry.keys[1] for entry in entries}, dict[tuple[str, str], Any]()
    for key, setting in settings:
        if key not in used:
            raise ExperimentError(f"{key}.only: no problems have {setting.only!r} in their name.")
    for entry in entries:
        task = entry.task
        rule = task.algorithm, {k: v for k, v in task.options.items() if k != "seed"}, task.sources
        if seen.setdefault((entry.problems, entry.algorithm), rule) != rule:
            raise ExperimentError(
                f"{entry.keys[1]}.label: two algorithms are called {entry.algorithm!r}. Rename one."
            )


def _budget(table: dict[str, Any]) -> tuple[int, bool] | None:
    """The trials, and whether they are for each variable."""
    if not (given := [key for key in _BUDGETS if key in table]):
        return None
    with at(given[-1]):
        if len(given) > 1:
            raise ValueError("give this or max_evals, not both.")
        return whole_number("It", table[given[0]]), given[0] != "max_evals"


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _axes_of(top: dict[str, Any], part: str) -> dict[str, dict[str, list[Any]]]:
    """For each table of a part, the values that each of its keys takes."""
    found: dict[str, dict[str, list[Any]]] = {}
    for index, table in enumerate(tables_at(top, part), 1):
        axes = found[f"{part}[{index}]"] = {}
        for key, value in table.items():
            with at(f"{part}[{index}].{key}"):
                json.dumps(value)
                if not (values := _listed(value)):
                    raise ValueError("the list is empty.")
                if key in (*_RANGES, "numbers"):
                    values = _spelled_out(values)
                axes[key] = [values if key == "numbers" else value] if key in _NO_GRIDS else values
    return found


def _spelled_out(values: list[Any]) -> list[int]:
    numbers: dict[int, None] = {}
    for value in values:
        is_range = isinstance(value, str)
        span = named.whole_numbers(value) if is_range else [whole_number("Each", value, 0)]
        numbers |= dict.fromkeys(span)
        _refuse_size(len(numbers) // _NUMBERS_PER_TASK)
    return list(numbers)


def _grid(axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))


def _suites(point: dict[str, Any]) -> Iterator[dict[str, Any]]:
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


def _settings(axes: dict[str, list[Any]], base: Path, fetch: bool) -> Iterator[_Setting]:
    checkouts: dict[tuple[str, str], Checkout] = {}
    if "name" in axes and "solver" in axes:
        raise ExperimentError("solver: give this or name, not both.")
    if (role := "solver" if "solver" in axes else "name") not in axes:
        raise ExperimentError(f"name: it is missing, and the keys are {', '.join(axes)}.")
    alike = {key for key, values in axes.items() if _has_namesakes(values)}
    for point in _grid(axes):
        name, checkout = text_at(point, role), None
        if role == "solver" and not plugins.is_plugin(name):
            raise ExperimentError("solver: write it as path.py:name. A peer goes under name.")
        if not plugins.is_plugin(name) and (name := name.lower()) not in (
            known := [DEFAULT, *PRESETS, *PEERS]
        ):
            raise ExperimentError(f"name: there is no {name!r}. {suggestion(name, known)}")
        options = {
            key: _normal(key, value) for key, value in point.items() if key not in _NO_OPTIONS
        }
        if "git" in point or "revision" in point:
            where = text_at(point, "git"), text_at(point, "revision", "HEAD")
            with at("git"):
                checkout = checkouts[where] = checkouts.get(where) or Checkout(*where, base, fetch)
        sources = _sources({role: name, **options}, base, checkout)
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
        yield _Setting(
            " ".join(words),
            name,
            options,
            sources,
            checkout.commit if checkout else None,
            text_at(point, "only", ""),
            role == "solver",
            _budget(point),
        )


def _sources(table: dict[str, Any], base: Path, checkout: Checkout | None) -> dict[str, bytes]:
    """The content of each file that a table names."""
    sources = {}
    for key, value in table.items():
        with at(key):
            for path in _plugin_paths(value):
                local = base / path.replace("\\", "/")
                sources[path] = checkout.read(path) if checkout else plugins.read(local)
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
