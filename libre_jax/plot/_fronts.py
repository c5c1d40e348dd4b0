"""Pareto fronts."""

from typing import Any

import numpy as np

from libre_jax._inputs.rows import finite_rows
from libre_jax.plot._common import (
    FAINT,
    axes,
    by_name,
    feasible_in,
    legend,
    one_history,
    open_frame,
    styles,
)


def front(results: Any, ax: Any = None) -> Any:
    """A front in 2 or 3 objectives: a result, an array of values, or a dict of names to either.

    A lone result with its history also shows other feasible trials nearby. For 3 objectives,
    `ax` needs `projection="3d"`.

    Args:
        results: One result, or a dict of names to results.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    fronts = {
        name: finite_rows(getattr(each, "fun", each)) for name, each in by_name(results).items()
    }
    counts = {values.shape[1] for values in fronts.values()}
    if counts not in ({2}, {3}):
        raise ValueError(
            f"Fronts are drawn in 2 or 3 objectives, all alike, and these have {sorted(counts)}. "
            "Pass some columns of result.fun."
        )
    spatial = counts == {3}
    ax = axes(ax, projection="3d" if spatial else None)
    if spatial != (ax.name == "3d"):
        raise ValueError('ax needs projection="3d" for 3 objectives, and must not have it for 2.')
    points = [
        ax.scatter(*values.T, s=12, color=style["color"], linewidths=0, zorder=3)
        for values, style in zip(fronts.values(), styles(ax), strict=False)
    ]
    if getattr(results, "history", None) is not None and len(own := fronts[None]):
        trials = finite_rows(one_history(results)[1][feasible_in(results).ravel()])
        # Far-off trials would shrink the front to a speck.
        near = (trials <= own.max(axis=0) + np.ptp(own, axis=0) / 2).all(axis=1)
        ax.scatter(*trials[near].T, s=5, color=FAINT, linewidths=0)
    ax.set(xlabel="$f_1$", ylabel="$f_2$")
    if spatial:
        ax.zaxis.set_rotate_label(False)
        ax.set_zlabel("$f_3$", rotation=0)
        ax.view_init(25, 45)
        ax.set_box_aspect(None, zoom=0.88)
    else:
        open_frame(ax)
    legend(ax, points, fronts)
    return ax
