"""Pareto fronts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from libre_jax._engine.labelled import labels_of
from libre_jax._inputs.rows import finite_rows
from libre_jax.plot._common import (
    FAINT,
    axes,
    by_name,
    by_setting,
    feasible_in,
    legend,
    library,
    one_history,
    open_frame,
    styles,
)

_MOST_PANELS = 100


def front(results: Any, ax: Any = None) -> Any:
    """A front in 2 or 3 objectives: a result, an array of values, or a dict of names to either.

    A lone result with its history also shows other feasible trials nearby. For 3 objectives,
    `ax` needs `projection="3d"`. A sweep's runs all go on `ax`. Without it each of its problems, up
    to 100, gets a panel, and several panels are returned as an array.

    Args:
        results: One result, or a dict of names to results.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    panels = _by_problem(by_name(results))
    if len(panels) == 1:
        return _drawn(next(iter(panels.values())), ax)
    if ax is not None:
        pairs = ((title, *pair) for title, own in panels.items() for pair in own.items())
        return _drawn(
            {f"{name} on {title}" if name else title: run for title, name, run in pairs}, ax
        )
    if len(panels) > _MOST_PANELS:
        raise ValueError(f"There are {len(panels)} problems. Choose some, as in result[..., :6].")
    columns = math.ceil(len(panels) ** 0.5)
    rows, first = -(-len(panels) // columns), next(iter(next(iter(panels.values())).values()))
    figure = library("pyplot").figure(figsize=(3.2 * columns, 2.9 * rows), layout="constrained")
    projection = "3d" if np.shape(getattr(first, "fun", first))[-1] == 3 else None
    for number, (title, own) in enumerate(panels.items(), 1):
        panel = _drawn(own, figure.add_subplot(rows, columns, number, projection=projection))
        panel.set_title(title, fontsize="small", parse_math=False)
        if number > 1 and panel.get_legend():
            panel.get_legend().remove()
    return np.array(figure.axes)


def _by_problem(named: Mapping[Any, Any]) -> dict[str, dict[Any, Any]]:
    """Each problem's runs by their labels. A lone front goes with every problem."""
    panels: dict[str, dict[Any, Any]] = {}
    lone = {name: each for name, each in named.items() if np.size(getattr(each, "nfev", 1)) == 1}
    for name, result in by_setting(
        {k: v for k, v in named.items() if k not in lone} or {None: None}
    ).items():
        labels = {} if result is None else labels_of(result)
        for at in np.ndindex(np.shape(labels["problem"])) if labels else ():
            number = labels["problem"][at]
            title = f"{number}: {labels['name'][at]}" if "name" in labels else f"problem {number}"
            panels.setdefault(title, {})[name] = result[at]
    return {title: own | lone for title, own in panels.items()} or {"": lone}


def _drawn(named: Mapping[Any, Any], ax: Any) -> Any:
    fronts = {name: finite_rows(getattr(each, "fun", each)) for name, each in named.items()}
    results = named.get(None) if len(named) == 1 else None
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
