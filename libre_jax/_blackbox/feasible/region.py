"""The user's feasible region, and the box without fixed variables in which the engine searches."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.feasible.constraints import Linear, Nonlinear, as_constraints, excess
from libre_jax._blackbox.feasible.polytope import NO_POINT, Polytope
from libre_jax._engine.merits.feasibility import LE_TOLERANCE
from libre_jax._engine.plan import Plan
from libre_jax._engine.stops import NearMinimizer, Stop
from libre_jax._inputs.bounds import as_space
from libre_jax._inputs.domain import Domain, as_domain
from libre_jax.partitions._cube import MOST_VARIABLES
from libre_jax.partitions._simplices import RoundedSimplices, Simplices, Triangulation


class Region:
    def __init__(
        self, bounds: Any, constraints: Any, symmetric: bool, integrality: Any = None
    ) -> None:
        self.box, self.space = box, space = as_space(bounds, integrality)
        self.lower, self.upper = np.asarray(box.lower), np.asarray(box.upper)
        self.linear, self.nonlinear = as_constraints(constraints, box, space)
        self.given_linear, self.given_nonlinear = self.linear, len(self.nonlinear)
        if box.kinds and len(self.linear.matrix):
            # With log scales or integers, linear constraints aren't planes in the unit cube.
            matrix, lower, upper = self.linear
            self.nonlinear.append(Nonlinear(matrix.dot, lower, upper))
            self.linear = Linear(matrix[:0], lower[:0], upper[:0])
        self.symmetric = bool(symmetric)
        if symmetric and (np.ptp(self.lower) or np.ptp(self.upper) or len(set(box.kinds)) > 1):
            raise ValueError("A symmetric function needs the same bounds for all its variables.")
        self._free = list(box.free) or [0]
        kinds = tuple(box.kinds[i] for i in self._free) if box.kinds else ()
        self.domain = replace(_domain(self.lower[self._free], self.upper[self._free]), kinds=kinds)
        self.is_constrained = bool(len(self.linear.matrix) or self.nonlinear)
        self.has_equalities = any((each.lower == each.upper).any() for each in self.nonlinear)
        """Whether there are nonlinear equalities. Linear ones hold by the choice of coordinates."""
        self._equal = self.linear.lower == self.linear.upper
        self._widest = float(np.max(self.upper - self.lower)) or 1.0
        """The box's widest side. It scales a plane's coordinates, so a Lipschitz constant holds."""
        self._plane: tuple[np.ndarray, np.ndarray] | None = None
        self._polytope = self._linear_part() if len(self.linear.matrix) else None

    def to_user(self, points: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k n"]:
        """The user's points for points in the engine's coordinates."""
        return self.canonical(self._unsorted(points))

    def _unsorted(self, points: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k n"]:
        if self._plane is not None:
            origin, basis = self._plane
            unit = origin + (points[:, None, : basis.shape[1]] / self._widest * basis).sum(axis=2)
            lower, upper = self.lower[self._free], self.upper[self._free]
            points = np.clip(lower * (1 - unit) + upper * unit, lower, upper)
        if len(self._free) < len(self.lower):
            points, partial = np.tile(self.lower, (len(points), 1)), points
            points[:, self._free] = partial
        return points

    def canonical(self, points: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k n"]:
        """The points, sorted if symmetric and without -0.0, so that equal ones have equal bytes."""
        return (np.sort(points, axis=1)[:, ::-1] if self.symmetric else points) + 0.0

    def allows(self, x: Float[np.ndarray, " n"]) -> bool:
        if not self.box.holds(x[None])[0] or self.violation(x) > 0:
            return False
        return not self.has_equalities or np.abs(self.nonlinear_levels(x)[1]).max() <= LE_TOLERANCE

    def units_of(self, points: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k d"]:
        """From the user's points to the nearest ones in the engine's unit cube."""
        if self._plane is None:
            return self.box.to_unit(points, np).clip(0, 1)
        origin, basis = self._plane
        on_plane = (self.box.to_unit(points, np) - origin) @ basis * self._widest
        return self.to_unit(on_plane).clip(0, 1) if basis.size else np.zeros((len(points), 1))

    def from_unit(self, unit: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
        """A point of the unit cube in the engine's coordinates."""
        return self.domain.from_unit(unit, np)

    def to_unit(self, point: Float[np.ndarray, "*k d"]) -> Float[np.ndarray, "*k d"]:
        return self.domain.to_unit(point, np)

    def at(self, unit: Float[np.ndarray, " d"]) -> Float[np.ndarray, " n"]:
        return self.to_user(self.from_unit(unit)[None])[0]

    def tangents(self, point: Float[np.ndarray, " d"]) -> Float[np.ndarray, "n d"]:
        """How the user's variables change with those of the unit cube."""
        tangents = np.zeros((len(self.lower), len(point)))
        if self._plane is None:
            tangents[self._free] = np.diag(self.domain.stretch(point, np))
        elif self._plane[1].size:
            widths = (self.upper - self.lower)[self._free, None]
            tangents[self._free] = widths * self._plane[1] * self._sides / self._widest
        if not self.symmetric:
            return tangents
        return tangents[np.argsort(self._unsorted(point[None])[0])[::-1]]

    def unit_faces(self) -> Polytope:
        """The faces of the linear constraints that cut the engine's unit cube."""
        if self._polytope is None:
            return Polytope(np.empty((0, self.domain.dimension)), np.empty(0))
        normals, offsets = self._polytope
        if self._plane is not None:
            offsets = offsets - normals @ np.asarray(self.domain.lower) / self._widest
            normals = normals * self._sides / self._widest
        cutting = normals.clip(0).sum(axis=1) > offsets + 1e-14
        return Polytope.of(normals[cutting], offsets[cutting])

    def nonlinear_levels(self, x: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        """What must be at most 0, and what must be 0."""
        le, eq = zip(([], []), *(each.levels(x) for each in self.nonlinear), strict=True)
        return np.concatenate(le), np.concatenate(eq)

    def violation(
        self, x: Float[np.ndarray, " n"], equalities: bool = False, slack: float = 0.0
    ) -> float:
        """The total violation of all constraints, with or without the nonlinear `equalities`."""
        matrix, lower, upper = self.linear
        rounding = self._equal * 1e-11 * (np.abs(matrix) @ np.maximum(-self.lower, self.upper))
        total = excess(matrix @ x, lower - rounding, upper + rounding)
        # Like the objective, a nonlinear constraint is not called beyond `slack` of the polytope.
        for each in () if total > slack else self.nonlinear:
            le, eq = each.levels(x)
            total += excess(le, -np.inf, 0) + (excess(eq, 0, 0) if equalities else 0)
        return total

    @property
    def _sides(self) -> Float[np.ndarray, " d"]:
        sides = np.asarray(self.domain.upper - self.domain.lower)
        return np.where(sides > 0, sides, 1)

    def fitted(self, plan: Plan) -> Plan:
        """The plan, with simplices that cover only the feasible part, where that is possible."""
        dimension = self.domain.dimension
        if type(plan.partition) not in (Simplices, RoundedSimplices) or self.box.kinds:
            return plan
        if self._polytope is not None and dimension <= MOST_VARIABLES:
            points, simplices = self._triangulation
        elif (
            self._polytope is None and self.symmetric and dimension <= Triangulation.MOST_VARIABLES
        ):
            points, simplices = np.tri(dimension + 1, dimension, -1), np.arange(dimension + 1)[None]
        else:
            return plan
        return replace(plan, partition=Triangulation(points.clip(0, 1), simplices))  # type: ignore[arg-type]

    def reduced(self, stop: Stop) -> Stop:
        if not isinstance(stop, NearMinimizer):
            return stop
        if self._plane is not None or self.has_equalities:
            raise ValueError("NearMinimizer doesn't work with equality constraints. Use Target.")
        return NearMinimizer(np.asarray(stop.minimizer)[self._free], stop.delta)

    @cached_property
    def _triangulation(self) -> tuple[Float[np.ndarray, "n d"], np.ndarray]:
        """The vertices and simplices of the polytope, in the engine's unit cube."""
        assert self._polytope is not None
        points, simplices = self._polytope.triangulation()
        if self._plane is not None:
            lower, upper = self.domain.lower, self.domain.upper
            points = (points * self._widest - lower) / (upper - lower)
        return np.where(np.abs(points - points.round()) < 1e-14, points.round(), points), simplices

    def _linear_part(self) -> Polytope | None:
        """The polytope in the unit cube or, under equalities, in coordinates on their plane."""
        matrix, lower, upper = self.linear
        rows, base = (matrix * (self.upper - self.lower))[:, self._free], matrix @ self.lower
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1
        rows, lower, upper = (
            rows / lengths[:, None],
            (lower - base) / lengths,
            (upper - base) / lengths,
        )
        # Inequalities are tightened by a hair, so that rounding takes no trial outside.
        hair = 1e-13 * (np.abs(matrix) @ np.maximum(-self.lower, self.upper)) / lengths
        axes, equal = np.eye(len(self._free)), self._equal
        order = np.diff(axes, axis=0) if self.symmetric else axes[:0]
        faces = np.vstack([rows[~equal], -rows[~equal], axes, -axes, order])
        limits = np.r_[
            (upper - hair)[~equal],
            -(lower + hair)[~equal],
            np.ones(len(axes)),
            np.zeros(len(axes) + len(order)),
        ]
        faces, limits = faces[limits < np.inf], limits[limits < np.inf]
        if equal.any():
            origin, basis = self._plane = _plane(rows[equal], lower[equal])
            faces, limits = faces @ basis, limits - faces @ origin
        polytope = Polytope.of(faces, limits)
        if not polytope.normals.size:
            self.domain = _domain(np.zeros(1), np.zeros(1))
            return None
        polytope.centre()
        if equal.any():
            self.domain = _domain(*polytope.extent().T * self._widest)
        return polytope


def _domain(lower: Float[np.ndarray, " d"], upper: Float[np.ndarray, " d"]) -> Domain:
    return as_domain(np.column_stack([lower, upper]))


def _plane(
    rows: np.ndarray, values: np.ndarray
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d k"]]:
    """A solution of some equations, and an orthonormal basis of the directions that keep it one."""
    from scipy.linalg import null_space

    origin = np.linalg.lstsq(rows, values)[0]
    if np.abs(rows @ origin - values).max() > 1e-10:
        raise ValueError(NO_POINT)
    return origin, null_space(rows)
