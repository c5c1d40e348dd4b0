"""What is known of a model before any curve is seen, and the grids that follow from it."""

import hashlib
import math
import threading
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from libre_jax._fit.basis import Basis
from libre_jax._fit.model import HostModel
from libre_jax._fit.problem import Problem
from libre_jax._fit.resolution import Roughness, axis_of, roughness
from libre_jax._fit.structure import structure_of

_DESIGNS: dict[Any, "Design"] = {}
_LOCK, _KEPT = threading.Lock(), 4


class Grid(NamedTuple):
    """All combinations of some values of some parameters, in the unit cube."""

    parameters: tuple[int, ...]
    places: tuple[Float[np.ndarray, " count"], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.places)) or (1,)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def around(self, unit: Float[np.ndarray, "k d"], entries: Int[np.ndarray, " k"]) -> np.ndarray:
        """`unit`, with the grid's parameters as in these entries."""
        unit, indices = unit.copy(), np.unravel_index(entries, self.shape)
        for parameter, places, index in zip(self.parameters, self.places, indices, strict=False):
            unit[:, parameter] = places[index]
        return unit


class Design:
    def __init__(self, examples: Problem, low: np.ndarray, high: np.ndarray) -> None:
        self.structure = structure_of(examples)
        self.basis = Basis(self.structure, low, high)
        self.axes = {
            i: axis_of(examples, self.basis, i, group)
            for group in self.structure.groups
            for i in group
        }
        kinds = {i: roughness(examples, i, axis) for i, axis in self.axes.items()}
        self.rough = [i for i, kind in kinds.items() if kind != Roughness.SMOOTH]
        self.jumps = Roughness.JUMPS in kinds.values()
        self.tables: dict[Any, Any] = {}
        """The small tables that have been made of this model."""

    @cached_property
    def longest(self) -> float:
        return max((axis.needed for axis in self.axes.values()), default=1)

    def grid(self, parameters: Any, factor: float, least: float, most: float) -> Grid | None:
        """A grid with `factor` times the entries that the model needs, and between two limits.

        None if it would then be less than half as fine as needed.
        """
        parameters = sorted(parameters, key=lambda i: -self.axes[i].needed)
        needed = np.array([max(self.axes[i].needed, 2) for i in parameters])
        size = np.clip(factor * needed.prod(), min(least, most), most)
        fineness = (size / needed.prod()) ** (1 / max(len(needed), 1))
        if fineness < 0.5 and size < factor * needed.prod():
            return None
        counts = np.maximum(np.round(fineness * needed), 2).astype(int).tolist()
        places = [self.axes[i].places(n) for i, n in zip(parameters, counts, strict=True)]
        return Grid(tuple(parameters), tuple(places))

    def spacing(self, unit: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k d"]:
        """The distance between entries that the model needs at these points; inf if solved."""
        spacing = np.full(unit.shape, np.inf)
        for i, axis in self.axes.items():
            spacing[:, i] = np.minimum(axis.spacing(unit[:, i]), 0.5)
        return spacing

    def reach(self, problem: Problem, rows: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "k d"]:
        """The same in the parameters' own units, and a radian for a phase."""
        low, high = map(problem.on_scale, problem.box(rows))
        reach = self.spacing(problem.to_unit(rows, x)) * np.where(high > low, high - low, 1)
        for wave in self.structure.waves:
            reach[:, wave.phase] = 1 / wave.rate
        return reach


def design_of(problem: Problem) -> Design:
    """The last few designs are kept, so the blocks of an array and repeated calls share one."""
    examples, model = _examples(problem), problem.model
    low, high = problem.low.min(axis=0), problem.high.max(axis=0)
    if isinstance(model, HostModel):
        # Nothing tells whether such a model has changed.
        return Design(examples, low, high)
    numbers = model.shared, examples.own, examples.weights, examples.low, examples.high, low, high
    arrays, structure = jax.tree.flatten((model.formula, numbers))
    digest = hashlib.sha256()
    for array in arrays:
        is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(array) if is_key else array)
        digest.update(repr((array.shape, array.dtype.str)).encode() + array.tobytes())
    with _LOCK:
        key = structure, digest.digest()
        _DESIGNS[key] = design = _DESIGNS.pop(key, None) or Design(examples, low, high)
        if len(_DESIGNS) > _KEPT:
            del _DESIGNS[next(iter(_DESIGNS))]
    return design


def _examples(problem: Problem) -> Problem:
    """The curves that need the finest table: those with the widest ranges and inputs."""
    widths = problem.on_scale(problem.high) - problem.on_scale(problem.low)
    own = [each.reshape(len(each), -1) for each in problem.own if each is not None]
    spans = [np.ptp(each, axis=1) if each.shape[1] > 1 else np.abs(each[:, 0]) for each in own]
    varying = [each for each in (*spans, *widths.T) if np.ptp(each) > 0]
    rows = np.unique([each.argmax() for each in varying] or [0])
    return replace(problem.only(rows), weights=common_weights(problem)[None])


def common_weights(problem: Problem) -> Float[np.ndarray, " r"]:
    """The weights that all curves have, or else 1 for each point that some curve has."""
    weights = problem.weights
    return weights[0] if len(weights) == 1 else weights.any(axis=0).astype(float)
