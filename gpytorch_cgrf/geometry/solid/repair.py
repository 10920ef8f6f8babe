"""From triangles as they come to a closed surface that faces outwards, or to a refusal that names the place."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ...support.tensors import constant, distinct_rows, format_point, midpoints
from .files import require_few_enough
from .queries import NearestTriangle, WindingNumber

_WELD = 1e-6
"""Cracks narrower than this share of the size are closed. It is ten times the rounding of an STL file."""
_SAMPLES = 4000
_MOST_BURIED = 0.002
"""The share of the area that may seem to lie inside the solid, as in a groove too sharp to resolve."""


_LEAST_A_SHELL = 64
_MOST_OF_A_SHELL = 0.02


def closed_surface(vertices: Any, faces: Any) -> tuple[np.ndarray, np.ndarray]:
    """Distinct vertices, and triangles that run anticlockwise seen from outside."""
    vertices, faces = _checked(vertices, faces)
    first, twins = distinct_rows(vertices + 0.0)
    vertices = vertices[first]
    faces = _without_repeats(twins[faces])
    if len(_MeshEdges(faces).open):
        faces = _without_repeats(_welded(vertices, faces))
    edges = _MeshEdges(faces)
    if len(edges.open):
        raise ValueError(
            f"The mesh is not closed: {len(edges.open):,} of its edges border a hole, such as "
            f"{_describe(vertices, edges.open[0])}. Export it as a watertight solid, or close the holes, for example "
            "with trimesh.repair.fill_holes."
        )
    faces, shells = _wound_alike(vertices, faces, edges)
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], _facing_out(vertices[used], faces.reshape(-1, 3), shells)


def _checked(vertices: Any, faces: Any) -> tuple[np.ndarray, np.ndarray]:
    require_few_enough(len(faces))
    if not len(faces) or not len(vertices):
        raise ValueError("The mesh is empty: it has no triangles. Give the closed surface of a solid.")
    vertices = constant(vertices).numpy()
    faces = constant(faces).numpy()
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,):
        raise ValueError(
            f"Solid needs vertices (n, 3) and triangles (m, 3), but got shapes {vertices.shape} and {faces.shape}. "
            "Cut other faces into triangles."
        )
    if (is_unknown := ~((faces >= 0) & (faces < len(vertices)) & (faces == faces.round())).all(-1)).any():
        raise ValueError(
            f"Triangle {is_unknown.argmax()} has vertices {format_point(faces[is_unknown][0])}, but they are numbered "
            f"from 0 to {len(vertices) - 1}. If yours count from 1, subtract 1."
        )
    if (is_missing := ~np.isfinite(vertices).all(-1)).any():
        raise ValueError(
            f"Vertex {is_missing.argmax()} of the mesh is {format_point(vertices[is_missing][0])}, which holds NaN or "
            "infinity. Mend it, or export the mesh again."
        )
    return vertices, faces.astype(np.int64)


def _without_repeats(faces: np.ndarray) -> np.ndarray:
    """A triangle given twice counts once. Given both ways round, it is a wall between two bodies, and goes."""
    faces = faces[(faces != np.roll(faces, 1, -1)).all(-1)]
    first, sets = distinct_rows(np.sort(faces))
    turns = np.sign(faces - np.roll(faces, 1, -1)).sum(-1)
    faces = faces[np.sort(first[np.bincount(sets, turns) != 0])]
    if not len(faces):
        raise ValueError("The mesh encloses nothing: its triangles are collapsed or two-sided. Export it as a solid.")
    return faces


class _MeshEdges:
    """Side k of triangle i is entry 3 i + k."""

    def __init__(self, faces: np.ndarray) -> None:
        self.ends = np.stack([faces, np.roll(faces, -1, -1)], -1).reshape(-1, 2)
        keys = self.ends.min(-1) * (faces.max() + 1) + self.ends.max(-1)
        order = keys.argsort()
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        counts = np.diff(starts, append=len(keys))
        self.open = self.ends[order[starts[counts % 2 == 1]]]
        self.pairs = order[starts[counts == 2, None] + [0, 1]]
        """The two sides at each edge that just two triangles share."""
        self.crowded = order[np.repeat(counts > 2, counts)]


def adjacent_triangles(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of triangles that share an edge, and its two vertices."""
    edges = _MeshEdges(faces)
    return edges.pairs // 3, edges.ends[edges.pairs[:, 0]]


def _describe(vertices: np.ndarray, edge: np.ndarray) -> str:
    return f"the edge from {format_point(vertices[edge[0]], 6)} to {format_point(vertices[edge[1]], 6)}"


def _components(pairs: np.ndarray, count: int) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _welded(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """With the vertices on both sides of a hairline crack made one."""
    loose = np.unique(_MeshEdges(faces).open)
    close = cKDTree(vertices[loose]).query_pairs(_WELD * np.ptp(vertices, axis=0).max(), output_type="ndarray")
    groups = _components(loose[close], len(vertices))
    return np.unique(groups, return_index=True)[1][groups][faces]


def _flipped(faces: np.ndarray, which: np.ndarray) -> np.ndarray:
    return np.where(which[:, None], faces[:, ::-1], faces)


def _wound_alike(vertices: np.ndarray, faces: np.ndarray, edges: _MeshEdges) -> tuple[np.ndarray, np.ndarray]:
    """Triangles that agree with their neighbours on which side is the front, and the number of each one's shell."""
    count = len(faces)
    first, second = edges.pairs.T // 3
    # Each triangle has a front and a back. Neighbours that run along their edge in the same direction swap them.
    swaps = edges.ends[edges.pairs[:, 0], 0] == edges.ends[edges.pairs[:, 1], 0]
    links = np.concatenate([np.c_[first, second + count * swaps], np.c_[first + count, second + count * ~swaps]])
    fronts, backs = _components(links, 2 * count).reshape(2, count)
    shells = np.unique(np.minimum(fronts, backs), return_inverse=True)[1]

    # Where more than two triangles meet, each shell must still close on its own.
    crowded = np.c_[np.sort(edges.ends[edges.crowded]), shells[edges.crowded // 3]]
    examples, sets = distinct_rows(crowded)
    faulty = [*crowded[examples[np.bincount(sets) % 2 == 1]], *faces[fronts == backs][:1]]
    if faulty:
        raise ValueError(
            f"The mesh has no clear inside at {_describe(vertices, faulty[0])}, where a wall ends or the surface "
            "passes through itself. Unite the bodies before exporting them."
        )
    return _flipped(faces, fronts > backs), shells


def _facing_out(vertices: np.ndarray, faces: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """A shell that lies inside an odd number of others is a cavity."""
    size = np.ptp(vertices, axis=0).max()
    corners = vertices[faces] - vertices.mean(0)
    spans = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    volumes = np.bincount(shells, (corners[:, 0] * spans).sum(-1)) / 6
    if not np.abs(volumes).max() > 1e-12 * size**3:
        raise ValueError("The mesh encloses nothing: it is flat. Give it a thickness, or use Polygon.")
    faces = _flipped(faces, volumes[shells] < 0)

    # The largest triangle of each shell, then many more by area, and then as many for each shell whatever its size.
    areas = np.linalg.norm(spans, axis=-1)
    order, ends = np.lexsort((areas, shells)), np.bincount(shells).cumsum()
    reached = np.append(0, (areas / np.bincount(shells, areas)[shells].clip(1e-300))[order].cumsum())
    count = max(_LEAST_A_SHELL, _SAMPLES // len(ends)) * (len(ends) > 1)
    by_shell = (np.arange(len(ends))[:, None] + midpoints(count).numpy()).ravel()
    by_area = np.searchsorted(areas.cumsum(), areas.sum() * midpoints(_SAMPLES).numpy())
    rows = np.concatenate(
        [order[ends - 1], by_area, order[(np.searchsorted(reached, by_shell) - 1).clip(0, len(order) - 1)]]
    )
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], len(rows))
    normals = spans[rows] * (np.sign(volumes[shells[rows]]) / areas[rows].clip(1e-300))[:, None]
    outside = np.einsum("nk,nkd->nd", shares, vertices[faces[rows]]) + WindingNumber.RESOLUTION * size * normals
    depths = WindingNumber(vertices, faces)(outside)
    is_buried = depths != depths[shells[rows]]
    place = outside[depths.argmax()] if is_buried[: len(ends) + _SAMPLES].mean() > _MOST_BURIED else None
    buried_shares = np.bincount(shells[rows], is_buried) / np.bincount(shells[rows])
    if place is None and buried_shares.max() > _MOST_OF_A_SHELL:
        place = outside[is_buried & (shells[rows] == buried_shares.argmax())][0]
    place = _piercing(vertices, faces, shells) if place is None and len(ends) > 1 else place
    if place is not None:
        raise ValueError(
            f"The mesh overlaps itself: near {format_point(place, 6)} its surface lies inside or against a body. "
            "Unite the bodies before exporting them, for example with trimesh.boolean.union."
        )
    return _flipped(faces, depths[shells] % 2 == 1)


def _piercing(vertices: np.ndarray, faces: np.ndarray, shells: np.ndarray) -> np.ndarray | None:
    """A place where an edge of one shell passes through another shell, however short a way."""
    size = np.ptp(vertices, axis=0).max()
    members = np.split(faces[shells.argsort(kind="stable")], np.bincount(shells).cumsum()[:-1])
    lower, upper = (np.stack([bound(vertices[of_shell], (0, 1)) for of_shell in members]) for bound in (np.min, np.max))
    for k, of_shell in enumerate(members):
        others = np.flatnonzero(
            (lower < upper[k]).all(-1) & (lower[k] < upper).all(-1) & (np.arange(len(members)) != k)
        )
        if len(others):
            near = np.concatenate([members[other] for other in others])
            ends = vertices[np.stack([near, np.roll(near, -1, -1)], -1).reshape(-1, 2)]
            ends = ends[(ends.min(1) < upper[k]).all(-1) & (lower[k] < ends.max(1)).all(-1)]
            used, local = np.unique(of_shell, return_inverse=True)
            place = NearestTriangle(vertices[used], local.reshape(-1, 3)).pierced(ends, WindingNumber.RESOLUTION * size)
            if place is not None:
                return place
    return None
