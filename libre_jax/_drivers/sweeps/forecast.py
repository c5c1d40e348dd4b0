"""What a sweep would compile to on a GPU, found without one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from libre_jax._drivers.hardware import LANES_OF_A_CARD, as_on_worker
from libre_jax._drivers.sweeps import lanes
from libre_jax._drivers.sweeps.stages import Stages
from libre_jax._drivers.sweeps.sweep import Conduct, planned
from libre_jax._host.machine_code import Code
from libre_jax._plan.job import Options
from libre_jax.problems._set import ProblemSet


class Forecast(NamedTuple):
    code: Code
    turn: str
    """The computation that is one turn."""
    lanes: int
    lane_bytes: int
    """As the plan of memory counts them."""
    program_bytes: int
    """As XLA counts them: the lanes, the results and all that is temporary."""


def forecast(
    problems: ProblemSet, options: Options, device: Any, memory: int, history: bool = False
) -> Forecast:
    stages = _in_lanes(problems, options, memory, history)
    stages.most_lanes = LANES_OF_A_CARD
    workers, (cpu,) = stages.first_workers()
    width, layout = workers.widths[cpu], workers.layout
    with as_on_worker(cpu):
        cases = stages.cases.stacked(np.zeros(width, int))
        shapes = jax.eval_shape(lambda cases: lanes.new_lanes.function(cases, layout), cases)
        advance = lanes.advance_for(layout)
        compiled = advance.compiled_for(device, *workers.arguments(shapes), history=history)
    code, used = Code(compiled.as_text()), compiled.memory_analysis()
    total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    turn = code.body_of(lanes.TURNS_SCOPE)
    return Forecast(code, turn, width, stages.lane_bytes(layout), total - used.alias_size_in_bytes)


def turns_of(problem: ProblemSet, options: Options) -> int:
    """Those of one run, counted on the CPU in turns as wide as a card's."""
    stages = _in_lanes(problem, options, None, False)
    stages.run()
    return stages.turns


def _in_lanes(problems: ProblemSet, options: Options, memory: int | None, history: bool) -> Stages:
    cpu = jax.local_devices(backend="cpu")[:1]
    return planned(problems, options, Conduct(history, False, memory, cpu, "lanes")).groups[0][1]
