"""A plate with an elliptical hole under unit tension along the first axis, by quadratic finite elements."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import skfem
import torch
from skfem.models.elasticity import linear_elasticity
from torch import Tensor

from tutorials.models.holes import POISSON


def elliptical_hole(
    half_axes: tuple[float, float], around: int = 384, across: int = 40
) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """The displacement as a function, some points of the rim, and the hoop stress there."""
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
