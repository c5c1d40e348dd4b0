"""A run between its iterations: the cells, and how they compete."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._drivers.state import Cells, State, step
from libre_jax._inputs.checks import whole_number
from libre_jax.plot._common import (
    FAINT,
    INK,
    MARKED,
    axes,
    dots,
    frame_box,
    free_variables,
    library,
    one_history,
    open_frame,
)


def partition(state: State, ax: Any = None) -> Any:
    """The cells and trials of a run in two free variables. The next to be divided are marked.

    Args:
        state: A `State` from `init` or `step`.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    frame = _Frame.of(state)
    box, free = _box_of(frame.cells)
    frame.draw(ax := axes(ax), free)
    frame_box(ax, box, free)
    return ax


def hull(state: State, ax: Any = None) -> Any:
    """Each cell's diameter and bound. A line joins the next to be divided: for LIBRE, the hull.

    Args:
        state: A `State` from `init` or `step`.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    cells = _cells_of(state)
    ax = axes(ax)
    points = np.column_stack([cells.diameter, cells.bound])
    ax.scatter(*points[~cells.selected].T, s=12, color=FAINT, linewidths=0, label="cells")
    chosen = np.unique(points[cells.selected], axis=0)
    least = np.unique(chosen[:, 0], return_index=True)[1]
    ax.plot(*chosen[least].T, color=MARKED, linewidth=1)
    ax.scatter(*chosen.T, s=36, color=MARKED, linewidths=0, label="selected", zorder=3)
    several = state.result().nfront is not None
    ax.set(xlabel="Diameter", ylabel="Minus the tightness" if several else "Lower bound")
    ax.set_xlim(left=0)
    ax.legend(fontsize="small")
    open_frame(ax)
    return ax


def animation(state: State | Iterable[State], iterations: int = 50, ax: Any = None) -> Any:
    """The partition from this state on, a frame an iteration, over what `ax` already shows.

    Returns matplotlib's `FuncAnimation`: call its `save("run.gif")`, or its `to_jshtml()`.

    Args:
        state: A `State` from `init` or `step`, or the states of a sweep's `replay`.
        iterations: The most iterations to show.
        ax: The matplotlib axes to draw on. By default a new figure.
    """
    is_many = isinstance(state, Iterable) and not hasattr(state, "nfev")
    states = iter(state) if is_many else _from(state)  # type: ignore[arg-type]
    frames = [_Frame.of(next(states))]
    box, free = _box_of(frames[0].cells)
    frames += map(_Frame.of, islice(states, whole_number("iterations", iterations, 0)))
    ax, drawn = axes(ax), list[Any]()
    frame_box(ax, box, free)

    def show(frame: _Frame) -> None:
        for artist in drawn:
            artist.remove()
        drawn[:] = frame.draw(ax, free)
        title = f"Iteration {frame.iteration}, {len(frame.trials)} trials"
        ax.set_title(title, loc="left", fontsize="medium")

    return library("animation").FuncAnimation(ax.figure, show, frames, interval=250)


def _from(state: State) -> Iterator[State]:
    yield state
    while not state.done:
        yield (state := step(state))


class _Frame(NamedTuple):
    cells: Cells
    trials: Float[np.ndarray, "k n"]
    iteration: int

    @classmethod
    def of(cls, state: State) -> "_Frame":
        return cls(_cells_of(state), one_history(state.result(history=True))[0], int(state.nit))

    def draw(self, ax: Any, free: list[int]) -> list[Any]:
        outlines = self.cells.corners[..., free]
        if outlines.shape[1] == 2:
            # From two corners of a box to all four.
            outlines = outlines[:, [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
        polygons = library("collections").PolyCollection
        plain = polygons(outlines, facecolor="none", edgecolor=(INK, 0.55), linewidth=0.4, zorder=2)
        marked = polygons(
            outlines[self.cells.selected],
            facecolor=(MARKED, 0.25),
            edgecolor=MARKED,
            linewidth=1.6,
            zorder=3,
        )
        return [ax.add_collection(plain), ax.add_collection(marked), dots(ax, self.trials[:, free])]


def _cells_of(state: State) -> Cells:
    if not isinstance(state, State):
        raise TypeError(
            f"This picture needs the State of init or step, not a {type(state).__name__}."
        )
    return state.cells()


def _box_of(cells: Cells) -> tuple[Float[np.ndarray, "n 2"], list[int]]:
    if not len(cells.corners):
        raise ValueError("This run has no cells: max_evals ended it before the box was covered.")
    box = np.column_stack([cells.corners.min(axis=(0, 1)), cells.corners.max(axis=(0, 1))])
    return box, free_variables(box, 2)
