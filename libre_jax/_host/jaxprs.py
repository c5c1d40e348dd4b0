"""Reading what JAX has traced."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

in_revision = jax.make_user_context("")
"""Within `with in_revision(...)`, JAX reuses only the traces that it made in the same revision."""

_RULES = "custom_jvp_call", "custom_vjp_call"
_FORMULAS = tuple(
    str(Path(jax.__file__).parent / "_src" / part) for part in ("lax/other", "nn", "numpy", "scipy")
)


@dataclass(frozen=True)
class _Revision:
    digest: str
    opaque: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """A key on disk holds the revision only of the package's functions, which hide nothing."""
        return str, (self.digest,)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation, including those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls_back(jaxpr: Jaxpr) -> bool:
    """Whether it calls Python."""
    return any("callback" in equation.primitive.name for equation in equations(jaxpr))


def inputs_read(function: Callable[[Any], Any], argument: Any) -> list[bool]:
    """For each array of the argument: False if the result can't depend on it."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(each) in needed for each in jaxpr.invars]


def traced_anew(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any, Hashable]:
    """The function's trace, the shapes that it returns, and its revision.

    The revision differs once anything that the function reads has changed. JAX's own caches would
    miss that, so a later trace for use must be made `in_revision`. Only what the user has jitted
    keeps its first trace, as it does everywhere.
    """

    def trace() -> tuple[ClosedJaxpr, Any]:
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)

    traced, shapes = trace()
    if not any(map(_may_be_outdated, traced.eqns)):
        return traced, shapes, fingerprint(traced)
    with in_revision(object()):
        traced, shapes = trace()
        has_rules = any(equation.primitive.name in _RULES for equation in equations(traced.jaxpr))
        return traced, shapes, fingerprint([traced, has_rules and _derivative(traced)])


def _may_be_outdated(equation: JaxprEqn) -> bool:
    """JAX keeps the traces of loops' bodies and of branches, with the data that they read then.

    Its own formulas with a rule for derivatives, such as `logaddexp`, read no data of the user's.
    """
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name == "custom_jvp_call":
        file = inner[0].debug_info.func_filename or ""
        return not file.startswith(_FORMULAS)
    return bool(inner) and name != "jit"


def _derivative(traced: ClosedJaxpr) -> ClosedJaxpr | None:
    """A custom rule for derivatives shows what it reads only when it is applied."""

    def forward(*inputs: Any) -> Any:
        return jax.linearize(jaxpr_as_fun(traced), *inputs)[1](*inputs)

    def backward(*inputs: Any) -> Any:
        results, pull_back = jax.vjp(jaxpr_as_fun(traced), *inputs)
        return pull_back(results)

    inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in traced.in_avals]
    for derivative in (backward, forward):
        # Where JAX can't differentiate, no rule is ever used.
        with suppress(TypeError, ValueError, NotImplementedError):
            return jax.make_jaxpr(derivative)(*inputs)
    return None


def fingerprint(traced: Any) -> Hashable:
    """Tells two traces of one function apart. It is no key for a disk.

    What it can't see inside, such as a callback, must be the very same object in both.
    """
    digest, opaque = hashlib.sha256(), list[Any]()
    for word in _words(traced, {}, opaque):
        digest.update(word if isinstance(word, bytes) else repr(word).encode())
    return _Revision(digest.hexdigest(), tuple(opaque))


def _words(part: Any, numbers: dict[int, int], opaque: list[Any]) -> Iterator[Any]:
    """`numbers` counts variables and inner programs as they appear, so each is spelled once."""
    if isinstance(part, Literal):
        yield from _words(part.val, numbers, opaque)
    elif isinstance(part, jax.core.Tracer):
        yield jax.typeof(part)
    elif isinstance(part, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            yield np.asarray(jax.random.key_data(part) if is_key else part).tobytes()
    elif isinstance(part, tuple | list):
        for each in part:
            yield from _words(each, numbers, opaque)
    elif hasattr(part, "eqns"):
        is_new = id(part) not in numbers
        yield numbers.setdefault(id(part), len(numbers))
        if is_new:
            yield from _words(getattr(part, "consts", ()), numbers, opaque)
            for equation in part.eqns:
                name, settings = equation.primitive.name, list(equation.params.values())
                yield name
                settings = list(jaxprs_in_params(equation.params)) if name in _RULES else settings
                yield from _words((equation.invars, settings), numbers, opaque)
            yield from _words(getattr(part, "jaxpr", part).outvars, numbers, opaque)
    elif hasattr(part, "aval"):
        yield numbers.setdefault(id(part), len(numbers)), part.aval
    elif (callable(part) and not isinstance(part, type)) or " at 0x" in repr(part):
        opaque.append(part)
    else:
        yield part
