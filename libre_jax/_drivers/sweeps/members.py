"""A sweep of a list of algorithms. Those that differ only in their arrays run as one program."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from libre_jax._core.ragged import Ragged
from libre_jax._drivers.fits import all_reviewed
from libre_jax._drivers.hardware import as_on_worker
from libre_jax._drivers.sweeps.collector import Finished
from libre_jax._drivers.sweeps.replay import Recording, replayed
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._engine.ending.caveats import warn_of
from libre_jax._engine.origin import Origin, axes_of
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Note, Result, presented, with_fields
from libre_jax._engine.tables import Trace
from libre_jax._host.programs import Compiled
from libre_jax._plan.job import Job
from libre_jax.problems._set import ProblemSet


@dataclass
class Sweep:
    """A sweep whose arguments are checked, so that it can be compiled ahead of its run."""

    problems: ProblemSet
    job: Job
    algorithms: Sequence[Any]
    plans: Sequence[Plan]
    is_list: bool
    groups: list[tuple[list[int], Stages]]
    """The members that share a program."""

    def __len__(self) -> int:
        return sum(len(stages.cases) for _, stages in self.groups)

    @property
    def seconds_compiling(self) -> float:
        return sum(stages.seconds_compiling for _, stages in self.groups)

    def prepare(self) -> list[Compiled]:
        return [program for _, stages in self.groups for program in stages.prepare()]

    def run(self, advance_bar: Callable[[int], None] = lambda count: None) -> Result:
        parts, recordings, each = [], [], len(self) // len(self.plans)
        for members, stages in self.groups:
            runs = stages.run(advance_bar)
            with as_on_worker(stages.devices[0]):
                results = all_reviewed(
                    runs.results, stages.objective, stages.cases, self.job.covariance
                )
            warn_of(results._caveats, results.covariance, [self.plans[members[0]]])
            numbers = (np.c_[members] * each + np.arange(each)).ravel()
            parts.append(runs._replace(numbers=numbers, results=results))
            recordings.append(Recording.of(stages, parts[-1], self.problems._space))
        return self._result(parts[0] if len(parts) == 1 else _merged(parts), recordings)

    def _result(self, runs: Finished, recordings: list[Recording]) -> Result:
        problems, settings, tables = self.problems, self.groups[0][1].cases.settings, runs.tables
        result = replace(runs.results, _run=runs.numbers.astype(np.int32))
        if (front := tables.get("front")) is not None:
            padded: list[Any] = [front.padded(rows) for rows in front.rows[:2]]
            result = replace(result, x=padded[0], fun=padded[1])
        origin = Origin(
            axes_of(self.algorithms, self.is_list, settings, problems.shape),
            self.algorithms,
            self.plans,
            self.is_list,
            settings,
            problems.names,
            list(map(", ".join, problems.properties)) if problems.properties else None,
            problems.minima,
            problems.reference,
            self.job.domain.dimension,
            self.job.budget,
            bool(self.job.stops),
            np.array(result.nfev),
            tables.get("course"),
            partial(_replay, recordings, self.plans),
            _digest(problems),
        )
        shape = tuple(origin.axes.values())
        result = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), result)
        history, trace = (tables.get(name) for name in ("history", "trace"))
        note = Note(None if self.is_list else self.plans[0], origin)
        result = presented(
            replace(result, history=history and history.rows), problems._space, note, np
        )
        return with_fields(
            result,
            history=history and Ragged(result.history, history.lengths.reshape(shape)).lazy(),
            trace=trace and Ragged(trace.rows, trace.lengths.reshape(shape)).lazy(),
        )


def _replay(recordings: list[Recording], plans: Sequence[Plan], run: int) -> Iterator[Any]:
    each = sum(len(recording.numbers) for recording in recordings) // len(plans)
    recording = next(recording for recording in recordings if run in recording.numbers)
    return replayed(recording, int(np.argmax(recording.numbers == run)), plans[run // each])


def _digest(problems: ProblemSet) -> bytes:
    digest = hashlib.blake2b(repr((problems.shape, problems.names)).encode())
    for array in jax.tree.leaves((problems.bounds, problems.minima, problems._own)):
        # A sample tells sets apart, and the data of many fits can be large.
        digest.update(np.ascontiguousarray(array.flat[:: array.size // 4096 + 1]).tobytes())
    return digest.digest()


def _merged(parts: list[Finished]) -> Finished:
    """The runs of different programs. A field that some lack is dropped, an own number is NaN."""
    names = [field.name for field in fields(Result) if field.name != "_plan"]
    unshared: dict[str, Any] = {
        n: None for n in names if any(getattr(p.results, n, None) is None for p in parts)
    }
    parts = [part._replace(results=replace(part.results, **unshared)) for part in parts]
    if "trace" in parts[0].tables:
        traces = _alike([part.tables["trace"].rows for part in parts])
        parts = [
            part._replace(tables=part.tables | {"trace": part.tables["trace"]._replace(rows=trace)})
            for part, trace in zip(parts, traces, strict=True)
        ]
    return Finished.joined(parts)


def _alike(traces: list[Trace]) -> list[Trace]:
    """Memories of different structures can't share arrays, so they are left out."""
    kinds = [
        (jax.tree.structure(t.memory), list(map(np.ndim, jax.tree.leaves(t.memory))))
        for t in traces
    ]
    models = {name: array for trace in traces for name, array in trace.own.items()}

    def own(trace: Trace) -> dict[str, np.ndarray]:
        blank = {n: np.full((len(trace.nfev), *a.shape[1:]), np.nan) for n, a in models.items()}
        return blank | trace.own

    is_shared = all(kind == kinds[0] for kind in kinds)
    return [replace(t, own=own(t), memory=t.memory if is_shared else None) for t in traces]
