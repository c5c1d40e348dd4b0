"""An objective that JAX traces, and the engine's steps joined to it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from libre_jax._core.packed import Packed
from libre_jax._core.trials import Request
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.turn import begin, opening, turn

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


Objective = Packed[Callable[..., Any]]


class Task(eqx.Module):
    """One problem's data, and how to search it."""

    packed_setup: Packed[Setup]
    packed_args: Packed[tuple[Any, ...]]

    @property
    def setup(self) -> Setup:
        return self.packed_setup.unpack()

    def begin(self, objective: Objective, search: Search, where: Bool[Array, ""]) -> Search:
        request = opening(self.setup, search)
        return begin(self.setup, search, request, self._evaluate(objective, request), where)

    def turn(self, objective: Objective, search: Search) -> Search:
        return turn(self.setup, search, self._evaluate(objective, search.batch.request))

    def _evaluate(self, objective: Objective, request: Request) -> Float[Array, " width"]:
        fun, args = objective.unpack(), self.packed_args.unpack()
        x = self.setup.domain.from_unit(request.points)
        try:
            return jax.vmap(lambda point: _as_number(fun(point, *args)))(x).astype(x.dtype)
        except (TypeError, IndexError) as error:
            if not isinstance(error, _UNTRACEABLE) and "immutable" not in str(error):
                raise
            raise TypeError(
                "JAX can't trace the objective: it uses NumPy, math, an `if` on a value or an "
                "assignment to an element. Write it with jax.numpy, or call libre_jax.minimize, "
                "which takes any Python function."
            ) from error


def _as_number(value: Any) -> Float[Array, ""]:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.size != 1 or jnp.iscomplexobj(array):
        shown = repr(value) if array is None else f"a {array.dtype} array of shape {array.shape}"
        raise ValueError(f"The objective must return one real number, but it returned {shown}.")
    return array.reshape(())
