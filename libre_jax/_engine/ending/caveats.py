"""What a user must know before trusting a result, beyond its status. `xp` is NumPy, or JAX's."""

from collections.abc import Sequence
from enum import IntFlag
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from libre_jax._core.covariance import doubts
from libre_jax._engine.merits.nans import Counts, Method
from libre_jax._engine.plan import Plan
from libre_jax._engine.searches.verdicts import Verdicts
from libre_jax._host.warn import warn
from libre_jax._inputs.domain import Domain

_LEAST_STEPS = 100
"""A result is coarse if the unit cube has fewer numbers than this across the size of a variable."""


class Caveat(IntFlag):
    GRADIENT = 1
    NOISE = 2
    WIDE_BOX = 4


_TEXTS = {
    Caveat.GRADIENT: (
        "The objective's gradient is NaN or disagrees with its values, so descents took finite "
        "differences in its place. Check the gradient, or leave it out."
    ),
    Caveat.NOISE: (
        "The objective's values are noisy: they differ at almost the same point. So fun is a "
        "lucky draw, and x may be far from the minimum. Fix the objective's seed, or average "
        "several runs."
    ),
    Caveat.WIDE_BOX: (
        "The box is too wide for its digits: a variable of x is so small beside its range that it "
        "can't be resolved. Narrow the bounds, or take Real(low, high, log=True)."
    ),
}


def caveats_of(
    verdicts: Verdicts | None, domain: Domain, x: Float[Any, " n"], xp: Any
) -> Int[Any, ""]:
    """The bits of the `Caveat`s on a run whose best point is `x`."""
    if verdicts is None:
        return xp.int32(0)
    is_coarse = domain.magnitudes(x, xp) < _LEAST_STEPS * np.finfo(x.dtype).eps
    is_inside = ((domain.lower < x) & (x < domain.upper))[np.array(domain.free or (0,))]
    flags = verdicts.wrong_gradient, verdicts.noisy, (is_coarse & is_inside).any()
    return sum(xp.int32(bit.value) * flag for bit, flag in zip(Caveat, flags, strict=True))


def nan_caveats(nans: Counts, xp: Any) -> Int[Any, ""]:
    """After the bits of the `Caveat`s comes one for each method of a plug-in that returned NaN."""
    if nans is None:
        return xp.int32(0)
    return xp.where(nans > 0, 1 << len(Caveat) + np.arange(len(nans)), 0).sum().astype(np.int32)


def _texts(plans: Sequence[Plan]) -> dict[int, str]:
    texts = {caveat.value: text for caveat, text in _TEXTS.items()}
    for number, method in enumerate(Method, len(Caveat)):
        field, name = method.value
        classes = dict.fromkeys(filter(None, map(method.plug_in, plans))) or [field]
        texts[1 << number] = (
            f"{' or '.join(f'{each}.{name}' for each in classes)} returned NaN for real cells, so "
            "the trials are not those of the rule that was meant. nnan says how often. Mind equal "
            "values, a constant of 0 and failed trials."
        )
    return texts


def in_words(bits: int, plans: Sequence[Plan] = ()) -> str:
    """The sentences to put after a status's advice."""
    return "".join(f" {text}" for bit, text in _texts(plans).items() if bits & bit) if bits else ""


def warn_of(
    bits: Int[Any, " *runs"],
    covariance: Float[Any, "*runs n n"] | None = None,
    plans: Sequence[Plan] = (),
) -> None:
    """One warning for each caveat or doubt, with the number of runs if there are several."""
    bits = np.asarray(bits)
    for bit, text in _texts(plans).items() if bits.any() else ():
        if count := np.count_nonzero(bits & bit):
            warn(f"In {count} of {bits.size} runs: {text}" if bits.ndim else text)
    for message in () if covariance is None else doubts(covariance):
        warn(message)
