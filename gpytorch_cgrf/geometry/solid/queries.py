"""Nearest triangles and winding numbers, by libigl."""

from __future__ import annotations

import numpy as np

from ...support.guards import from_extra


class _Placed:
    """A mesh moved to the origin and scaled to size 1, since libigl's winding numbers are in float32."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        self.igl = from_extra("igl", "mesh", "Solid")
        self.origin = vertices.min(0)
        self.size = np.ptp(vertices, axis=0).max()
        self.vertices = self.placed(vertices)
        self.faces = np.ascontiguousarray(faces, dtype=np.int64)

    def placed(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((x - self.origin) / self.size)


class NearestTriangle(_Placed):
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        super().__init__(vertices, faces)
        self.tree = self.igl.AABB()
        self.tree.init(self.vertices, self.faces)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the distance to the nearest triangle, and its number."""
        if not len(x):
            return np.zeros(0), np.zeros(0, dtype=np.int64)
        squared, numbers, _ = self.tree.squared_distance(self.vertices, self.faces, self.placed(x))
        return self.size * np.sqrt(squared), numbers

    def pierced(self, ends: np.ndarray, depth: float) -> np.ndarray | None:
        """Where one of some segments, (n, 2, 3), passes through a triangle by more than `depth`."""
        if not len(ends):
            return None
        starts, steps = self.placed(ends[:, 0]), np.ascontiguousarray(np.diff(ends, axis=1)[:, 0] / self.size)
        numbers, shares, _ = self.tree.intersect_ray_first(self.vertices, self.faces, starts, steps)
        corners = self.vertices[self.faces[numbers]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        rise = np.abs((steps * normals).sum(-1)) / np.linalg.norm(normals, axis=-1).clip(1e-300)
        shares = np.where(numbers >= 0, shares, 0.0)
        places = starts + shares[:, None] * steps
        # An edge that only grazes a corner of the shell stays outside it just before and just after.
        aside = steps * (depth / self.size / rise.clip(1e-9))[:, None]
        winding = WindingNumber(self.vertices, self.faces)
        is_through = (np.minimum(shares, 1 - shares) * rise * self.size > depth) & (
            winding(places + aside) != winding(places - aside)
        )
        return self.origin + self.size * places[is_through][0] if is_through.any() else None


class WindingNumber(_Placed):
    RESOLUTION = 1e-5
    """How far from the surface a point must lie, in units of the size, for its side to be told."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        super().__init__(vertices, faces)
        self.tree = self.igl.FastWindingNumberBVH()
        self.tree.init(self.vertices, self.faces)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """How many times the surface encloses each point."""
        return np.rint(self.tree.winding_number(self.placed(x))) if len(x) else np.zeros(0)
