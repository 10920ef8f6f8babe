"""Poisson problems with mixed conditions: three manufactured ones, and one against finite elements."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import skfem
import torch
from skfem.models.poisson import laplace, mass
from torch import Tensor

import gpytorch_cgrf as cgrf
from tutorials.models.poisson import solve
from tutorials.models.report import print_table

SIZES = (60, 125, 250, 500)


class Problem(NamedTuple):
    domain: cgrf.Domain
    conditions: list[Any]
    source: Callable[[Tensor], Tensor]
    points: Tensor
    truth: Tensor
    nu: float | None = None


def solution(x: Tensor) -> Tensor:
    return (3 * x[..., 0] + 1).sin() * (2 * x[..., 1]).cos() + x[..., 0] * x[..., 1].exp()


def manufactured(domain: cgrf.Domain, held: cgrf.Part, heated: cgrf.Part, cooled: cgrf.Part) -> Problem:
    def flux(part: cgrf.Part, x: Tensor) -> Tensor:
        gradient = torch.stack([cgrf.Partial(dim)(solution)(x) for dim in (0, 1)], -1)
        return (gradient * part.normal(x)).sum(-1)

    conditions = [
        cgrf.Dirichlet(held, solution),
        cgrf.Neumann(heated, lambda x: flux(heated, x)),
        cgrf.Robin(cooled, 2.0, 1.0, lambda x: 2 * solution(x) + flux(cooled, x)),
    ]
    x = domain.sample(2000)
    return Problem(domain, conditions, lambda p: -cgrf.Laplacian()(solution)(p).detach(), x, solution(x))


def annulus() -> Problem:
    ring = cgrf.Annulus([0, 0], 0.3, 1)
    problem = manufactured(ring, ring.inner, ring.outer, ring.outer)
    return problem._replace(conditions=problem.conditions[::2])  # Dirichlet inside, Robin outside


def l_shape() -> Problem:
    shape = cgrf.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)])
    return manufactured(shape, shape.edges(0, 5), shape.edges(1, 2), shape.edges(3, 4))


def plate() -> Problem:
    shape = cgrf.Polygon([(0, 0), (2, 0), (2, 1), (0, 1)], [[(0.8, 0.3), (1.2, 0.3), (1.2, 0.7), (0.8, 0.7)]])
    return manufactured(shape, shape.edges(1, 3), shape.hole(0), shape.edges(0, 2))


def hot_spot(x: Tensor) -> Tensor:
    return 20 * (-8 * (x - torch.tensor([0.5, 0.3])).square().sum(-1)).exp()


def by_finite_elements(rings: int = 48) -> Problem:
    """A hot spot in an annulus, with u = 0 inside and u + du/dn = 0 outside, on curved quadratic elements."""
    flat = skfem.MeshTri.init_tensor(np.linspace(0.3, 1, rings + 1), np.linspace(0, 2 * np.pi, 6 * rings + 1))
    quadratic = skfem.MeshTri2.from_mesh(flat)
    radii, angles = quadratic.doflocs
    mesh = skfem.MeshTri2(radii * np.stack([np.cos(angles), np.sin(angles)]), quadratic.t)
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    rim = skfem.FacetBasis(mesh, basis.elem, facets=flat.facets_satisfying(lambda p: p[0] > 1 - 1e-9))
    x = torch.from_numpy(basis.doflocs.T.copy())
    matrix, load = laplace.assemble(basis) + mass.assemble(rim), mass.assemble(basis) @ hot_spot(x).numpy()

    # The mesh has a seam at angle 0, whose two sides share their unknowns.
    _, unknown = np.unique(basis.doflocs.round(9) + 0.0, axis=1, return_inverse=True)
    join = scipy.sparse.csr_matrix((np.ones(basis.N), (np.arange(basis.N), unknown)))
    inner = np.unique(unknown[x.norm(dim=-1) < 0.3 + 1e-9])
    u = join @ skfem.solve(*skfem.condense(join.T @ matrix @ join, join.T @ load, D=inner))
    ring, rows = cgrf.Annulus([0, 0], 0.3, 1), torch.randperm(len(x))[:2000]
    conditions = [cgrf.Dirichlet(ring.inner), cgrf.Robin(ring.outer, 1.0, 1.0)]
    return Problem(ring, conditions, hot_spot, x[rows], torch.from_numpy(u)[rows], nu=5.5)


PROBLEMS = {
    "annulus": annulus,
    "L-shape": l_shape,
    "plate with a hole": plate,
    "against scikit-fem": by_finite_elements,
}


def measure(problem: Problem, n: int, steps: int = 60) -> tuple[float, float]:
    """The relative error in the root mean square, and the share of points inside the 95% bands."""
    model = solve(problem.domain, problem.conditions, problem.source, n, problem.nu, steps)
    with torch.no_grad():
        belief = cgrf.posterior(model, problem.points)
        errors, spread = belief.mean - problem.truth, belief.lazy_covariance_matrix.diagonal().sqrt()
    return float(errors.norm() / problem.truth.norm()), float((errors.abs() <= 1.96 * spread).double().mean())


def main() -> None:
    rows = []
    for name, make in PROBLEMS.items():
        problem = make()
        rows.append([name, *("{:.0e} ({:.0%})".format(*measure(problem, n)) for n in SIZES)])
    header = ["problem", *(f"{n} points" for n in SIZES)]
    print_table("Poisson's equation: relative error (coverage of the 95% bands)", header, rows)
