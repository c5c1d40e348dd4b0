"""Which residuals of a traced objective stand for missing points.

A masked residual is 0 everywhere. So is that of a model which passes through a data point for all
parameters, such as the origin, and that one counts. Only the way they are computed tells them
apart. So the objective is run with every sum or difference that involves the variables replaced by
a number that is not 0. A mask still makes 0 of it.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from libre_jax._core.sequences import spread_point
from libre_jax._drivers.objective import Args, Objective
from libre_jax._inputs.domain import Domain

_NOT_ZERO = 0.7318
_REPLACED = {"add", "sub", "max", "min", "clamp"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Origin(IntEnum):
    DATA = 0
    VARIABLES = 1
    SWITCH = 2
    """A flag from comparing the variables. What it sets to 0 is a hinge, and not a mask."""


_Value = tuple[Any, _Origin]


def present_points(objective: Objective, args: Args, domain: Domain) -> Bool[Array, " residuals"]:
    x = domain.from_unit(spread_point(jnp.int32(1), domain.dimension).astype(domain.lower.dtype))
    traced = jax.make_jaxpr(partial(objective.row, args))(x)
    ((row, _),) = _run(traced, [(x, _Origin.VARIABLES)])
    return objective.form.split(row)["residuals"] != 0


def _run(traced: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = traced.jaxpr
    constants = [(constant, _Origin.DATA) for constant in traced.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> _Value:
        return (atom.val, _Origin.DATA) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        # An operation without a result only has an effect, such as printing, so it is skipped.
        if equation.outvars:
            results = _results(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    primitive, name = equation.primitive, equation.primitive.name
    origin = max((origin for _, origin in inputs), default=_Origin.DATA)
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], inputs)
    bind: Callable[..., Any] = partial(primitive.bind, **primitive.get_bind_params(equation.params))
    results = bind(*(value for value, _ in inputs))
    if primitive.multiple_results:
        return [(result, min(origin, _Origin.VARIABLES)) for result in results]
    if results.dtype == bool:
        return [(results, _Origin.SWITCH if origin and name in _ORDERINGS else origin)]
    if jnp.issubdtype(results.dtype, jnp.inexact) and (
        (origin and name in _REPLACED) or origin == _Origin.SWITCH
    ):
        results = _not_zero(results, [value for value, origin in inputs if not origin])
    return [(results, min(origin, _Origin.VARIABLES))]


def _not_zero(like: Float[Array, "..."], data: list[Any]) -> Float[Array, "..."]:
    """A nonzero constant shaped as `like`, but NaN where the data are, as masks may test that."""
    return sum((0 * each for each in data), jnp.full_like(like, _NOT_ZERO))
