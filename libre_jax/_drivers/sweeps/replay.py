"""One run of a sweep again, an iteration at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from libre_jax._drivers.objective import Objective
from libre_jax._drivers.solve import begun
from libre_jax._drivers.state import State, step
from libre_jax._drivers.sweeps.cases import Cases
from libre_jax._drivers.sweeps.collector import Finished
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Note
from libre_jax._engine.state import Layout, Room
from libre_jax._engine.status import Status
from libre_jax._host.settings import engine_settings
from libre_jax._host.warn import warn
from libre_jax._inputs.space import Space
from libre_jax._inputs.traceable import Traceable


class Recording(NamedTuple):
    """What it takes to run a program's cases again, and to tell whether they came out the same."""

    objective: Objective
    cases: Cases
    layout: Layout
    space: Space
    numbers: Int[np.ndarray, " cases"]
    """Each case's number among all runs of the sweep."""
    rooms: Int[np.ndarray, "cases 4"]
    ends: Int[np.ndarray, "cases 3"]
    """The status, the trials and the iterations of each."""

    @classmethod
    def of(cls, stages: Stages, runs: Finished, space: Space) -> "Recording":
        ends = np.column_stack([runs.results.status, runs.results.nfev, runs.results.nit])
        layout = stages.first._replace(serial=False, traces=False, probes=0, rated=0)
        return cls(stages.objective, stages.cases, layout, space, runs.numbers, runs.rooms, ends)


def replayed(recording: Recording, number: int, plan: Plan) -> Iterator[State]:
    status, trials, iterations = recording.ends[number].tolist()
    layout = recording.layout.with_room(Room(*recording.rooms[number].tolist()))
    layout = layout._replace(pauses=status == Status.FULL)
    with engine_settings(x64=True):
        objective, case = jax.device_put(
            (recording.objective, recording.cases.stacked(np.int64(number)))
        )
        search = begun(objective, case, layout)
    state = State(objective, case, search, Traceable.of(recording.space), Note(plan))
    while not state.done:
        yield state
        state = step(state)
    if (int(state.nfev), int(state.nit)) != (trials, iterations):
        warn(
            f"This replay took {state.nfev} trials in {state.nit} iterations, and the sweep's run "
            f"{trials} in {iterations}. Either the objective has changed, or a last bit that XLA "
            "rounds differently in a batch has led elsewhere."
        )
    yield state
