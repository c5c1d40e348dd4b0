"""The default local search, which is whichever one suits what the objective returns."""

from dataclasses import replace

import equinox as eqx
from jaxtyping import Array, Float

from libre_jax._core.lattice import Lattice
from libre_jax.strategies._local.base import Iterate, LocalSearch, Round, Sample
from libre_jax.strategies._local.damped_newton import BFGS, LevenbergMarquardt
from libre_jax.strategies._local.evolution import Evolution
from libre_jax.strategies._local.pairs import Chain, Tandem
from libre_jax.strategies._local.quasi_newton import EagerQuasiNewton, QuasiNewton
from libre_jax.strategies._local.sqp import SQP
from libre_jax.strategies._local.whole_steps import WholeSteps

_WIDE, _LEFT_TO_CELLS = 2, 8
"""A round is wide if it holds so many gradients. One point in so many is left to divisions, or
half of that beside a descent."""


class ByOutcome(LocalSearch):
    """`auto`: `SQP` for constraints, else `LevenbergMarquardt`, `BFGS` or `QuasiNewton`.

    The choice is made while tracing, so only one of them is compiled.
    """

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        search = self._suited(start)
        return _holding(search, search.init(start, spacing))

    def propose(self, iterate: Iterate) -> Round:
        search, memory = iterate.memory
        return search.propose(replace(iterate, memory=memory))

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        search, memory = iterate.memory
        return _holding(search, search.absorb(replace(iterate, memory=memory), round, samples))

    def _suited(self, start: Sample) -> LocalSearch:
        outcome = start.outcome
        if len(outcome.le) or len(outcome.eq):
            return SQP()
        if outcome.gradient is None:
            return LevenbergMarquardt() if len(outcome.residuals) else QuasiNewton()
        has_jacobian = len(outcome.residuals) and outcome.gradient.residuals is not None
        return LevenbergMarquardt() if has_jacobian else BFGS()


class _ByOutcomeAndScope(ByOutcome):
    """Differences can't see across integers, and can't fill a wide round."""

    lattice: Lattice = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    def _suited(self, start: Sample) -> LocalSearch:
        search, lattice = super()._suited(start), self.lattice
        ordered, wide = ~lattice.unordered, is_wide(self.batch, len(start.x))
        search = EagerQuasiNewton() if self.batch and isinstance(search, QuasiNewton) else search
        stepping = WholeSteps(search, lattice) if lattice.whole.any() else search
        if not isinstance(search, QuasiNewton) or not (ordered & (lattice.whole | wide)).any():
            return stepping
        if wide and not lattice.whole.any():
            taken = len(start.x) + 1 + max(self.batch // (2 * _LEFT_TO_CELLS), 1)
            return Tandem(Evolution(lattice, self.batch - taken), search)
        if wide:
            return Evolution(lattice, local_points(self.batch))
        return Chain(Evolution(lattice), stepping)


def is_wide(batch: int, dimension: int) -> bool:
    return batch > _WIDE * (dimension + 1)


def local_points(batch: int) -> int:
    """How many of a wide round's points a search takes."""
    return batch - max(batch // _LEFT_TO_CELLS, 1)


def adapted(search: LocalSearch, lattice: Lattice, batch: int) -> LocalSearch:
    """To whole variables, and to rounds of `batch` points."""
    if type(search) is ByOutcome:
        return _ByOutcomeAndScope(lattice, batch)
    return WholeSteps(search, lattice) if lattice.whole.any() else search


def _holding(search: LocalSearch, iterate: Iterate) -> Iterate:
    return replace(iterate, memory=(search, iterate.memory))
