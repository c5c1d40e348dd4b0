"""One fitted curve."""

from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax.plot._common import FAINT, INK, MARKED, axes, open_frame


def curve_and_residuals(
    x: Float[np.ndarray, " r"],
    y: Float[np.ndarray, " r"],
    fitted: Float[np.ndarray, " r"],
    line: tuple[np.ndarray, np.ndarray] | None,
    ax: Any,
) -> Any:
    """`line` is the model on a finer grid, if it has one."""
    ax, order = axes(ax), np.argsort(x)
    ax.plot(x, y, "o", color=INK, markersize=3, label="data")
    ax.plot(*(line or (x[order], fitted[order])), color=MARKED, label="fit")
    ax.legend(fontsize="small")
    ax.tick_params(labelbottom=False)
    below = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    below.axhline(0, color=FAINT, linewidth=1)
    below.plot(x, y - fitted, "o", color=INK, markersize=3)
    below.set_ylabel("Residual")
    for each in (ax, below):
        open_frame(each)
    return ax
