"""A whole loop as one piece of machine code, on a CPU.

XLA makes a kernel of every few operations, and calling one costs more than the work on a turn's
small arrays. XLA joins the kernels of a small loop into one, and marks such loops with an attribute
that is not documented. This module puts that mark on larger loops. A compiler that ignores the mark
gives the same results, more slowly.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params

T = TypeVar("T")

LINKS_KERNELS = jax.__version_info__ >= (0, 12, 1)
"""Whether XLA joins the very kernels that it would run anyway, so that no rounding changes."""

KERNEL_OPTIONS: dict[str, Any] = {
    # Otherwise sums go to a library, and one library call keeps all the kernels apart.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Linked kernels run no faster at a higher level, and take a quarter longer to compile.
    "xla_backend_optimization_level": 1,
}

_PLAIN = re.compile(
    "jit|while|cond|scan|custom_(vmap|jvp)_call|stop_gradient|optimization_barrier|copy|iota|select_n|clamp|"
    "add|sub|mul|div|rem|neg|abs|sign|max|min|floor|ceil|round|nextafter|is_finite|[lg][te]|eq|ne|"
    "square|sqrt|rsqrt|pow|integer_pow|exp|expm1|log|log1p|sin|cos|tanh|logistic|"
    "and|or|not|xor|shift_.*|population_count|bitcast_convert_type|convert_element_type|"
    "reshape|squeeze|transpose|rev|broadcast_in_dim|concatenate|stack|unstack|split|pad|tile|"
    "slice|dynamic_slice|dynamic_update_slice|gather|scatter(-add|-min)?|"
    "reduce(_sum|_prod|_min|_max|_and|_or)?|argmin|argmax|cumsum|cummax|fma|cummin|erf_inv"
)


def fits_one_kernel(jaxpr: Jaxpr) -> bool:
    return not jaxpr.effects and all(
        _PLAIN.fullmatch(equation.primitive.name)
        and all(map(fits_one_kernel, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_kernel(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, in one kernel if XLA can join it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    results = jax.jit(jaxpr_as_fun(traced))(*jax.tree.leaves(arrays))
    # The mark goes to the operation that made the value, which is the call.
    results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
