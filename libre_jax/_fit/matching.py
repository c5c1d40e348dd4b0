"""Starting points for each curve, from matching it against a table of the model.

The misfits to all entries are a few matrix products, with the linear parameters solved for exactly
(variable projection). Each entry that beats its neighbours in the table stands for a basin.
"""

import itertools
import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from libre_jax._core.arrays import indices, materialized
from libre_jax._fit.design import Table, basis, curves_at
from libre_jax._fit.model import Data, Model, in_chunks
from libre_jax._host.programs import Program

_AT_ONCE = 1 << 16
"""The misfits of this many pairs of a curve and an entry fit in a processor's cache."""


_Products = dict[tuple[int, int], Float[Array, "size #k"]]
"""For each entry, the weighted inner products of its basis curves with each other."""

_matmul = partial(jnp.matmul, precision="highest")


class Starts(NamedTuple):
    """The most promising basins first. Where there are too few, the first is repeated."""

    places: Float[Any, "curves k d"]
    floors: Float[Any, "curves k"]
    """An estimate of the least misfit in each basin; inf for a repeat."""


def best_starts(
    model: Model, table: Table, data: Data, linear: tuple[int, ...], count: int
) -> Starts:
    width = 1 if table.curves is None else int(np.clip(_AT_ONCE // len(table.places), 16, 128))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype), data)
    model, inner = jax.device_put(model), None
    if table.curves is not None and data.weights is None and model.loss != "poisson":
        # All curves have the same weights, so the chunks can share these products.
        inner = _SHARED_PRODUCTS(table.curves, model.shared.weights)
    match = _MATCH.compiled(model, table, inner, shapes, linear=linear, count=count)
    return in_chunks(partial(match, model, table, inner), data, width)


def starts_from_subsets(
    model: Model, table: Table, data: Data, linear: tuple[int, ...], count: int
) -> Float[np.ndarray, "curves count d"]:
    """The best match to each of several quarters of the points.

    Outliers can pull every match to the whole curve into a wrong basin. Some quarters miss them.
    """
    whole: Any = model.completed(data)
    points, random, starts = whole.y.shape[1], np.random.default_rng(0), []
    kept = max(points // 4, table.places.shape[1] + 2)
    for subset in range(count):
        if subset % 4 == 0:
            ranks = random.permutation(points)
        is_kept = (ranks + subset * points // 4) % points < kept
        weights = np.broadcast_to(np.asarray(whole.weights) * is_kept, whole.y.shape)
        starts.append(best_starts(model, table, data._replace(weights=weights), linear, 1).places)
    return np.hstack(starts)


def _match(
    model: Model,
    table: Table,
    inner: _Products | None,
    data: Data,
    linear: tuple[int, ...],
    count: int,
) -> Starts:
    curves, whole = table.curves, model.completed(data)
    if curves is None:
        own = jax.tree.map(lambda a: a[0], data)
        curves = basis(partial(curves_at, model, data=own), table.places, linear, jnp)
    assert whole.y is not None
    weights = jnp.atleast_2d(whole.weights) ** 2  # type: ignore[arg-type]
    if model.loss == "poisson":
        weights = weights / jnp.maximum(whole.y, 1)
    misfits, steps = _projected(curves, inner or _products(curves, weights), whole.y, weights)
    misfits = materialized(jnp.where(misfits < jnp.inf, misfits, jnp.inf))
    leaders, lowest = _best_of_each_region(misfits)
    around = [
        jnp.take_along_axis(misfits, each[leaders], axis=0, mode="promise_in_bounds")
        for each in table.neighbours
    ]
    is_basin = (lowest <= reduce(jnp.minimum, around)) & (lowest < jnp.inf)
    # A basin's bottom is seldom farther below its entry than the neighbours are above it.
    rise = sum(jnp.where(each < jnp.inf, each, lowest) for each in around) / len(around) - lowest
    floors = materialized(jnp.where(is_basin, lowest - rise, jnp.inf))
    first, entry = jnp.argmin(lowest, axis=0), jnp.arange(len(lowest))[:, None]

    def next_basin(
        carry: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        floors, taken = carry
        floors = jnp.where(entry == taken, jnp.inf, floors)
        chosen, least = jnp.argmin(floors, axis=0), floors.min(axis=0)
        return (floors, chosen), (jnp.where(least < jnp.inf, chosen, first), least)

    _, (chosen, least) = lax.scan(next_basin, (floors, first), length=count - 1)
    chosen = jnp.take_along_axis(leaders, jnp.vstack([first, chosen]), axis=0)
    places = table.places[chosen]
    for parameter, change in zip(linear, steps, strict=True):
        places = places.at[..., parameter].add(jnp.take_along_axis(change, chosen, axis=0))
    least = jnp.vstack([jnp.take_along_axis(floors, first[None], axis=0), least])
    return Starts(jnp.nan_to_num(places, nan=0.5).swapaxes(0, 1), least.T)


def _best_of_each_region(
    misfits: Float[Array, "size k"],
) -> tuple[Int[Array, "regions k"], Float[Array, "regions k"]]:
    """Entries that follow each other lie close together. Only the best of each few is examined."""
    length = math.gcd(len(misfits), int(np.clip(len(misfits) // 64, 1, 32)))
    regions = misfits.reshape(-1, length, misfits.shape[1])
    lowest, place = regions[:, 0], jnp.zeros(regions[:, 0].shape, jnp.int32)
    for i in range(1, length):
        is_lower = regions[:, i] < lowest
        lowest, place = jnp.where(is_lower, regions[:, i], lowest), jnp.where(is_lower, i, place)
    return materialized(place + length * indices(len(regions))[:, None]), materialized(lowest)


def _products(curves: Float[Array, "1+linear size r"], weights: Float[Array, "#k r"]) -> _Products:
    inner = {}
    for j, i in itertools.combinations_with_replacement(range(len(curves)), 2):
        inner[i, j] = inner[j, i] = _matmul(curves[i] * curves[j], weights.T)
    return inner


def _shared_products(
    curves: Float[Array, "1+linear size r"], weights: Float[Array, " r"]
) -> _Products:
    return _products(curves, weights[None] ** 2)


def _projected(
    curves: Float[Array, "1+linear size r"],
    inner: _Products,
    y: Float[Array, "k r"],
    weights: Float[Array, "#k r"],
) -> tuple[Float[Array, "size k"], list[Float[Array, "size k"]]]:
    """Each entry's least misfit to each curve, and the linear parameters' steps that give it."""
    with_data = [_matmul(curve, (weights * y).T) for curve in curves]
    linear = range(1, len(curves))
    gram = [[inner[i, j] for j in linear] for i in linear]
    right = [with_data[i] - inner[i, 0] for i in linear]
    steps = _solved_within_box(gram, right)
    misfits = jnp.sum(weights * y**2, axis=1) - 2 * with_data[0] + inner[0, 0]
    for row, step, pull in zip(gram, steps, right, strict=True):
        misfits += step * (sum(a * b for a, b in zip(row, steps, strict=True)) - 2 * pull)
    return misfits, steps


def _solved_within_box(gram: list[list[Array]], right: list[Array]) -> list[Array]:
    """Gaussian elimination on arrays of systems, and then a sweep that mends what was clipped."""
    count = len(right)
    rows = [[*row, pull] for row, pull in zip(gram, right, strict=True)]
    pivots = [1e-12 * gram[i][i] + jnp.finfo(right[i].dtype).tiny for i in range(count)]
    for i in range(count):
        pivots[i] = 1 / (pivots[i] + rows[i][i])
        for row in rows[i + 1 :]:
            row[:] = [a - row[i] * pivots[i] * b for a, b in zip(row, rows[i], strict=True)]
    steps: list[Any] = [0] * count
    for i in reversed(range(count)):
        known = sum(rows[i][j] * steps[j] for j in range(i + 1, count))
        steps[i] = jnp.clip((rows[i][-1] - known) * pivots[i], -0.5, 0.5)
    for i in range(1, count):
        others = sum(gram[i][j] * steps[j] for j in range(count) if j != i)
        steps[i] = jnp.clip(jnp.nan_to_num((right[i] - others) / gram[i][i]), -0.5, 0.5)
    return steps


_MATCH, _SHARED_PRODUCTS = Program(_match), Program(_shared_products)
