"""An objective that JAX traces, and the engine's steps joined to it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from libre_jax._core.trials import Request
from libre_jax._core.values import MOST_OBJECTIVES
from libre_jax._engine.state import Search, Setup
from libre_jax._engine.turn import begin, opening, turn
from libre_jax._inputs.traceable import Traceable

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS = "immutable", "setting an array element with a sequence"

Objective = Traceable[Callable[..., Any]]


class Case(eqx.Module):
    """One problem's data, and how to search it."""

    traceable_setup: Traceable[Setup]
    traceable_args: Traceable[tuple[Any, ...]]

    @property
    def setup(self) -> Setup:
        return self.traceable_setup.tree()

    def begin(self, objective: Objective, search: Search, where: Bool[Array, ""]) -> Search:
        request = opening(self.setup, search)
        return begin(self.setup, search, request, self._evaluate(objective, request), where)

    def turn(self, objective: Objective, search: Search) -> Search:
        return turn(self.setup, search, self._evaluate(objective, search.batch.request))

    def _evaluate(self, objective: Objective, request: Request) -> Float[Array, "width m"]:
        x = self.setup.domain.from_unit(request.points)
        return jax.vmap(partial(_values_at, objective, self.traceable_args))(x)


def count_objectives(
    objective: Objective, args: Traceable[tuple[Any, ...]], variables: int, dtype: DTypeLike
) -> int:
    """Trace the objective once, which also finds its faults before anything is compiled."""
    point = jax.ShapeDtypeStruct((variables,), dtype)
    return len(_values_at.eval_shape(objective, args, point))


@jax.jit
def _values_at(
    objective: Objective, args: Traceable[tuple[Any, ...]], x: Float[Array, " n"]
) -> Float[Array, " m"]:
    try:
        value = objective.tree()(x, *args.tree())
    except (TypeError, IndexError, ValueError) as error:
        if not isinstance(error, _UNTRACEABLE) and not any(sign in str(error) for sign in _SIGNS):
            raise
        raise TypeError(
            "JAX can't trace the objective: it uses NumPy, math, an `if` on a value or an "
            "assignment to an element. Write it with jax.numpy, or call libre_jax.minimize, "
            "which takes any Python function."
        ) from error
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not array.size or array.squeeze().ndim > 1 or jnp.iscomplexobj(array):
        shown = repr(value) if array is None else f"a {array.dtype} array of shape {array.shape}"
        raise ValueError(
            "The objective must return a real number, or a vector of them, but it "
            f"returned {shown}."
        )
    if array.size > MOST_OBJECTIVES:
        raise ValueError(
            f"The objective returned {array.size} numbers, and there can be at most "
            f"{MOST_OBJECTIVES} objectives. If they are residuals, return the sum of their squares."
        )
    return array.reshape(-1).astype(x.dtype)
