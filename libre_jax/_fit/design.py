"""Where to tabulate a model. That follows from the model and its box, and not from any curve."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._core.sequences import even_points
from libre_jax._fit.model import Data, Model, in_chunks
from libre_jax._host.programs import Program

_SIZES = 64, 256, 1024, 4096
"""A table has the first of these sizes that resolves the model."""

_MISS, _TYPICAL = 0.02, 0.9
"""A table resolves the model if it explains all but 2% of the variance of 9 curves in 10."""

_MOST_NUMBERS = 1 << 24
_PROBES, _AT_ONCE = 4, 256


class Table(NamedTuple):
    """The model at some points, as a curve plus a multiple of one for each linear parameter."""

    places: Float[Any, "size d"]
    """In the unit cube, with the linear parameters at 0.5. Rows that are close lie close."""
    neighbours: Int[Any, "near size"]
    curves: Float[Any, "1+linear size r"] | None
    """None if each curve needs a table of its own."""


@dataclass
class Design:
    """The parameters in which a model is linear need no search, so a table spans the others."""

    model: Model
    example: Data
    """One curve's own inputs and bounds, if curves have any."""

    def __post_init__(self) -> None:
        self._tables: dict[int, Table] = {}
        self._dimension = len(self.model.parameters.free)
        self._is_shared = not jax.tree.leaves(self.example)
        probes = 0.2 + 0.6 * even_points(_PROBES + 8, self._dimension)[8:]
        self.linear = self._linear_parameters(probes)
        self._others = [i for i in range(self._dimension) if i not in self.linear]
        self._sensitivity = self._sensitivities()
        length = int(np.prod(self.model.points)) * (1 + len(self.linear))
        self.largest = (
            1 << max(_MOST_NUMBERS // length, _SIZES[0]).bit_length() - 1 if self._others else 1
        )
        self.size = next((n for n in _SIZES[:-1] if self._is_enough(n)), _SIZES[-1])

    def table(self, size: int) -> Table:
        from scipy.spatial import KDTree

        if (size := min(size, self.largest)) not in self._tables:
            places = self._places(size)
            # Neighbours are near in the model's curves, which some parameters change far more.
            places = places[KDTree(places * self._sensitivity, leafsize=1).indices]
            scaled = places * self._sensitivity
            near = np.arange(2, min(4 * len(self._others), size - 1) + 2)
            found = KDTree(scaled).query(scaled, near)[1].T if len(near) else np.zeros((1, 1))
            curves = self._basis(places) if self._is_shared else None
            self._tables[size] = jax.device_put(Table(places, found.astype(np.int32), curves))
        return self._tables[size]

    def _places(self, size: int) -> Float[np.ndarray, "size d"]:
        places = np.full((size, self._dimension), 0.5)
        places[:, self._others] = even_points(size, len(self._others))
        return places

    def _curves(self, places: Float[np.ndarray, "*k d"]) -> Float[np.ndarray, "*k r"]:
        width = int(np.clip(_MOST_NUMBERS // 16 // np.prod(self.model.points), 1, _AT_ONCE))
        flat = places.reshape(-1, self._dimension)
        curves = _CURVES.compiled(self.model, np.zeros((width, self._dimension)), self.example)
        found = in_chunks(lambda some: curves(self.model, some, self.example), flat, width)
        return found.reshape(*places.shape[:-1], -1)

    def _basis(self, places: Float[np.ndarray, "size d"]) -> Float[np.ndarray, "1+linear size r"]:
        return basis(self._curves, places, self.linear, np)

    def _linear_parameters(self, probes: Float[np.ndarray, "k d"]) -> tuple[int, ...]:
        """The parameters in which the model is jointly linear: all second differences vanish."""
        pairs = list(combinations_with_replacement(range(self._dimension), 2))
        steps = 0.0937 * np.eye(self._dimension)
        corners = np.array(
            [[a + b, -a - b, 0.6 * a - b, b - 0.6 * a, 0 * a] for a, b in steps[np.array(pairs)]]
        )
        curves = self._curves(probes[:, None, None] + corners)
        bends = np.abs(curves[:, :, 0:4:2] + curves[:, :, 1:4:2] - 2 * curves[:, :, 4:]).max((2, 3))
        is_flat = (bends <= 1e-11 * np.abs(curves).max(axis=(2, 3))).all(axis=0)
        linear: list[int] = []
        for i in range(self._dimension):
            if all(is_flat[pairs.index((j, i))] for j in [*linear, i]):
                linear.append(i)
        return tuple(linear)

    def _sensitivities(self) -> Float[np.ndarray, " d"]:
        """How much a short step in each parameter changes a curve, relative to that curve."""
        probes = 0.99 * even_points(32, self._dimension)
        moved = probes[:, None] + 1e-3 * np.eye(1 + self._dimension, self._dimension, -1)
        with np.errstate(all="ignore"):
            curves = self._curves(moved)
            changes = np.linalg.norm(curves[:, 1:] - curves[:, :1], axis=2)
            changes = np.nan_to_num(changes / np.linalg.norm(curves[:, :1], axis=2), posinf=0)
        typical = np.median(changes, axis=0)
        return np.maximum(typical / (typical[self._others].max(initial=0) or 1), 0.02)

    def _is_enough(self, size: int) -> bool:
        """Whether a table matches curves of the model itself, from all over the box."""
        if size >= self.largest:
            return True
        with np.errstate(all="ignore"):
            tests = self._curves(even_points(5000 + 128, self._dimension)[5000:, ::-1])
            tests, table = tests[np.isfinite(tests).all(axis=1)], self._basis(self._places(size))
            table = table[:, np.isfinite(table).all(axis=(0, 2))]
            if not len(tests) or not table.size:
                return False
            directions = np.linalg.qr(table[1:].transpose(1, 2, 0))[0]
            along = tests @ directions - table[0, :, None] @ directions
            squares = (tests**2).sum(axis=1) - 2 * table[0] @ tests.T
            misses = squares + (table[0] ** 2).sum(axis=1)[:, None] - (along**2).sum(axis=2)
            variances = tests.var(axis=1) * tests.shape[1]
        return bool(np.mean(misses.min(axis=0) <= _MISS * variances) >= _TYPICAL)


def basis(
    curves_at: Any, places: Float[Any, "size d"], linear: tuple[int, ...], xp: Any
) -> Float[Any, "1+linear size r"]:
    """The curve at each place, and its change for a unit step in each linear parameter."""
    steps = np.eye(places.shape[1] + 1)[[0, *(i + 1 for i in linear)], 1:] / 2
    curves = curves_at(places + steps[:, None])
    with np.errstate(all="ignore"):
        return xp.concatenate([curves[:1], 2 * (curves[1:] - curves[:1])])


def curves_at(model: Model, places: Float[Array, "*k d"], data: Data) -> Float[Array, "*k r"]:
    return jnp.vectorize(lambda unit: model.curve(unit, data), signature="(d)->(r)")(places)


_CURVES = Program(curves_at)
