"""Parts in millimetres, as tetrahedra, and their steady temperature by scikit-fem."""

from __future__ import annotations

import numpy as np
import shapely
import skfem
import torch
from skfem.helpers import dot, grad
from torch import Tensor

import gpytorch_cgrf as cgrf

from .meshing import triangulated

HOT, AIR = 90.0, 20.0
COOLING_LENGTH = 25.0
"""The conductivity over the heat transfer coefficient, in millimetres."""
DEPTH = 30.0


def bearing_block() -> shapely.Polygon:
    """A foot 120 wide, and a boss with a bore."""
    boss = shapely.Point(0, 40).buffer(28, 12) | shapely.box(-28, 0, 28, 40)
    return (shapely.box(-60, 0, 60, 12) | boss) - shapely.Point(0, 40).buffer(15, 8)


def tetrahedra(region: shapely.Polygon, spacing: float = 4.0) -> skfem.MeshTet:
    """A profile, drawn out along y. Its foot stands on z = 0."""
    layers = skfem.MeshLine(np.linspace(0, DEPTH, round(DEPTH / spacing) + 1))
    mesh = (triangulated(region, spacing) * layers).to_meshtet()
    return skfem.MeshTet(mesh.p[[0, 2, 1]].copy(), mesh.t)


def surface(mesh: skfem.MeshTet) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles."""
    return mesh.p.T, mesh.facets[:, mesh.boundary_facets()].T


def conditions_on(solid: cgrf.Solid) -> list[cgrf.BaseCondition]:
    foot = solid.boundary.where(lambda x: x[:, 2] == 0)
    rest = solid.boundary.where(lambda x: x[:, 2] > 0)
    return [cgrf.Dirichlet(foot, HOT), cgrf.Robin(rest, 1.0, COOLING_LENGTH, AIR)]


class Temperature:
    """Held at HOT on z = 0, and cooled by air elsewhere. `source` is minus its Laplacian. Quadratic elements."""

    def __init__(self, mesh: skfem.MeshTet, source: float = 0.0) -> None:
        self.basis = basis = skfem.Basis(mesh, skfem.ElementTetP2(), intorder=2)
        foot = mesh.facets_satisfying(lambda x: x[2] == 0, boundaries_only=True)
        cooled = skfem.FacetBasis(mesh, basis.elem, facets=np.setdiff1d(mesh.boundary_facets(), foot))
        matrix = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))).assemble(basis)
        matrix += skfem.BilinearForm(lambda u, v, w: u * v / COOLING_LENGTH).assemble(cooled)
        load = skfem.LinearForm(lambda v, w: source * v).assemble(basis)
        system = skfem.condense(matrix, load, x=basis.zeros() + HOT - AIR, D=basis.get_dofs(foot))
        self.values = AIR + skfem.solve(*system, solver=skfem.solver_iter_pcg(rtol=1e-10))

    def __call__(self, x: Tensor) -> Tensor:
        x = x.lerp(torch.from_numpy(self.basis.mesh.p.mean(1)), 1e-9)  # rounding could put a face's point outside
        return torch.from_numpy(np.concatenate([self.basis.probes(c.numpy().T) @ self.values for c in x.split(20)]))
