"""Cheap constraints, as a local search needs them: it may only evaluate where they hold.

A point outside is moved to the nearest one inside, and differences are taken along directions that
stay inside. All of it calls the constraints alone, and works in the engine's unit cube.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.feasible.polytope import Polytope
from libre_jax._blackbox.feasible.region import Region
from libre_jax._engine.merits.feasibility import EQ_TOLERANCE

Point = Float[np.ndarray, " d"]

_HAIR = 1e-13
"""A projection aims this far inside, and further each time that rounding leaves it outside."""
_ON_SURFACE = 1e-12
"""An equality holds within this distance of its surface."""
_SAME_DIGITS = 11
"""Points that agree in this many decimals count as the same point. Otherwise a projection's
rounding would cost a trial."""
_NEWTON_STEPS, _HALVINGS = 40, 12
_CHEAP_WIDTH, _PAID_WIDTH = 1e-7, 1e-6
"""The widths of differences in the constraints, and in the objective."""
_INWARD = 0.1
"""The slope at which a difference leads away from a boundary, to stay inside a curved one."""


class Site(NamedTuple):
    """A feasible point, in the unit cube and as the objective gets it."""

    unit: Point
    x: Float[np.ndarray, " n"]


class Linearized(NamedTuple):
    le: Float[np.ndarray, " le"]
    eq: Float[np.ndarray, " eq"]
    le_rows: Float[np.ndarray, "le d"]
    eq_rows: Float[np.ndarray, "eq d"]


class Projector:
    def __init__(self, region: Region, tolerance: float | None) -> None:
        self._region, self._tolerance = region, tolerance or 0.0
        self._axes = axes = np.eye(region.domain.dimension)
        self._faces = faces = region.unit_faces()
        self._walls = Polytope(
            np.vstack([faces.normals, axes, -axes]),
            np.r_[faces.offsets, np.ones(len(axes)), np.zeros(len(axes))],
        )
        self._sites: dict[bytes, Site] = {}

    @cached_property
    def lengths(self) -> tuple[int, int]:
        """How many inequalities and equalities there are."""
        le, eq = self._levels(self._ball[0])
        return len(le), len(eq)

    def site(self, unit: Point, x: Float[np.ndarray, " n"] | None = None) -> Site | None:
        """The feasible point at or near this one, if any is found."""
        region = self._region
        if x is None or region.has_equalities or region.violation(x) > 0:
            moved = self._projected(unit.clip(0, 1))
            if moved is None:
                return None
            unit, x = moved, region.at(moved)
        return self._sites.setdefault((unit.round(_SAME_DIGITS) + 0.0).tobytes(), Site(unit, x))

    def admits(self, x: Float[np.ndarray, " n"], slack: float) -> bool:
        """Whether a point from elsewhere meets the constraints, within their tolerance."""
        region = self._region
        if region.violation(x, slack=slack) > slack:
            return False
        misses = np.abs(region.nonlinear_levels(x)[1]) if region.has_equalities else np.zeros(0)
        if not (is_off := ~(misses <= (self._tolerance or EQ_TOLERANCE))).any():
            return True
        # Even a projected point can miss a very steep equality by more than the tolerance.
        slopes = np.linalg.norm(self.linearized(region.units_of(x[None])[0]).eq_rows, axis=1)
        return bool((misses <= 2 * _ON_SURFACE * slopes)[is_off].all())

    def linearized(self, unit: Point) -> Linearized:
        centre, radius = self._ball
        sides = np.diag(np.where(unit > centre, -1.0, 1.0))
        # Beside a face, go towards a ball inside the polytope. These moves are independent too.
        cramped = (self._faces.offsets - self._faces.normals @ unit < _CHEAP_WIDTH).any()
        moves = centre - unit + radius * sides if cramped else sides
        beside = unit + _CHEAP_WIDTH * moves / np.abs(moves).max(axis=1, keepdims=True)
        le, eq = self._levels(unit)
        with np.errstate(invalid="ignore"):
            rises = (
                np.array([np.concatenate(self._levels(each)) for each in beside]) - np.r_[le, eq]
            )
        rows = np.linalg.solve(beside - unit, np.nan_to_num(rises, posinf=0, neginf=0)).T
        rows *= self._region.domain.stretch(self._region.from_unit(unit), np) > 0
        rows[: len(self._faces.offsets)] = self._faces.normals
        return Linearized(le, eq, rows[: len(le)], rows[len(le) :])

    def neighbours(self, unit: Point, near: Linearized) -> list[Site]:
        """Feasible points close by, one for each direction in which the equalities hold."""
        rows, levels = self._inequalities(unit, near)
        tangents = self._real_tangents(near)
        if not tangents.size:
            return []
        active = rows[levels > -2 * _PAID_WIDTH] @ tangents
        inward = _least_distance(active, -np.ones(len(active)))
        inward = np.zeros(tangents.shape[1]) if inward is None else inward
        moves = np.diag(np.where(inward < 0, -1.0, 1.0))
        moves += ((active @ moves).max(axis=0, initial=0) + _INWARD)[:, None] * inward
        moves *= _PAID_WIDTH / np.linalg.norm(moves, axis=1, keepdims=True)
        sites = (self.site(unit + tangents @ move) for move in moves)
        return [site for site in sites if site is not None]

    def slopes(
        self, moves: Float[np.ndarray, "k d"], rises: Float[np.ndarray, "k size"], near: Linearized
    ) -> Float[np.ndarray, "size d"]:
        """The slopes that fit the rises towards neighbours. Across an equality they are 0."""
        tangents, known = self._real_tangents(near), np.isfinite(rises).all(axis=1)
        return (tangents @ np.linalg.lstsq(moves[known] @ tangents, rises[known], 1e-4)[0]).T

    @cached_property
    def _ball(self) -> tuple[Point, float]:
        centre = self._walls.centre() if len(self._faces.offsets) else np.full(len(self._axes), 0.5)
        return centre, float(np.min(self._walls.offsets - self._walls.normals @ centre)) / 2

    def _real_tangents(self, near: Linearized) -> Float[np.ndarray, "d k"]:
        """The directions that keep the equalities, and move no integer or choice."""
        whole = [kind.discrete for kind in self._region.domain.kinds] or np.zeros(
            len(self._axes), bool
        )
        return _tangents(np.vstack([near.eq_rows, self._axes[whole]]))

    def _levels(self, unit: Point) -> tuple[np.ndarray, np.ndarray]:
        le, eq = self._region.nonlinear_levels(self._region.at(unit))
        return np.concatenate([self._faces.normals @ unit - self._faces.offsets, le]), eq

    def _inequalities(self, unit: Point, near: Linearized) -> tuple[np.ndarray, np.ndarray]:
        """The inequalities' rows and levels, scaled to rows of length 1, and the cube's faces."""
        rows, levels = _normalized(near.le_rows, near.le)
        return np.vstack([rows, self._axes, -self._axes]), np.r_[levels, unit - 1, -unit]

    def _inside_walls(self, unit: Point) -> Point | None:
        """The nearest point in the polytope, outside which no nonlinear constraint is called."""
        room = self._walls.offsets - self._walls.normals @ unit
        if (room[: len(self._faces.offsets)] >= 0).all():
            return unit
        room[: len(self._faces.offsets)] -= _HAIR
        move = _least_distance(self._walls.normals, room)
        return None if move is None else (unit + move).clip(0, 1)

    def _projected(self, start: Point) -> Point | None:
        """Newton's method, with the shortest step that meets the linearized constraints."""
        unit, hair = self._inside_walls(start), _HAIR
        for _ in range(_NEWTON_STEPS):
            if unit is None:
                return None
            inside = self._region.violation(self._region.at(unit)) == 0
            if inside and not self._region.has_equalities:
                return unit
            near = self.linearized(unit)
            if not np.isfinite(np.r_[near.le, near.eq]).all():
                return None
            slopes = np.linalg.norm(near.eq_rows, axis=1)
            if inside and (np.abs(near.eq) <= _ON_SURFACE * slopes).all():
                return unit
            moved, hair = self._newton_step(unit, near, hair), 1.5 * hair
            if moved is None:
                return unit if inside and (np.abs(near.eq) <= self._tolerance).all() else None
            unit = moved
        return None

    def _newton_step(self, unit: Point, near: Linearized, hair: float) -> Point | None:
        rows, levels = self._inequalities(unit, near)
        levels[: -2 * len(unit)] += hair
        eq_rows, eq = _normalized(near.eq_rows, near.eq)
        onto, tangents = np.linalg.lstsq(eq_rows, -eq, 1e-6)[0], _tangents(near.eq_rows)
        along = _least_distance(rows @ tangents, -levels - rows @ onto)
        move = onto if along is None else onto + tangents @ along
        slopes = np.linalg.norm(np.vstack([near.le_rows, near.eq_rows]), axis=1)

        def distance(le: np.ndarray, eq: np.ndarray) -> float:
            return np.linalg.norm(np.r_[le.clip(0), eq][slopes > 0] / slopes[slopes > 0]).item()

        for halving in range(_HALVINGS):
            moved = self._inside_walls((unit + move / 2**halving).clip(0, 1))
            if moved is not None and distance(*self._levels(moved)) < max(
                distance(near.le, near.eq), hair
            ):
                return moved
        return None


def _normalized(rows: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and levels, scaled to rows of length 1. Rows of length 0 are dropped."""
    lengths = np.linalg.norm(rows, axis=1)
    kept = lengths > 0
    return rows[kept] / lengths[kept, None], levels[kept] / lengths[kept]


def _tangents(eq_rows: Float[np.ndarray, "eq d"]) -> Float[np.ndarray, "d k"]:
    from scipy.linalg import null_space

    rows, _ = _normalized(eq_rows, np.zeros(len(eq_rows)))
    return null_space(rows, 1e-6) if len(rows) else np.eye(eq_rows.shape[1])


def _least_distance(
    rows: Float[np.ndarray, "k d"], limits: Float[np.ndarray, " k"]
) -> Point | None:
    """The shortest z with `rows @ z <= limits`, by Lawson and Hanson's reduction to `nnls`."""
    from scipy.optimize import nnls

    if (scale := -limits.min(initial=0)) == 0:
        return np.zeros(rows.shape[1])
    system = -np.vstack([rows.T, np.minimum(limits / scale, 1e6)])
    target = np.eye(len(system))[-1]
    try:
        miss = system @ nnls(system, target)[0] - target
    except RuntimeError:
        return None
    return -scale * miss[:-1] / miss[-1] if miss[-1] < -1e-10 else None
