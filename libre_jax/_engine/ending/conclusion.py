"""What a run's trials amount to, for the result of every entry. `xp` is NumPy, or JAX's."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._engine.merits.feasibility import Assessment
from libre_jax._engine.status import MET, SPENT, Status


class Conclusion(NamedTuple):
    status: Int[Any, ""]
    success: Bool[Any, ""]
    eligible: Bool[Any, " trials"]
    """The trials that a result may show: the feasible ones, or else the one that came closest."""
    best: Int[Any, ""]
    """The first eligible trial with the least first objective."""


def concluded(
    status: Any, assessed: Assessment, made: Bool[Any, " trials"], has_stops: bool, xp: Any
) -> Conclusion:
    eligible, hopeless = made & assessed.feasible, Status.NO_FINITE_VALUE.value
    found = eligible.any()
    if assessed.violation is not None:
        violation: Float[Any, " trials"] = xp.where(
            made & assessed.succeeded, assessed.violation, np.inf
        )
        closest = (xp.arange(len(made)) == violation.argmin()) & (violation < np.inf)
        eligible = xp.where(found, eligible, closest)
        hopeless = xp.where(closest.any(), Status.INFEASIBLE.value, hopeless)
    has_ended = (status != Status.RUNNING) & (status != Status.FULL)
    status = xp.where(has_ended & ~found, hopeless, status).astype(np.int32)
    best = xp.where(eligible, assessed.values[:, 0], np.inf).argmin().astype(np.int32)
    return Conclusion(
        status, (status == np.array(MET if has_stops else SPENT)).any(), eligible, best
    )
