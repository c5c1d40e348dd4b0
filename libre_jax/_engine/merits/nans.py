"""How often each method of a plug-in returned NaN for a real cell. Built-in ones aren't watched."""

from enum import Enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import count_true, indices
from libre_jax._engine.algorithm import DividingRules
from libre_jax._inputs.fields import plug_in_of

Counts = Int[Array, " methods"] | None
"""None if the plan has no plug-in."""


class Method(Enum):
    """The field of a plan, and the name of its method."""

    BOUND = "bound", "__call__"
    ESTIMATE = "lipschitz", "__call__"
    MEASURE = "lipschitz", "measure"
    THRESHOLD = "selection", "threshold"
    RANKINGS = "selection", "rankings"
    TIGHTNESS = "tightness", "__call__"
    SPACING = "tightness", "spacing or distance"
    SIZE = "partition_rule", "size"

    def plug_in(self, plan: DividingRules) -> str | None:
        return plug_in_of(getattr(plan, self.value[0]))

    def counted(self, counts: Counts, plan: DividingRules, numbers: Any, real: Any) -> Counts:
        """With the NaNs among those `numbers` that are `real`."""
        if not self.plug_in(plan):
            return counts
        return self.added(counts, count_true(jnp.isnan(numbers) & real))

    def added(self, counts: Counts, more: Int[Array, ""] | None) -> Counts:
        if counts is None or more is None:
            return counts
        is_own: Bool[Array, " methods"] = indices(len(Method)) == list(Method).index(self)
        return counts + is_own * more

    def none_yet(self, plan: DividingRules) -> Int[Array, ""] | None:
        """A counter for this method alone, if it is watched."""
        return jnp.int32(0) if self.plug_in(plan) else None


def no_nans(plan: DividingRules) -> Counts:
    is_watched = any(method.plug_in(plan) for method in Method)
    return jnp.zeros(len(Method), jnp.int32) if is_watched else None
