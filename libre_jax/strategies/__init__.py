"""The built-in strategies, and the base classes for new ones."""

from libre_jax._core.cell import Cell
from libre_jax._inputs.fields import whole
from libre_jax.strategies._base import (
    Bound,
    Candidates,
    Context,
    Entry,
    Estimate,
    NeighbourEstimate,
    RankedSelection,
    Selection,
)
from libre_jax.strategies._bounds import AllVertices, Edges, HighestVertex, LowestVertex
from libre_jax.strategies._conformance.rules import check
from libre_jax.strategies._estimates import (
    CappedSlope,
    GlobalSlope,
    Known,
    LocalSlope,
    MixedSlope,
    SimplexGradient,
)
from libre_jax.strategies._inner import Bisections, Grid
from libre_jax.strategies._schedule.descents import Descents
from libre_jax.strategies._schedule.explorer import Explorer
from libre_jax.strategies._searches.axis_lines import AxisLines
from libre_jax.strategies._searches.base import Iterate, LocalSearch, Round, Sample
from libre_jax.strategies._searches.by_outcome import ByOutcome
from libre_jax.strategies._searches.cma_es import CMAES
from libre_jax.strategies._searches.damped_newton import BFGS, LevenbergMarquardt
from libre_jax.strategies._searches.quasi_newton import QuasiNewton
from libre_jax.strategies._searches.sqp import SQP
from libre_jax.strategies._searches.trust_region import TrustRegion
from libre_jax.strategies._selections import (
    Covering,
    GlobalAndLocal,
    LeastBound,
    Pareto,
    PotentiallyOptimal,
    Supported,
    TwoPhase,
)
from libre_jax.strategies._starts.spread import StartRule
from libre_jax.strategies._tightness import (
    FrontDistance,
    FrontTightness,
    Improvement,
    SignedDistance,
    Tightness,
    VertexDistance,
    WorstCase,
)

__all__ = [
    "BFGS",
    "CMAES",
    "SQP",
    "AllVertices",
    "AxisLines",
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
    "Entry",
    "Estimate",
    "Explorer",
    "FrontDistance",
    "FrontTightness",
    "GlobalAndLocal",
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
    "RankedSelection",
    "Round",
    "Sample",
    "Selection",
    "SignedDistance",
    "SimplexGradient",
    "StartRule",
    "Supported",
    "Tightness",
    "TrustRegion",
    "TwoPhase",
    "VertexDistance",
    "WorstCase",
    "check",
    "whole",
]
