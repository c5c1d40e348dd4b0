"""The Pareto front of the trials. It has room for all of them, so it can't overflow."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from libre_jax._core.arrays import count_true, fold, indices
from libre_jax._core.indexing import put
from libre_jax._core.loops import repeat
from libre_jax._core.trials import Trials
from libre_jax._core.values import is_usable

_NEWCOMERS = 4


class Front(eqx.Module):
    member: Bool[Array, " trials"]
    seen: Int[Array, ""]
    """How many trials were considered."""

    @classmethod
    def empty(cls, capacity: int) -> Self:
        return cls(jnp.zeros(capacity, bool), jnp.int32(0))

    def cleared(self, where: Bool[Array, ""]) -> Self:
        return replace(self, member=self.member & ~where, seen=jnp.where(where, 0, self.seen))

    def updated(self, trials: Trials, where: Bool[Array, ""]) -> "Front":
        """Algorithm 7 for each new trial. Of trials with equal values, the first one stays."""
        position, end = indices(len(self.member)), jnp.where(where, trials.count, self.seen)

        def admit(front: Front) -> Front:
            ids = front.seen + indices(_NEWCOMERS)
            new = trials.value_of(ids)
            real = (ids < end) & is_usable(new[0])
            member = put(front.member, ids, True, real)
            old, new = jnp.stack(trials.values)[:, None], new[..., None]
            no_worse, no_better = (
                fold(jnp.logical_and, old <= new),
                fold(jnp.logical_and, old >= new),
            )
            beaten = (member & no_worse & (~no_better | (position < ids[:, None]))).any(axis=1)
            member &= ~fold(jnp.logical_or, real[:, None] & no_better & ~no_worse)
            return Front(
                put(member, ids, False, real & beaten), jnp.minimum(front.seen + _NEWCOMERS, end)
            )

        return repeat(lambda front: front.seen < end, admit, self)


def listed(flags: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """The positions of the set flags, padded with the first of them, and how many there are."""
    position = indices(len(flags))
    padding = jnp.full_like(position, jnp.min(jnp.where(flags, position, len(flags))))
    return put(padding, jnp.cumsum(flags, dtype=jnp.int32) - 1, position, flags), count_true(flags)
