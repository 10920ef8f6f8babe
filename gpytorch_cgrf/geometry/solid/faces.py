"""Cutting a mesh's faces into triangles."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...support.guards import from_extra

Faces = list[np.ndarray]
"""One array, (faces, corners), for each number of corners."""


def by_size(faces: Iterable[Any]) -> Faces:
    groups: dict[int, list[Any]] = {}
    for face in faces:
        groups.setdefault(len(face), []).append(face)
    return [np.array(group, np.int64) for size, group in groups.items() if size > 2]


def _by_ears(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The corners of each triangle of one concave face, wound like the face."""
    flat = np.ascontiguousarray(np.delete(corners, np.abs(normal).argmax(), 1))
    earcut = from_extra("mapbox_earcut", "mesh", "Reading a concave face")
    triangles = earcut.triangulate_float64(flat, np.array([len(flat)], np.uint32)).reshape(-1, 3).astype(np.int64)
    # It passes over corners that lie in a straight line, but the neighbouring faces end there. Slivers close the gaps.
    used = np.unique(triangles)
    following = used[np.searchsorted(used, np.arange(len(flat))) % len(used)]
    slivers = [
        (used[np.searchsorted(used, k) - 1], k, (k + 1) % len(flat)) for k in range(len(flat)) if following[k] != k
    ]
    return np.sort(np.concatenate([triangles, np.array(slivers, np.int64).reshape(-1, 3)]))


def triangulated(vertices: np.ndarray, faces: Faces) -> np.ndarray:
    triangles = [np.zeros((0, 3), np.int64)]
    for group in faces:
        if group.size and not 0 <= group.min() <= group.max() < len(vertices):
            raise ValueError("a face names a vertex that is not there")
        if group.shape[1] == 3:
            triangles.append(group)
            continue
        spokes = vertices[group] - vertices[group[:, :1]]
        spans = np.cross(spokes[:, 1:-1], spokes[:, 2:])
        normals = spans.sum(1)
        # A fan from the first corner serves if all its triangles face the same way.
        is_fan = ~((spans * normals[:, None]).sum(-1) < 0).any(-1)
        fans = group[is_fan]
        triangles += [fans[:, [0, k, k + 1]] for k in range(1, group.shape[1] - 1)]
        triangles += [
            face[_by_ears(*geometry)] for face, *geometry in zip(group[~is_fan], spokes[~is_fan], normals[~is_fan])
        ]
    return np.concatenate(triangles)
