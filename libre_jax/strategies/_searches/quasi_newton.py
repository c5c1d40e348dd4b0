"""BFGS for a bare number."""

from dataclasses import replace
from typing import ClassVar

from jaxtyping import Array, Float

from libre_jax._core.outcome import OutcomeShape
from libre_jax.strategies._searches.base import Iterate, Round, Sample
from libre_jax.strategies._searches.damped_newton import BFGS


class QuasiNewton(BFGS):
    """`quasi_newton`: BFGS on differences of the value alone, with its penalty for constraints.

    A round's d + 1 points can be evaluated at once, and it suits any number of variables.

    The arguments are those of `LevenbergMarquardt`.
    """

    _ignores: ClassVar[tuple[str, ...]] = ("derivatives",)

    def init(self, start: Sample, spacing: Float[Array, ""]) -> Iterate:
        return super().init(_bare(start[None])[0], spacing)

    def absorb(self, iterate: Iterate, round: Round, samples: Sample) -> Iterate:
        return super().absorb(iterate, round, _bare(samples))


def _bare(samples: Sample) -> Sample:
    return replace(samples, outcome=OutcomeShape().outcomes(samples.value[:, None], None))
