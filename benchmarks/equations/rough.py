"""The problems with steps, kinks and narrow features that the lattices were developed on. Time is column 0."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.equations.equations import table
from benchmarks.equations.problems import PI, SQUARE, Problem, posed
from gpytorch_cgrf import Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial

HEAT = Partial(0) - Partial(1, 1)
WAVE = Partial(0, 0) - Partial(1, 1)
K = PI * torch.arange(1, 2001, dtype=torch.float64)
"""The wave numbers of a sine series on [0, 1]."""


def tent(x: Tensor) -> Tensor:
    return 1 - (2 * x - 1).abs()


def top_hat(x: Tensor) -> Tensor:
    return ((x - 0.5).abs() < 0.1).to(x.dtype)


TENT = 8 * (K / 2).sin() / K**2
TOP_HAT = 2 * ((0.4 * K).cos() - (0.6 * K).cos()) / K
"""Their sine coefficients."""


def ends(box: cgrf.Box) -> cgrf.Part:
    return box.face(1, "lower") | box.face(1, "upper")


def odd_extension(shape: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    x = (x + 1) % 2 - 1
    return x.sign() * shape(x.abs())


def _rod(shape: Callable[[Tensor], Tensor], series: Tensor) -> Problem:
    box = cgrf.Box([0, 0], [0.1, 1])
    truth = lambda x: (series * (-(K**2) * x[..., :1]).exp() * (K * x[..., 1:]).sin()).sum(-1)
    return posed(box, HEAT, [Dirichlet(box.face(0, "lower"), lambda x: shape(x[..., 1])), Dirichlet(ends(box))], truth)


def heat_from_a_tent() -> Problem:
    return _rod(tent, TENT)


def heat_from_a_top_hat() -> Problem:
    return _rod(top_hat, TOP_HAT)


def potential_of_a_top_hat(square: cgrf.Domain = SQUARE) -> Problem:
    decay = lambda y: (-K * y).exp() * (-2 * K * (1 - y)).expm1() / (-2 * K).expm1()
    truth = lambda x: (TOP_HAT * decay(x[..., 1:]) * (K * x[..., :1]).sin()).sum(-1)
    target = lambda x: top_hat(x[..., 0]) * (x[..., 1] < 1e-9)
    return posed(square, Laplacian(), [Dirichlet(square.boundary, target)], truth)


def plucked_at_the_middle(shape: Callable[[Tensor], Tensor] = tent) -> Problem:
    start = SQUARE.face(0, "lower")
    truth = lambda x: (odd_extension(shape, x[..., 1] - x[..., 0]) + odd_extension(shape, x[..., 1] + x[..., 0])) / 2
    return posed(
        SQUARE, WAVE, [Dirichlet(start, lambda x: shape(x[..., 1])), Neumann(start), Dirichlet(ends(SQUARE))], truth
    )


def call_option() -> Problem:
    """Black and Scholes, in the time to expiry."""
    box = cgrf.Box([0, 0], [1, 300])
    price = lambda x: x[..., 1]
    equation = (
        Partial(0) - (lambda x: 0.02 * price(x) ** 2) * Partial(1, 1) - 0.05 * (price * Partial(1)) + 0.05 * Identity()
    )
    conditions = [
        Dirichlet(box.face(0, "lower"), lambda x: (price(x) - 100).clamp_min(0)),
        Dirichlet(box.face(1, "lower")),
        Dirichlet(box.face(1, "upper"), lambda x: 300 - 100 * (-0.05 * x[..., 0]).exp()),
    ]

    def truth(x: Tensor) -> Tensor:
        t, spread = x[..., 0], 0.2 * x[..., 0].sqrt()
        d = ((price(x) / 100).log() + 0.07 * t) / spread
        return price(x) * torch.special.ndtr(d) - 100 * (-0.05 * t).exp() * torch.special.ndtr(d - spread)

    return posed(box, equation, conditions, truth)


def _small_source(source: Callable[[Tensor], Tensor], transform: Callable[[Tensor], Tensor]) -> Problem:
    k = K[:600]

    def truth(x: Tensor) -> Tensor:
        first, second = (
            (k * x[..., c, None]).sin() * (k * at).sin() * transform(k) for c, at in enumerate((0.37, 0.61))
        )
        return 4 * (first @ (1 / (k[:, None] ** 2 + k**2)) * second).sum(-1)

    return posed(
        SQUARE, -Laplacian(), [Dirichlet(SQUARE.boundary)], truth, lambda x: source(x - x.new_tensor([0.37, 0.61]))
    )


def tiny_heater() -> Problem:
    return _small_source(lambda x: 1e4 * (x.abs() < 0.005).all(-1), lambda k: (0.005 * k / PI).sinc())


def gaussian_well() -> Problem:
    source = lambda x: (-x.square().sum(-1) / 2e-4).exp() / (2e-4 * PI)
    return _small_source(source, lambda k: (-((0.01 * k) ** 2) / 2).exp())


def laser_flash() -> Problem:
    box = cgrf.Box([0, 0], [1, 1])
    heated = lambda t, x: t + 2 * (-(-(K**2) * t[..., None]).expm1() / K**2 * (K * x[..., None]).cos()).sum(-1)
    truth = lambda x: 500 * (heated(x[..., 0], x[..., 1]) - heated((x[..., 0] - 0.002).clamp_min(0), x[..., 1]))
    flash = Neumann(box.face(1, "lower"), lambda x: 500.0 * (x[..., 0] < 0.002))
    return posed(box, HEAT, [Dirichlet(box.face(0, "lower")), flash, Neumann(box.face(1, "upper"))], truth)


def quench_for_an_hour() -> Problem:
    box = cgrf.Box([0, 0], [3600, 0.1])
    modes = lambda x: (-(K**2) * 1.2e-3 * x[..., :1]).exp() * (K * x[..., 1:] / 0.1).sin()
    truth = lambda x: 300 + 500 * (2 * (1 - K.cos()) / K * modes(x)).sum(-1)
    conditions = [Dirichlet(box.face(0, "lower"), 800.0), Dirichlet(ends(box), 300.0)]
    return posed(box, Partial(0) - 1.2e-5 * Partial(1, 1), conditions, truth)


def absorbed(shape: Callable[[Tensor], Tensor] = lambda x: (-(((x - 0.5) / 0.12) ** 2)).exp()) -> Problem:
    """Half of the pulse leaves through each wall."""
    start = SQUARE.face(0, "lower")
    truth = lambda x: (shape(x[..., 1] - x[..., 0]) + shape(x[..., 1] + x[..., 0])) / 2
    walls = [
        cgrf.Condition(Partial(0) + sign * Partial(1), SQUARE.face(1, side))
        for sign, side in ((-1, "lower"), (1, "upper"))
    ]
    return posed(SQUARE, WAVE, [Dirichlet(start, lambda x: shape(x[..., 1])), Neumann(start), *walls], truth)


def allen_cahn() -> Problem:
    """The truth is by Strang's splitting, with the diffusion in Fourier space."""
    box = cgrf.Box([0, -1], [1, 1])
    start = lambda x: x**2 * (PI * x).cos()
    levels = [start(torch.arange(2048, dtype=torch.float64) / 1024 - 1)]
    react = lambda u: u / (u**2 + (1 - u**2) * math.exp(-0.005)).sqrt()
    for _ in range(1000):
        spectrum = torch.fft.rfft(react(levels[-1]))
        levels.append(react(torch.fft.irfft(spectrum * (-1e-5 * (PI * torch.arange(1025)) ** 2).exp())))
    table = torch.stack(levels)
    table = torch.cat([table, table[:, :1]], 1)[None, None]

    def truth(x: Tensor) -> Tensor:
        places = torch.stack([x[:, 1], 2 * x[:, 0] - 1], -1)[None, None]
        return torch.nn.functional.grid_sample(table, places, align_corners=True).flatten()

    equation = Nonlinear(lambda x, heat, u: heat - 5 * u + 5 * u**3, Partial(0) - 0.01 * Partial(1, 1), Identity())
    return posed(
        box, equation, [Dirichlet(box.face(0, "lower"), lambda x: start(x[..., 1])), cgrf.Periodic(box, 1)], truth
    )


PROBLEMS = (
    heat_from_a_tent,
    heat_from_a_top_hat,
    potential_of_a_top_hat,
    plucked_at_the_middle,
    call_option,
    tiny_heater,
    gaussian_well,
    laser_flash,
    quench_for_an_hour,
    absorbed,
    allen_cahn,
)


def main() -> None:
    table("Rough problems used in development", PROBLEMS)
