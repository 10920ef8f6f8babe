"""Plane elasticity by quadratic finite elements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import skfem
import torch
from skfem.models.elasticity import linear_elasticity
from torch import Tensor

from benchmarks.equations.elements import Field
from tutorials.models.holes import POISSON

Where = Callable[[np.ndarray], np.ndarray]
"""A test on the middles of facets, (2, n)."""


def plane_stress(
    mesh: skfem.MeshTri,
    young: float,
    poisson: float,
    held: Sequence[tuple[Where, int]],
    loads: Sequence[tuple[Where, Callable[[np.ndarray, np.ndarray], Any]]] = (),
    body_force: tuple[float, float] = (0.0, 0.0),
) -> Field:
    """The displacement, (n, 2).

    `held` says where which component is zero. A load maps points and normals to a traction. Other walls are free.
    """
    element = skfem.ElementVector(skfem.ElementTriP2())
    basis = skfem.Basis(mesh, element)
    lame, shear = young * poisson / (1 - poisson**2), young / (2 + 2 * poisson)
    stiffness = linear_elasticity(lame, shear).assemble(basis)
    load = skfem.LinearForm(lambda v, w: body_force[0] * v[0] + body_force[1] * v[1]).assemble(basis)
    for where, traction in loads:
        work = skfem.LinearForm(lambda v, w, t=traction: sum(t(w.x, w.n)[i] * v[i] for i in range(2)))
        load += work.assemble(basis.boundary(mesh.facets_satisfying(where, boundaries_only=True)))
    zeros = [basis.get_dofs(mesh.facets_satisfying(where, True)).all(f"u^{k + 1}") for where, k in held]
    solution = skfem.solve(*skfem.condense(stiffness, load, D=np.unique(np.concatenate(zeros))))

    def displacement(x: Tensor) -> Tensor:
        columns = [[own.probes(some.numpy().T) @ u for some in x.split(50)] for u, own in basis.split(solution)]
        return torch.from_numpy(np.stack([np.concatenate(column) for column in columns], -1))

    return displacement


def elliptical_hole(
    half_axes: tuple[float, float], around: int = 384, across: int = 40
) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """Under unit tension along the first axis: the displacement, some points of the rim, and the hoop stress there."""
    angle = np.arange(around) * 2 * np.pi / around
    rays = np.stack([np.cos(angle), np.sin(angle)], -1)
    inner, outer = rays * half_axes, 4 * rays / np.abs(rays).max(-1, keepdims=True)
    shares = (np.geomspace(1, 12, across + 1)[:, None, None] - 1) / 11
    nodes = (inner + shares * (outer - inner)).reshape(-1, 2)
    first = np.arange(across * around)
    second = first - first % around + (first + 1) % around
    triangles = np.c_[[first, second, second + around], [first, second + around, first + around]]
    mesh = skfem.MeshTri(nodes.T.copy(), triangles)

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    stiffness = linear_elasticity(POISSON / (1 - POISSON**2), 0.5 / (1 + POISSON)).assemble(basis)
    ends = basis.boundary(lambda x: np.abs(x[0]) > 4 - 1e-9)
    load = skfem.LinearForm(lambda v, w: w.n[0] * v[0]).assemble(ends)
    # By symmetry, nothing crosses either axis.
    held = np.r_[basis.nodal_dofs[0, np.abs(nodes[:, 0]) < 1e-9], basis.nodal_dofs[1, np.abs(nodes[:, 1]) < 1e-9]]
    solution = skfem.solve(*skfem.condense(stiffness, load, D=held))

    def displacement(x: Tensor) -> Tensor:
        return torch.from_numpy(np.stack([own.probes(x.numpy().T) @ u for u, own in basis.split(solution)], -1))

    # The rim is in uniaxial stress, and Young's modulus is 1, so its hoop stress is its stretch.
    moves = solution[basis.nodal_dofs[:, :around]].T
    chords, changes = (np.roll(a, -1, 0) - np.roll(a, 1, 0) for a in (inner, moves))
    hoop = (chords * changes).sum(-1) / np.square(chords).sum(-1)
    return displacement, torch.from_numpy(inner[::4].copy()), torch.from_numpy(hoop[::4].copy())
