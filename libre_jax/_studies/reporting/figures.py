"""The figures of a report, which `libre_jax.plot` draws from the frame of runs."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from libre_jax import plot
from libre_jax._inputs.extras import needed
from libre_jax._runs import profiles
from libre_jax._runs.frame import COUNTS, Runs
from libre_jax._runs.scores import Scores
from libre_jax._studies.reporting.analysis import ALL, Analysis

MOST_LINES, MOST_GROUPS = 40, 24


class Figure(NamedTuple):
    kind: str
    caption: str
    draw: Callable[..., Any]
    runs: Runs

    def saved(self, style: str) -> bytes:
        """As "svg" or "pdf", without a date, so that the same runs give the same file."""
        names = list(dict.fromkeys(self.runs["algorithm"]))[:MOST_LINES]
        frame = self.runs.frame.iloc[self.runs.rows]
        size = (5.6, 4) if len(names) <= 6 else (7.2 + 1.4 * (len(names) > 22), 4.6)
        canvas = needed("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
        self.draw(frame[frame["algorithm"].isin(names)], ax=canvas.subplots())
        undated = {"Date" if style == "svg" else "CreationDate": None}
        # Journals refuse the Type 3 fonts that are matplotlib's default.
        with needed("matplotlib", "plot").rc_context({"pdf.fonttype": 42}):
            canvas.savefig(content := io.BytesIO(), format=style, metadata=undated)
        return content.getvalue()


def figures(analysis: Analysis) -> list[Figure]:
    return list(_figures(analysis)) if len(analysis.every) else []


def note_on(analysis: Analysis) -> str:
    notes = []
    if len(set(analysis.every["algorithm"])) > MOST_LINES:
        notes.append(f"A plot shows only the first {MOST_LINES} algorithms.")
    if len(analysis.groups) > MOST_GROUPS:
        notes.append(f"Only the last {MOST_GROUPS} sets of problems have plots of their own.")
    return " ".join(notes)


def _figures(analysis: Analysis) -> Iterator[Figure]:
    measure, every = analysis.measure, analysis.every
    count = measure if measure in COUNTS else "first_hit"
    for group, runs in list(analysis.groups.items())[-MOST_GROUPS:]:
        if measure in COUNTS:
            draw = partial(plot.operating_characteristics, measure=count)
            yield Figure("characteristics", f"Operating characteristics on {group}", draw, runs)
        elif measure == "targets":
            yield Figure("targets", f"Targets reached on {group}", plot.targets_reached, runs)
        elif measure == "hypervolume" and runs.has_progress.all():
            caption = f"Hypervolume on {group}: the median and the quartiles of the runs"
            yield Figure("hypervolume", caption, _hypervolumes, runs)
    if measure == "hypervolume":
        return
    tolerances: Any = [None] if measure in COUNTS else [profiles.USUAL_TOLERANCE]
    for group, runs in list(analysis.compared.items())[-MOST_GROUPS:]:
        if not (runs.has("course") | runs["stopped"]).all():
            continue
        where = "" if group == ALL else f" on {group}"
        shared = Scores.of(runs, runs["trials"]).shared()
        if len(shared.algorithms) > 1 and len(shared.table):
            draw = partial(plot.performance_profiles, tolerance=tolerances[0], measure=count)
            yield Figure(
                "performance", f"Performance profiles{where}{_to(tolerances[0])}", draw, runs
            )
        for tolerance in profiles.TOLERANCES if measure == "profile" else tolerances:
            if not np.isnan(runs["dimension"]).any():
                draw = partial(plot.data_profiles, tolerance=tolerance, measure=count)
                yield Figure("data", f"Data profiles{where}{_to(tolerance)}", draw, runs)
    if len(own := every.where(every.has("course"))):
        if measure != "targets" and own.has_progress.all():
            yield Figure("targets", "Targets reached", plot.targets_reached, own)
        caption = "Convergence: the median and the quartiles of the runs"
        yield Figure("convergence", caption, plot.convergence, own)


def _to(tolerance: float | None) -> str:
    return "" if tolerance is None else f", tolerance {tolerance:.0e}"


def _hypervolumes(frame: Any, ax: Any) -> None:
    runs = Runs(frame)
    most = runs["budget"].max()
    at = np.unique(np.geomspace(max(most / 100, 1), most, 150).round())
    plot.curves(at, profiles.by_algorithm(runs, runs.progress_at(at)), ax=ax).set_ylabel(
        "Hypervolume"
    )
