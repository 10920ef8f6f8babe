"""Stiff systems and small holes. The thirty showed faults of these kinds, so these were written after the mends."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import Problem, posed
from benchmarks.verdicts.ill_posed import IllPosed
from gpytorch_cgrf import Component, Condition, Dirichlet, Identity, Laplacian, Neumann, Partial


def glued_lap_joint() -> Problem:
    """Volkersen's two strips. One is held on the left, and the other pulled on the right."""
    joint, held, pulled = cgrf.Interval(0, 0.025), Component(0), Component(1)
    stiffness, glue, force = 1.4e8, 4e12, 2e5
    rate = math.sqrt(2 * glue / stiffness)

    def truth(x: Tensor) -> Tensor:
        slip = lambda s: force / (stiffness * rate) * (rate * (s - 0.0125)).cosh() / math.sinh(rate * 0.0125)
        total = force * x / stiffness + slip(0 * x)
        return torch.cat([total - slip(x), total + slip(x)], -1) / 2

    shear, stretch = glue * (pulled - held), stiffness * Partial(0)
    ends = [
        Dirichlet(joint.left, task=0),
        Condition(stretch @ pulled, joint.left),
        Condition(stretch @ held, joint.right),
        Condition(stretch @ pulled, joint.right, force),
    ]
    return posed(joint, [Partial(0) @ stretch @ held + shear, Partial(0) @ stretch @ pulled - shear], ends, truth)


def sandwich_beam_on_two_supports() -> Problem:
    beam, deflection, turn = cgrf.Interval(0, 3), Component(0), Component(1)
    shear, moment = 2e6 * (Partial(0) @ deflection - turn), 9e4 * Partial(0) @ turn

    def truth(x: Tensor) -> Tensor:
        bending = x * (27 - 6 * x**2 + x**3) / (24 * 9e4)
        return 800 * torch.cat([bending + x * (3 - x) / 4e6, (27 - 18 * x**2 + 4 * x**3) / (24 * 9e4)], -1)

    ends = [Dirichlet(beam.boundary, task=0), Condition(moment, beam.boundary)]
    return posed(beam, [Partial(0) @ shear, Partial(0) @ moment + shear], ends, truth, [-800.0, 0.0])


def two_aquifers_that_leak() -> Problem:
    field, upper, lower = cgrf.Box([0, 0], [800, 500]), Component(0), Component(1)
    wave = lambda x: (math.pi * x[..., 0] / 800).sin() * (math.pi * x[..., 1] / 500).sin()
    curvature, leak = math.pi**2 * (800**-2 + 500**-2), 0.05 * (upper - lower)
    matrix = torch.tensor([[50 * curvature + 0.05, -0.05], [-0.05, 900 * curvature + 0.05]])
    heads = torch.linalg.solve(matrix, torch.tensor([2e-3, 0.0]))
    equations = [-50 * Laplacian() @ upper + leak, -900 * Laplacian() @ lower - leak]
    rain = [lambda x: 2e-3 * wave(x), 0.0]
    return posed(field, equations, [Dirichlet(field.boundary)], lambda x: wave(x)[:, None] * heads, rain)


def wire_in_a_wide_tube() -> Problem:
    tube = cgrf.Annulus([0, 0], 1e-4, 0.08)
    truth = lambda x: 2e4 * (x.norm(dim=-1) / 0.08).log() / math.log(1e-4 / 0.08)
    return posed(tube, Laplacian(), [Dirichlet(tube.inner, 2e4), Dirichlet(tube.outer)], truth)


def coupled_strings_at_their_second_note() -> IllPosed:
    span, first, second = cgrf.Interval(0, 2), Component(0), Component(1)
    string, springs = Laplacian() + (math.pi**2 / 4 + 6) * Identity(), 3 * (first - second)
    return "resonance", ([string @ first - springs, string @ second + springs], [Dirichlet(span.boundary)])


def shaft_at_its_critical_speed() -> IllPosed:
    shaft = cgrf.Interval(0, 1.5)
    bearings = [Dirichlet(shaft.boundary), Condition(Partial(0, 0), shaft.boundary)]
    return "resonance", (4e4 * (Partial(0, 0, 0, 0) - (math.pi / 1.5) ** 4 * Identity()), bearings, 60.0)


def insulated_board_with_a_hot_pin() -> IllPosed:
    board = cgrf.Polygon([(0, 0), (0.1, 0), (0.1, 0.06), (0, 0.06)], [cgrf.Disk([0.03, 0.02], 0.001)])
    return "no steady state", (Laplacian(), [Neumann(board.exterior), Neumann(board.hole(0), 500.0)])


WELL_POSED = [glued_lap_joint, sandwich_beam_on_two_supports, two_aquifers_that_leak, wire_in_a_wide_tube]
ILL_POSED = [coupled_strings_at_their_second_note, shaft_at_its_critical_speed, insulated_board_with_a_hot_pin]
