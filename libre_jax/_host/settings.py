"""The settings of JAX that the engine needs, whatever the user has chosen for other code."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

_NEEDED = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    # Padding and failed trials are NaN and inf by design.
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


@contextmanager
def engine_settings(x64: bool = False) -> Iterator[None]:
    """Apply the engine's settings, and 64-bit mode if `x64`; else the caller's precision stays."""
    with ExitStack() as stack:
        for setting, value in (*_NEEDED, (jax.enable_x64, x64 or jax.enable_x64.value)):
            if setting.value != value:
                stack.enter_context(setting(value))
        yield
