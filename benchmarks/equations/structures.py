"""The first problems that a structural engineer tries, against finite elements."""

from __future__ import annotations

import math

import numpy as np
import skfem
import torch
from skfem.helpers import dd, ddot, trace

import gpytorch_cgrf as cgrf
from benchmarks.equations.elastic_fem import plane_stress
from benchmarks.equations.elements import Field, mesh_of, refined_near
from benchmarks.equations.equations import table
from benchmarks.equations.problems import SQUARE, Problem, posed
from gpytorch_cgrf import Condition, Dirichlet, Laplacian, Neumann, Traction

BIHARMONIC = Laplacian() @ Laplacian()


def _clamped_and_sheared(corners: list, domain: cgrf.Domain, young: float, poisson: float, shear: float) -> Problem:
    """Clamped at x = 0, with a shear traction on the far end."""
    length = corners[1][0]
    material = cgrf.LinearElasticity(young, poisson, plane="stress")
    conditions = [
        Dirichlet(domain.boundary.where(lambda x: x[..., 0] == 0)),
        Traction(domain.boundary.where(lambda x: x[..., 0] == length), material, [0.0, shear]),
        Traction(domain.boundary.where(lambda x: (x[..., 0] > 0) & (x[..., 0] < length)), material),
    ]
    mesh = refined_near(mesh_of([corners], length / 80), corners, 8)
    held = [(lambda x: x[0] < 1e-9, k) for k in range(2)]
    loads = [(lambda x: x[0] > length - 1e-9, lambda x, n: (0.0, shear))]
    return posed(domain, material.equilibrium, conditions, plane_stress(mesh, young, poisson, held, loads))


def cantilever() -> Problem:
    corners = [(0, 0), (100, 0), (100, 20), (0, 20)]
    return _clamped_and_sheared(corners, cgrf.Box([0, 0], [100, 20]), 210_000.0, 0.3, 10.0)


def cooks_membrane() -> Problem:
    corners = [(0, 0), (48, 44), (48, 60), (0, 44)]
    return _clamped_and_sheared(corners, cgrf.Polygon(corners), 1.0, 1 / 3, 1 / 16)


def elliptic_membrane() -> Problem:
    """NAFEMS LE1: a quarter of the ring between two ellipses, pulled outwards, with 24 chords on each arc."""
    angles = np.linspace(0, math.pi / 2, 25)
    arc = np.stack([np.cos(angles), np.sin(angles)], -1).round(15)
    corners = np.concatenate([arc * [3.25, 2.75], (arc * [2, 1])[::-1]])
    quarter = cgrf.Polygon(corners)
    left, bottom = (quarter.boundary.where(lambda x, k=k: x[..., k] < 1e-9) for k in range(2))  # type: ignore[misc]
    outer = quarter.boundary.where(lambda x: torch.hypot(x[..., 0] / 3.25, x[..., 1] / 2.75) > 0.99)
    inner = quarter.boundary.where(lambda x: torch.hypot(x[..., 0] / 2, x[..., 1]) < 1.01)

    steel = cgrf.LinearElasticity(210_000.0, 0.3, plane="stress")
    conditions = [
        Dirichlet(left, task=0),
        Dirichlet(bottom, task=1),
        Condition(steel.stress(0, 1), left | bottom),
        Traction(outer, steel, lambda x: 10 * outer.normal(x)),
        Traction(inner, steel),
    ]
    mesh = refined_near(mesh_of([corners], 0.04), corners[25:], 4)
    held = [(lambda x, k=k: x[k] < 1e-9, k) for k in range(2)]
    loads = [(lambda x: np.hypot(x[0] / 3.25, x[1] / 2.75) > 0.999, lambda x, n: 10 * n)]
    return posed(quarter, steel.equilibrium, conditions, plane_stress(mesh, 210_000.0, 0.3, held, loads))


def bent_rectangle(sides: tuple[float, float], clamped: str, supported: str = "", poisson: float = 0.3) -> Field:
    """Δ²u = 1 by Bogner, Fox and Schmit's elements. Edges are named by l, r, b and t, and the others are free."""
    steps = (1 - np.cos(np.linspace(0, math.pi, 25))) / 2
    mesh = skfem.MeshQuad.init_tensor(sides[0] * steps, sides[1] * steps)
    basis = skfem.Basis(mesh, skfem.ElementQuadBFS())

    def energy(u: np.ndarray, v: np.ndarray, _: object) -> np.ndarray:
        return (1 - poisson) * ddot(dd(u), dd(v)) + poisson * trace(dd(u)) * trace(dd(v))

    zeros = []
    for name in clamped + supported:
        axis = int(name in "bt")
        place = sides[axis] * (name in "rt")
        edge = basis.get_dofs(lambda x, axis=axis, place=place: np.isclose(x[axis], place))
        zeros.append(edge.all() if name in clamped else edge.all(["u", "u_x" if axis else "u_y"]))
    matrix, load = skfem.BilinearForm(energy).assemble(basis), skfem.LinearForm(lambda v, _: v).assemble(basis)
    u = skfem.solve(*skfem.condense(matrix, load, D=np.unique(np.concatenate(zeros))))
    return lambda x: torch.from_numpy(basis.probes(x.numpy().T) @ u)


def clamped_plate() -> Problem:
    conditions = [Dirichlet(SQUARE.boundary), Neumann(SQUARE.boundary)]
    return posed(SQUARE, BIHARMONIC, conditions, bent_rectangle((1, 1), "lrbt"), 1.0)


def main() -> None:
    table("Solids and a plate", [cantilever, cooks_membrane, elliptic_membrane, clamped_plate])
