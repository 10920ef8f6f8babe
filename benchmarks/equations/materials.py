"""Several materials, cracks and radiating walls, against closed forms and finite elements."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg
import skfem
import torch
from skfem.helpers import dot, grad
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.equations import table
from benchmarks.equations.problems import SQUARE, Problem, posed
from benchmarks.regression import surveys
from gpytorch_cgrf import Dirichlet, Identity, Interface, Laplacian, Neumann, Nonlinear, NormalDerivative, Partial
from tutorials.models.report import print_table

EDGES, CONDUCTIVITIES, CONTACT = (0.0, 0.1, 0.15, 0.3), (0.7, 0.04, 1.4), 0.2
"""Brick, insulation and concrete, in SI units."""
SIGMA = 5.670e-8


def through_the_wall(x: Tensor, conductivities: Any = CONDUCTIVITIES, contact: float = CONTACT) -> Tensor:
    """The resistance from the first face."""
    layers = ((x.clamp(a, b) - a) / k for a, b, k in zip(EDGES, EDGES[1:], conductivities))
    return contact * ((x >= EDGES[1]).to(x) + (x >= EDGES[2]).to(x)) + torch.stack(list(layers)).sum(0)


def steady_wall(x: Tensor) -> Tensor:
    return 293 - 30 * through_the_wall(x[..., -1]) / through_the_wall(x.new_tensor(EDGES[-1]))


def three_layers(conductivities: Any = CONDUCTIVITIES, contact: Any = CONTACT) -> Problem:
    wall = cgrf.Interval(0, EDGES[-1])
    regions = cgrf.Regions(wall, cgrf.Interval(*EDGES[1:3]), cgrf.Interval(*EDGES[2:]))
    k = regions.piecewise(*conductivities)
    conditions = [Dirichlet(wall.left, 293.0), Dirichlet(wall.right, 263.0), Interface(regions, k, contact)]
    return posed(wall, Partial(0) @ (k * Partial(0)), conditions, steady_wall)


def three_layers_in_time() -> Problem:
    """A sudden frost. The truth is by 900 finite volumes, exact in time."""
    box = cgrf.Box([0, 0], [86400, EDGES[-1]])
    regions = cgrf.Regions(box, *(cgrf.Box([0, a], [86400, b]) for a, b in (EDGES[1:3], EDGES[2:])))
    k, heat = regions.piecewise(*CONDUCTIVITIES), regions.piecewise(1.4e6, 5e4, 2e6)
    centres = (torch.arange(900, dtype=torch.float64) + 0.5) * EDGES[-1] / 900
    links = 1 / through_the_wall(torch.cat([centres[:1] * 0, centres, centres.new_tensor(EDGES[-1:])])).diff().numpy()
    roots = (heat(torch.stack([0 * centres, centres], -1)) * EDGES[-1] / 900).sqrt().numpy()
    rates, modes = scipy.linalg.eigh_tridiagonal(
        (links[1:] + links[:-1]) / roots**2, -links[1:-1] / roots[1:] / roots[:-1]
    )
    amounts = modes.T @ (roots * (293 - steady_wall(centres[:, None]).numpy()))

    def truth(x: Tensor) -> Tensor:
        passing = amounts * np.exp(-rates * x[:, :1].numpy()) @ modes.T / roots
        # Between cells the temperature is linear in the resistance.
        knots = through_the_wall(torch.cat([centres[:1] * 0, centres, centres.new_tensor(EDGES[-1:])]))
        values = [np.interp(place, knots, np.pad(row, 1)) for place, row in zip(through_the_wall(x[:, 1]), passing)]
        return steady_wall(x) + torch.tensor(values)

    walls = [Dirichlet(box.face(1, "lower"), 293.0), Dirichlet(box.face(1, "upper"), 263.0)]
    conditions = [Dirichlet(box.face(0, "lower"), 293.0), *walls, Interface(regions, k, CONTACT)]
    return posed(box, heat * Partial(0) - k * Partial(1, 1), conditions, truth)


def inclusion(dims: int, ratio: float, radius: float = 0.45) -> Problem:
    """In a uniform gradient (Maxwell's solution)."""
    box = cgrf.Box([-1] * dims, [1] * dims)
    regions = cgrf.Regions(box, cgrf.Disk([0, 0], radius) if dims == 2 else cgrf.Ball([0, 0, 0], radius))
    truth = lambda x: (
        x[..., 0] * (1 - (ratio - 1) / (ratio + dims - 1) * (radius / x.norm(dim=-1).clamp_min(radius)) ** dims)
    )
    outside = lambda x: x[..., 0] * (1 - (ratio - 1) / (ratio + dims - 1) * (radius / x.norm(dim=-1)) ** dims)
    k = regions.piecewise(1.0, ratio)
    return posed(box, k * Laplacian(), [Dirichlet(box.boundary, outside), Interface(regions, k)], truth)


def conducting_disk() -> Problem:
    return inclusion(2, 100.0)


def insulating_disk() -> Problem:
    return inclusion(2, 0.01)


def conducting_ball() -> Problem:
    return inclusion(3, 100.0)


def insulating_ball() -> Problem:
    return inclusion(3, 0.01)


def _by_elements(axes: list[np.ndarray], conductivity: Any, source: Any, is_held: Any, value: Any) -> Any:
    basis = skfem.Basis(skfem.MeshTri.init_tensor(*axes), skfem.ElementTriP2())
    matrix = skfem.BilinearForm(lambda u, v, w: conductivity(w.x) * dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, w: source(w.x) * v).assemble(basis)
    held = np.flatnonzero(is_held(basis.doflocs))
    u = skfem.solve(*skfem.condense(matrix, load, value(basis.doflocs), D=held))
    return lambda x: torch.from_numpy(np.concatenate([basis.probes(rows.numpy().T) @ u for rows in x.split(100)]))


def chip_on_a_board() -> Problem:
    """In millimetres. The chip lies in the top of the board, whose bottom is held."""
    board = cgrf.Box([0, 0], [20, 4])
    regions = cgrf.Regions(board, cgrf.Box([7, 3], [13, 4]))
    k = regions.piecewise(1.0, 50.0)
    in_chip = lambda p: (abs(p[0] - 10) < 3) & (p[1] > 3)
    axes = [np.linspace(0, 20, 401), np.linspace(0, 4, 81)]
    truth = _by_elements(
        axes, lambda p: 1 + 49 * in_chip(p), lambda p: 10 * in_chip(p), lambda p: p[1] == 0, lambda p: 25 + 0 * p[0]
    )
    conditions = [
        Dirichlet(board.face(1, "lower"), 25.0),
        Neumann(board.boundary.where(lambda x: x[..., 1] > 0)),
        Interface(regions, k),
    ]
    return posed(board, -(k * Laplacian()), conditions, truth, regions.piecewise(0.0, 10.0))


def radiating_fin() -> Problem:
    """It radiates along its length and from its tip."""
    fin, rate = cgrf.Interval(0, 0.2), 2 * 0.9 * SIGMA / 0.002
    tip = lambda u, slope: 200 * slope + 0.9 * SIGMA * u**4
    places = np.linspace(0, 0.2, 200)
    shot = scipy.integrate.solve_bvp(
        lambda x, y: [y[1], rate * y[0] ** 4 / 200],
        lambda a, b: [a[0] - 600, tip(*b)],
        places,
        np.outer([500, 0], 1 + 0 * places),
        tol=1e-8,
    )
    radiating = Nonlinear(lambda x, u, slope: tip(u, slope), Identity(), NormalDerivative())
    equation = Nonlinear(lambda x, u, curvature: 200 * curvature - rate * u**4, Identity(), Laplacian())
    conditions = [Dirichlet(fin.left, 600.0), cgrf.Condition(radiating, fin.right)]
    return posed(fin, equation, conditions, lambda x: torch.from_numpy(shot.sol(x[:, 0].numpy())[0]))


def cracked_plate(angle: float = 0.5) -> Problem:
    """An insulated crack in a uniform gradient. The truth is the flow past a flat plate."""
    turn = complex(math.cos(angle), math.sin(angle))
    plate = cgrf.Polygon(
        [(-1, -1), (1, -1), (1, 1), (-1, 1)],
        cuts=[[(-0.4 * turn.real, -0.4 * turn.imag), (0.4 * turn.real, 0.4 * turn.imag)]],
    )

    def truth(x: Tensor) -> Tensor:
        z = torch.complex(x[..., 0], x[..., 1]) / turn
        return ((z - 0.4).sqrt() * (z + 0.4).sqrt()).imag

    return posed(plate, Laplacian(), [Dirichlet(plate.exterior, truth), Neumann(plate.cut(0))], truth)


PROBLEMS = (
    three_layers,
    three_layers_in_time,
    conducting_disk,
    insulating_disk,
    conducting_ball,
    insulating_ball,
    chip_on_a_board,
    radiating_fin,
    cracked_plate,
)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def near_a_disk(count: int, seed: int) -> list[float]:
    """The errors within 0.1 of the border: the plain GP's, and ours."""
    problem, generator = inclusion(2, 10.0), torch.Generator().manual_seed(seed)
    x, at = (problem.domain.sample(n, generator=generator) for n in (count, 3000))
    y, at = problem.truth(x) + 0.01 * torch.randn(count, generator=generator), at[(at.norm(dim=-1) - 0.45).abs() < 0.1]
    means = surveys.plain(x, y, at)[0], cgrf.fit_field(x, y, problem.arguments["conditions"][1:])(at).mean
    return [_rms(mean - problem.truth(at)) for mean in means]


def across_a_fault(count: int, seed: int) -> list[float]:
    """A water table that steps across a fault, by less and less towards its tip."""
    aquifer = cgrf.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)], cuts=[[(0.5, 0), (0.5, 0.7)]])
    truth = lambda x: (
        (3 * x[..., 1]).sin() + x[..., 0] + 3 * (x[..., 0] - 0.5).sign() * (0.7 - x[..., 1]).clamp_min(0) ** 2
    )
    generator = torch.Generator().manual_seed(seed)
    x, at = (SQUARE.sample(n, generator=generator) for n in (count, 3000))
    y = truth(x) + 0.02 * torch.randn(count, generator=generator)
    return [
        _rms(mean - truth(at)) for mean in (surveys.plain(x, y, at)[0], cgrf.fit_field(x, y, domain=aquifer)(at).mean)
    ]


def main() -> None:
    table("Materials, radiation and a crack", PROBLEMS)
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for study in (near_a_disk, across_a_fault):
            for count in (40, 150):
                plain, ours = np.mean([study(count, seed) for seed in range(5)], 0)
                rows.append(
                    [study.__name__.replace("_", " "), str(count), f"{plain:.3g}", f"{ours:.3g}", f"{ours / plain:.2f}"]
                )
    print_table("Regression: RMSE over five draws", ["case", "readings", "plain GP", "fit_field", "ratio"], rows)
