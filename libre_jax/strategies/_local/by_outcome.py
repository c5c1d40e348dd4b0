"""The default local search, which is whichever one suits what the objective returns."""

from dataclasses import replace

from jaxtyping import Array, Float

from libre_jax.strategies._local.base import Iterate, LocalSearch, Round, Sample
from libre_jax.strategies._local.damped_newton import BFGS, LevenbergMarquardt
from libre_jax.strategies._local.quasi_newton import QuasiNewton
from libre_jax.strategies._local.sqp import SQP


class ByOutcome(LocalSearch):
    """`auto`: `SQP` for constraints, else `LevenbergMarquardt`, `BFGS` or `QuasiNewton`.

    The choice is made while tracing, so only one of them is compiled.
    """

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        search = _suited(start)
        return _holding(search, search.init(start, spacing))

    def propose(self, iterate: Iterate) -> Round:
        search, memory = iterate.memory
        return search.propose(replace(iterate, memory=memory))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        search, memory = iterate.memory
        return _holding(search, search.absorb(replace(iterate, memory=memory), round, samples))


def _suited(start: Sample) -> LocalSearch:
    outcome = start.outcome
    if len(outcome.le) or len(outcome.eq):
        return SQP()
    if outcome.gradient is None:
        return LevenbergMarquardt() if len(outcome.residuals) else QuasiNewton()
    has_jacobian = len(outcome.residuals) and outcome.gradient.residuals is not None
    return LevenbergMarquardt() if has_jacobian else BFGS()


def _holding(search: LocalSearch, iterate: Iterate) -> Iterate:
    return replace(iterate, memory=(search, iterate.memory))
