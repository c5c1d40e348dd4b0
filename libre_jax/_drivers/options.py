"""The options that `solve`, `init` and `sweep` share."""

from typing import Any, NamedTuple

from libre_jax._core.outcome import OutcomeShape
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity
from libre_jax._engine.plan import Plan
from libre_jax._inputs.domain import Domain
from libre_jax._plan.job import Job, Stops, as_budget, as_minima, as_tolerance, checked_stops


class Options(NamedTuple):
    """Unchecked, as the user gave them."""

    algorithm: Algorithm | Plan | None
    max_evals: int | None
    stop: Stops = None
    capacity: Capacity | None = None
    autodiff: bool = False
    tolerance: float | None = None
    integrality: Any = None
    x0: Any = None
    minima: int | None = None
    covariance: bool = False

    def job(self, domain: Domain, form: OutcomeShape, source: Any, guesses: Any) -> Job:
        """`source` is the objective or the set, which may know what a stop needs."""
        return Job(
            domain,
            form,
            as_budget(self.max_evals, domain),
            checked_stops(self.stop, domain, source),
            guesses,
            minima=as_minima(self.minima),
            tolerance=as_tolerance(self.tolerance),
            autodiff=bool(self.autodiff),
            covariance=bool(self.covariance),
            traced=True,
        )
