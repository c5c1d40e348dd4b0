"""Further steppers, for the workers that an asynchronous run's main stepper leaves idle."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.driver.run import Resolved
from libre_jax._core.sequences import spread_point
from libre_jax._engine.state import Setup
from libre_jax._engine.status import Status
from libre_jax._plan.resolve import descents_alone
from libre_jax._plan.setup import setup_for
from libre_jax.strategies._starts.guesses import FirstGuess

SEARCH_TRIALS = 2000
"""The most trials that a side search makes."""

_FIRST_SPREAD = 1 << 22


class _Kind(NamedTuple):
    explores: bool
    """Whether the search is one of the plan's explorers, if it has any, or else its descent."""
    reach: float
    """How far from the record it may start. With 1 it starts anywhere."""
    spacing: float
    restarts: int = 0


_KINDS = (
    _Kind(False, 1, 0.25),
    _Kind(True, 0.05, 0.1),
    _Kind(False, 0.1, 0.1),
    _Kind(True, 1, 0.2, restarts=1),
    _Kind(False, 0.02, 0.02),
    _Kind(True, 0.01, 0.02),
    _Kind(False, 1, 0.25),
    _Kind(True, 0.1, 0.2, restarts=2),
)
"""Side searches take these in turn: half of them look nearby at some scale, and half far away."""

_FINISHING = _Kind(False, 0, 0.01)


def spread(number: int, dimension: int) -> Float[np.ndarray, " d"]:
    return spread_point(np.array(_FIRST_SPREAD + number), dimension).astype(float)


def side_search(resolved: Resolved, number: int | None, record: Float[np.ndarray, " d"]) -> Setup:
    """One search from one start. Without a number, it is a descent that finishes the record."""
    plan, kind = resolved.plan, _FINISHING if number is None else _KINDS[number % len(_KINDS)]
    explorers = [each.search for each in plan.explorers if each.pause is not None]
    search = (
        explorers[(number or 0) % len(explorers)] if kind.explores and explorers else plan.descent
    )
    assert search is not None
    anywhere = spread(number or 0, len(record))
    start = anywhere if kind.reach == 1 else (record + kind.reach * (2 * anywhere - 1)).clip(0, 1)
    first = FirstGuess(spacing=kind.spacing, restarts=float(kind.restarts))
    schedule = replace(plan.schedule, head_start=SEARCH_TRIALS)
    alone = descents_alone(search, first, schedule, plan.name)
    if resolved.job.has_integers:
        alone = replace(alone, partition=plan.partition)
    # The other stops judge a whole run, which only the main stepper can.
    stops = tuple(
        s for s in resolved.job.stops if s.status in (Status.TARGET, Status.NEAR_MINIMIZER)
    )
    job = resolved.job._replace(
        budget=SEARCH_TRIALS, stops=stops, guesses=np.stack([start, record]), batch=0, minima=0
    )
    return setup_for(alone, job, np.float64, trusted=0)


def side_division(resolved: Resolved, number: int) -> Setup:
    """The main setup with no share for searches, and an alpha that grows with `number`."""
    plan = resolved.setup.plan
    alpha: Any = np.asarray(max(float(plan.alpha), 0.05) * 2.0 ** (number + 1 - plan.has_descents))
    zero: Any = np.asarray(0.0)
    schedule = replace(plan.schedule, share=zero, credit=zero)
    return replace(resolved.setup, plan=replace(plan, alpha=alpha, schedule=schedule))
