"""An analysis of whatever holds runs: an experiment, a CSV file, sweeps or a frame."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from libre_jax._runs import revised
from libre_jax._runs.frame import COUNTS, Runs, is_frame
from libre_jax._runs.scores import usual_measure
from libre_jax._runs.swept import as_frame, presets_by_label
from libre_jax._studies.reading import experiment as files
from libre_jax._studies.reading.experiment import Experiment, Publication, Reporting
from libre_jax._studies.reporting.analysis import Analysis
from libre_jax._studies.reporting.imported import with_published
from libre_jax._studies.reporting.stored import stored_runs
from libre_jax._studies.store import Store
from libre_jax._studies.tasks.named import needs_minimum


def analysed(
    source: Any, db: str | Path, changes: Mapping[str, Any], published: Any = None
) -> Analysis:
    """`changes` are keys of an experiment's table `report`, of which None changes nothing."""
    changes = {key: value for key, value in changes.items() if value is not None}
    more = [] if published is None else [Publication(Path(published), {})]
    is_path = isinstance(source, str | Path)
    if is_path and Path(source).suffix.lower() not in (".csv", ".tsv"):
        plan = files.read(source, report=changes)
        plan = replace(plan, publications=[*plan.publications, *more])
        return of_experiment(plan, Store(db, create=False) if plan.entries else None)
    own = [] if is_path else as_frame(source)
    frame, notes = with_published(own, [Publication(Path(source), {}), *more] if is_path else more)
    usual = "first_hit" if "tolerance" in changes else usual_measure(Runs(frame))
    reporting, title = (
        files.reporting_of(changes, usual),
        Path(source).stem if is_path else "Comparison",
    )
    presets = {} if is_path or is_frame(source) else presets_by_label(source)
    return Analysis(_revised(frame, reporting), reporting, title, notes=notes, presets=presets)


def of_experiment(plan: Experiment, store: Store | None) -> Analysis:
    stored, reporting = stored_runs(plan, store), plan.reporting
    # Until some task has ended, there is nothing for published runs to stand beside.
    publications = plan.publications if stored.tasks or not plan.entries else []
    frame, notes = with_published(stored.frame, publications)
    solves = reporting.tolerance is not None or any(
        needs_minimum(e.task.stop) for e in plan.entries
    )
    return Analysis(
        _revised(frame, reporting),
        reporting,
        plan.title,
        plan.description,
        plan.text,
        plan.entries,
        stored.tasks,
        solves or reporting.measure == "targets",
        stored.left_out,
        stored.notes + notes,
    )


def _revised(frame: Any, reporting: Reporting) -> Any:
    if not len(frame):
        return frame
    if reporting.tolerance is not None:
        frame = revised.at_tolerance(frame, reporting.tolerance)
    if reporting.budget is not None:
        frame = revised.within(frame, *reporting.budget)
    runs, measure = Runs(frame), reporting.measure
    if measure in COUNTS:
        has, need = runs["stopped"], "a stop, or a tolerance"
    elif measure == "targets":
        has, need = runs.has_progress, "each run's course and each problem's minimum"
    elif measure == "profile":
        has, need = runs.has("course") | runs["stopped"], "each run's course"
    else:
        has, need = ~np.isnan(runs[measure]), f"each run's {measure}"
    if not has.all():
        raise ValueError(
            f"The measure {measure} needs {need}, which {runs['algorithm'][~has][0]} on "
            f"{runs['problems'][~has][0]} lacks. Take another measure."
        )
    return frame
