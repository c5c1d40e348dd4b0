"""An analysis as a document."""

import base64
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from libre_jax._inputs.extras import needed
from libre_jax._studies.reporting import tables
from libre_jax._studies.reporting.analysis import COUNTS, Analysis, Table
from libre_jax._studies.reporting.profiles import TOLERANCES

PAGES = Path(__file__).parent / "pages"
MOST_LINES = 12
_PROFILES = {f"Data profile, tolerance {tolerance:.0e}": tolerance for tolerance in TOLERANCES}
_MEASURES = {
    "trials": "Trials",
    "first_hit": "Trials up to the first hit",
    "value": "Best value",
    "profile": "Best value",
    "targets": "Percentage of the targets reached",
    "hypervolume": "Hypervolume",
}


class Section(NamedTuple):
    caption: str
    rows: Table


def sections(analysis: Analysis) -> list[Section]:
    measure, counts = _MEASURES[analysis.measure], analysis.measure in COUNTS
    course = f"{measure} over the trials"
    if counts:
        course = "Operating characteristics: trials that solve a share of the runs"
    elif analysis.measure == "profile":
        course = "Data profiles: the percentage of runs solved within each number of trials"
    found = [
        Section("Beside the published runs, at this budget", analysis.published()),
        Section(measure, analysis.summary()),
        Section(
            f"Difference from {analysis.experiment.baseline}, with its 95% interval",
            analysis.paired(),
        ),
        Section(course, analysis.curves()),
    ]
    return [section for section in found if section.rows]


def markdown(analysis: Analysis) -> str:
    experiment = analysis.experiment
    notes = experiment.description, analysis.left_out
    parts = [
        f"# {tables.markdown_text(experiment.title)}\n",
        *(f"{tables.markdown_text(text)}\n" for text in notes if text),
    ]
    parts += [
        f"## {tables.markdown_text(caption)}\n\n{tables.as_markdown(rows)}"
        for caption, rows in sections(analysis)
    ]
    return "\n".join(parts)


def latex(analysis: Analysis) -> str:
    title = tables.latex_text(analysis.experiment.title)
    note = f". {analysis.left_out}" if analysis.left_out else ""
    return "\n".join(
        f"\\begin{{table}}\n\\centering\n"
        f"\\caption{{{title}. {tables.latex_text(caption + note)}}}\n"
        f"{tables.as_latex(rows)}\\end{{table}}\n"
        for caption, rows in sections(analysis)
    )


def html(analysis: Analysis) -> str:
    """One page that needs no other file."""
    jinja2 = needed("jinja2", "studies")
    figures = [
        (group, "data:image/svg+xml;base64," + base64.b64encode(figure(analysis, group)).decode())
        for group in figure_groups(analysis)
    ]
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(PAGES), autoescape=True)
    pages.globals.update(page_helpers())
    style = (PAGES / "static/style.css").read_text()
    return pages.get_template("standalone.html").render(
        experiment=analysis.experiment,
        sections=sections(analysis),
        figures=figures,
        style=style,
        note=figure_note(analysis),
        left_out=analysis.left_out,
    )


def page_helpers() -> dict[str, Any]:
    return {
        "shown": tables.shown,
        "cells": tables.cells,
        "heading": tables.heading,
        "is_numeric": tables.is_numeric,
    }


def figure_groups(analysis: Analysis) -> list[str]:
    if analysis.measure == "profile" and analysis.groups:
        return list(_PROFILES)
    return [] if analysis.measure == "value" else list(analysis.groups)


def figure_note(analysis: Analysis) -> str:
    notes = []
    if len(set().union(*analysis.groups.values())) > MOST_LINES:
        notes.append(f"A plot shows only the first {MOST_LINES} algorithms.")
    if analysis.measure == "hypervolume":
        notes.append("A line is the median of its runs and a band spans them.")
    return " ".join(notes)


def figure(analysis: Analysis, group: str) -> bytes:
    """A group's curves, as SVG."""
    from libre_jax import plot

    canvas = needed("matplotlib.figure", "plot").Figure(figsize=(5.6, 4), layout="constrained")
    ax, samples = canvas.subplots(), dict(list(analysis.groups.get(group, {}).items())[:MOST_LINES])
    if analysis.measure == "profile":
        needed_by = dict(list(analysis.profile(_PROFILES[group]).items())[:MOST_LINES])
        plot.operating_characteristics(needed_by, ax=ax).set(xlabel="Trials over d + 1")
        ax.xaxis.set_major_formatter("{x:,g}")
    elif analysis.measure in COUNTS:
        plot.operating_characteristics(
            {name: analysis.trials_to_solve(s) for name, s in samples.items()}, ax=ax
        )
    else:
        task, targets = next(iter(samples.values())).task, analysis.measure == "targets"
        at = np.unique(np.geomspace(max(task.max_evals / 100, 1), task.max_evals, 150).round())
        curves = {
            name: s.curves(at, task.per_variable) * (100 if targets else 1)
            for name, s in samples.items()
        }
        plot.curves(
            at,
            {name: runs.mean(axis=0) if targets else runs for name, runs in curves.items()},
            ax=ax,
        )
        ax.set(
            xlabel="Trials for each variable" if task.per_variable else "Trials",
            ylabel=_MEASURES[analysis.measure],
        )
    canvas.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
    return svg.getvalue()
