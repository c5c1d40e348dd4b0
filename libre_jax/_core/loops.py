"""The two forms of a turn's loops.

On a CPU a loop ends when its work is done. A GPU would wait for the host after each such pass, so
there a turn is straight-line code: dense work, or a fixed number of passes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")

straight_line = jax.make_user_context(False)
"""Within `with straight_line(True)`, code is traced in the form for a GPU."""


@jax.custom_batching.custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether it holds in any lane.

    A loop whose predicate differs by lane copies all that it carries in every turn. One on this
    shared predicate doesn't, but its body must leave a finished lane as it is.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flag: Bool[Array, " lanes"]) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


def repeat(
    running: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, passes: int = 0
) -> T:
    """Apply `body` for as long as any lane is running; in straight-line code, `passes` times."""
    if not (passes and straight_line.value):
        return lax.while_loop(lambda carry: any_lane(running(carry)), body, start)
    return body(start) if passes == 1 else lax.fori_loop(0, passes, lambda _, c: body(c), start)
