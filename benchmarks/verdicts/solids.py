"""Ten solids and plates. The closed forms are in Timoshenko's books on elasticity and on plates."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.elastic_fem import plane_stress
from benchmarks.equations.elements import mesh_of, refined_near
from benchmarks.equations.problems import Problem, posed
from benchmarks.equations.structures import BIHARMONIC, bent_rectangle
from gpytorch_cgrf import Condition, Dirichlet, Laplacian, Neumann, Partial, Traction

STEEL = cgrf.LinearElasticity(2e11, 0.3, plane="stress")
CONCRETE = cgrf.LinearElasticity(3e10, 0.2, plane="stress")


def disk_spinning_on_a_shaft() -> Problem:
    disk, spin = cgrf.Annulus([0, 0], 0.05, 0.3), 7850 * 500.0**2
    cubic = -0.91 * spin / (8 * 2e11)
    rows = [[1, 1 / 0.05**2], [1.3, -0.7 / 0.3**2]]
    linear, inverse = np.linalg.solve(rows, [-cubic * 0.05**2, -3.3 * cubic * 0.3**2])

    def truth(x: Tensor) -> Tensor:
        squares = x.square().sum(-1, keepdim=True)
        return x * (linear + inverse / squares + cubic * squares)

    return posed(
        disk, STEEL.equilibrium, [Dirichlet(disk.inner), Traction(disk.outer, STEEL)], truth, lambda x: -spin * x
    )


def cantilever_with_a_parabolic_shear() -> Problem:
    beam, material = cgrf.Box([0, -6], [48, 6]), cgrf.LinearElasticity(3e7, 0.3, plane="stress")
    scale = 1000 / (6 * 3e7 * 144)

    def truth(points: Tensor) -> Tensor:
        x, y = points.unbind(-1)
        along = -y * ((288 - 3 * x) * x + 2.3 * (y**2 - 36))
        return scale * torch.stack([along, 0.9 * y**2 * (48 - x) + 5.5 * 36 * x + (144 - x) * x**2], -1)

    conditions = [
        Dirichlet(beam.face(0, "lower"), lambda x: truth(x)[..., 0], task=0),
        Dirichlet(beam.face(0, "lower"), lambda x: truth(x)[..., 1], task=1),
        Traction(beam.face(0, "upper"), material, [0.0, lambda x: 1000 / 288 * (36 - x[..., 1] ** 2)]),
        Traction(beam.face(1, "lower") | beam.face(1, "upper"), material),
    ]
    return posed(beam, material.equilibrium, conditions, truth)


def slice_of_a_gravity_dam() -> Problem:
    corners = [(0, 0), (40, 0), (6, 44), (6, 50), (0, 50)]
    dam = cgrf.Polygon(corners)
    conditions = [
        Dirichlet(dam.boundary.where(lambda x: x[..., 1] == 0)),
        Traction(dam.boundary.where(lambda x: x[..., 0] == 0), CONCRETE, [lambda x: 9810 * (50 - x[..., 1]), 0.0]),
        Traction(dam.boundary.where(lambda x: (x > 0).all(-1)), CONCRETE),
    ]
    held = [(lambda x: x[1] < 1e-9, k) for k in range(2)]
    water = [(lambda x: x[0] < 1e-9, lambda x, n: (9810 * (50 - x[1]), 0.0))]
    truth = plane_stress(refined_near(mesh_of([corners], 0.8), corners, 8), 3e10, 0.2, held, water, (0, -23500))
    return posed(dam, CONCRETE.equilibrium, conditions, truth, [0.0, 23500.0])


def bar_with_a_hole() -> Problem:
    angles = np.linspace(0, math.tau, 32, endpoint=False)
    outline, hole = [(0, 0), (0.2, 0), (0.2, 0.1), (0, 0.1)], 0.02 * np.c_[np.cos(angles), np.sin(angles)] + (0.1, 0.05)
    bar = cgrf.Polygon(outline, holes=[hole])
    conditions = [
        Dirichlet(bar.boundary.where(lambda x: x[..., 0] == 0)),
        Traction(bar.boundary.where(lambda x: x[..., 0] == 0.2), STEEL, [1e8, 0.0]),
        Traction(bar.boundary.where(lambda x: (x[..., 0] > 0) & (x[..., 0] < 0.2)), STEEL),
    ]
    mesh = refined_near(mesh_of([outline, hole], 0.003), [*outline, *hole], 4)
    held, pull = [(lambda x: x[0] < 1e-9, k) for k in range(2)], [(lambda x: x[0] > 0.2 - 1e-9, lambda x, n: 1e8 * n)]
    return posed(bar, STEEL.equilibrium, conditions, plane_stress(mesh, 2e11, 0.3, held, pull))


def deep_beam_built_in_at_both_ends() -> Problem:
    corners, beam = [(0, 0), (6, 0), (6, 2), (0, 2)], cgrf.Box([0, 0], [6, 2])
    conditions = [
        Dirichlet(beam.face(0, "lower") | beam.face(0, "upper")),
        Traction(beam.face(1, "upper"), CONCRETE, [0.0, -5e5]),
        Traction(beam.face(1, "lower"), CONCRETE),
    ]
    held = [(lambda x: np.abs(x[0] - 3) > 3 - 1e-9, k) for k in range(2)]
    load = [(lambda x: x[1] > 2 - 1e-9, lambda x, n: -5e5 * n)]
    truth = plane_stress(refined_near(mesh_of([corners], 0.08), corners, 8), 3e10, 0.2, held, load)
    return posed(beam, CONCRETE.equilibrium, conditions, truth)


def notched_bar() -> Problem:
    corners = [(0, 0), (0.09, 0), (0.1, 0.01), (0.11, 0), (0.2, 0), (0.2, 0.05), (0, 0.05)]
    bar = cgrf.Polygon(corners)
    conditions = [
        Dirichlet(bar.boundary.where(lambda x: x[..., 0] == 0)),
        Traction(bar.boundary.where(lambda x: x[..., 0] == 0.2), STEEL, [5e7, 0.0]),
        Traction(bar.boundary.where(lambda x: (x[..., 0] > 0) & (x[..., 0] < 0.2)), STEEL),
    ]
    held, pull = [(lambda x: x[0] < 1e-9, k) for k in range(2)], [(lambda x: x[0] > 0.2 - 1e-9, lambda x, n: 5e7 * n)]
    truth = plane_stress(refined_near(mesh_of([corners], 0.002), corners, 10), 2e11, 0.3, held, pull)
    return posed(bar, STEEL.equilibrium, conditions, truth)


def gate_under_water() -> Problem:
    gate, stiffness = cgrf.Box([0, 0], [2, 1]), 1.5e5
    m, n = torch.arange(1, 120), torch.arange(1, 120, 2)
    waves = (m[:, None] * math.pi / 2) ** 2 + (n * math.pi) ** 2
    navier = -8 * 19620 * (-1.0) ** m[:, None] / (math.pi**2 * m[:, None] * n) / (stiffness * waves**2)

    def truth(x: Tensor) -> Tensor:
        return (((m * math.pi * x[:, :1] / 2).sin() @ navier) * (n * math.pi * x[:, 1:]).sin()).sum(-1)

    supports = [Dirichlet(gate.boundary), Condition(Laplacian(), gate.boundary)]
    return posed(gate, stiffness * BIHARMONIC, supports, truth, lambda x: 9810 * x[..., 0])


def supported_round_plate() -> Problem:
    plate = cgrf.Disk([0, 0], 0.25)
    moment = Laplacian() - 0.7 / 0.25 * cgrf.NormalDerivative()

    def truth(x: Tensor) -> Tensor:
        squares = x.square().sum(-1)
        return 2e4 * (0.0625 - squares) * (5.3 / 1.3 * 0.0625 - squares) / (64 * 2300)

    return posed(plate, 2300 * BIHARMONIC, [Dirichlet(plate.boundary), Condition(moment, plate.boundary)], truth, 2e4)


def slab_with_a_free_edge() -> Problem:
    slab = cgrf.Box([0, 0], [3, 2])
    sides, wall, edge = slab.face(0, "lower") | slab.face(0, "upper"), slab.face(1, "lower"), slab.face(1, "upper")
    conditions = [
        Dirichlet(sides | wall),
        Condition(Partial(0, 0), sides),
        Neumann(wall),
        Condition(Partial(1, 1) + 0.2 * Partial(0, 0), edge),
        Condition(Partial(1, 1, 1) + 1.8 * Partial(0, 0, 1), edge),
    ]
    return posed(slab, BIHARMONIC, conditions, bent_rectangle((3, 2), "b", "lr", 0.2), 1.0)


def supported_triangle() -> Problem:
    plate = cgrf.Polygon([(2, 0), (-1, math.sqrt(3)), (-1, -math.sqrt(3))])

    def truth(points: Tensor) -> Tensor:
        x, y = points.unbind(-1)
        return (x**3 - 3 * x * y**2 - 3 * (x**2 + y**2) + 4) * (4 - x**2 - y**2) / 192

    return posed(plate, BIHARMONIC, [Dirichlet(plate.boundary), Condition(Laplacian(), plate.boundary)], truth, 1.0)


PROBLEMS = [
    disk_spinning_on_a_shaft,
    cantilever_with_a_parabolic_shear,
    slice_of_a_gravity_dam,
    bar_with_a_hole,
    deep_beam_built_in_at_both_ends,
    notched_bar,
    gate_under_water,
    supported_round_plate,
    slab_with_a_free_edge,
    supported_triangle,
]
