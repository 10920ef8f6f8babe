"""Cubic B-splines on the grid, each split into the connected pieces of its support within the domain.

Their sums are smooth inside the domain, and free to jump across a gap.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csgraph

from ...support.indices import Index
from ...support.polynomials import monomials
from ...support.tensors import constant
from ..quadrature import gauss
from .cells import Fragments

_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""Row k holds the coefficients of t^k in the four splines that are not zero on a cell."""
_STIFFNESS = 0.05


def split_splines(fragments: Fragments, pairs: np.ndarray) -> np.ndarray:
    """For each fragment, the numbers of its 16 splines, (fragments, 4, 4). `pairs` are the fragments that touch."""
    unshared = np.arange(16 * len(fragments.cells)).reshape(-1, 4, 4)
    links = []
    for axis in (0, 1):
        along = fragments.cells[pairs[:, 1], axis] - fragments.cells[pairs[:, 0], axis]
        lower, upper = np.concatenate([pairs[along == 1], pairs[along == -1, ::-1]]).T
        # Neighbours share three of their four splines along that axis.
        links.append(
            np.stack(
                [unshared[lower].take([1, 2, 3], 1 + axis).ravel(), unshared[upper].take([0, 1, 2], 1 + axis).ravel()]
            )
        )
    a, b = np.concatenate(links, -1)
    graph = scipy.sparse.coo_matrix((np.ones(len(a)), (a, b)), (unshared.size, unshared.size))
    return csgraph.connected_components(graph, directed=False)[1].reshape(unshared.shape)


def fit_splines(fragments: Fragments, pairs: np.ndarray, landmarks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A smooth fit to one value in each fragment, as its polynomial in the cell, (fragments, 4, 4, dimensions)."""
    numbers = split_splines(fragments, pairs)
    count = len(numbers)

    def design(t: np.ndarray, index: Index) -> scipy.sparse.csr_matrix:
        factors = [monomials(constant(t[:, axis]), 4, index[axis]).numpy() @ _CUBICS for axis in (0, 1)]
        entries = (factors[0][:, :, None] * factors[1][:, None, :]).ravel()
        return scipy.sparse.csr_matrix((entries, (np.repeat(np.arange(count), 16), numbers.ravel())))

    fitted = design((landmarks - fragments.origin) / fragments.step - fragments.cells, (0, 0))
    # The bending energy of a thin plate, over each fragment's whole cell so that slivers stay tame.
    nodes = itertools.product(gauss(3)[0].tolist(), repeat=2)
    bending = scipy.sparse.vstack(
        [design(np.tile(node, (count, 1)), a) for node in nodes for a in ((2, 0), (1, 1), (1, 1), (0, 2))]
    )
    system = fitted.T @ fitted + _STIFFNESS / 9 * bending.T @ bending
    # A piece with under three landmarks would leave the slope open, so it is drawn a little towards its own points.
    nearby = np.zeros((system.shape[0], values.shape[-1]))
    nearby[numbers.ravel()] = np.repeat(values, 16, 0)
    solver = scipy.sparse.linalg.splu((system + 1e-9 * scipy.sparse.identity(len(nearby))).tocsc())
    coefficients = solver.solve(fitted.T @ values + 1e-9 * nearby)
    return np.einsum("pi,qj,fijd->fpqd", _CUBICS, _CUBICS, coefficients[numbers])
