"""What the last few divisions revealed: a small sample of the function's slopes and curvatures."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from libre_jax._core.arrays import count_true, indices, running_total
from libre_jax._core.indexing import put, take

SIZE = 16


class Recent(eqx.Module):
    """The last few finite numbers of a stream; inf in a place not yet filled."""

    numbers: Float[Array, " size"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, dtype: DTypeLike) -> Self:
        return cls(jnp.full(SIZE, jnp.inf, dtype), jnp.int32(0))

    def extended(self, numbers: Float[Array, " n"], valid: Bool[Array, " n"]) -> "Recent":
        valid &= jnp.isfinite(numbers)
        ends = self.count + running_total(valid.astype(jnp.int32))
        return Recent(
            put(self.numbers, ends % SIZE, numbers, valid & (ends > ends[-1] - SIZE)), ends[-1]
        )

    def median(self) -> Float[Array, ""]:
        return take(self._sorted(), (jnp.minimum(self.count, SIZE) - 1) // 2)

    def densest(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The upper end and the width of the shortest range that holds a quarter of the numbers."""
        numbers = self._sorted()
        upper = numbers[SIZE // 4 - 1 :]
        widths = jnp.where(upper < jnp.inf, upper - numbers[: len(upper)], jnp.inf)
        return jnp.min(jnp.where(widths == widths.min(), upper, jnp.inf)), widths.min()

    def _sorted(self) -> Float[Array, " size"]:
        below = count_true(self.numbers < self.numbers[:, None], axis=1)
        return jnp.max(jnp.where(below <= indices(SIZE)[:, None], self.numbers, -jnp.inf), axis=1)
