"""From an experiment's text to its tasks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from libre_jax._inputs.checks import real, suggestion, whole_number
from libre_jax._runs.scores import MEASURES
from libre_jax._studies.reading.grids import (
    Setting,
    axes_of,
    budget_of,
    combinations,
    listed,
    refuse_size,
    settings_of,
    sources_of,
    suites_of,
    told_apart,
)
from libre_jax._studies.reading.spreadsheet import published_runs
from libre_jax._studies.reading.text import (
    MOST_BYTES,
    ExperimentError,
    at,
    choice_at,
    decoded,
    parsed,
    refuse_unknown,
    tables_at,
    text_at,
)
from libre_jax._studies.tasks import named, suites
from libre_jax._studies.tasks.peers import PEERS
from libre_jax._studies.tasks.task import VALUES, Task

FORMAT = 1
_REPORTING = (
    "measure",
    "baseline",
    "budgets",
    "published",
    "tolerance",
    "max_evals",
    "max_evals_per_variable",
)
_KEYS = (
    "format",
    "title",
    "description",
    "stop",
    "max_evals",
    "max_evals_per_variable",
    "problems",
    "algorithms",
    "published",
    "report",
)


class Entry(NamedTuple):
    problems: str
    algorithm: str
    task: Task
    keys: tuple[str, str]
    """Where its problems and its algorithm stand in the file."""


class Publication(NamedTuple):
    file: Path
    wanted: dict[str, list[Any]]
    """For some columns, the values of the runs to take."""


class Reporting(NamedTuple):
    """The table `report`. Nothing in it needs a task to run again."""

    measure: str
    baseline: str | None
    budgets: list[int]
    """Trials for each variable, at which to report targets or solved runs."""
    tolerance: float | None
    budget: tuple[int, bool] | None
    """A smaller one, and whether it is for each variable."""
    published: dict[tuple[str, str], float]
    """Means from elsewhere, by the labels of an algorithm and of its problems."""

    @property
    def is_as_run(self) -> bool:
        return self.tolerance is None and self.budget is None


@dataclass(frozen=True)
class Experiment:
    text: str
    base: Path
    title: str
    description: str
    entries: list[Entry]
    publications: list[Publication]
    reporting: Reporting


def read(
    path: str | Path, fetch: bool = False, report: Mapping[str, Any] | None = None
) -> Experiment:
    path = Path(path)
    if not path.is_file():
        raise ExperimentError(f"There is no experiment file {path}.")
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    return parse(decoded(content), path.resolve().parent, path.stem, fetch, report)


def parse(
    text: str,
    base: Path,
    title: str = "Experiment",
    fetch: bool = False,
    changes: Mapping[str, Any] | None = None,
) -> Experiment:
    """This runs no plug-in. Paths are relative to `base`, and `changes` go into the table `report`.

    With `fetch` the experiment is to run, so its repositories are fetched and its files must exist.
    """
    top = parsed(text)
    with at("format"):
        if whole_number("It", top.get("format", FORMAT)) > FORMAT:
            raise ValueError(f"this release reads format {FORMAT}. Upgrade libre-jax.")
    refuse_unknown(top, _KEYS)
    with at("report"):
        if not isinstance(report := top.get("report", {}), dict):
            raise ValueError("it must be a table that starts with [report].")
        report = {
            k: v
            for k, v in report.items()
            if not ("max_evals" in (changes or {}) and k.startswith("max_evals"))
        }
        report |= changes or {}
    about = text, base, text_at(top, "title", "") or title, text_at(top, "description", "")
    publications = _publications(top, base, fetch)
    if publications and top.keys().isdisjoint({"problems", "algorithms"}):
        with at("report"):
            return Experiment(*about, [], publications, reporting_of(report, "trials"))
    problems, algorithms = axes_of(top, "problems"), axes_of(top, "algorithms")
    size = math.prod(
        sum(math.prod(map(len, axes.values())) for axes in part.values())
        for part in (problems, algorithms)
    )
    refuse_size(size)

    sets: list[tuple[str, dict[str, Any]]] = []
    settings: list[tuple[str, Setting]] = []
    for key, axes in problems.items():
        with at(key):
            sets += [(key, suite) for point in combinations(axes) for suite in suites_of(point)]
        refuse_size(len(sets))
    for key, axes in algorithms.items():
        with at(key):
            settings += [(key, setting) for setting in settings_of(axes, base, fetch)]
    refuse_size(len(sets) * len(settings))
    renamed = told_apart([s for _, s in settings], {suites.label_of(suite) for _, suite in sets})
    settings = [(key, new) for (key, _), new in zip(settings, renamed, strict=True)]
    _refuse_overlaps(sets)

    sources: dict[str, dict[str, bytes]] = {}
    for key, suite in sets:
        with at(key):
            sources[key] = sources.get(key, {}) | sources_of(suite, base, None, fetch)

    own = any(suite["family"] == suites.OWN for _, suite in sets)
    fronts = {suites.has_front(suite) for _, suite in sets}
    # Only running its file would tell whether a user's ProblemSet has several objectives.
    if own:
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
    hits = stop.startswith(("near", "target")) or named.needs_minimum(stop)
    has_rivals = any(s.is_solver or s.name in PEERS for _, s in settings)
    usual = "first_hit" if stop == named.SOLVED or (hits and has_rivals) else "trials"
    measures = MEASURES[-1:] if True in fronts else MEASURES[:-1]
    with at("report"):
        if stop == "budget" or True in fronts:
            usual = "profile" if own and True not in fronts else measures[-1]
        has_tolerance = "tolerance" in report
        reporting = reporting_of(report, "first_hit" if has_tolerance else usual, measures)
        if (measure := reporting.measure) == "trials" and stop == "budget" and not has_tolerance:
            raise ExperimentError("measure: without a stop, every run takes all its trials.")
        if measure == "first_hit" and not (hits or has_tolerance):
            raise ExperimentError(
                "measure: first_hit needs the stop solved, near or target=VALUE, or a tolerance."
            )
        labels = [setting.label for _, setting in settings]
        # A published algorithm is known only once its file is read.
        baseline = (
            text_at(report, "baseline", labels[0]) if publications else _baseline(report, labels)
        )

    budget = budget_of(top) or (
        (1000, True) if stop == "budget" or named.needs_minimum(stop) else (10**6, False)
    )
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
        if s.runs_on(label)
    ]
    _refuse_clashes(entries, settings)
    entries = list({(e.problems, e.algorithm, e.task.key): e for e in entries}.values())
    with at("report"), at("published"):
        published = _published_means(report.get("published", {}), entries)
    reporting = reporting._replace(baseline=baseline, published=published)
    return Experiment(*about, entries, publications, reporting)


def reporting_of(report: dict[str, Any], usual: str, measures: Any = MEASURES) -> Reporting:
    refuse_unknown(report, _REPORTING)
    with at("budgets"):
        budgets = [whole_number("Each", budget) for budget in listed(report.get("budgets", []))]
    with at("tolerance"):
        tolerance = real("It", report["tolerance"], 0) if "tolerance" in report else None
        if isinstance(report.get("tolerance"), list):
            raise ValueError("it is one number.")
    baseline = text_at(report, "baseline") if "baseline" in report else None
    measure = choice_at(report, "measure", measures, usual)
    return Reporting(measure, baseline, budgets, tolerance, budget_of(report), {})


def _publications(top: dict[str, Any], base: Path, must_exist: bool) -> list[Publication]:
    found = []
    for index, table in enumerate(tables_at(top, "published") if "published" in top else (), 1):
        with at(f"published[{index}]"):
            refuse_unknown(table, ("file", "study", "tolerance", "problems", "algorithms"))
            file = base / text_at(table, "file").replace("\\", "/")
            if must_exist:
                published_runs(file)
        wanted = {key: listed(each) for key, each in table.items() if key != "file"}
        found.append(
            Publication(file, {{"algorithms": "algorithm"}.get(k, k): v for k, v in wanted.items()})
        )
    return found


def _baseline(report: dict[str, Any], labels: list[str]) -> str:
    if (given := text_at(report, "baseline", labels[0])) in labels:
        return given
    word = choice_at(report, "baseline", dict.fromkeys(map(str.lower, labels)))
    if len(alike := sorted({label for label in labels if label.lower() == word})) > 1:
        raise ExperimentError(f"baseline: write {' or '.join(alike)}, which differ.")
    return alike[0]


def _published_means(table: Any, entries: list[Entry]) -> dict[tuple[str, str], float]:
    """Under each algorithm's label is a list with a mean for each of its sets of problems."""
    if not isinstance(table, dict):
        raise ValueError("it must be a table that starts with [report.published].")
    sets: dict[str, dict[str, None]] = {}
    for entry in entries:
        sets.setdefault(named.as_key(entry.algorithm), {})[entry.problems] = None
    means: dict[tuple[str, str], float] = {}
    for label, given in table.items():
        if (own := sets.get(label)) is None:
            raise ValueError(f"no algorithm has the label {label!r}. {suggestion(label, sets)}")
        if len(alike := {e.algorithm for e in entries if named.as_key(e.algorithm) == label}) > 1:
            raise ValueError(f"keys can't tell {' from '.join(sorted(alike))}. Give one a label.")
        numbers = listed(given)
        if len(numbers) != len(own) or not all(type(n) in (int, float) for n in numbers):
            raise ValueError(f"{label} needs {len(own)} numbers, one for each set of problems.")
        means |= {(label, key): float(n) for key, n in zip(own, numbers, strict=True)}
    return means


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


def _refuse_clashes(entries: list[Entry], settings: list[tuple[str, Setting]]) -> None:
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
