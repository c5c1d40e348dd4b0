"""What the package exports. It is imported on first use, because JAX takes a second."""

from libre_jax import measures, partitions, plot, problems, strategies
from libre_jax._blackbox.checkpoints.journal import CheckpointError
from libre_jax._blackbox.minimize import minimize, minimize_pareto
from libre_jax._blackbox.optimizer import Optimizer
from libre_jax._catalogue.algorithms import catalogue
from libre_jax._core.outcome import Outcome
from libre_jax._drivers.solve import init, solve
from libre_jax._drivers.state import State, step
from libre_jax._drivers.sweeps.sweep import sweep
from libre_jax._engine.algorithm import Algorithm
from libre_jax._engine.capacity import Capacity
from libre_jax._engine.plan import Plan
from libre_jax._engine.result import Result
from libre_jax._engine.status import Status
from libre_jax._engine.stops import Converged, Gap, NearMinimizer, Stall, Target
from libre_jax._fit.fit import fit
from libre_jax._fit.result import Fit
from libre_jax._inputs.variables import Choice, Integer, Real
from libre_jax._presets import (
    birect,
    direct,
    direct_gl,
    disimpl_c,
    disimpl_v,
    gb_disimpl_v,
    hybrid,
    libre,
    libre_local,
    nuc,
    pijavskij_shubert,
    worst_case,
)
from libre_jax.measures import hypervolume
from libre_jax.problems._set import ProblemSet

__all__ = [
    "Algorithm",
    "Capacity",
    "CheckpointError",
    "Choice",
    "Converged",
    "Fit",
    "Gap",
    "Integer",
    "NearMinimizer",
    "Optimizer",
    "Outcome",
    "Plan",
    "ProblemSet",
    "Real",
    "Result",
    "Stall",
    "State",
    "Status",
    "Target",
    "birect",
    "catalogue",
    "direct",
    "direct_gl",
    "disimpl_c",
    "disimpl_v",
    "fit",
    "gb_disimpl_v",
    "hybrid",
    "hypervolume",
    "init",
    "libre",
    "libre_local",
    "measures",
    "minimize",
    "minimize_pareto",
    "nuc",
    "partitions",
    "pijavskij_shubert",
    "plot",
    "problems",
    "solve",
    "step",
    "strategies",
    "sweep",
    "worst_case",
]
