"""The paper's simulated tensile test, with its truth from plane-stress finite elements."""

from __future__ import annotations

import itertools

import numpy as np
import skfem
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from skfem.models.elasticity import lame_parameters, linear_elasticity, plane_stress
from torch import Tensor
from tqdm import tqdm

import gpytorch_cgrf as cgrf

from .dic import Measurement
from .displacement import Displacement
from .report import print_table, with_error

SPEED = 0.005
TIME, AXIS = cgrf.Product(cgrf.Interval(0, 1), cgrf.Interval(-10, 10)).factors
GRIPS = [cgrf.Dirichlet(AXIS.left), cgrf.Dirichlet(AXIS.right, lambda x: SPEED * x[..., 0])]  # type: ignore[attr-defined]
DESIGNS = {"dense": (3, 19), "medium": (3, 9), "low": (2, 6), "sparse": (1, 4)}
"""Points across and along the specimen. The paper shows its designs only in a figure."""
NOISES = (1e-4, 1e-3, 1e-2)
TRAINING, VALIDATION, TEST = (0.0, 0.3, 0.6, 0.9), (0.1, 0.4, 0.7, 1.0), (0.2, 0.5, 0.8)


def half_width(along: np.ndarray) -> np.ndarray:
    return np.interp(np.abs(along), [5, 7], [0.5, 1.0])


def outline(lying: bool = False) -> cgrf.Polygon:
    """Across and along; or, if `lying`, along and across."""
    along = np.array([-10, -7, -5, 5, 7, 10])
    side = np.stack([half_width(along), along], -1)[:, :: -1 if lying else 1]
    return cgrf.Polygon(np.concatenate([side, -side]))


class Truth:
    """The axial displacement at t = 1, for points (n, 2) across and along. It is linear in time."""

    def __init__(self) -> None:
        strip = skfem.MeshTri.init_tensor(np.linspace(-1, 1, 9), np.linspace(-10, 10, 81))
        mesh = skfem.MeshTri(np.stack([strip.p[0] * half_width(strip.p[1]), strip.p[1]]), strip.t)
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
        u = basis.zeros()
        u[basis.get_dofs(lambda p: p[1] == 10).all("u^2")] = SPEED
        stiffness = linear_elasticity(*lame_parameters(*plane_stress(1.0, 0.3))).assemble(basis)
        u = skfem.solve(*skfem.condense(stiffness, x=u, D=basis.get_dofs(lambda p: np.abs(p[1]) == 10)))
        self.values, self.basis = basis.split(u)[1]

    def __call__(self, points: np.ndarray) -> Tensor:
        return torch.from_numpy(self.basis.probes(points.T) @ self.values)


def design(name: str) -> np.ndarray:
    across, along = (np.linspace(-1, 1, count + 2)[1:-1] for count in DESIGNS[name])
    return np.array([(share * half_width(10 * place), 10 * place) for share, place in itertools.product(across, along)])


def observe(truth: Truth, points: np.ndarray, times: tuple[float, ...], noise: float) -> tuple[Tensor, Tensor]:
    """Rows of time and axial position, which are all that the authors' kernel uses, and noisy displacements."""
    x = torch.cartesian_prod(torch.tensor(times), torch.from_numpy(points[:, 1].copy()))
    return x, x[:, 0] * truth(points).repeat(len(times)) + noise * torch.randn(len(x))


def as_measurement() -> Measurement:
    """Eleven frames of the simulation, as a DIC system would give them."""
    points = design("dense") * [1, 1.1]
    x, u = observe(Truth(), points, tuple(np.linspace(0, 1, 11)), 1e-5)
    return Measurement((10 * x[:, 0]).round().numpy(), np.tile(points, (11, 1)), np.c_[0 * u, u], 0)


def fit_pair(truth: Truth, points: np.ndarray, noise: float) -> list[Displacement]:
    """The constrained and the unconstrained model, on the same data."""
    training, validation = (observe(truth, points, times, noise) for times in (TRAINING, VALIDATION))
    bounds = [(0.05, 10), (0.1, 20), (1e-10, 1.0)]
    return [Displacement(*training, grips, [1.0, 5.0], 1e-4).validate(*validation, bounds) for grips in (GRIPS, [])]


def study(repeats: int = 100) -> dict[str, Figure]:
    """The error is against the noise-free truth, at the design's points and the test times."""
    figure, panels = pyplot.subplots(1, len(NOISES), figsize=(11, 3.4), layout="constrained")
    truth, rows, progress = Truth(), [], tqdm(total=len(DESIGNS) * len(NOISES) * repeats, desc="repeats", disable=None)
    for (ax, noise), (place, name) in itertools.product(zip(panels, NOISES), enumerate(DESIGNS)):
        points, found = design(name), []
        test = observe(truth, points, TEST, 0.0)
        for _ in range(repeats):
            found.append([model.log_mspe(*test).item() for model in fit_pair(truth, points, noise)])
            progress.update()
        errors = np.array(found).T
        rows.append([noise, name, *(with_error(e, 2) for e in (*errors, errors[0] - errors[1]))])
        for k, label in enumerate(("constrained", "unconstrained")):
            style = {"patch_artist": True, "boxprops": {"fc": f"C{k}"}, "medianprops": {"c": "k"}}
            ax.boxplot(errors[k], positions=[place + 0.36 * k - 0.18], widths=0.3, **style)
            ax.plot([], [], "s", color=f"C{k}", label=None if place else label)
        ax.set_xticks(range(len(DESIGNS)), DESIGNS)
        ax.set(title=f"σ = {noise}", ylabel="log MSPE")
    progress.close()
    panels[0].legend()
    header = ["σ", "design", "constrained", "unconstrained", "difference"]
    print_table(f"Simulated tensile test: log MSPE over {repeats} repeats (± one standard error)", header, rows)
    return {"simulated": figure}
