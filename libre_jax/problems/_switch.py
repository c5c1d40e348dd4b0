"""Many formulas as one function, so that a set of them compiles the engine once.

Under `vmap`, `lax.switch` runs all of its branches. Here a batch runs each formula that it holds,
and no other.
"""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

Formula = Callable[..., Float[Array, ""]]
"""Maps a key, a point and further arrays to the value of the formula with that key."""


class Switch(eqx.Module):
    """Its first argument after the point says which of the `keys` to evaluate."""

    formula: Formula = eqx.field(static=True)
    keys: tuple[Hashable, ...] = eqx.field(static=True)
    shared: Callable[..., tuple[Array, ...]] | None = eqx.field(default=None, static=True)
    """What all formulas do first, which is then compiled only once."""
    has_many_formulas: ClassVar[bool] = True

    def __call__(self, x: Float[Array, " d"], which: Int[Array, ""], *data: Any) -> Array:
        if isinstance(which, jax.core.Tracer):
            return _any(self, which, x, *data)
        return _one(Switch(self.formula, (self.keys[int(which)],), self.shared), x, *data)

    def operands(self, x: Float[Array, " d"], *data: Any) -> tuple[Array, ...]:
        data = tuple(each.astype(x.dtype) for each in data)
        return (x, *data) if self.shared is None else self.shared(x, *data)

    def value(self, key: Hashable, operands: tuple[Array, ...]) -> Float[Array, ""]:
        return self.formula(key, *operands).astype(operands[0].dtype)


@jax.jit
def _one(switch: Switch, x: Float[Array, " d"], *data: Any) -> Float[Array, ""]:
    return switch.value(switch.keys[0], switch.operands(1.0 * x, *data))


@jax.jit
def _any(switch: Switch, which: Int[Array, ""], x: Float[Array, " d"], *data: Any) -> Array:
    return _value(switch, which, switch.operands(x, *data))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(switch: Switch, which: Int[Array, ""], operands: tuple[Array, ...]) -> Array:
    return _for_one(_batched(switch, derives=False), which, operands)


@_value.defjvp
def _slope(switch: Switch, given: Any, changes: Any) -> tuple[Array, Any]:
    value, gradients = _for_one(_batched(switch, derives=True), *given)
    return value, sum(jnp.sum(g * change) for g, change in zip(gradients, changes[1], strict=True))


def _for_one(batched: Callable[..., Any], *given: Any) -> Any:
    return jax.tree.map(lambda a: a[0], batched(*jax.tree.map(lambda a: a[None], given)))


@cache
def _batched(switch: Switch, derives: bool) -> Callable[..., Any]:
    """A function of arrays with one leading axis, which takes in the axes of any `vmap`."""
    formulas = [partial(switch.value, key) for key in switch.keys]
    branches = [jax.vmap(jax.value_and_grad(f) if derives else f) for f in formulas]

    @jax.jit
    def evaluate(which: Int[Array, " k"], operands: tuple[Array, ...]) -> Any:
        def with_next_formula(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            now, results = carry
            pick = jax.vmap(partial(jax.tree.map, jnp.where))
            found = lax.switch(now, branches, operands)
            results = pick(jax.tree.map(lambda _: which == now, found), found, results)
            return jnp.where(which > now, which, len(branches)).min(), results

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0], operands))
        start = which.min(), blank
        return lax.while_loop(lambda carry: carry[0] < len(branches), with_next_formula, start)[1]

    function = custom_vmap(evaluate)

    @function.def_vmap
    def with_more_lanes(size: int, is_batched: Any, *given: Any) -> tuple[Any, Any]:
        def merged(array: Array, has_lanes: bool) -> Array:
            return lax.collapse(array if has_lanes else lax.broadcast(array, (size,)), 0, 2)

        results = function(*jax.tree.map(merged, list(given), list(is_batched)))
        results = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return function
