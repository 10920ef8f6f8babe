"""Shortest paths between landmarks, and points in a few dimensions that are as far apart."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

from ...support.tensors import constant
from .cells import Fragments, shapely

DIMENSIONS = 6
_SIGHT = 4.55
"""The longest straight step of a path, in cells."""
_ITERATIONS = 60
_PIECES_APART = 20.0
"""How far from each other separate pieces are put, in units of the domain's size."""


def path_lengths(
    region: Any, fragments: Fragments, landmarks: np.ndarray, doors: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Between landmarks, one in each fragment. It is infinite between separate pieces."""
    geo = shapely()
    pairs, door_points = doors
    count = len(landmarks)
    # Straight lines of sight between the landmarks and the corners that paths bend round.
    seeing = np.concatenate([landmarks, _corners(region, fragments.step)])
    lines = cKDTree(seeing).query_pairs(_SIGHT * fragments.step, output_type="ndarray")
    lines = lines[geo.covers(region, geo.linestrings(seeing[lines]))]
    # A way through each door keeps a winding channel connected, where there is no line of sight.
    points = np.concatenate([seeing, door_points])
    through = np.stack([pairs.ravel(), np.repeat(len(seeing) + np.arange(len(pairs)), 2)], -1)
    a, b = np.concatenate([lines, through]).T
    graph = scipy.sparse.csr_matrix(
        (np.linalg.norm(points[a] - points[b], axis=-1) + 1e-12, (a, b)), (len(points),) * 2
    )
    lengths = csgraph.dijkstra(graph, directed=False, indices=np.arange(count))[:, :count]
    # The graph's few directions make a straight path slightly too long, which would crumple the map.
    straight = np.linalg.norm(landmarks[:, None] - landmarks, axis=-1)
    return np.maximum(straight, lengths / 1.005)


def _corners(region: Any, step: float) -> np.ndarray:
    """Points just inside the vertices that point into the domain: the sharpest in each quarter of a cell."""
    geo = shapely()
    vertices = geo.get_coordinates(region)
    angles = math.tau * (np.arange(5) + 0.2) / 5
    around = vertices[:, None] + step / 20 * np.stack([np.cos(angles), np.sin(angles)], -1)
    inside = geo.contains_xy(region, around[..., 0], around[..., 1])
    order = np.argsort(-inside.sum(-1), kind="stable")
    chosen = order[np.unique(np.floor(2 * vertices[order] / step + 1 / math.e), axis=0, return_index=True)[1]]
    counts = inside[chosen].sum(-1)
    sharp = chosen[counts > 3]
    blunt = chosen[counts == 3]
    return np.concatenate([around[sharp][inside[sharp]], (around[blunt] * inside[blunt, :, None]).sum(1) / 3])


def embed(lengths: np.ndarray) -> np.ndarray:
    """Each connected piece on its own, (landmarks, DIMENSIONS)."""
    _, piece_of = csgraph.connected_components(np.isfinite(lengths), directed=False)
    points = np.zeros((len(lengths), DIMENSIONS))
    for piece in range(piece_of.max() + 1):
        rows = np.flatnonzero(piece_of == piece)
        points[rows] = _majorise_stress(lengths[np.ix_(rows, rows)])
        points[rows, -1] += piece * _PIECES_APART
    return points


def _majorise_stress(lengths: np.ndarray) -> np.ndarray:
    """SMACOF with weights 1 / length², so that short distances count most, from classical scaling."""
    count = len(lengths)
    squares = lengths**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    values, vectors = scipy.linalg.eigh(-centred / 2, subset_by_index=(max(0, count - DIMENSIONS), count - 1))
    start = np.pad((vectors * np.sqrt(values.clip(0)))[:, ::-1], ((0, 0), (0, DIMENSIONS - len(values))))
    if count == 1:
        return start
    wanted = constant(lengths)
    weights = (wanted.square() + (0.3 * wanted.topk(2, largest=False).values[:, 1].median()) ** 2).reciprocal()
    weights.fill_diagonal_(0)
    inverse = torch.linalg.inv(weights.sum(-1).diag() - weights + weights.mean())
    points = constant(start)
    for _ in range(_ITERATIONS):
        pulls = weights * wanted / torch.cdist(points, points).clamp_min(1e-9)
        points = inverse @ (pulls.sum(-1, keepdim=True) * points - pulls @ points)
    return points.numpy()
