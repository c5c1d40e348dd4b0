"""A whole loop as one piece of machine code, on a CPU.

XLA makes a kernel of every few operations, and calling one costs more than the work on a turn's
small arrays. XLA joins the kernels of a small loop into one, and marks such loops with an attribute
that is not documented. This module puts that mark on larger loops. A compiler that ignores the mark
gives the same results, more slowly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

T = TypeVar("T")

LINKS_KERNELS = jax.__version_info__ >= (0, 12, 1)
"""Whether XLA joins the very kernels that it would run anyway, so that no rounding changes."""

KERNEL_OPTIONS: dict[str, Any] = {
    # Otherwise sums go to a library, and one library call keeps all the kernels apart.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Linked kernels run no faster at a higher level, and take a quarter longer to compile.
    "xla_backend_optimization_level": 1,
}


def as_one_kernel(function: Callable[..., T], *arrays: Any) -> T:
    """`function(*arrays)`, in one kernel if XLA can join it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    results = jax.jit(jaxpr_as_fun(traced))(*jax.tree.leaves(arrays))
    # The mark goes to the operation that made the value, which is the call.
    results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def while_loop(running: Callable[[T], Any], body: Callable[[T], T], start: T, linked: bool) -> T:
    """`lax.while_loop`. If it is to be `linked` into a kernel, its body is made one first.

    From JAX 0.12.2 on, XLA leaves a loop apart if its body has kernels that could run side by side.
    """
    return jax.lax.while_loop(running, partial(as_one_kernel, body) if linked else body, start)
