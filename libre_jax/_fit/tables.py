"""The least misfit of each curve at each entry of a grid, with the linear parameters solved for.

If the curves share their inputs and bounds, they share a table of the model, and their misfits are
a few matrix products. Otherwise each pair of a curve and an entry has a QR factorization.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._fit.basis import orthonormal, outside
from libre_jax._fit.chunks import Widths, padded
from libre_jax._fit.design import Design, Grid, common_weights
from libre_jax._fit.problem import Problem, for_rows
from libre_jax._fit.structure import probes
from libre_jax._fit.triangular import solved_within, triangular
from libre_jax._host.programs import Program

_KEPT_NUMBERS = 1 << 22
"""A design keeps its tables as long as they hold no more numbers than this."""


class Matches(NamedTuple):
    misfits: Float[Any, "*k"]
    coefficients: Float[Any, "s *k"]


Matcher = Callable[[Int[np.ndarray, " k"]], Matches]
"""From some curves to their matches with each entry of a part of a grid."""


class Entries(NamedTuple):
    """Part of a table. The weighted model is rest + directions^T (offsets + triangle c)."""

    directions: Float[Any, "s size r"]
    rest: Float[Any, "size r"]
    triangle: Float[Any, "s s size"]
    offsets: Float[Any, "s size"]


class Tables:
    """Matches for the curves of a problem, by least squares with the problem's weights."""

    def __init__(self, problem: Problem, design: Design) -> None:
        self._problem, self._design = problem, design
        self._limits = design.basis.limits(problem.low, problem.high)
        box = np.array([problem.low, problem.high])[..., design.structure.searched]
        self.is_shared = not jax.tree.leaves(problem.own) and not np.ptp(box, axis=1).any()
        self._direct: Any = None

    def at(self, rows: Int[np.ndarray, " k"], unit: Float[np.ndarray, "k d"]) -> Matches:
        """Each curve's match at a point of its own."""
        problem = self._problem

        def match(variants: Any, rows: np.ndarray) -> tuple[Array, Array]:
            limits = (for_rows(end, rows) for end in self._limits)
            arguments = variants, problem.y[rows], for_rows(problem.weights, rows), *limits
            self._direct = self._direct or _DIRECT.compiled(*arguments)
            return self._direct(*arguments)

        x = problem.from_unit(rows, unit)
        misfits, coefficients = self._design.basis.mapped(match, problem, rows, x)
        return Matches(misfits, coefficients.T)

    def own(self, grid: Grid, part: range, around: Float[np.ndarray, "curves d"]) -> Matcher:
        """Where the grid doesn't set a parameter, each curve has its value in `around`."""

        def match(rows: np.ndarray) -> Matches:
            pairs = np.repeat(rows, len(part))
            found = self.at(pairs, grid.around(around[pairs], np.tile(part, len(rows))))
            return Matches(*(a.reshape(*a.shape[:-1], len(rows), len(part)) for a in found))

        return match

    def shared(self, grid: Grid, part: range, width: int) -> Matcher:
        """For at most `width` curves at a time."""
        size, weights = _entries_at_once(self._problem, width), self._weights
        key, kept = (grid.shape, part, size, weights.tobytes()), self._design.tables
        if (pieces := kept.get(key)) is None:
            pieces = self._pieces(grid, part, size)
            if sum(a.size for a in jax.tree.leaves([pieces, *kept.values()])) <= _KEPT_NUMBERS:
                kept[key] = pieces
        program = self._programs[width]

        def match(rows: np.ndarray) -> Matches:
            curves = self._centred(padded(rows, width))
            found = [program(piece, *curves) for piece in pieces]
            joined = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
            return Matches(*(a[..., : len(rows), : len(part)] for a in joined))

        return match

    @cached_property
    def _weights(self) -> Float[np.ndarray, " r"]:
        return common_weights(self._problem)

    @cached_property
    def _programs(self) -> dict[int, Any]:
        """Both widths are compiled at once, so that no later call stops for one."""
        programs, solved, points = {}, len(self._design.basis), len(self._weights)
        for width in set(self._problem.widths):
            size = _entries_at_once(self._problem, width)
            shapes = (solved, size, points), (size, points), (solved, solved, size), (solved, size)
            entries = Entries(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
            programs[width] = _SHARED.compiled(entries, *self._centred(np.zeros(width, int)))
        return programs

    def _weighted(self, unit: np.ndarray) -> tuple[Float[np.ndarray, "k r"], np.ndarray]:
        problem, rows = self._problem, np.zeros(len(unit), int)
        found = self._design.basis.curves(problem, rows, problem.from_unit(rows, unit))
        base, basis = (np.where(self._weights > 0, each * self._weights, 0) for each in found)
        return base, basis

    @np.errstate(all="ignore")
    def _pieces(self, grid: Grid, part: range, size: int) -> list[Entries]:
        middle = np.full((len(part), len(self._problem.log)), 0.5)
        base, basis = self._weighted(grid.around(middle, np.array(part)))
        base -= self._centre[0]
        directions, triangle = orthonormal(basis)
        offsets, rest = np.vecdot(directions, base[:, None]), outside(directions, base)
        pieces = (padded(np.arange(start, len(part)), size) for start in range(0, len(part), size))
        arrays = directions.swapaxes(0, 1), triangle.transpose(1, 2, 0), offsets.T
        return [
            Entries(arrays[0].take(k, 1), rest[k], arrays[1].take(k, 2), arrays[2].take(k, 1))
            for k in pieces
        ]

    @cached_property
    @np.errstate(all="ignore")
    def _centre(self) -> tuple[Float[np.ndarray, " r"], np.ndarray, np.ndarray]:
        """What all entries have in common: a curve, and directions with their coefficients.

        A misfit from matrix products is a difference of squares, which an offset would swamp. So
        these are first taken out of the data.
        """
        if (key := self._weights.tobytes()) not in self._design.tables:
            base, basis = self._weighted(probes(8, len(self._problem.log), 3))
            is_finite = np.isfinite(base).all(axis=1) & np.isfinite(basis).all(axis=(1, 2))
            base, basis = (
                a[is_finite] if is_finite.any() else np.zeros_like(a) for a in (base, basis)
            )
            sizes = np.linalg.norm(basis, axis=2).max(axis=0) + np.finfo(float).tiny
            changes = np.hstack([*(basis - basis[0]), np.zeros(sizes.shape * 2)]) / sizes[:, None]
            mixes, strengths, _ = np.linalg.svd(changes, full_matrices=False)
            mixes = mixes.T[strengths < 1e-10] / sizes
            directions, triangle = (a[0] for a in orthonormal((mixes @ basis[0])[None]))
            is_kept = np.diag(triangle) > 0
            coefficients = np.linalg.solve(triangle[is_kept][:, is_kept].T, mixes[is_kept])
            curve = np.clip(0, base.min(axis=0), base.max(axis=0))
            self._design.tables[key] = curve, directions[is_kept], coefficients
        return self._design.tables[key]

    def _centred(self, rows: np.ndarray) -> tuple[Any, ...]:
        """The centred curves, their own weights if any, and the coefficients' origin and range."""
        curve, directions, coefficients = self._centre
        y, weights = self._problem.y[rows] * self._weights - curve, None
        if len(self._problem.weights) > 1:
            weights = self._problem.weights[rows]
            y = np.where(weights > 0, y, y.mean(axis=1, where=weights > 0, keepdims=True))
        along = y @ directions.T
        low, high = (for_rows(end, rows).T for end in self._limits)
        return y - along @ directions, weights, (along @ coefficients).T, low, high


def _entries_at_once(problem: Problem, width: int) -> int:
    """A narrow program takes more entries than a wide one."""
    return 64 * Widths.of(problem.y.shape[1]).wide // width


def _direct(
    variants: Float[Array, "1+s r"], y: Array, weights: Array, low: Array, high: Array
) -> tuple[Float[Array, ""], Float[Array, " s"]]:
    columns = [each - variants[0] for each in (*variants[1:], y)]
    factor = triangular([jnp.where(weights > 0, weights * column, 0) for column in columns])
    coefficients, rest = solved_within(factor[:-1, :-1], factor[:-1, -1], low, high)
    misfit = factor[-1, -1] ** 2 + jnp.sum(rest**2)
    return jnp.where(misfit < jnp.inf, misfit, jnp.inf), coefficients


def _direct_matches(*arrays: Array) -> tuple[Array, Array]:
    return jax.vmap(_direct)(*arrays)


def _shared_matches(
    entries: Entries,
    y: Float[Array, "k r"],
    weights: Float[Array, "k r"] | None,
    origin: Float[Array, "s k"],
    low: Float[Array, "s k"],
    high: Float[Array, "s k"],
) -> Matches:
    def products(curves: Float[Array, "k r"], table: Float[Array, "size r"]) -> Array:
        return jnp.matmul(curves, table.T, precision="highest")

    squares = jnp.ones((1, y.shape[1])) if weights is None else weights**2
    directions, rest = entries.directions, entries.rest
    misfits = jnp.sum(squares * y**2, axis=1, keepdims=True)
    misfits += products(squares, rest**2) - 2 * products(squares * y, rest)
    if not len(directions):
        return Matches(
            jnp.where(misfits < jnp.inf, misfits, jnp.inf), jnp.zeros((0, *misfits.shape))
        )
    along = jnp.stack([products(squares * y, each) for each in directions])
    # The entry's triangle and offsets, in the coordinates of `along`.
    system = jnp.concatenate([entries.triangle, entries.offsets[:, None]], axis=1)[:, :, None]
    if weights is not None:
        # Under a curve's own weights the directions are no longer orthonormal, but still far from
        # parallel. So their Gram matrix is safe, and Cholesky's method makes them so again.
        along -= jnp.stack([products(squares, each * rest) for each in directions])
        rows: list[Array] = []
        for i, direction in enumerate(directions):
            row = jnp.stack([*(products(squares, direction * d) for d in directions[i:]), along[i]])
            size = row[0]
            for j, earlier in enumerate(rows):
                row -= earlier[i - j] * earlier[i - j :]
            rows.append(jnp.where(row[0] > 1e-12 * size, row / jnp.sqrt(row[0]), 0))
        along = jnp.stack([row[-1] for row in rows])
        system = jnp.stack(
            [sum(map(jnp.multiply, row[:-1], system[i:])) for i, row in enumerate(rows)]
        )
    low, high = ((end - origin)[..., None] for end in (low, high))
    coefficients, beyond = solved_within(system[:, :-1], along - system[:, -1], low, high)
    misfits += sum(beyond**2 - along**2)
    return Matches(jnp.where(misfits < jnp.inf, misfits, jnp.inf), coefficients + origin[..., None])


_DIRECT, _SHARED = Program(_direct_matches), Program(_shared_matches)
