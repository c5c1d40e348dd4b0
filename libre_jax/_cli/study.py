"""`libre-jax run`, `report` and `serve`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from libre_jax._inputs.extras import needed
from libre_jax._studies import DEFAULT_PATH

File = Annotated[Path, Argument(help="The experiment, a TOML file.")]
Database = Annotated[Path, Option(help="The SQLite file of results.")]


class Format(StrEnum):
    TERMINAL = "terminal"
    MARKDOWN = "markdown"
    LATEX = "latex"
    CSV = "csv"
    HTML = "html"


class Table(StrEnum):
    SUMMARY = "summary"
    PAIRED = "paired"
    CURVES = "curves"
    PUBLISHED = "published"
    RUNS = "runs"
    RANKS = "ranks"
    BREAKDOWN = "breakdown"
    TIMES = "times"


def run(
    file: File,
    db: Database = DEFAULT_PATH,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    again: Annotated[bool, Option("--again", help="Also redo the tasks that it has.")] = False,
    memory: Annotated[float | None, Option(min=0.001, help="GiB for one task.")] = None,
) -> None:
    """Run the tasks of an experiment that the database lacks."""
    from libre_jax import studies
    from libre_jax._studies.reporting import tables

    room = None if memory is None else int(memory * 2**30)
    errors = studies.run(file, db, scheduler=scheduler, again=again, memory=room)
    failed = {name: error for name, error in errors.items() if error}
    for name, error in failed.items():
        print(f"Failed: {tables.shown(name)}\n{error}", file=sys.stderr)
    print(f"Tasks run: {len(errors)}. Failed: {len(failed)}. The results are in {db}.")
    raise Exit(bool(failed))


def report(
    file: Annotated[Path, Argument(help="The experiment, or a CSV file of published runs.")],
    db: Database = DEFAULT_PATH,
    style: Annotated[Format, Option("--format", case_sensitive=False)] = Format.TERMINAL,
    table: Annotated[
        Table, Option(help="Which one goes into a CSV file.", case_sensitive=False)
    ] = Table.SUMMARY,
    output: Annotated[
        Path | None, Option(help="A file to write, in place of standard output.")
    ] = None,
    figures: Annotated[
        Path | None, Option(help="For LaTeX: a folder for the figures and the references.")
    ] = None,
    measure: Annotated[str | None, Option(help="In place of the experiment's.")] = None,
    baseline: Annotated[str | None, Option(help="The label to compare with.")] = None,
    tolerance: Annotated[
        float | None, Option(help="How near the minimum a run must come to be solved.")
    ] = None,
    max_evals: Annotated[int | None, Option(help="A smaller budget.")] = None,
) -> None:
    """Aggregate an experiment's results."""
    from libre_jax._studies.reporting import paper, tables
    from libre_jax._studies.reporting import report as documents
    from libre_jax._studies.reporting.sources import analysed

    if figures and style != Format.LATEX:
        raise ValueError("--figures needs --format latex.")
    changes = {"measure": measure, "baseline": baseline, "tolerance": tolerance}
    analysis = analysed(file, db, changes | {"max_evals": max_evals})
    if not analysis.groups:
        problem = f"{db} has no results for {file}. Get them with libre-jax run."
        raise ValueError(" ".join([problem, *analysis.notes]))
    for message in analysis.warnings:
        print(message, file=sys.stderr)
    if style == Format.TERMINAL:
        if output:
            raise ValueError("--output needs a --format: markdown, latex, csv or html.")
        for caption, rows, _ in documents.sections(analysis):
            tables.print_table(rows, f"{analysis.title}. {caption}")
        return
    if style == Format.CSV:
        text = tables.as_csv(getattr(analysis, table)())
    elif style == Format.LATEX:
        text = paper.latex(analysis, figures)
    else:
        text = getattr(documents, style)(analysis)
    if output:
        output.write_text(text, encoding="utf-8")
    else:
        sys.stdout.buffer.write(text.encode())


def serve(
    db: Database = DEFAULT_PATH,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = 8642,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler to run the tasks.")] = None,
) -> None:
    """Create, run and read experiments in a browser, on this machine only."""
    for module in ("flask", "waitress", "tomli_w", "distributed", "matplotlib"):
        needed(module, "web")
    from libre_jax._studies.store import Store
    from libre_jax._web.server import serve_forever

    serve_forever(Store(db), port, scheduler)
