"""An objective that JAX traces: its outcome at one point, and that outcome's derivatives."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from libre_jax._core.indexing import put
from libre_jax._core.outcome import FIELDS, Derivatives, OutcomeShape
from libre_jax._host import sources
from libre_jax._host.jaxprs import in_revision, traced_anew
from libre_jax._inputs.domain import Domain
from libre_jax._inputs.outcomes import Flat, flattened, refuse_too_large
from libre_jax._inputs.traceable import Traceable

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS = "immutable", "setting an array element with a sequence"
_FORWARD_LEAD = 4
"""Forward mode is faster unless the variables exceed an outcome's numbers by more than this."""

Args = Traceable[tuple[Any, ...]]


class Mode(Enum):
    """Where derivatives come from."""

    GIVEN, FORWARD, REVERSE = range(3)


class _ClosureConverted(eqx.Module):
    """A function whose closure holds traced arrays, with those as its leaves."""

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    returns: Any = eqx.field(static=True)

    @classmethod
    def of(cls, fun: Traceable[Any], args: Args, point: jax.ShapeDtypeStruct) -> Self:
        def call(x: Array, args: Args) -> Any:
            return fun.tree()(x, *args.tree())

        traced, shapes = jax.make_jaxpr(call, return_shape=True)(point, args)
        return cls(list(traced.consts), traced.jaxpr, jax.tree.structure(shapes))

    def __call__(self, x: Array, *args: Any) -> Any:
        evaluate = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.constants))
        return jax.tree.unflatten(self.returns, evaluate(x, *Traceable.of(args).arrays))


class _OnArrays(eqx.Module):
    """A function that gets NumPy's arrays for those of other libraries, such as pandas."""

    fun: Callable[..., Any]

    def __call__(self, x: Array, *args: Any) -> Any:
        fun, args = jax.tree.map(_as_array, (self.fun, args))
        return fun(x, *args)


def _as_array(leaf: Any) -> Any:
    if eqx.is_array(leaf) or isinstance(leaf, type) or not hasattr(leaf, "__array__"):
        return leaf
    if hasattr(leaf, "columns"):
        return {name: np.asarray(leaf[name]) for name in leaf.columns}
    return np.asarray(leaf)


class _UntraceableError(TypeError):
    pass


class Objective(eqx.Module):
    fun: Traceable[Callable[..., Any]]
    form: OutcomeShape = eqx.field(static=True)
    mode: Mode = eqx.field(static=True)
    domain: Domain | None = None
    """The box, if all problems of a sweep have the same."""

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: Args, point: jax.ShapeDtypeStruct, autodiff: bool
    ) -> Self:
        """It traces `fun` once, which also finds its faults before anything is compiled."""
        try:
            traceable, traced, outcome = _revised(fun, args, point)
        except _UntraceableError:
            traceable, traced, outcome = _revised(_OnArrays(fun), args, point)
        if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
            with in_revision(object()):
                converted = Traceable.of(_ClosureConverted.of(traceable, args, point))
            traceable = replace(converted, revision=traceable.revision)
        form = outcome.form
        if not autodiff or form.objectives > 1:
            objective = cls(traceable, form, Mode.GIVEN)
        else:
            form = form._replace(derivatives=Derivatives.ALL)
            objective = cls(traceable, form, _mode(traceable, args, point, form))
        refuse_too_large(form, point.size)
        return objective

    def differentiator(self, args: Args, x: Float[Array, " n"]) -> Callable[..., Any]:
        """`jax.jacfwd` or `jax.jacrev`, whichever suits."""
        mode = _mode(self.fun, args, jax.ShapeDtypeStruct(x.shape, x.dtype), self.form)
        return jax.jacfwd if mode == Mode.FORWARD else jax.jacrev

    def with_derivatives(self, args: Args, x: Float[Array, " n"]) -> Self | None:
        """An objective with derivatives of the whole outcome, or None if JAX has none."""
        if self.form.derivatives == Derivatives.ALL:
            return self
        try:
            mode = _mode(self.fun, args, jax.ShapeDtypeStruct(x.shape, x.dtype), self.form)
        except TypeError:
            return None
        return replace(self, form=self.form._replace(derivatives=Derivatives.ALL), mode=mode)

    def row(self, args: Args, x: Float[Array, " n"]) -> Float[Array, " size"]:
        return _row(self.fun, args, x)

    def derived(
        self, args: Args, x: Float[Array, " n"]
    ) -> tuple[Float[Array, " size"], Float[Array, "derived n"]]:
        return _derived(self.fun, args, x, self.mode)


def _revised(
    fun: Callable[..., Any], args: Args, point: jax.ShapeDtypeStruct
) -> tuple[Traceable[Any], ClosedJaxpr, Flat]:
    traceable = Traceable.of(fun)
    traced, outcome, revision = traced_anew(_evaluated, traceable, args, point)
    return replace(traceable, revision=revision), traced, outcome


def _mode(fun: Traceable[Any], args: Args, point: jax.ShapeDtypeStruct, form: OutcomeShape) -> Mode:
    """The faster mode that works: a loop may have no reverse mode, and a solver no forward one."""
    modes = [Mode.FORWARD, Mode.REVERSE][:: 1 if point.size <= form.size + _FORWARD_LEAD else -1]
    errors = []
    for mode in modes:
        try:
            _derived.eval_shape(fun, args, point, mode)
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)
        else:
            return mode
    raise TypeError(
        "JAX can't differentiate the objective, in either mode. Without autodiff, the search takes "
        "finite differences, and its result has no derivatives."
    ) from errors[0]


@jax.jit(static_argnames="mode")
def _derived(
    fun: Traceable[Any], args: Args, x: Float[Array, " n"], mode: Mode
) -> tuple[Float[Array, " size"], Float[Array, "derived n"]]:
    if mode == Mode.GIVEN:
        return _row(fun, args, x), jnp.concatenate(_flat_outcome(fun, args, x).derivatives)
    if mode == Mode.REVERSE:
        derivatives, row = jax.jacrev(lambda x: (_row(fun, args, x),) * 2, has_aux=True)(x)
        return row, derivatives
    # With `jacfwd`, XLA would compute the model's sines and exponentials again for each variable.
    row, linear = jax.linearize(partial(_row, fun, args), x)
    linear = jax.tree.map(lambda a: _computed_once(a) if _is_float_array(a) else a, linear)
    return row, jax.vmap(linear, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))


def _computed_once(array: Array) -> Array:
    """`array`, computed once. XLA would fuse `materialized` here, but not a write of two rows."""
    return put(array, jnp.zeros(2, jnp.int32), 0, jnp.zeros(2, bool))


def _is_float_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf) and leaf.size > 1


def _row(fun: Traceable[Any], args: Args, x: Float[Array, " n"]) -> Float[Array, " size"]:
    fields = _flat_outcome(fun, args, x).fields
    return jnp.concatenate([fields[name] for name in FIELDS if len(fields[name])])


@jax.jit
def _flat_outcome(fun: Traceable[Any], args: Args, x: Float[Array, " n"]) -> Flat:
    sources.digest()  # Code that is patched now stays in JAX's traces, so it must be noticed.
    with in_revision(fun.revision):
        return _evaluated(fun, args, x)


def is_untraceable(error: Exception) -> bool:
    """Whether it comes from code that needs the numbers of a traced array."""
    return isinstance(error, _UNTRACEABLE) or any(sign in str(error) for sign in _SIGNS)


def _evaluated(fun: Traceable[Any], args: Args, x: Float[Array, " n"]) -> Flat:
    try:
        returned = fun.tree()(x, *args.tree())
    except (TypeError, IndexError, ValueError) as error:
        if not is_untraceable(error):
            raise
        raise _UntraceableError(
            "JAX can't trace the objective: it uses NumPy, math, an `if` on a value or an "
            "assignment to an element. Write it with jax.numpy, or call libre_jax.minimize, "
            "which takes any Python function."
        ) from error
    try:
        return flattened(returned, len(x), partial(_as_floats, dtype=x.dtype), jnp)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _as_floats(numbers: Any, dtype: DTypeLike) -> Float[Array, "..."]:
    if jnp.iscomplexobj(array := jnp.asarray(numbers)):
        raise TypeError
    return array.astype(dtype)
