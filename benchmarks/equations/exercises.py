"""Twenty textbook exercises in their own units, written after the defaults were frozen. Time is column 0."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.equations import table
from benchmarks.equations.problems import PI, Problem, posed
from benchmarks.equations.rough import K, ends, odd_extension
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, Robin

ODD = K - PI / 2
"""The wave numbers of a slab that is held at 0 and insulated at 1."""


def _slab(duration: float, width: float) -> tuple[cgrf.Box, cgrf.Part, cgrf.Part, cgrf.Part]:
    box = cgrf.Box([0, 0], [duration, width])
    return box, box.face(0, "lower"), box.face(1, "lower"), box.face(1, "upper")


def _decaying(amounts: Tensor, k: Tensor, wave: Callable[[Tensor], Tensor], time: Tensor, place: Tensor) -> Tensor:
    return (amounts * (-(k**2) * time[..., None]).exp() * wave(k * place[..., None])).sum(-1)


def two_copper_bars() -> Problem:
    box, start, *_ = _slab(600, 0.5)
    amounts = 160 * (0.4 * K).sin() / K
    truth = lambda x: 52 + _decaying(amounts, K, torch.cos, x[..., 0] * 1.1e-4 / 0.25, x[..., 1] / 0.5)
    conditions = [Dirichlet(start, lambda x: 20 + 80.0 * (x[..., 1] < 0.2)), Neumann(ends(box))]
    return posed(box, Partial(0) - 1.1e-4 * Partial(1, 1), conditions, truth)


def furnace_ramped_and_held() -> Problem:
    box, start, front, back = _slab(20000, 0.2)

    def ramp(t: Tensor, z: Tensor) -> Tensor:
        t = t.clamp_min(0) * 7e-7 / 0.04
        return (t + z**2 / 2 - z + _decaying(2 / ODD**3, ODD, torch.sin, t, z)) * 0.04 / 7e-7

    truth = lambda x: 293 + 0.1 * (ramp(x[..., 0], x[..., 1] / 0.2) - ramp(x[..., 0] - 6000, x[..., 1] / 0.2))
    furnace = Dirichlet(front, lambda x: 293 + 0.1 * x[..., 0].clamp_max(6000))
    return posed(box, Partial(0) - 7e-7 * Partial(1, 1), [Dirichlet(start, 293.0), furnace, Neumann(back)], truth)


def boiled_egg() -> Problem:
    box, start, centre, shell = _slab(600, 0.022)
    spherical = lambda angle: (angle / PI).sinc()
    truth = lambda x: 100 + _decaying(192 * K.cos(), K, spherical, x[..., 0] * 1.5e-7 / 0.022**2, x[..., 1] / 0.022)
    radius = lambda x: x[..., 1]
    equation = radius * (Partial(0) - 1.5e-7 * Partial(1, 1)) - 3e-7 * Partial(1)
    return posed(box, equation, [Dirichlet(start, 4.0), Neumann(centre), Dirichlet(shell, 100.0)], truth)


def consolidating_clay() -> Problem:
    box, start, top, bottom = _slab(10, 6)
    truth = lambda x: _decaying(2 * 1.2e5 / ODD, ODD, torch.sin, x[..., 0] * 2 / 36, x[..., 1] / 6)
    return posed(box, Partial(0) - 2 * Partial(1, 1), [Dirichlet(start, 1.2e5), Dirichlet(top), Neumann(bottom)], truth)


def split_cylinder() -> Problem:
    disk = cgrf.Disk([0, 0], 0.03)
    truth = lambda x: 1000 / PI * torch.atan2(0.06 * x[..., 1], 9e-4 - x.square().sum(-1))
    return posed(disk, Laplacian(), [Dirichlet(disk.boundary, lambda x: 500 * x[..., 1].sign())], truth)


def lid_with_a_peak() -> Problem:
    box = cgrf.Box([0, 0], [40, 25])
    amounts = 2 * 60 * (0.25 * K).sin() / (K**2 * 0.25 * 0.75)
    rising = lambda y: (K * (y - 0.625)).exp() * (-2 * K * y).expm1() / (-1.25 * K).expm1()
    truth = lambda x: (amounts * rising(x[..., 1:] / 40) * (K * x[..., :1] / 40).sin()).sum(-1)
    lid = Dirichlet(box.face(1, "upper"), lambda x: torch.minimum(6 * x[..., 0], 80 - 2 * x[..., 0]))
    return posed(box, Laplacian(), [lid, Dirichlet(box.boundary.where(lambda x: x[..., 1] < 24))], truth)


def struck_string() -> Problem:
    box, start, *_ = _slab(0.004, 0.62)
    swept = lambda z: (((z + 0.62) % 1.24 - 0.62).abs() - 0.07).clamp(0, 0.02)
    truth = lambda x: 3 / 650 * (swept(x[..., 1] + 325 * x[..., 0]) - swept(x[..., 1] - 325 * x[..., 0]))
    hammer = cgrf.Condition(Partial(0), start, lambda x: 3.0 * ((x[..., 1] - 0.08).abs() < 0.01))
    return posed(box, Partial(0, 0) - 325**2 * Partial(1, 1), [Dirichlet(start), hammer, Dirichlet(ends(box))], truth)


def guitar_string() -> Problem:
    box, start, *_ = _slab(0.01, 0.65)
    shape = lambda z: 0.003 * torch.minimum(z / 0.2, (1 - z) / 0.8)
    travelled = lambda x, sign: odd_extension(shape, (x[..., 1] + sign * 143 * x[..., 0]) / 0.65)
    conditions = [Dirichlet(start, lambda x: shape(x[..., 1] / 0.65)), Neumann(start), Dirichlet(ends(box))]
    truth = lambda x: (travelled(x, 1) + travelled(x, -1)) / 2
    return posed(box, Partial(0, 0) - 143**2 * Partial(1, 1), conditions, truth)


def tracer_in_an_aquifer() -> Problem:
    """Ogata and Banks' solution, in metres and days."""
    box, start, inlet, outlet = _slab(200, 150)

    def truth(x: Tensor) -> Tensor:
        t, z = x.unbind(-1)
        ahead, behind = ((z + sign * 0.25 * t) / (2 * (0.5 * t).sqrt()) for sign in (-1, 1))
        return 20 * (ahead.erfc() + (-(ahead**2)).exp() * torch.special.erfcx(behind))

    equation = Partial(0) + 0.25 * Partial(1) - 0.5 * Partial(1, 1)
    return posed(box, equation, [Dirichlet(start), Dirichlet(inlet, 40.0), Neumann(outlet)], truth)


def half_loaded_beam() -> Problem:
    beam = cgrf.Interval(0, 6)
    amounts = 2 * 1e4 * (1 - (K / 2).cos()) / K / (1.6e7 * (K / 6) ** 4)
    supports = [Dirichlet(beam.boundary), cgrf.Condition(Partial(0, 0), beam.boundary)]
    truth = lambda x: (amounts * (K * x / 6).sin()).sum(-1)
    return posed(beam, 1.6e7 * Partial(0, 0, 0, 0), supports, truth, lambda x: 1e4 * (x[..., 0] < 3))


def pulse_into_a_capacitor() -> Problem:
    span = cgrf.Interval(0, 0.01)
    charged = lambda t: -5 * (-t.clamp_min(0) / 1e-3).expm1()
    truth = lambda x: charged(x[..., 0] - 0.001) - charged(x[..., 0] - 0.004)
    pulse = lambda x: 5.0 * ((x[..., 0] > 0.001) & (x[..., 0] < 0.004))
    return posed(span, 1e-3 * Partial(0) + Identity(), [Dirichlet(span.left)], truth, pulse)


def slug_in_a_river() -> Problem:
    box, start, inlet, _ = _slab(3600, 5000)
    truth = lambda x: 12.0 * ((x[..., 1] - 0.8 * x[..., 0] - 700).abs() < 300) * (-1e-4 * x[..., 0]).exp()
    equation = Partial(0) + 0.8 * Partial(1) + 1e-4 * Identity()
    return posed(box, equation, [Dirichlet(start, truth), Dirichlet(inlet)], truth)


def heater_switched_off() -> Problem:
    box, start, *_ = _slab(300, 0.1)
    amounts = 2 * 0.5 * ((0.2 * K).cos() - (0.35 * K).cos()) / K / (K**2 * 1.2e-3)
    cooled = lambda t, x: _decaying(amounts, K, torch.sin, 1.2e-3 * t.clamp_min(0), x[..., 1] / 0.1)
    truth = lambda x: 20 + cooled(x[..., 0] - 100, x) - cooled(x[..., 0], x)
    heater = lambda x: 0.5 * ((x[..., 0] < 100) & (x[..., 1] > 0.02) & (x[..., 1] < 0.035))
    conditions = [Dirichlet(start, 20.0), Dirichlet(ends(box), 20.0)]
    return posed(box, Partial(0) - 1.2e-5 * Partial(1, 1), conditions, truth, heater)


def pin_fin() -> Problem:
    fin, m = cgrf.Interval(0, 0.08), 21.0
    profile = lambda z: (m * (0.08 - z)).cosh() + 100 / (m * 180) * (m * (0.08 - z)).sinh()
    truth = lambda x: 25 + 75 * profile(x[..., 0]) / profile(x.new_zeros(()))
    conditions = [Dirichlet(fin.left, 100.0), Robin(fin.right, 100.0, 180.0, 2500.0)]
    return posed(fin, Laplacian() - m**2 * Identity(), conditions, truth, -25 * m**2)


def lagged_pipe() -> Problem:
    lagging = cgrf.Annulus([0, 0], 0.05, 0.11)
    truth = lambda x: 450 - 160 * (x.norm(dim=-1) / 0.05).log() / (math.log(2.2) + 0.06 / (8 * 0.11))
    return posed(lagging, Laplacian(), [Dirichlet(lagging.inner, 450.0), Robin(lagging.outer, 8, 0.06, 8 * 290)], truth)


def elliptical_duct() -> Problem:
    a, b = 3e-4, 1e-4
    duct = cgrf.CurvedRegion(lambda s: torch.stack([a * (2 * PI * s).cos(), b * (2 * PI * s).sin()], -1))
    truth = lambda x: 2e7 / (2 / a**2 + 2 / b**2) * (1 - (x[..., 0] / a) ** 2 - (x[..., 1] / b) ** 2)
    return posed(duct, -1e-3 * Laplacian(), [Dirichlet(duct.boundary)], truth, 2e4)


def beats() -> Problem:
    span = cgrf.Interval(0, 6)
    truth = lambda x: 30 / (2 * (100 - 81)) * ((9 * x[..., 0]).cos() - (10 * x[..., 0]).cos())
    at_rest = [Dirichlet(span.left), Neumann(span.left)]
    return posed(span, 2 * Partial(0, 0) + 200 * Identity(), at_rest, truth, lambda x: 30 * (9 * x[..., 0]).cos())


def hanging_chain() -> Problem:
    span = cgrf.Interval(-40, 40)
    chain = Nonlinear(lambda x, slope, curvature: 35 * curvature - (1 + slope**2).sqrt(), Partial(0), Partial(0, 0))
    truth = lambda x: 30 + 35 * ((x[..., 0] / 35).cosh() - math.cosh(40 / 35))
    return posed(span, chain, [Dirichlet(span.boundary, 30.0)], truth)


def damped_line() -> Problem:
    box, start, *_ = _slab(2e-5, 1000)
    omega = math.sqrt((2e8 * PI / 1000) ** 2 - 5e4**2)
    swing = lambda t: (-5e4 * t).exp() * ((omega * t).cos() + 5e4 / omega * (omega * t).sin())
    truth = lambda x: 230 * swing(x[..., 0]) * (PI * x[..., 1] / 1000).sin()
    conditions = [Dirichlet(start, truth), Neumann(start), Dirichlet(ends(box))]
    return posed(box, Partial(0, 0) + 1e5 * Partial(0) - 4e16 * Partial(1, 1), conditions, truth)


def brick_warmed_from_above() -> Problem:
    brick, rate = cgrf.Box([0, 0, 0], [215, 102, 65]), PI * math.hypot(1 / 215, 1 / 102)
    across = lambda x: (PI * x[..., 0] / 215).sin() * (PI * x[..., 1] / 102).sin()
    truth = lambda x: 15 + 40 * across(x) * (rate * x[..., 2]).sinh() / math.sinh(65 * rate)
    return posed(brick, Laplacian(), [Dirichlet(brick.boundary, truth)], truth)


ROUGH = (
    two_copper_bars,
    furnace_ramped_and_held,
    boiled_egg,
    consolidating_clay,
    split_cylinder,
    lid_with_a_peak,
    struck_string,
    guitar_string,
    tracer_in_an_aquifer,
    half_loaded_beam,
    pulse_into_a_capacitor,
    slug_in_a_river,
    heater_switched_off,
)
SMOOTH = (pin_fin, lagged_pipe, elliptical_duct, beats, hanging_chain, damped_line, brick_warmed_from_above)


def main() -> None:
    table("Exercises with rough data", ROUGH)
    table("Exercises with smooth data", SMOOTH)
