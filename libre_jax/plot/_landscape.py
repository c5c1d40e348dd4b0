"""The function itself, with the trials."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import as_evaluation
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.checks import as_args, as_function, real, whole_number
from libre_jax._inputs.outcomes import flattened
from libre_jax._inputs.space import Space, on_vectors
from libre_jax.plot._common import (
    FAINT,
    INK,
    MARKED,
    axes,
    dots,
    feasible_in,
    frame_box,
    free_variables,
    one_history,
    open_frame,
)

_LEVELS, _POINTS_ON_LINE = 18, 600


def level_lines(
    fun: Callable[..., Any],
    bounds: Any,
    result: Any = None,
    *,
    args: tuple[Any, ...] = (),
    resolution: int = 120,
    ax: Any = None,
) -> Any:
    """The level lines of a function of two free variables.

    It evaluates `fun` at `resolution` squared points. With a result that has its history, dots show
    the trials and a star the best one. For an `Outcome`, the region that breaks `le` is shaded, a
    dashed line shows where each `eq` holds, and infeasible trials are faint.

    Args:
        fun: The objective.
        bounds: Its box, as in `minimize`.
        result: A result with its history, whose trials are drawn.
        args: Further arguments for `fun`.
        resolution: The number of points along each side.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    (domain, space), side = as_space(bounds), whole_number("resolution", resolution, 2, 2000)
    box = np.column_stack([domain.lower, domain.upper])
    free = free_variables(box, 2)
    trials = None if result is None else one_history(result)
    if trials is not None and space.structure is not None:
        count = len(trials[1])
        made = jax.tree.map(lambda column: np.asarray(column)[:count], result.history.x)
        trials = space.vectors(space.rows(made), len(box))[0], trials[1]
    ticks = domain.from_unit(np.linspace([0, 0], [1, 1], side), np)[:, free]
    grid = np.stack(np.meshgrid(*ticks.T), axis=-1)
    points = np.tile(box[:, 0], (side**2, 1))
    points[:, free] = grid.reshape(-1, 2)
    values, le, eq = _values(fun, points, args, space)
    ax, plane = axes(ax), grid.transpose(2, 0, 1)
    if (le > 0).any():
        ax.contourf(
            *plane, le.max(axis=1).reshape(side, side), [0, np.inf], colors=FAINT, alpha=0.25
        )
    for levels in eq.T[(eq < 0).any(axis=0) & (eq > 0).any(axis=0)]:
        ax.contour(*plane, levels.reshape(side, side), [0], colors=INK, linestyles="dashed")
    if len(finite := np.unique(values[np.isfinite(values)])) > 1:
        # Levels at quantiles show the valleys, however high the walls are.
        levels = np.unique(np.quantile(finite, np.linspace(0, 1, _LEVELS + 2)[1:-1] ** 2))
        heights = np.ma.masked_invalid(values.reshape(side, side))
        colors = [(0.1, 0.35, 0.65, alpha) for alpha in np.linspace(0.9, 0.3, len(levels))]
        lines = {"colors": colors, "linewidths": 0.8, "linestyles": "solid"}
        ax.contour(*plane, heights, levels, **lines)
    if trials is not None:
        if not (feasible := feasible_in(result).ravel()).all():
            dots(ax, trials[0][~feasible][:, free], FAINT)
        dots(ax, trials[0][feasible][:, free])
        if trials[1].ndim == 1 and np.isfinite(result.fun).all():
            best = np.ravel(space.vector(result.x))[free]
            ax.plot(*best, "*", color=MARKED, markersize=13, mec="white", mew=0.6, zorder=5)
    frame_box(ax, box, free)
    for axis, variable in zip("xy", free, strict=True):
        if domain.kinds and domain.kinds[variable].log:
            ax.set(**{f"{axis}scale": "log"})
        if names := space.names():
            getattr(ax, f"set_{axis}label")(names[variable], parse_math=False)
    return ax


def sawtooth(
    result: Any,
    lipschitz: float,
    fun: Callable[..., Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """The lower bound that the trials of a run in one variable give, for a constant in your units.

    With `fun`, the function is drawn as well.

    Args:
        result: A result with its history.
        lipschitz: The Lipschitz constant.
        fun: The objective.
        args: Further arguments for `fun`.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    (points, values), slope = one_history(result), real("lipschitz", lipschitz, 0)
    kept = np.isfinite(values) if values.ndim == 1 else np.zeros(0, bool)
    if kept.sum() < 2:
        raise ValueError("The saw-tooth needs one objective, and two trials with finite values.")
    (free,) = free_variables(np.column_stack([points.min(axis=0), points.max(axis=0)]), 1)
    order = np.argsort(points[kept, free])
    x, y = points[kept, free][order], values[kept][order]
    # Under too small a constant, a trial can lie below the cone of another.
    ahead = np.maximum.accumulate(y + slope * (x - x[0])) - slope * (x - x[0])
    behind = np.maximum.accumulate((y - slope * (x - x[0]))[::-1])[::-1] + slope * (x - x[0])
    left, right, width = ahead[:-1], behind[1:], np.diff(x)
    tip = np.clip((width + (left - right) / (slope or np.inf)) / 2, 0, width)
    depth = np.maximum(left - slope * tip, right - slope * (width - tip))
    places = np.arange(1, len(x))
    teeth = np.insert(x, places, x[:-1] + tip), np.insert(np.maximum(ahead, behind), places, depth)

    ax = axes(ax)
    if fun is not None:
        line = np.tile(points[0], (_POINTS_ON_LINE, 1))
        line[:, free] = np.linspace(x[0], x[-1], _POINTS_ON_LINE)
        ax.plot(line[:, free], _values(fun, line, args, Space())[0], color=FAINT, label="function")
    ax.plot(*teeth, color=MARKED, linewidth=1, label="lower bound")
    ax.plot(x, y, ".", color=INK, label="trials")
    ax.set(xlabel=f"$x_{{{free + 1}}}$", ylabel="Value")
    ax.legend(fontsize="small")
    open_frame(ax)
    return ax


def _values(
    fun: Callable[..., Any], points: Float[np.ndarray, "k n"], args: Any, space: Space
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k le"], Float[np.ndarray, "k eq"]]:
    fun, args = as_function(fun), as_args(args)

    def traced(x: Any) -> list[Any]:
        fields = flattened(
            on_vectors(fun, space)(x, *args), len(x), lambda a: jnp.asarray(a, float), jnp
        ).fields
        return [fields[name] for name in ("value", "le", "eq")]

    with jax.enable_x64(True):
        try:
            values, le, eq = map(np.asarray, jax.vmap(traced)(points))
        except Exception:
            # JAX can't trace it. If it is faulty too, the plain calls raise its own error.
            found = (as_evaluation(fun(space.point(x), *args), x) for x in points)
            columns = zip(*((each.values, each.le, each.eq) for each in found), strict=True)
            values, le, eq = map(_table, columns)
    if values.size != len(points):
        raise ValueError("This picture is for one objective. Pass a function that picks one.")
    return values.reshape(-1), le, eq


def _table(rows: Sequence[Sequence[float]]) -> Float[np.ndarray, "k columns"]:
    """A failed trial's row is NaN."""
    width = max(map(len, rows))
    return np.array([row if len(row) == width else [np.nan] * width for row in rows])
