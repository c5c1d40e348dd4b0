"""An analysis as a document."""

import base64
from pathlib import Path
from typing import Any, NamedTuple

from libre_jax._inputs.extras import needed
from libre_jax._runs.frame import COUNTS
from libre_jax._runs.scores import RISING
from libre_jax._runs.statistics import Table
from libre_jax._studies.reporting import tables
from libre_jax._studies.reporting.analysis import Analysis

PAGES = Path(__file__).parent / "pages"
MEASURES = {
    "trials": "Trials",
    "first_hit": "Trials up to the first hit",
    "value": "Best value",
    "profile": "Best value",
    "targets": "Percentage of the targets reached",
    "hypervolume": "Hypervolume",
}
_MOST_SUBSETS = 10


class Section(NamedTuple):
    caption: str
    rows: Table
    best: dict[str, Any]
    """For each column that compares algorithms, `min` or `max`."""


def sections(analysis: Analysis) -> list[Section]:
    measure, baseline = analysis.measure, analysis.baseline
    better, course = max if measure in RISING else min, f"{MEASURES[measure]} over the trials"
    if measure in COUNTS:
        course = "Operating characteristics: trials that solve a share of the runs"
    elif measure == "profile":
        course = "Data profiles: the percentage of runs solved within each number of trials"
    summary, curves, breakdown = analysis.summary(), analysis.curves(), analysis.breakdown()
    best = dict.fromkeys(("mean", "median", "most", "least"), better) | {"unsolved": min}
    best |= {
        key: max for row in summary[:1] for key in row if key.startswith(("solved", "mean_at"))
    }
    best.pop("mean_at_published_trials", None)
    found = [
        Section(
            "Beside the published runs, at this budget",
            analysis.published(),
            {"solved": max, "median": min},
        ),
        Section(MEASURES[measure], summary, best),
        *_ranks(analysis.ranks()),
        Section(
            f"Difference from {baseline}, with its 95% interval", _filled(analysis.paired()), {}
        ),
        *_subsets(breakdown, "mean_rank", "Mean ranks by kind of problem", min),
        *_subsets(breakdown, "solved", "Problems solved by kind", max),
        Section(course, curves, _marked(curves, min if measure in COUNTS else max)),
    ]
    return [section for section in found if section.rows]


def _filled(rows: Table) -> Table:
    """Without the columns that are empty."""
    kept = [key for key in (rows[0] if rows else ()) if any(row[key] is not None for row in rows)]
    return [{key: row[key] for key in kept} for row in rows]


def _marked(rows: Table, better: Any) -> dict[str, Any]:
    return {key: better for key in (rows[0] if rows else ()) if tables.is_numeric(rows, key)}


def _by_group(rows: Table) -> dict[str, Table]:
    groups: dict[str, Table] = {}
    for row in rows:
        groups.setdefault(row["problems"], []).append(row)
    return groups


def _ranks(rows: Table) -> list[Section]:
    found = []
    for group, own in _by_group(rows).items():
        count, p = own[0]["ranked_problems"], own[0]["friedman_p"]
        usual = next(row["algorithm"] for row in own if row["wins"] is None)
        caption = f"Mean ranks on {group} ({count} that all ran"
        caption += ")" if p is None else f"; Friedman's p = {p:.2g})"
        caption += f", and Wilcoxon's test against {usual}, with Holm's correction"
        shown = "algorithm", "mean_rank", "wins", "ties", "losses", "wilcoxon_p", "holm_p"
        table = [
            {key: row[key] for key in shown} for row in sorted(own, key=lambda r: r["mean_rank"])
        ]
        # On one problem a rank says no more than the summary does.
        found += [Section(caption, table, {"mean_rank": min})] * (count > 1)
    return found


def _subsets(rows: Table, column: str, caption: str, better: Any) -> list[Section]:
    """A row for each algorithm, and a column for each subset."""
    found = []
    for group, own in _by_group([row for row in rows if row[column] is not None]).items():
        lines: dict[str, dict[str, Any]] = {}
        for row in own:
            heading = f"{row['subset']} ({row['ranked_problems']})"
            lines.setdefault(row["algorithm"], {})[heading] = round(row[column], 2)
        headings = list(next(iter(lines.values())))
        sizes = [each for each in headings if each.startswith("d = ")]
        for kind in (sizes, [each for each in headings if each not in sizes]):
            for start in range(0, len(kind), _MOST_SUBSETS):
                some = kind[start : start + _MOST_SUBSETS]
                table = [
                    {"algorithm": name} | {h: line[h] for h in some} for name, line in lines.items()
                ]
                found.append(Section(f"{caption}, on {group}", table, dict.fromkeys(some, better)))
    return found


def markdown(analysis: Analysis) -> str:
    notes = analysis.description, *analysis.warnings
    parts = [
        f"# {tables.markdown_text(analysis.title)}\n",
        *(f"{tables.markdown_text(text)}\n" for text in notes if text),
    ]
    parts += [
        f"## {tables.markdown_text(caption)}\n\n{tables.as_markdown(rows)}"
        for caption, rows, _ in sections(analysis)
    ]
    return "\n".join(parts)


def html(analysis: Analysis) -> str:
    """One page that needs no other file."""
    from libre_jax._studies.reporting.figures import figures, note_on

    jinja2 = needed("jinja2", "studies")
    pictures = [
        (each.caption, "data:image/svg+xml;base64," + base64.b64encode(each.saved("svg")).decode())
        for each in figures(analysis)
    ]
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(PAGES), autoescape=True)
    pages.globals.update(page_helpers())
    return pages.get_template("standalone.html").render(
        analysis=analysis,
        sections=sections(analysis),
        figures=pictures,
        style=(PAGES / "static/style.css").read_text(),
        note=note_on(analysis),
    )


def page_helpers() -> dict[str, Any]:
    return {
        "shown": tables.shown,
        "cells": tables.cells,
        "heading": tables.heading,
        "is_numeric": tables.is_numeric,
    }
