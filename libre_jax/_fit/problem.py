"""Some curves with their model and their bounds, as the search sees them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from libre_jax._fit.chunks import Widths, rows_of
from libre_jax._fit.model import Model


@dataclass(frozen=True)
class Problem:
    """An array has one row if all curves share it. Only the free parameters are counted in d."""

    model: Model
    own: tuple[Any, ...]
    """Those of the model's inputs that differ between curves, and None for the others."""
    y: Float[np.ndarray, "curves r"]
    weights: Float[np.ndarray, "#curves r"]
    low: Float[np.ndarray, "#curves d"]
    high: Float[np.ndarray, "#curves d"]
    log: Bool[np.ndarray, " d"]
    loss: str
    scale: float
    widths: Widths

    def __len__(self) -> int:
        return len(self.y)

    def only(self, rows: Int[np.ndarray, " k"]) -> Self:
        shareable = {name: getattr(self, name) for name in ("weights", "low", "high")}
        taken = {name: a if len(a) == 1 else a[rows] for name, a in shareable.items()}
        return replace(self, own=rows_of(self.own, rows), y=self.y[rows], **taken)

    @property
    def points(self) -> Int[np.ndarray, " curves"]:
        return np.broadcast_to(np.count_nonzero(self.weights, axis=1), len(self))

    def box(self, rows: Int[np.ndarray, " *k"]) -> tuple[Float[np.ndarray, "*k d"], ...]:
        return for_rows(self.low, rows), for_rows(self.high, rows)

    def curves(self, rows: Int[np.ndarray, " *k"], x: Float[np.ndarray, "*k d"]) -> np.ndarray:
        """The model's curves, each with the inputs of its row. `rows` may be broadcast."""
        rows = np.broadcast_to(rows, x.shape[:-1]).ravel()
        found = self.model.curves(x.reshape(len(rows), -1), self.own, rows)
        return found.reshape(*x.shape[:-1], -1)

    def from_unit(self, rows: Int[np.ndarray, " *k"], unit: np.ndarray) -> np.ndarray:
        """The parameters at some points of the unit cube, which spans each row's box."""
        low, high = self.box(rows)
        x = self.on_scale(low) * (1 - unit) + self.on_scale(high) * unit
        x[..., self.log] = np.exp(x[..., self.log])
        return np.clip(x, low, high)

    def to_unit(self, rows: Int[np.ndarray, " *k"], x: np.ndarray) -> np.ndarray:
        low, high = map(self.on_scale, self.box(rows))
        return (self.on_scale(x) - low) / np.where(high > low, high - low, 1)

    def on_scale(self, x: Float[np.ndarray, "*k d"]) -> Float[np.ndarray, "*k d"]:
        """The parameters, with logarithms for those that are searched on a log scale."""
        return np.log(x, where=self.log, out=x.copy()) if self.log.any() else x


def for_rows(array: Float[np.ndarray, "#curves n"], rows: Any) -> Float[np.ndarray, "*k n"]:
    return np.take(array, rows, axis=0, mode="clip")
