"""Ten well-posed problems of other kinds, against closed forms and SciPy's solvers for ODEs."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.elements import Field
from benchmarks.equations.problems import Problem, posed
from gpytorch_cgrf import Component, Condition, Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, Robin


def _by_scipy(slopes: Callable, ends: Callable, length: float, order: int) -> Field:
    places = np.linspace(0, length, 200)
    guess = np.outer(np.arange(order) == 0, places / length)
    found = scipy.integrate.solve_bvp(slopes, ends, places, guess, tol=1e-9, max_nodes=100_000)
    return lambda x: torch.from_numpy(found.sol(x[:, 0].numpy())[0])


def rail_on_a_foundation() -> Problem:
    rail, k = cgrf.Interval(0, 12), math.pi * torch.arange(1, 4000, 2) / 12
    truth = lambda x: (4e4 / (12 * k) / (6e6 * k**4 + 3e7) * (k * x).sin()).sum(-1)
    supports = [Dirichlet(rail.boundary), Condition(Partial(0, 0), rail.boundary)]
    return posed(rail, 6e6 * Partial(0, 0, 0, 0) + 3e7 * Identity(), supports, truth, 1e4)


def timoshenkos_beam() -> Problem:
    beam, deflection, turn = cgrf.Interval(0, 2), Component(0), Component(1)
    shear, moment = 8e8 * (Partial(0) @ deflection - turn), 5e6 * Partial(0) @ turn
    ends = [Dirichlet(beam.left), Condition(shear, beam.right, 1e4), Condition(moment, beam.right)]
    truth = lambda x: 1e4 * torch.cat([x / 8e8 + (x**2 - x**3 / 6) / 5e6, (2 * x - x**2 / 2) / 5e6], -1)
    return posed(beam, [Partial(0) @ shear, Partial(0) @ moment + shear], ends, truth)


def troeschs_plasma() -> Problem:
    span = cgrf.Interval(0, 1)
    equation = Nonlinear(lambda x, bend, u: bend - 5 * (5 * u).sinh(), Partial(0, 0), Identity())
    truth = _by_scipy(lambda x, y: [y[1], 5 * np.sinh(5 * y[0])], lambda a, b: [a[0], b[0] - 1], 1, 2)
    return posed(span, equation, [Dirichlet(span.left), Dirichlet(span.right, 1.0)], truth)


def blasius_layer() -> Problem:
    span = cgrf.Interval(0, 10)
    equation = Nonlinear(lambda x, c, b, f: c + f * b / 2, Partial(0, 0, 0), Partial(0, 0), Identity())
    truth = _by_scipy(lambda x, y: [y[1], y[2], -y[0] * y[2] / 2], lambda a, b: [a[0], a[1], b[1] - 1], 10, 3)
    return posed(span, equation, [Dirichlet(span.left), Neumann(span.left), Neumann(span.right, 1.0)], truth)


def swinging_pendulum() -> Problem:
    span, modulus = cgrf.Interval(0, 3), math.sin(1.0)

    def truth(x: Tensor) -> Tensor:
        phase = scipy.special.ellipk(modulus**2) - math.sqrt(9.81) * x[:, 0].numpy()
        return torch.from_numpy(2 * np.arcsin(modulus * scipy.special.ellipj(phase, modulus**2)[0]))

    equation = Nonlinear(lambda x, bend, angle: bend + 9.81 * angle.sin(), Partial(0, 0), Identity())
    return posed(span, equation, [Dirichlet(span.left, 2.0), Neumann(span.left)], truth)


def twisted_triangular_bar() -> Problem:
    section = cgrf.Polygon([(0.02, 0), (-0.01, 0.01 * math.sqrt(3)), (-0.01, -0.01 * math.sqrt(3))])

    def truth(points: Tensor) -> Tensor:
        x, y = points.unbind(-1)
        return 8e8 * ((x**3 - 3 * x * y**2) / 0.06 - (x**2 + y**2) / 2 + 2 * 0.03**2 / 27)

    return posed(section, Laplacian(), [Dirichlet(section.boundary)], truth, -1.6e9)


def fishers_front() -> Problem:
    box = cgrf.Box([0, -10], [4, 20])
    truth = lambda x: (1 + (x[..., 1] / math.sqrt(6) - 5 * x[..., 0] / 6).exp()) ** -2
    equation = Nonlinear(lambda x, spread, u: spread - u * (1 - u), Partial(0) - Partial(1, 1), Identity())
    known = box.face(0, "lower") | box.face(1, "lower") | box.face(1, "upper")
    return posed(box, equation, [Dirichlet(known, truth)], truth)


def self_heating_ball() -> Problem:
    ball = cgrf.Ball([0, 0, 0], 0.04)
    truth = lambda x: 300 + 2e5 * 0.04 / 75 + 2e5 * (0.0016 - x.square().sum(-1)) / 9
    return posed(ball, -1.5 * Laplacian(), [Robin(ball.boundary, 25.0, 1.5, 7500.0)], truth, 2e5)


def eccentric_cable() -> Problem:
    """Between the circles on which the distances from (±1, 0) have the ratios 2 and 5."""
    angles = torch.linspace(0, math.tau, 721)[:-1]
    circle = torch.stack([angles.cos(), angles.sin()], -1)
    sheath, core = (circle * 2 * r / (r**2 - 1) + torch.tensor([(r**2 + 1) / (r**2 - 1), 0]) for r in (2, 5))
    cable, pole = cgrf.Polygon(sheath, holes=[core]), torch.tensor([1.0, 0.0])
    truth = lambda x: 1e4 * ((x + pole).norm(dim=-1) / (x - pole).norm(dim=-1) / 2).log() / math.log(2.5)
    return posed(cable, Laplacian(), [Dirichlet(cable.boundary, truth)], truth)


def damped_telegraph_line() -> Problem:
    box, frequency = cgrf.Box([0, 0], [3, math.pi]), math.sqrt(4 - 0.09)

    def truth(x: Tensor) -> Tensor:
        t = x[..., 0]
        return (
            (-0.3 * t).exp() * ((frequency * t).cos() + 0.3 / frequency * (frequency * t).sin()) * (2 * x[..., 1]).sin()
        )

    start, ends = box.face(0, "lower"), box.face(1, "lower") | box.face(1, "upper")
    conditions = [Dirichlet(start, lambda x: (2 * x[..., 1]).sin()), Neumann(start), Dirichlet(ends)]
    return posed(box, Partial(0, 0) + 0.6 * Partial(0) - Partial(1, 1), conditions, truth)


PROBLEMS = [
    rail_on_a_foundation,
    timoshenkos_beam,
    troeschs_plasma,
    blasius_layer,
    swinging_pendulum,
    twisted_triangular_bar,
    fishers_front,
    self_heating_ball,
    eccentric_cable,
    damped_telegraph_line,
]
