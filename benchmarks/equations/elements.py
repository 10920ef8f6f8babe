"""Finite-element solutions by scikit-fem: the truth where there is no closed form, and the rival everywhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.spatial
import shapely
import skfem
import torch
from skfem.helpers import dot, grad
from torch import Tensor

from tutorials.models.meshing import triangulated

Field = Callable[[Tensor], Tensor]
Wall = tuple[Callable[[np.ndarray], np.ndarray], float, float, float | Field]
"""Where, as a test on facet midpoints (2, n); then a, b and g of a u + b du/dn = g."""


def mesh_of(rings: Sequence[Any], spacing: float) -> skfem.MeshTri:
    """Inside the first ring, and outside the others."""
    return triangulated(shapely.Polygon(np.asarray(rings[0]), [np.asarray(ring) for ring in rings[1:]]), spacing)


def _at(value: float | Field, x: np.ndarray) -> Any:
    return value(torch.from_numpy(np.moveaxis(x, 0, -1).copy())).numpy() if callable(value) else value


def solve(
    mesh: skfem.Mesh,
    walls: Sequence[Wall],
    source: float | Field = 0.0,
    conductivity: float | Field = 1.0,
    reaction: float = 0.0,
    velocity: Sequence[float] = (0.0, 0.0),
) -> Field:
    """-div(k grad u) + velocity . grad u + reaction u = source, by quadratic elements. Other walls are insulated."""
    element = skfem.ElementTriP2() if mesh.dim() == 2 else skfem.ElementTetP2()
    basis = skfem.Basis(mesh, element)

    def weak(u: Any, v: Any, w: Any) -> Any:
        carried = sum(speed * slope for speed, slope in zip(velocity, grad(u)))
        return _at(conductivity, w.x) * dot(grad(u), grad(v)) + (carried + reaction * u) * v

    matrix = skfem.BilinearForm(weak).assemble(basis)
    load = skfem.LinearForm(lambda v, w: _at(source, w.x) * v).assemble(basis)
    u = basis.zeros()
    held = [np.zeros(0, dtype=int)]
    for where, a, b, g in walls:
        facets = mesh.facets_satisfying(where, boundaries_only=True)
        if b == 0:
            held.append(basis.get_dofs(facets).all())
            u[held[-1]] = _at(g, basis.doflocs[:, held[-1]]) / a
            continue
        rim = skfem.FacetBasis(mesh, element, facets=facets)
        matrix += skfem.BilinearForm(lambda u, v, w, c=a / b: _at(conductivity, w.x) * c * u * v).assemble(rim)
        load += skfem.LinearForm(lambda v, w, g=g, b=b: _at(conductivity, w.x) * _at(g, w.x) / b * v).assemble(rim)
    u = skfem.solve(*skfem.condense(matrix, load, x=u, D=np.unique(np.concatenate(held))))
    return lambda x: torch.from_numpy(np.concatenate([basis.probes(c.numpy().T) @ u for c in x.split(50)]))


def refined_near(mesh: skfem.MeshTri, points: Any, times: int) -> skfem.MeshTri:
    """Halved again and again round some points, where the solution is singular."""
    tree = scipy.spatial.cKDTree(np.asarray(points, dtype=float))
    for _ in range(times):
        corners = mesh.p[:, mesh.t].T
        sizes = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=-1).max(-1)
        mesh = mesh.refined(np.flatnonzero(tree.query(corners.mean(1))[0] < 2.5 * sizes))
    return mesh
