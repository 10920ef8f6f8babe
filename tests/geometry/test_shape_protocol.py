"""Every shape passes the shared case, and a user's shape is checked."""

import math

import pytest
import torch

import gpytorch_cgrf as cgrf

from ..helpers import manual_examples, wavy_curve
from ..shape_case import ShapeCase

Torus = manual_examples("docs/extending.md", "class Torus")["Torus"]


def box_level(x, lower, upper):
    return torch.maximum(torch.tensor(lower) - x, x - torch.tensor(upper)).amax(-1)


class TestBox(ShapeCase):
    lower, upper = [-0.2, -0.2], [1.2, 1.7]

    def domain(self):
        return cgrf.Box([0, 0], [1, 1.5])

    def level(self, x):
        return box_level(x, [0, 0], [1, 1.5])


class TestDisk(ShapeCase):
    lower, upper = [-0.6, -1.1], [1.6, 1.1]

    def domain(self):
        return cgrf.Disk([0.5, 0], 1)

    def level(self, x):
        return (x - torch.tensor([0.5, 0])).norm(dim=-1) - 1


class TestAnnulus(ShapeCase):
    lower, upper = [-1.1, -1.1], [1.1, 1.1]

    def domain(self):
        return cgrf.Annulus([0, 0], 0.3, 1)

    def level(self, x):
        return (x.norm(dim=-1) - 0.65).abs() - 0.35


class TestPolygon(ShapeCase):
    lower, upper = [-0.2, -0.2], [2.2, 2.2]

    def domain(self):
        hole = [(0.3, 0.3), (0.6, 0.3), (0.6, 0.6), (0.3, 0.6)]
        return cgrf.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], [hole])

    def level(self, x):
        removed = torch.minimum(box_level(x, [1, 1], [3, 3]), box_level(x, [0.3, 0.3], [0.6, 0.6]))
        return torch.maximum(box_level(x, [0, 0], [2, 2]), -removed)


class TestCurvedRegion(ShapeCase):
    lower, upper = [-1.3, -1.3], [1.3, 1.3]

    def domain(self):
        return cgrf.CurvedRegion(wavy_curve)

    def level(self, x):
        return x.norm(dim=-1) - 1 - 0.2 * (3 * torch.atan2(x[..., 1], x[..., 0])).cos()


class TestTheManualsTorus(ShapeCase):
    lower, upper = [-1.6, -1.6, -0.6], [1.6, 1.6, 0.6]

    def domain(self):
        return cgrf.Domain([Torus(1.0, 0.5)], "torus")

    def level(self, x):
        return torch.hypot(x[..., :2].norm(dim=-1) - 1, x[..., 2]) - 0.5


@pytest.mark.parametrize(
    "message, methods",
    [
        ("point outwards", {"project": lambda s, p, x: (Torus.project(s, p, x)[0], -Torus.project(s, p, x)[1])}),
        ("unit vector", {"project": lambda s, p, x: (Torus.project(s, p, x)[0], 2 * Torus.project(s, p, x)[1])}),
        ("moves a point", {"chart": lambda s, p, u: 0.99 * Torus.chart(s, p, u)}),
        ("cover the boundary once", {"chart": lambda s, p, u: Torus.chart(s, p, u / 2)}),
    ],
)
def test_a_shape_that_contradicts_itself_is_refused(message, methods):
    with pytest.raises(ValueError, match=message):
        cgrf.Domain([type("Broken", (Torus,), methods)(1.0, 0.5)], "broken")


def test_a_derived_chart_samples_its_surface_by_area():
    x = cgrf.Domain([Torus(1.0, 0.5)], "torus").boundary.sample(20_000)
    outer_share = 0.5 + 0.5 / math.pi
    assert (x[:, :2].norm(dim=-1) > 1).double().mean().item() == pytest.approx(outer_share, abs=0.015)


class TestPlateWithARoundHole(ShapeCase):
    lower, upper = [-0.2, -0.2], [2.2, 2.2]

    def domain(self):
        return cgrf.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], [cgrf.Disk([0.5, 0.5], 0.25)])

    def level(self, x):
        removed = torch.minimum(box_level(x, [1, 1], [3, 3]), (x - 0.5).norm(dim=-1) - 0.25)
        return torch.maximum(box_level(x, [0, 0], [2, 2]), -removed)
