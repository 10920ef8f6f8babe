"""The spline, the scan and the scheme, each against a closed form."""

import math

import numpy as np
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.constructions.lattice.grading import Grading
from gpytorch_cgrf.constructions.lattice.marching import Marching
from gpytorch_cgrf.constructions.lattice.scan import break_in, profiles_of
from gpytorch_cgrf.constructions.lattice.scheme import Layout, Scheme
from gpytorch_cgrf.constructions.lattice.spline import Nodes, Spline, design

from ..helpers import assert_close

SQUARE = cgrf.Box([0, 0], [1, 1])


def test_a_spline_keeps_a_plane_on_uneven_nodes_and_does_not_ring():
    axes = [Nodes(np.sort(np.append([0, 1], np.random.default_rng(k).random(9)))) for k in range(2)]
    first, second = np.meshgrid(*(nodes.places for nodes in axes), indexing="ij")
    x, plane = SQUARE.sample(200), (2 * first - second + 1).ravel()
    assert_close(Spline.through(axes, plane)(x), 2 * x[:, 0] - x[:, 1] + 1)
    assert_close(torch.from_numpy(design(axes, x, slope_along=0) @ plane), 2.0, 1e-7)
    step = Spline.through(axes, (first > 0.5).ravel() * 1.0)(x)
    assert step.min() > -1e-12 and step.max() < 1 + 1e-12


@pytest.mark.parametrize(
    "target, place",
    [
        (lambda s: (s > 0.3) * 1.0, 0.3),
        (lambda s: (s - 0.62).abs() + (9 * s).sin(), 0.62),
        (lambda s: 300 + (s - 0.25).clamp_min(0).float(), 0.25),
        (lambda s: (40 * s).sin(), None),
        (lambda s: (-(((s - 0.5) / 0.004) ** 2)).exp(), None),
        (lambda s: (s - 0.4).clamp_min(0) ** 2, None),
        (lambda s: 300 + s.float().sin(), None),
        (lambda s: s.sin() ** 2 + s.cos() ** 2, None),
    ],
)
def test_steps_and_kinks_are_told_from_smooth_targets_and_from_rounding(target, place):
    found = break_in(lambda x: target(x[..., 0]).double(), SQUARE.face(1, "lower"))
    assert found is None if place is None else found[0] == pytest.approx(place, abs=1e-3)


@pytest.mark.parametrize("side, is_narrow", [(0.002, True), (0.02, True), (0.2, False)])
def test_a_small_source_is_seen(side, is_narrow):
    bump = lambda x: (-((x - 0.377) / side).square().sum(-1)).exp()
    assert profiles_of(bump, SQUARE.space)[0].is_narrow == is_narrow


@pytest.mark.parametrize(
    "domain",
    [SQUARE, cgrf.Disk([0, 0], 1), cgrf.Polygon([(0, 0), (2, 0.3), (0.7, 1.5)]), cgrf.Annulus([0, 0], 0.3, 1)],
    ids=repr,
)
@pytest.mark.parametrize("b", [0.0, 2.0])
@pytest.mark.quick_cases(3)
def test_the_scheme_is_of_second_order(domain, b):
    truth = lambda x: x[..., 0].exp() * x[..., 1].sin()
    slope = lambda x: x[..., :1].exp() * torch.stack([x[..., 1].sin(), x[..., 1].cos()], -1)
    parts = domain.boundary.split()
    conditions = [cgrf.Robin(p, 1.0, b, lambda x, p=p: truth(x) + b * (slope(x) * p.normal(x)).sum(-1)) for p in parts]
    x, errors = domain.sample(300), []
    for count in (40, 320):  # far apart, since the error scatters with how the walls cut the cells
        scheme = Scheme(Layout(domain.space, conditions), Grading(domain.space, (), ()).axes([count] * 2))
        matrix = scheme.operator({(2, 0): 1.0, (0, 2): 1.0}) + scheme.conditions()
        values = Marching(matrix, scheme.levels).solve(scheme.targets().numpy())
        errors.append((Spline.through(scheme.axes, scheme.to_nodes @ values)(x) - truth(x)).abs().mean())
    assert errors[1] < 1e-4 and math.log(errors[0] / errors[1], 8) > 1.6
