"""The equations that `solve_pde` was developed on. `unseen.py` has those that were written afterwards."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations import elements
from benchmarks.equations.elements import Field
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, Robin

PI = math.pi
SQUARE = cgrf.Box([0, 0], [1, 1])
L_SHAPE = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]


class Problem(NamedTuple):
    domain: cgrf.Domain
    arguments: dict[str, Any]
    """Those of `solve_pde`."""
    truth: Field
    coefficients: Sequence[float] = ()
    rival: Callable[[], Field] | None = None
    """Finite elements on an ordinary mesh."""


def posed(
    domain: cgrf.Domain, equation: Any, conditions: Any, truth: Field, source: Any = 0.0, **others: Any
) -> Problem:
    extras = {name: others.pop(name) for name in ("coefficients", "rival") if name in others}
    return Problem(
        domain, {"equation": equation, "conditions": conditions, "source": source, **others}, truth, **extras
    )


def readings(domain: cgrf.Domain, truth: Field, n: int, noise: float) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(1)
    x = domain.sample(n, generator=generator)
    return x, truth(x) + noise * torch.randn(n, generator=generator)


def everywhere(p: np.ndarray) -> np.ndarray:
    return np.ones(p.shape[-1], dtype=bool)


def by_elements(rings: Any, singular: Any, *equation: Any, **options: Any) -> dict[str, Any]:
    """The truth, on a fine mesh that is graded towards the singular points, and the rival, on an ordinary one."""
    size = float(np.ptp(np.asarray(rings[0]), axis=0).max())
    fine = elements.refined_near(elements.mesh_of(rings, size / 80), singular, 8 if len(singular) < 30 else 2)
    rival = lambda: elements.solve(elements.mesh_of(rings, size / 40), *equation, **options)
    return {"truth": elements.solve(fine, *equation, **options), "rival": rival}


def robin_rod() -> Problem:
    rod = cgrf.Interval(0, 2)
    return posed(rod, Partial(0, 0), [Dirichlet(rod.left), Robin(rod.right, -1, 1)], lambda x: x[..., 0] ** 2, 2.0)


def boundary_layer(width: float = 0.01) -> Problem:
    rod = cgrf.Interval(0, 1)
    truth = lambda x: x[..., 0] - ((x[..., 0] - 1) / width).exp()
    return posed(rod, Partial(0) - width * Partial(0, 0), [Dirichlet(rod.boundary)], truth, 1.0)


def beam() -> Problem:
    """A steel cantilever under its own weight, in SI units."""
    rod = cgrf.Interval(0, 3)
    free = [cgrf.Condition(Partial(0, 0), rod.right), cgrf.Condition(Partial(0, 0, 0), rod.right)]
    truth = lambda x: 500 / 2e6 / 24 * x[..., 0] ** 2 * (54 - 12 * x[..., 0] + x[..., 0] ** 2)
    return posed(rod, 2e6 * Partial(0, 0, 0, 0), [Dirichlet(rod.left), Neumann(rod.left), *free], truth, 500.0)


def nafems_t4() -> Problem:
    plate = cgrf.Box([0, 0], [0.6, 1])
    cooled = plate.face(0, "upper") | plate.face(1, "upper")
    conditions = [Dirichlet(plate.face(1, "lower"), 100.0), Neumann(plate.face(0, "lower")), Robin(cooled, 750, 52)]
    walls = [(lambda p: p[1] < 1e-9, 1, 0, 100.0), (lambda p: (p[0] > 0.6 - 1e-9) | (p[1] > 1 - 1e-9), 750, 52, 0.0)]
    return posed(
        plate, Laplacian(), conditions, **by_elements([[(0, 0), (0.6, 0), (0.6, 1), (0, 1)]], [(0.6, 0)], walls)
    )


def torsion_of_an_l() -> Problem:
    shape = cgrf.Polygon(L_SHAPE)
    reference = by_elements([L_SHAPE], [(0.5, 0.5)], [(everywhere, 1, 0, 0.0)], 1.0)
    return posed(shape, -Laplacian(), [Dirichlet(shape.boundary)], source=1.0, **reference)


def hot_lid() -> Problem:
    """Disagreeing corners, with a reaction, so that the harmonic lift is not already the solution."""
    lid = SQUARE.face(1, "upper")
    conditions = [Dirichlet(lid, 1.0), Dirichlet(SQUARE.boundary.where(lambda x: x[..., 1] < 0.9))]
    k = PI * torch.arange(1, 2000, 2)
    rate = (k**2 + 10).sqrt()

    def truth(x: Tensor) -> Tensor:
        rise = (rate * (x[..., 1:] - 1)).exp() * (-2 * rate * x[..., 1:]).expm1() / (-2 * rate).expm1()
        return (4 / k * (k * x[..., :1]).sin() * rise).sum(-1)

    return posed(SQUARE, 10.0 * Identity() - Laplacian(), conditions, truth)


def hot_spot() -> Problem:
    angles = np.linspace(0, 2 * PI, 48, endpoint=False)
    rings = [[(-1, -1), (1, -1), (1, 1), (-1, 1)], 0.3 * np.stack([np.cos(angles), np.sin(angles)], -1)]
    plate = cgrf.Polygon(rings[0], rings[1:])
    source = lambda x: 20 * (-12 * (x - torch.tensor([0.55, 0.3])).square().sum(-1)).exp()
    conductivity = lambda x: 1 + 0.5 * x[..., 0]
    walls = [(lambda p: np.hypot(*p) < 0.5, 1, 0, 0.0), (lambda p: np.hypot(*p) > 0.5, 1, 1, 0.0)]
    equation = -Partial(0) @ (conductivity * Partial(0)) - Partial(1) @ (conductivity * Partial(1))
    conditions = [Dirichlet(plate.hole(0)), Robin(plate.exterior, 1, 1)]
    return posed(
        plate, equation, conditions, source=source, **by_elements(rings, rings[1], walls, source, conductivity)
    )


def heat_with_cooling_ends() -> Problem:
    """The columns are t and x. The truth is a blend of the ends, plus a sine series."""
    decay = lambda rate, x: (-rate * x[..., 0]).exp()
    ends = [Dirichlet(SQUARE.face(1, side), functools.partial(decay, r)) for side, r in (("lower", 2), ("upper", 3))]
    n = torch.arange(1, 400)

    def truth(points: Tensor) -> Tensor:
        t, x = points[..., :1], points[..., 1:]
        driven = sum(
            r * sign * ((-r * t).exp() - (-((n * PI) ** 2) * t).exp()) / ((n * PI) ** 2 - r)
            for r, sign in ((2, 1), (3, -((-1) ** n)))
        )
        return ((1 - x) * (-2 * t).exp() + x * (-3 * t).exp())[..., 0] + (
            2 / (n * PI) * driven * (n * PI * x).sin()
        ).sum(-1)

    return posed(SQUARE, Partial(0) - Partial(1, 1), [Dirichlet(SQUARE.face(0, "lower"), 1.0), *ends], truth)


def quenched_slab() -> Problem:
    """Steel at 900 K in oil at 300 K, in SI units: a Robin wall that disagrees with the initial state."""
    slab = cgrf.Box([0, 0], [120, 0.02])
    conditions = [
        Dirichlet(slab.face(0, "lower"), 900.0),
        Neumann(slab.face(1, "lower")),
        Robin(slab.face(1, "upper"), 2000, 40, 2000 * 300),
    ]
    roots = torch.arange(200) * PI + 0.5
    for _ in range(60):  # root tan(root) = Biot's number, which is 1
        roots = torch.arange(200) * PI + (1 / roots).atan()

    def truth(x: Tensor) -> Tensor:
        modes = (-(roots**2) * 1e-5 * x[..., :1] / 0.02**2).exp() * (roots * x[..., 1:] / 0.02).cos()
        return 300 + 600 * (4 * roots.sin() / (2 * roots + (2 * roots).sin()) * modes).sum(-1)

    return posed(slab, Partial(0) - 1e-5 * Partial(1, 1), conditions, truth)


def plucked_string() -> Problem:
    box = cgrf.Box([0, 0], [2, 1])
    start = box.face(0, "lower")
    mode = lambda x, k: (k * PI * x[..., 0]).cos() * (k * PI * x[..., 1]).sin()
    truth = lambda x: mode(x, 1) + 0.4 * mode(x, 3)
    conditions = [Dirichlet(start, truth), Neumann(start), Dirichlet(box.face(1, "lower") | box.face(1, "upper"))]
    return posed(box, Partial(0, 0) - Partial(1, 1), conditions, truth)


def cooling_disk() -> Problem:
    tube = cgrf.Product(cgrf.Interval(0, 0.3), cgrf.Disk([0, 0], 1))
    time, disk = tube.factors
    root = 2.404825557695773

    def truth(x: Tensor) -> Tensor:
        quarter = -(root**2) * x[..., 1:].square().sum(-1) / 4
        return (-(root**2) * x[..., 0]).exp() * sum(quarter**k / float(math.factorial(k)) ** 2 for k in range(16))

    return posed(
        tube, Partial(0) - Laplacian(1, 2), [Dirichlet(time.elements(0), truth), Dirichlet(disk.boundary)], truth
    )


def cubic() -> Problem:
    """From Chen, Hosseini, Owhadi and Stuart (2021)."""
    wave = lambda x, k: (k * PI * x).sin().prod(-1)
    truth = lambda x: wave(x, 1) + 4 * wave(x, 4)
    source = lambda x: 2 * PI**2 * wave(x, 1) + 128 * PI**2 * wave(x, 4) + truth(x) ** 3
    equation = Nonlinear(lambda x, laplacian, u: u**3 - laplacian, Laplacian(), Identity())
    return posed(SQUARE, equation, [Dirichlet(SQUARE.boundary)], truth, source)


def burgers() -> Problem:
    """From the same paper. The truth is the Cole-Hopf integral."""
    box = cgrf.Box([0, -1], [1, 1])
    nodes, weights = map(torch.from_numpy, scipy.special.roots_hermite(200))

    def truth(x: Tensor) -> Tensor:
        y = x[..., 1:] - (4 * 0.02 * x[..., :1]).sqrt() * nodes
        mass = weights * (-(PI * y).cos() / (2 * PI * 0.02)).exp()
        return -((PI * y).sin() * mass).sum(-1) / mass.sum(-1)

    equation = Nonlinear(
        lambda x, heat, u, slope: heat + u * slope, Partial(0) - 0.02 * Partial(1, 1), Identity(), Partial(1)
    )
    start = Dirichlet(box.face(0, "lower"), lambda x: -(PI * x[..., 1]).sin())
    return posed(box, equation, [start, Dirichlet(box.face(1, "lower") | box.face(1, "upper"))], truth)


def jagged_outline(count: int = 300) -> np.ndarray:
    angles = np.linspace(0, 2 * PI, count, endpoint=False)
    radii = 1 + 0.2 * np.cos(3 * angles) + 0.015 * np.random.default_rng(0).standard_normal(count)
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], -1)


def jagged_membrane() -> Problem:
    outline = jagged_outline()
    shape = cgrf.Polygon(outline)
    truth = by_elements([outline], outline, [(everywhere, 1, 0, 0.0)], 4.0)["truth"]
    equation = -(Parameter(torch.tensor(0.3)) * Laplacian())
    return posed(
        shape,
        equation,
        [Dirichlet(shape.boundary)],
        truth,
        4.0,
        data=readings(shape, truth, 25, 0.02),
        coefficients=[1],
    )


def unknown_cooling() -> Problem:
    """A fin whose heat-transfer coefficient is learnt."""
    truth = lambda x: (1.2 * x[..., 0]).cosh() * (1.2 * x[..., 1]).cos()
    conditions = [
        Dirichlet(SQUARE.face(0, "upper"), truth),
        Neumann(SQUARE.face(0, "lower") | SQUARE.face(1, "lower")),
        Robin(SQUARE.face(1, "upper"), Parameter(torch.tensor(1.0)), 1.0),
    ]
    return posed(
        SQUARE,
        Laplacian(),
        conditions,
        truth,
        data=readings(SQUARE, truth, 30, 0.01),
        coefficients=[1.2 * math.tan(1.2)],
    )


def open_sides() -> Problem:
    """One known edge, and readings in place of the other three."""
    truth = lambda x: (2 * x[..., 0]).sin() * (2 * x[..., 1]).sinh() + x[..., 0] * x[..., 1]
    return posed(
        SQUARE, Laplacian(), [Dirichlet(SQUARE.face(1, "lower"))], truth, data=readings(SQUARE, truth, 40, 0.02)
    )


PROBLEMS = (
    robin_rod,
    boundary_layer,
    beam,
    nafems_t4,
    torsion_of_an_l,
    hot_lid,
    hot_spot,
    heat_with_cooling_ends,
    quenched_slab,
    plucked_string,
    cooling_disk,
    cubic,
    burgers,
    jagged_membrane,
    unknown_cooling,
    open_sides,
)
