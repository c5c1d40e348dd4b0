"""Studies from Python: what `libre-jax run` and `libre-jax report` do, also for sweeps."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from libre_jax._host.progress import progress_bar
from libre_jax._host.warn import warn
from libre_jax._inputs.checks import whole_number
from libre_jax._studies import DEFAULT_PATH, runner
from libre_jax._studies.reading import experiment
from libre_jax._studies.reading.text import ExperimentError
from libre_jax._studies.reporting import paper
from libre_jax._studies.reporting import report as documents
from libre_jax._studies.reporting.analysis import TABLES, Analysis
from libre_jax._studies.reporting.sources import analysed
from libre_jax._studies.store import Store

__all__ = ["ExperimentError", "frame", "report", "run"]

_FOR_PICTURES = "properties", "stopped", "floor", "course", "curve", "targets"


def run(
    file: str | Path,
    db: str | Path = DEFAULT_PATH,
    *,
    scheduler: str | None = None,
    again: bool = False,
    memory: int | None = None,
) -> dict[str, str | None]:
    """Do the tasks of an experiment that the database lacks, here or on a Dask scheduler.

    With `again`, do all of them. `memory` is the bytes for one task, as in `sweep`. Returns the
    name of each task that was run, with its error if it failed.

    Args:
        file: The experiment, a TOML file.
        db: The SQLite file of results.
        scheduler: The address of a Dask scheduler.
        again: Whether to redo the tasks that the database has.
        memory: The bytes for one task.
    """
    memory = None if memory is None else whole_number("memory", memory)
    plan = experiment.read(file, fetch=True)
    runner.validate(plan)
    store = Store(db)
    store.add_experiment(plan.title, plan.text, plan.base)
    tasks, errors = runner.missing(plan, store, again), {}
    names = {e.task.key: f"{e.algorithm} on {e.problems} ({e.task.key[:6]})" for e in plan.entries}
    with ExitStack() as stack:
        outcomes = (
            runner.run_on(stack.enter_context(runner.connected(scheduler)), tasks, memory)
            if scheduler
            else runner.run_here(tasks, memory)
        )
        advance = stack.enter_context(progress_bar(None, "Tasks", len(tasks)))
        for task, outcome in outcomes:
            store.save(task, outcome)
            errors[names[task.key]] = outcome.error
            advance(1)
    return errors


def frame(
    file: Any,
    db: str | Path = DEFAULT_PATH,
    *,
    table: str = "runs",
    measure: str | None = None,
    baseline: str | None = None,
    tolerance: float | None = None,
    max_evals: int | None = None,
    published: str | Path | None = None,
) -> Any:
    """One table of a study, as a pandas data frame.

    Args:
        file: An experiment's TOML file, a CSV file of published runs, the result of `sweep`, a dict
            of names to such results, or a frame of runs.
        db: An experiment's SQLite file of results.
        table: "runs", which `plot` can draw, "summary", "ranks", "paired", "breakdown", "curves",
            "published" or "times".
        measure: As in an experiment's table `report`, whose keys these four replace.
        baseline: The label to compare with.
        tolerance: How near the known minimum a run must come to count as solved.
        max_evals: A smaller budget.
        published: A CSV file of published runs, to stand beside these.
    """
    import pandas as pd

    if table not in TABLES:
        raise ValueError(f"There is no table {table!r}. The tables are {', '.join(TABLES)}.")
    analysis = _analysis(file, db, (measure, baseline, tolerance, max_evals), published)
    found = pd.DataFrame(getattr(analysis, table)())
    if table != "runs" or not len(found):
        return found
    return found.assign(**{name: analysis.frame[name] for name in _FOR_PICTURES})


def report(
    file: Any,
    db: str | Path = DEFAULT_PATH,
    *,
    format: str = "markdown",
    figures: str | Path | None = None,
    measure: str | None = None,
    baseline: str | None = None,
    tolerance: float | None = None,
    max_evals: int | None = None,
    published: str | Path | None = None,
) -> str:
    """All tables of a study as a text, whose `format` is "markdown", "latex" or "html".

    For LaTeX, the folder `figures` gets each figure as a PDF, the references, and a document that
    compiles. The other arguments are those of `frame`.
    """
    if format not in ("markdown", "latex", "html") or (figures and format != "latex"):
        raise ValueError('format must be "markdown", "latex" or "html", and "latex" for figures.')
    analysis = _analysis(file, db, (measure, baseline, tolerance, max_evals), published)
    if format == "latex":
        return paper.latex(analysis, None if figures is None else Path(figures))
    return getattr(documents, format)(analysis)


def _analysis(file: Any, db: str | Path, changes: tuple[Any, ...], published: Any) -> Analysis:
    keys = "measure", "baseline", "tolerance", "max_evals"
    analysis = analysed(file, db, dict(zip(keys, changes, strict=True)), published)
    for message in analysis.warnings:
        warn(message, UserWarning)
    return analysis
