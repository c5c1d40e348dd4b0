"""The user's model as a function of a point in the unit cube, and its misfit to one curve."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from libre_jax._core.outcome import Outcome
from libre_jax._drivers.objective import is_untraceable
from libre_jax._fit import losses
from libre_jax._fit.parameters import Parameters
from libre_jax._host.jaxprs import fingerprint
from libre_jax._inputs.traceable import Traceable


class Data(NamedTuple):
    """What a model is fitted to. Whatever all curves share is None here, and held by the model."""

    xs: tuple[Any, ...]
    box: Float[Any, "*curves 2 n"] | None
    weights: Float[Any, "*curves r"] | None
    y: Float[Any, "*curves r"] | None


class Model(eqx.Module):
    function: Traceable[Callable[..., Any]]
    shared: Data
    scale: Float[Any, ""]
    parameters: Parameters = eqx.field(static=True)
    loss: str = eqx.field(static=True)
    points: tuple[int, ...] = eqx.field(static=True)
    """The shape of one curve."""
    is_tuple: bool = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    def checked(self, data: Data) -> Self:
        """The model with the fingerprint of a new trace, as what it reads may have changed."""
        try:
            traced = jax.make_jaxpr(lambda unit, data: self.curve(unit, data))(
                np.zeros(len(self.parameters.free)), data
            )
        except (TypeError, IndexError, ValueError) as error:
            if not is_untraceable(error):
                raise
            raise TypeError(
                "JAX can't trace the model. Write it with jax.numpy:\n\n"
                "    import jax.numpy as jnp\n"
                "    np.exp(-rate * t)      becomes   jnp.exp(-rate * t)\n"
                "    a if t < t0 else b     becomes   jnp.where(t < t0, a, b)\n\n"
                "scipy.special has a twin in jax.scipy.special. For any other Python code, call "
                "minimize for each curve, and return Outcome(residuals=...)."
            ) from error
        return replace(self, function=replace(self.function, revision=fingerprint(traced)))

    def without_weights(self) -> Self:
        return replace(self, shared=self.shared._replace(weights=None))

    def completed(self, data: Data) -> Data:
        return jax.tree.map(
            lambda own, shared: shared if own is None else own,
            data,
            self.shared,
            is_leaf=lambda part: part is None,
        )

    def values(self, unit: Float[Array, " d"], box: Float[Array, "2 n"]) -> Float[Array, " n"]:
        """All parameters, the fixed ones too.

        `Scale.from_unit` clips, so its derivative is 0 on a face of the cube, where a fit needs it.
        """
        free, log = self.parameters.free, np.array(self.parameters.log)
        unit = jnp.stack([unit[free.index(i)] if i in free else 0.0 for i in range(len(log))])
        low, high = box
        linear = low * (1 - unit) + high * unit
        if not log.any():
            return linear
        ratio = jnp.where(log, high, 1) / jnp.where(log, low, 1)
        return jnp.where(log, low * jnp.exp(unit * jnp.log(ratio)), linear)

    def curve(self, unit: Float[Array, " d"], data: Data) -> Float[Array, " r"]:
        data = self.completed(data)
        assert data.box is not None
        return self.at(self.values(unit, data.box), data.xs)

    def at(self, values: Float[Array, " n"], xs: tuple[Any, ...]) -> Float[Array, " r"]:
        curve = self.call(values, xs if self.is_tuple else xs[0])
        if curve.size != np.prod(self.points) and curve.size > 1:
            raise ValueError(
                f"The model returns the shape {curve.shape}, and a curve of ydata has the shape "
                f"{self.points}. Check xdata, and whether the points lie along another `axis`."
            )
        curve = jnp.broadcast_to(curve.ravel(), np.prod(self.points))
        if self.is_complex:
            return jnp.concatenate([curve.real, curve.imag])
        if jnp.iscomplexobj(curve):
            raise ValueError("The model is complex, and ydata is real. Fit its real part or size.")
        return curve.astype(values.dtype)

    def call(self, values: Any, x: Any) -> Array:
        named = list(zip(self.parameters.names, self.parameters.by_name, values, strict=True))
        in_order = [value for _, by_name, value in named if not by_name]
        keywords = {name: value for name, by_name, value in named if by_name}
        return jnp.asarray(self.function.tree()(x, *in_order, **keywords))

    def residuals(self, unit: Float[Array, " d"], data: Data) -> Float[Array, " r"]:
        whole: Any = self.completed(data)
        return losses.residuals(
            self.loss, self.curve(unit, data), whole.y, whole.weights, self.scale
        )

    def __call__(self, unit: Float[Array, " d"], data: Data) -> Outcome:
        return Outcome(residuals=self.residuals(unit, data))


def rows_of(data: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], data)


def in_chunks(function: Callable[[Any], Any], data: Any, width: int) -> Any:
    """A compiled function of `width` rows, on any number of them."""
    count = len(jax.tree.leaves(data)[0])
    chunks = (np.minimum(start + np.arange(width), count - 1) for start in range(0, count, width))
    parts = [function(rows_of(data, rows)) for rows in chunks]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
