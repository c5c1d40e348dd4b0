"""Bounded polytopes `normals @ z <= offsets`, with normals of length 1, and their triangulation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_THINNEST = 1e-10
NO_POINT = "No point within the bounds meets the linear constraints. Check their signs and limits."


class Polytope(NamedTuple):
    normals: Float[np.ndarray, "faces d"]
    offsets: Float[np.ndarray, " faces"]

    @classmethod
    def of(
        cls, rows: Float[np.ndarray, "faces d"], limits: Float[np.ndarray, " faces"]
    ) -> "Polytope":
        """The polytope `rows @ z <= limits`. A zero row is dropped, or raises if it can't hold."""
        lengths = np.linalg.norm(rows, axis=1)
        flat = lengths < _THINNEST
        if (limits[flat] < -_THINNEST).any():
            raise ValueError(NO_POINT)
        return cls(rows[~flat] / lengths[~flat, None], limits[~flat] / lengths[~flat])

    def centre(self) -> Float[np.ndarray, " d"]:
        """The centre of the largest ball inside."""
        widened = np.column_stack([self.normals, np.ones(len(self.offsets))])
        *centre, radius = _farthest(np.eye(widened.shape[1])[-1], widened, self.offsets)
        if radius < -_THINNEST:
            raise ValueError(NO_POINT)
        if radius < _THINNEST:
            raise ValueError(
                "The linear constraints leave no volume. Write an equality as one row whose "
                "lower and upper limits are equal, and fix a variable through its bounds."
            )
        return np.array(centre)

    def extent(self) -> Float[np.ndarray, "d 2"]:
        axes = np.eye(self.normals.shape[1])
        return np.array(
            [[_farthest(sign * axis, *self) @ axis for sign in (-1, 1)] for axis in axes]
        )

    def triangulation(self) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, "simplices d+1"]]:
        from scipy.spatial import ConvexHull

        vertices = self._vertices()
        count, dimension = vertices.shape
        if count == dimension + 1:
            return vertices, np.arange(count)[None]
        # The lower hull of lifted vertices. Uneven heights settle the ties of a Delaunay
        # triangulation.
        spread = (vertices - vertices.mean(axis=0)) / np.ptp(vertices, axis=0)
        heights = (spread**2).sum(axis=1) + 1e-2 * np.random.default_rng(0).random(count)
        hull = ConvexHull(np.column_stack([spread, heights]), qhull_options="Qt Q12")
        simplices = np.sort(hull.simplices[hull.equations[:, dimension] < -1e-7], axis=1)
        volumes = np.abs(np.linalg.det(spread[simplices[:, 1:]] - spread[simplices[:, :1]]))
        return vertices, np.unique(simplices[volumes > 1e-11 * volumes.max()], axis=0)

    def _vertices(self) -> Float[np.ndarray, "n d"]:
        from scipy.spatial import HalfspaceIntersection

        if self.normals.shape[1] == 1:
            signs = self.normals[:, 0]
            return np.array([[-self.offsets[signs < 0].min()], [self.offsets[signs > 0].min()]])
        faces = np.column_stack([self.normals, -self.offsets])
        vertices = HalfspaceIntersection(faces, self.centre()).intersections
        return vertices[np.unique(vertices.round(10) + 0.0, axis=0, return_index=True)[1]]


def _farthest(direction: np.ndarray, rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog

    found = linprog(-direction, A_ub=rows, b_ub=limits, bounds=(None, None))
    if not found.success:
        raise ValueError(NO_POINT)
    return found.x
