"""With several objectives, how much a cell could still improve. Numbers are those of the thesis.

A cell's bounding point (3.45) holds its lower bound on each objective. The cells of greatest
tightness are the best.
"""

from functools import partial, reduce
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.lax import platform_dependent
from jaxtyping import Array, Float

from libre_jax._core.arrays import fold


class Tightness(eqx.Module):
    """With several objectives, how much a cell could still improve. The greatest is the best.

    Define `__call__` for a criterion that looks at the cell alone. For one that looks at the
    front, derive from `FrontTightness`.
    """

    needs_vertices: ClassVar[bool] = False
    """Declares that it makes no sense for a cell with one sample."""

    def __call__(
        self,
        points: Float[Array, "samples d"],
        values: Float[Array, "samples m"],
        bounds: Float[Array, " m"],
        lipschitz: Float[Array, " m"],
    ) -> Float[Array, ""]:
        """From the cell's samples and their values, and each objective's bound and constant."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__.")


class FrontTightness(Tightness):
    """The distance from the cell's bounds to the front's nearest point, by your own measure."""

    signed: ClassVar[bool] = True
    """Whether it is negative when the front dominates the bounding point."""

    def spacing(self, difference: Float[Array, "m ..."]) -> Float[Array, "..."]:
        """A measure of at least 0, from the better point's lead, with objectives on axis 0."""
        return fold(jnp.add, difference**2)

    def distance(self, spacing: Float[Array, "..."]) -> Float[Array, "..."]:
        """The length that a spacing stands for. It must grow with the spacing."""
        return jnp.sqrt(spacing)


class Improvement(FrontTightness):
    """`improvement`, (3.53): a signed distance that counts only the objectives with a lead.

    Attributes:
        norm: 1, 2 or inf.
    """

    norm: float = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        if self.norm not in (1, 2, jnp.inf):
            raise ValueError(f"norm must be 1, 2 or inf, not {self.norm!r}.")

    def spacing(self, difference: Float[Array, "m ..."]) -> Float[Array, "..."]:
        lead = jnp.where(difference > 0, difference, 0)
        return fold(jnp.maximum if self.norm > 2 else jnp.add, lead**2 if self.norm == 2 else lead)

    def distance(self, spacing: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.sqrt(spacing) if self.norm == 2 else spacing


class SignedDistance(FrontTightness):
    """`signed_distance`, (3.48): the Euclidean distance, negative for a dominated cell."""


class FrontDistance(FrontTightness):
    """`front_distance`, (3.47): the Euclidean distance."""

    signed: ClassVar[bool] = False


class VertexDistance(Tightness):
    """`vertex_distance`, (3.46): from the bounding point to the farthest of the cell's values."""

    def __call__(
        self, points: Array, values: Array, bounds: Array, lipschitz: Array
    ) -> Float[Array, ""]:
        return jnp.linalg.norm(values - bounds, axis=1).max()


class WorstCase(Tightness):
    """`worst_case`, (3.41), for two objectives: from an end's values to the front of the bounds.

    That front is a segment. In more than one variable, the longest edge stands for the simplex.
    """

    needs_vertices: ClassVar[bool] = True

    def __call__(
        self, points: Array, values: Array, bounds: Array, lipschitz: Array
    ) -> Float[Array, ""]:
        if len(bounds) != 2:
            raise ValueError(f"The worst-case tightness is for 2 objectives, not {len(bounds)}.")
        squared = jnp.sum((points[:, None] - points) ** 2, axis=-1)
        ends = values[jnp.stack(jnp.divmod(jnp.argmax(squared), len(points)))]
        drop = lipschitz * jnp.sqrt(squared.max())
        tips = jnp.clip(0.5 + jnp.where(drop > 0, (ends[0] - ends[1]) / (2 * drop), 0), 0, 1)[
            :, None
        ]
        start, stop = jnp.maximum(ends[0] - drop * tips, ends[1] - drop * (1 - tips))
        span = jnp.sum((stop - start) ** 2)
        # A CPU's default has full precision too. It rounds otherwise, and that orders tied cells.
        on_cpu = partial(jnp.matmul, precision="default")
        ahead = platform_dependent(ends - start, stop - start, cpu=on_cpu, default=jnp.matmul)
        along = jnp.clip(jnp.where(span > 0, ahead / span, 0), 0, 1)
        return reduce(
            jnp.maximum, jnp.linalg.norm(ends - start - along[:, None] * (stop - start), axis=1)
        )
