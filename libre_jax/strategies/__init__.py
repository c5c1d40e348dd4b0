"""The built-in strategies, and the base classes for new ones."""

from libre_jax._core.cell import Cell
from libre_jax.strategies._base import (
    Bound,
    Candidates,
    Context,
    Estimate,
    NeighbourEstimate,
    Selection,
)
from libre_jax.strategies._bounds import AllVertices, Edges, HighestVertex, LowestVertex
from libre_jax.strategies._conformance import check
from libre_jax.strategies._estimates import (
    CappedSlope,
    GlobalSlope,
    Known,
    LocalSlope,
    MixedSlope,
    SimplexGradient,
)
from libre_jax.strategies._inner import Bisections, Grid
from libre_jax.strategies._local.base import Iterate, LocalSearch, Round, Sample
from libre_jax.strategies._local.by_outcome import ByOutcome
from libre_jax.strategies._local.damped_newton import BFGS, LevenbergMarquardt
from libre_jax.strategies._local.descents import Descents
from libre_jax.strategies._local.quasi_newton import QuasiNewton
from libre_jax.strategies._local.sqp import SQP
from libre_jax.strategies._selections import (
    Covering,
    LeastBound,
    Pareto,
    PotentiallyOptimal,
    Supported,
    TwoPhase,
)
from libre_jax.strategies._tightness import (
    FrontDistance,
    Improvement,
    SignedDistance,
    VertexDistance,
    WorstCase,
)

__all__ = [
    "BFGS",
    "SQP",
    "AllVertices",
    "Bisections",
    "Bound",
    "ByOutcome",
    "Candidates",
    "CappedSlope",
    "Cell",
    "Context",
    "Covering",
    "Descents",
    "Edges",
    "Estimate",
    "FrontDistance",
    "GlobalSlope",
    "Grid",
    "HighestVertex",
    "Improvement",
    "Iterate",
    "Known",
    "LeastBound",
    "LevenbergMarquardt",
    "LocalSearch",
    "LocalSlope",
    "LowestVertex",
    "MixedSlope",
    "NeighbourEstimate",
    "Pareto",
    "PotentiallyOptimal",
    "QuasiNewton",
    "Round",
    "Sample",
    "Selection",
    "SignedDistance",
    "SimplexGradient",
    "Supported",
    "TwoPhase",
    "VertexDistance",
    "WorstCase",
    "check",
]
