"""Equations that were written after the defaults of `solve_pde` were frozen, and played no part in choosing them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations.equations import table
from benchmarks.equations.problems import PI, SQUARE, Problem, by_elements, everywhere, posed, readings
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, Robin


def slotted_plate() -> Problem:
    """Two re-entrant corners, in millimetres, with a held edge, a cooled edge and a source."""
    outline = [(0, 0), (90, 0), (90, 60), (55, 60), (55, 25), (35, 25), (35, 60), (0, 60)]
    plate = cgrf.Polygon(outline)
    conditions = [
        Dirichlet(plate.edges(6), 80.0),
        Robin(plate.edges(2), 1.0, 15.0, 20.0),
        Neumann(plate.edges(0, 1, 3, 4, 5, 7)),
    ]
    walls = [
        (lambda p: (p[1] > 60 - 1e-9) & (p[0] < 45), 1, 0, 80.0),
        (lambda p: (p[1] > 60 - 1e-9) & (p[0] > 45), 1, 15, 20.0),
    ]
    return posed(plate, -Laplacian(), conditions, source=0.01, **by_elements([outline], outline[2:], walls, 0.01))


def snowflake() -> Problem:
    """Koch's curve of 192 edges, with a reaction."""
    points = np.exp(2j * PI * np.arange(3) / 3)
    for _ in range(3):
        step = (np.roll(points, -1) - points) / 3
        points = np.stack(
            [points, points + step, points + step * (1 + np.exp(-1j * PI / 3)), points + 2 * step], -1
        ).ravel()
    outline = np.stack([points.real, points.imag], -1)
    shape, source = cgrf.Polygon(outline), lambda x: 5 + 4 * x[..., 0]
    reference = by_elements([outline], outline, [(everywhere, 1, 0, 0.0)], source, reaction=6.0)
    return posed(shape, 6.0 * Identity() - Laplacian(), [Dirichlet(shape.boundary)], source=source, **reference)


def heated_channel() -> Problem:
    """Advection past a hot wall that disagrees with the cold inlet."""
    channel = cgrf.Box([0, 0], [2, 1])
    conditions = [
        Dirichlet(channel.face(0, "lower")),
        Dirichlet(channel.face(1, "lower"), 1.0),
        Neumann(channel.face(0, "upper") | channel.face(1, "upper")),
    ]
    walls = [(lambda p: p[1] < 1e-9, 1, 0, 1.0), (lambda p: p[0] < 1e-9, 1, 0, 0.0)]
    reference = by_elements([[(0, 0), (2, 0), (2, 1), (0, 1)]], [(0, 0)], walls, velocity=(8.0, 0.0))
    return posed(channel, 8.0 * Partial(0) - Laplacian(), conditions, **reference)


def seasonal_ground() -> Problem:
    """The yearly wave in soil, in days and metres, periodic in time."""
    ground, rate = cgrf.Box([0, 0], [365, 10]), 2 * PI / 365
    k = math.sqrt(rate / (2 * 0.05))
    truth = lambda x: 283 + 12 * (-k * x[..., 1]).exp() * (rate * x[..., 0] - k * x[..., 1]).cos()
    conditions = [cgrf.Periodic(ground, 0, 0), Dirichlet(ground.face(1, "lower") | ground.face(1, "upper"), truth)]
    return posed(ground, Partial(0) - 0.05 * Partial(1, 1), conditions, truth)


def drum() -> Problem:
    """A square membrane that is struck."""
    box = cgrf.Box([0, 0, 0], [1, 1, 1])
    shape = lambda x: (PI * x[..., 1]).sin() * (2 * PI * x[..., 2]).sin()
    rim = box.boundary.where(lambda x: (x[..., 0] - 0.5).abs() < 0.1)
    conditions = [Dirichlet(box.face(0, "lower")), Neumann(box.face(0, "lower"), lambda x: -shape(x)), Dirichlet(rim)]
    truth = lambda x: shape(x) * (5**0.5 * PI * x[..., 0]).sin() / (5**0.5 * PI)
    return posed(box, Partial(0, 0) - Laplacian(1, 2), conditions, truth)


def catalyst_pellet() -> Problem:
    """Diffusion and reaction in a ball."""
    ball = cgrf.Ball([0, 0, 0], 1)
    truth = lambda x: (3 * x.norm(dim=-1)).sinh() / (x.norm(dim=-1) * math.sinh(3))
    return posed(ball, Laplacian() - 9.0 * Identity(), [Dirichlet(ball.boundary, 1.0)], truth)


def invading_front() -> Problem:
    """Fisher's equation, with the travelling wave of Ablowitz and Zeppetella."""
    box = cgrf.Box([0, -10], [6, 20])
    truth = lambda x: (1 + (x[..., 1] / 6**0.5 - 5 * x[..., 0] / 6).exp()) ** -2
    equation = Nonlinear(lambda x, heat, u: heat - u * (1 - u), Partial(0) - Partial(1, 1), Identity())
    return posed(box, equation, [Dirichlet(box.boundary.where(lambda x: x[..., 0] < 5), truth)], truth)


def soap_bubble() -> Problem:
    """Scherk's minimal surface over a disk."""
    disk = cgrf.Disk([0, 0], 1.2)
    truth = lambda x: (x[..., 1].cos() / x[..., 0].cos()).log()

    def curvature(x: Tensor, p: Tensor, q: Tensor, r: Tensor, s: Tensor, t: Tensor) -> Tensor:
        return (1 + q**2) * r - 2 * p * q * s + (1 + p**2) * t

    equation = Nonlinear(curvature, Partial(0), Partial(1), Partial(0, 0), Partial(0, 1), Partial(1, 1))
    return posed(disk, equation, [Dirichlet(disk.boundary, truth)], truth)


def damped_spring() -> Problem:
    """Two unknowns of an oscillator."""
    time = cgrf.Interval(0, 10)
    truth = lambda x: (-0.2 * x[..., 0]).exp() * ((2 * x[..., 0]).cos() + 0.1 * (2 * x[..., 0]).sin())
    equation = Partial(0, 0) + Parameter(torch.tensor(1.0)) * Partial(0) + Parameter(torch.tensor(1.0)) * Identity()
    conditions = [Dirichlet(time.left, 1.0), Neumann(time.left)]
    return posed(time, equation, conditions, truth, data=readings(time, truth, 40, 0.03), coefficients=[0.4, 4.04])


def unknown_reaction() -> Problem:
    """Liouville's equation, whose rate is learnt."""
    truth = lambda x: (8 / (3 * (1 + x.square().sum(-1)) ** 2)).log()
    rate = Parameter(torch.tensor(1.0))
    equation = Nonlinear(lambda x, laplacian, u: laplacian + rate * u.exp(), Laplacian(), Identity())
    data = readings(SQUARE, truth, 30, 0.005)
    return posed(SQUARE, equation, [Dirichlet(SQUARE.boundary, truth)], truth, data=data, coefficients=[3])


PROBLEMS = (
    slotted_plate,
    snowflake,
    heated_channel,
    seasonal_ground,
    drum,
    catalyst_pellet,
    invading_front,
    soap_bubble,
    damped_spring,
    unknown_reaction,
)


def main() -> None:
    table("Problems written after the defaults were frozen", PROBLEMS)
