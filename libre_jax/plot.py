"""Pictures, on matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from libre_jax._core.extras import needed

__all__ = ["curves", "operating_characteristics"]


def operating_characteristics(trials: Mapping[str, Any], ax: Any = None) -> Any:
    """The share of problems solved against trials. Give each method's trials, inf if unsolved."""
    ax, lines = _axes(ax), []
    finite = [n for counts in trials.values() for n in np.ravel(counts) if n < np.inf] or [1]
    for counts, style in zip(trials.values(), _styles(), strict=False):
        solved = np.sort(np.ravel(counts).astype(float))
        x = np.r_[min(finite), solved[solved < np.inf], max(finite)]
        share = np.minimum(np.arange(len(x)), len(x) - 2) / len(solved)
        lines += ax.step(x, 100 * share, where="post", **style)
    ax.set(xscale="log", xlabel="Trials", ylabel="Solved (%)", ylim=(-2, 102))
    return _finished(ax, lines, trials)


def curves(trials: Any, runs: Mapping[str, Any], ax: Any = None) -> Any:
    """A measure against trials for each method. Several runs give their median and their band."""
    ax, lines = _axes(ax), []
    for values, style in zip(map(np.atleast_2d, runs.values()), _styles(), strict=False):
        lines += ax.plot(trials, np.median(values, axis=0), **style)
        if len(values) > 1:
            ax.fill_between(
                trials,
                values.min(axis=0),
                values.max(axis=0),
                color=style["color"],
                alpha=0.2,
                linewidth=0,
            )
    ax.set(xscale="log", xlabel="Trials")
    return _finished(ax, lines, runs)


def _axes(ax: Any) -> Any:
    return ax or needed("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot()


def _styles() -> Any:
    return cycle(
        {"color": f"C{color}", "linestyle": dashes} for dashes in ("-", "--") for color in range(10)
    )


def _finished(ax: Any, lines: list[Any], names: Mapping[str, Any]) -> Any:
    ticker, (low, high) = needed("matplotlib.ticker", "plot"), ax.get_xlim()
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.grid(alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    # The names are set afterwards, or a leading underscore would hide one.
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return ax
