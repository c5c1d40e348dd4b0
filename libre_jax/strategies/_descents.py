"""When the hybrid descends, and when it gives a descent up."""

from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike, Float

from libre_jax._core.checks import real


def _optional(name: str, default: float) -> Any:
    return eqx.field(
        default=default, converter=lambda x: None if x is None or x is False else real(name, x, 0)
    )


class Descents(eqx.Module):
    """Local descents between the divisions. Each new record starts one.

    None or False switches a rule off.

    Attributes:
        share: The most of all trials that descents may take. One that holds the record may
            leave the rest just `2 / d` of theirs.
        dip: A sample also starts one if its second difference exceeds the usual one by this share.
        basin: No descent starts or goes on above a minimum found before, within this distance of
            it in the unit cube.
        optimism: A descent ends if it would miss the record even with this many times the gain
            that its model expects.
    """

    share: Float[ArrayLike, ""] = eqx.field(
        default=0.6, converter=partial(real, "share", least=0, most=1)
    )
    dip: Float[ArrayLike, ""] | None = _optional("dip", 0.1)
    basin: Float[ArrayLike, ""] | None = _optional("basin", 0.25)
    optimism: Float[ArrayLike, ""] | None = _optional("optimism", 10.0)
