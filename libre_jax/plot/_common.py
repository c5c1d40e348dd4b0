"""What the pictures share: axes, colours, legends, and reading results."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from libre_jax._inputs.extras import needed
from libre_jax._runs.swept import algorithm_labels

INK, FAINT, MARKED = "#1f2933", "#9aa5b1", "#d9480f"
_DASHES, _MARKERS, _INSIDE = ("-", "--", ":", "-."), "os^vDP<>X*", 6


def library(module: str) -> Any:
    return needed(f"matplotlib.{module}", "plot")


def axes(ax: Any, **options: Any) -> Any:
    if ax is None:
        return library("pyplot").figure(layout="constrained").add_subplot(**options)
    if not isinstance(ax, library("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {ax!r}.")
    return ax


def styles(ax: Any, count: int = 1) -> Iterator[dict[str, Any]]:
    """For `count` new lines, after those on these axes. They differ in grey too.

    Dashes tell four lines apart. More get markers, each line's at other places.
    """
    before = len(_series(ax))
    for number in itertools.count(before):
        dashes = _DASHES[(number + number // 20) % 4]
        style: dict[str, Any] = {"color": f"C{number % 10}", "linestyle": dashes}
        if before + count > len(_DASHES):
            style |= {"marker": _MARKERS[number % 10], "markersize": 4.5, "linewidth": 1.1}
            style |= {"markevery": (0.02 + 0.618 * number % 1 * 0.2, 0.2), "markeredgewidth": 0.8}
            style |= {"markerfacecolor": "white"} if number // 10 % 2 else {}
        yield style


def _series(ax: Any) -> list[tuple[Any, Any]]:
    """The artists drawn on some axes so far, with their names."""
    series = vars(ax).setdefault("_libre_jax_series", [])
    # Clearing the axes detaches their artists.
    series[:] = [(artist, name) for artist, name in series if artist.axes is ax]
    return series


def open_frame(ax: Any) -> None:
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Any, artists: list[Any], names: Iterable[Any]) -> None:
    """Users' names stay text. An artist without a name isn't listed."""
    _series(ax).extend(zip(artists, names, strict=True))
    if named := {artist: name for artist, name in _series(ax) if name is not None}:
        # The names are set afterwards, or a leading underscore would hide one.
        beside = {
            "loc": "upper left",
            "bbox_to_anchor": (1.01, 1),
            "frameon": False,
            "borderaxespad": 0,
        }
        beside |= {"ncols": -(-len(named) // 22), "labelspacing": 0.35}
        place = beside if len(named) > _INSIDE else {}
        box = ax.legend(
            list(named), ["name"] * len(named), fontsize="small", handlelength=3, **place
        )
        for text, name in zip(box.get_texts(), named.values(), strict=True):
            text.set(text=str(name), parse_math=False)


def by_name(results: Any) -> Mapping[Any, Any]:
    """From one result, or from names to results. scipy's results are mappings themselves."""
    if isinstance(results, list | tuple) and any(hasattr(each, "nfev") for each in results):
        raise TypeError("Give several results as a dict of names to results, not as a list.")
    named = isinstance(results, Mapping) and not hasattr(results, "nfev")
    if named and not results:
        raise ValueError("There is nothing to draw. Give at least one result.")
    return results if named else {None: results}


def by_setting(results: Any) -> Mapping[Any, Any]:
    """As `by_name`, with a sweep of several settings or members split into one result for each."""
    split = {}
    for name, result in by_name(results).items():
        is_swept = getattr(getattr(result, "_plan", None), "origin", None) is not None
        labels = algorithm_labels(result, name) if is_swept else None
        if labels is None or len(distinct := dict.fromkeys(labels.flat)) < 2:
            split[name] = result
        else:
            split |= {label: result[labels == label] for label in distinct}
    return split


def log_axis(ax: Any, words: str) -> None:
    ax.set(xscale="log", xlabel=words)
    ticker, (low, high) = library("ticker"), ax.get_xlim()
    # Three labels take about 1.8 inches.
    has_room = np.log10(high / low) < max(ax.bbox.width / ax.figure.dpi / 1.8, 1.5)
    steps = np.arange(1, 10) if high < 3 * low else (1, 2, 5) if has_room else (1,)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def history_of(result: Any) -> tuple[Float[np.ndarray, "... n"], Float[np.ndarray, "..."]]:
    """The points and values of the trials, as many as the longest run made."""
    history = getattr(result, "history", None)
    if history is None:
        raise ValueError(
            "This picture needs a result with its trials. Pass history=True to minimize, solve, "
            "sweep or result()."
        )
    made = (slice(None),) * np.ndim(result.nfev) + (slice(int(np.max(result.nfev))),)
    if hasattr(history.x, "shape"):
        return np.asarray(history.x)[made], np.asarray(history.fun)[made]
    # Named variables become columns, in the order of their names; the options of a choice, NaN.
    runs = np.shape(history.fun)[: len(made)]
    columns = [np.reshape(leaf, (*runs, -1))[made] for leaf in jax.tree.leaves(history.x)]
    columns = [a if a.dtype != object else np.full(a.shape, np.nan) for a in columns]
    return np.concatenate(columns, axis=-1, dtype=float), np.asarray(history.fun)[made]


def feasible_in(result: Any) -> Bool[np.ndarray, "..."]:
    """For each trial of `history_of`, whether it met the constraints of its `Outcome`."""
    x, _ = history_of(result)
    feasible = getattr(result.history, "feasible", None)
    return (
        np.ones(x.shape[:-1], bool)
        if feasible is None
        else np.asarray(feasible)[..., : x.shape[-2]]
    )


def one_history(result: Any) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " k *m"]]:
    x, values = history_of(result)
    if np.size(result.nfev) != 1:
        raise ValueError(
            f"This picture shows one run, and the result has {np.size(result.nfev)}. Take run i "
            "with result[i]."
        )
    first = (0,) * np.ndim(result.nfev)
    return x[first], values[first]


def free_variables(bounds: Float[np.ndarray, "n 2"], wanted: int) -> list[int]:
    free = np.flatnonzero(bounds[:, 0] < bounds[:, 1]).tolist()
    if len(free) != wanted:
        raise ValueError(
            f"This picture is for {wanted} free variable{'s' * (wanted > 1)}, not {len(free)}. "
            "Equal bounds fix a variable."
        )
    return free


def frame_box(ax: Any, bounds: Float[np.ndarray, "n 2"], free: list[int]) -> None:
    """Show the box as a square, which is how the search sees it."""
    across, up = free
    ax.set(xlim=bounds[across], ylim=bounds[up], box_aspect=1)
    ax.set(xlabel=f"$x_{{{across + 1}}}$", ylabel=f"$x_{{{up + 1}}}$")
    ax.locator_params(nbins=5)


def dots(ax: Any, points: Float[np.ndarray, "k 2"], color: str = INK) -> Any:
    """The trials. Those on a face show whole."""
    return ax.scatter(*points.T, s=7, color=color, linewidths=0, zorder=4, clip_on=False)
