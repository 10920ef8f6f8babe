"""Triangles inside an outline, for finite elements."""

from __future__ import annotations

import numpy as np
import scipy.spatial
import shapely
import skfem


def triangulated(region: shapely.Polygon, spacing: float) -> skfem.MeshTri:
    """Delaunay triangles of a lattice, with the outline cut finely enough that they follow it."""
    rim = np.unique(shapely.get_coordinates(shapely.segmentize(region, spacing / 2)), axis=0)
    left, bottom, right, top = region.bounds
    x, y = np.meshgrid(np.arange(left, right, spacing), np.arange(bottom, top, 0.866 * spacing))
    x = x + spacing / 2 * (np.arange(len(x)) % 2)[:, None]
    inner = np.stack([x, y], -1)[shapely.contains_xy(region.buffer(-0.4 * spacing), x, y)]
    points = np.concatenate([rim, inner])
    triangles = scipy.spatial.Delaunay(points).simplices
    corners = points[triangles]
    has_area = shapely.area(shapely.polygons(corners)) > 1e-9 * spacing**2
    kept = has_area & shapely.contains_xy(region, *corners.mean(1).T)
    return skfem.MeshTri(points.T.copy(), triangles[kept].T.copy()).remove_unused_nodes()
