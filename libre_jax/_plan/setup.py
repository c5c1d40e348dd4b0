"""The steps that every entry takes: resolve the algorithm, check it, and set the engine up."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from libre_jax._engine import parts
from libre_jax._engine.capacity import demand_of
from libre_jax._engine.features import RunFeatures
from libre_jax._engine.plan import Plan
from libre_jax._engine.state import Setup
from libre_jax._host.warn import warn
from libre_jax._inputs.domain import Domain
from libre_jax._inputs.traceable import is_traced
from libre_jax._plan.admission import admitted
from libre_jax._plan.job import Job
from libre_jax._plan.resolve import Requested, requested, resolve
from libre_jax._plan.support import Combination, check


def plan_for(algorithm: Requested | None, job: Job, warned: set[str] | None = None) -> Plan:
    """The job's plan. Raises or warns if the algorithm doesn't fit, but not of what is `warned`."""
    asked, warned = requested(algorithm, job), set() if warned is None else warned
    plan, unknown_settings = resolve(asked, job)
    for message in check(Combination(asked, plan, job), unknown_settings) + admitted(plan, job):
        if message not in warned:
            warned.add(message)
            warn(message, UserWarning)
    return plan


def setup_for(plan: Plan, job: Job, dtype: DTypeLike, **features: Any) -> Setup:
    """`features` replace those that follow from the job."""
    lattice = job.domain.lattice() if job.has_integers else None
    plan = parts.mapped(
        plan, lambda part: {"_lattice": lattice} if hasattr(part, "_lattice") else {}
    )
    trusted = 0 if job.guesses is None else job.guesses.shape[-2]
    own = RunFeatures(lattice, job.batch, trusted, job.minima, job.minima > 0)._replace(**features)
    setup = Setup(
        job.domain, plan, job.stops, np.int32(job.budget), job.tolerance, job.guesses, own
    )
    demand_of(setup)
    _warn_of_coarse_box(job.domain, dtype)
    return _in_precision(setup, dtype)


def _warn_of_coarse_box(domain: Domain, dtype: DTypeLike) -> None:
    if not isinstance(domain.lower, np.ndarray):
        return
    spacing = np.finfo(dtype).eps * np.maximum(-domain.lower, domain.upper)
    is_coarse = spacing > 1e-3 * domain.upper - 1e-3 * domain.lower
    if coarse := [i for i in domain.reals if is_coarse[..., i].any()]:
        warn(
            f"The range of variable {coarse[0]} holds few numbers in {np.dtype(dtype)}, so its "
            "result is coarse. Subtract an offset from it, or enable 64-bit JAX."
        )


def _in_precision(setup: Setup, dtype: DTypeLike) -> Setup:
    def cast(leaf: Any, keeps_integers: bool) -> Any:
        if not is_traced(leaf):
            return leaf
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        kind = None if keeps_integers and not is_float else dtype
        return (
            jnp.asarray(leaf, kind) if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf, kind)
        )

    with np.errstate(over="ignore"):
        plan = jax.tree.map(partial(cast, keeps_integers=True), setup.plan)
        rest = jax.tree.map(partial(cast, keeps_integers=False), replace(setup, plan=None))  # type: ignore[arg-type]
    setup = replace(rest, plan=plan, max_evals=setup.max_evals)
    domain = setup.domain
    if any(isinstance(a, np.ndarray) and np.isinf(a).any() for a in (domain.lower, domain.upper)):
        raise ValueError(
            f"The bounds overflow {np.dtype(dtype)}. Scale them, or enable 64-bit JAX."
        )
    if setup.lattice is not None and np.abs(
        np.array([setup.lattice.lower, setup.lattice.upper])[:, setup.lattice.discrete]
    ).max() > 2 ** (jnp.finfo(dtype).nmant - 2):
        raise ValueError(f"An Integer is too large for {np.dtype(dtype)}. Enable 64-bit JAX.")
    return setup
