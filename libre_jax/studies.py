"""Experiment files from Python: what `libre-jax run` and `libre-jax report` do."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from libre_jax._host.progress import progress_bar
from libre_jax._inputs.checks import whole_number
from libre_jax._inputs.extras import needed
from libre_jax._studies import DEFAULT_PATH, runner
from libre_jax._studies.reading import experiment
from libre_jax._studies.reading.text import ExperimentError
from libre_jax._studies.reporting.analysis import Analysis
from libre_jax._studies.store import Store

__all__ = ["ExperimentError", "frame", "run"]

_TABLES = "runs", "summary", "paired", "curves", "published"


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


def frame(file: str | Path, db: str | Path = DEFAULT_PATH, *, table: str = "runs") -> Any:
    """A pandas data frame of an experiment's "runs", "summary", "paired", "curves" or "published".

    Args:
        file: The experiment, a TOML file.
        db: The SQLite file of results.
        table: Which of those tables.
    """
    if table not in _TABLES:
        raise ValueError(f"There is no table {table!r}. The tables are {', '.join(_TABLES)}.")
    analysis = Analysis(experiment.read(file), Store(db, create=False))
    if analysis.left_out:
        warnings.warn(analysis.left_out, stacklevel=2)
    return needed("pandas", "studies").DataFrame(getattr(analysis, table)())
