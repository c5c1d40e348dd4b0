"""pandas objects among the arguments, which are matched by label."""

from collections.abc import Mapping
from typing import Any

from libre_jax._fit.curves import axes_of


def is_pandas(given: Any) -> bool:
    return hasattr(given, "iloc")


def by_name(given: Any, names: tuple[str, ...]) -> Any:
    """A Series or a DataFrame as a dict, if its last axis is labelled with parameters."""
    is_named = is_pandas(given) and set(given.axes[-1]) <= set(names)
    return dict(given.items()) if is_named else given


class Labels:
    """The labels of `ydata`. An array has none, and then everything goes by position."""

    def __init__(self, xdata: Any, ydata: Any, axis: int | tuple[int, ...]) -> None:
        self._axes = list(ydata.axes) if is_pandas(ydata) else []
        if len(self._axes) == 1 and ydata.index.nlevels > 1 and not isinstance(xdata, tuple):
            raise ValueError(
                f"ydata is a Series with the index levels {list(ydata.index.names)}. For a curve "
                "in each row, pass table = ydata.unstack(), with table.columns as xdata. To fit it "
                "as one curve, pass ydata.to_numpy()."
            )
        along = axes_of(ydata.shape, axis) if self._axes else ()
        self.curves = next((each for i, each in enumerate(self._axes) if i not in along), None)
        self._points = self._axes[along[0]] if len(along) == 1 else None

    def for_curves(self, name: str, given: Any) -> Any:
        """Something with a row for each curve, or a dict or a tuple of those, in their order."""
        if isinstance(given, Mapping):
            return {key: self.for_curves(name, each) for key, each in given.items()}
        if isinstance(given, tuple):
            return tuple(self.for_curves(name, each) for each in given)
        if self.curves is None or not is_pandas(given) or given.index.equals(self.curves):
            return given
        if given.index.is_unique and self.curves.isin(given.index).all():
            return given.loc[self.curves]
        if list(given.index) == list(range(len(self.curves))):
            return given  # It has no labels of its own.
        raise ValueError(
            f"{name} and ydata have other labels: {list(given.index[:5])} and "
            f"{list(self.curves[:5])}, to name the first few. Give each curve's label once, or "
            "match them by position with .to_numpy()."
        )

    def for_points(self, given: Any) -> Any:
        """`xdata` or `sigma` in the order of `ydata`, if it has the same labels in another."""
        if isinstance(given, tuple):
            return tuple(map(self.for_points, given))
        if is_pandas(given):
            wanted = self._axes if given.ndim == len(self._axes) else [self._points]
            for axis, (own, labels) in enumerate(zip(given.axes, wanted, strict=False)):
                if labels is not None and own.is_unique and set(own) == set(labels):
                    given = given.reindex(labels, axis=axis)
        return given
