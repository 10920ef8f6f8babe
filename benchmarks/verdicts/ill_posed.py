"""Ten problems without one stable solution. Each gives the words that name its cause, and `solve_pde`'s arguments."""

from __future__ import annotations

import math

import scipy

import gpytorch_cgrf as cgrf
from benchmarks.equations.structures import BIHARMONIC
from benchmarks.verdicts.solids import STEEL
from gpytorch_cgrf import Condition, Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, Traction

IllPosed = tuple[str, tuple]


def beam_on_one_pin() -> IllPosed:
    beam = cgrf.Interval(0, 4)
    ends = [Dirichlet(beam.left), Condition(Partial(0, 0), beam.boundary), Condition(Partial(0, 0, 0), beam.right)]
    return "too few conditions", (2e6 * Partial(0, 0, 0, 0), ends, 500.0)


def plate_on_a_hinge() -> IllPosed:
    lid = cgrf.Box([0, 0], [0.6, 0.4])
    hinge, far, sides = lid.face(0, "lower"), lid.face(0, "upper"), lid.face(1, "lower") | lid.face(1, "upper")
    conditions = [Dirichlet(hinge), Condition(Partial(0, 0), hinge)]
    for edge, n, t in ((far, 0, 1), (sides, 1, 0)):
        conditions.append(Condition(Partial(n, n) + 0.3 * Partial(t, t), edge))
        conditions.append(Condition(Partial(n, n, n) + 1.7 * Partial(n, t, t), edge))
    return "too few conditions", (BIHARMONIC, conditions, 1.0)


def pipe_held_by_nothing() -> IllPosed:
    pipe = cgrf.Annulus([0, 0], 0.1, 0.15)
    walls = [Traction(pipe.inner, STEEL, lambda x: 1e8 * x), Traction(pipe.outer, STEEL)]
    return "too few conditions", (STEEL.equilibrium, walls)


def plate_at_its_buckling_load() -> IllPosed:
    plate = cgrf.Box([0, 0], [2, 1])
    supports = [Dirichlet(plate.boundary), Condition(Laplacian(), plate.boundary)]
    return "buckling", (BIHARMONIC + 4 * math.pi**2 * Partial(0, 0), supports, 1.0)


def drum_at_its_first_note() -> IllPosed:
    drum, wave_number = cgrf.Disk([0, 0], 0.2), scipy.special.jn_zeros(0, 1)[0] / 0.2
    return "resonance", (Laplacian() + float(wave_number) ** 2 * Identity(), [Dirichlet(drum.boundary)], 1.0)


def pond_with_only_an_inflow() -> IllPosed:
    pond = cgrf.Annulus([0, 0], 1, 30)
    return "no steady state", (Laplacian(), [Neumann(pond.inner, 0.2), Neumann(pond.outer)])


def option_priced_from_today() -> IllPosed:
    box = cgrf.Box([0, 3], [1, 6])
    equation = Partial(0) + 0.02 * Partial(1, 1) + 0.03 * Partial(1) - 0.05 * Identity()
    price = lambda x: x[..., 1].exp()
    known = box.face(0, "lower") | box.face(1, "lower") | box.face(1, "upper")
    return "ill-posed", (equation, [Dirichlet(known, price)])


def core_seen_from_its_casing() -> IllPosed:
    ring = cgrf.Annulus([0, 0], 0.5, 1)
    return "ill-posed", (Laplacian(), [Dirichlet(ring.outer, lambda x: x[..., 0]), Neumann(ring.outer)])


def string_without_a_first_velocity() -> IllPosed:
    box = cgrf.Box([0, 0], [0.002, 0.65])
    shape = Dirichlet(box.face(0, "lower"), lambda x: 0.01 * (math.pi * x[..., 1] / 0.65).sin())
    ends = Dirichlet(box.face(1, "lower") | box.face(1, "upper"))
    return "too few conditions", (Partial(0, 0) - 143**2 * Partial(1, 1), [shape, ends])


def slab_beyond_ignition() -> IllPosed:
    """Bratu's problem has no solution above 3.51."""
    slab = cgrf.Interval(0, 1)
    equation = Nonlinear(lambda x, bend, u: bend + 4 * u.exp(), Partial(0, 0), Identity())
    return "may have no solution", (equation, [Dirichlet(slab.boundary)])


PROBLEMS = [
    beam_on_one_pin,
    plate_on_a_hinge,
    pipe_held_by_nothing,
    plate_at_its_buckling_load,
    drum_at_its_first_note,
    pond_with_only_an_inflow,
    option_priced_from_today,
    core_seen_from_its_casing,
    string_without_a_first_velocity,
    slab_beyond_ignition,
]
