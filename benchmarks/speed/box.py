"""The unit square with u = 0 on all sides and an ARD RBF kernel, four ways."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import gpytorch
import torch
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import (
    Model,
    Task,
    base_kernel,
    median_seconds,
    observations,
    peak_megabytes,
    prediction,
    seconds,
    training_step,
)
from tutorials.models.report import print_table

SQUARE = cgrf.Box([0, 0], [1, 1])
PAIR = ("unconstrained", "gpytorch_cgrf")
LEMMA = "Lemma 1 term by term"


class TermByTerm(gpytorch.kernels.Kernel):
    """Lemma 1 as written, with four Cartesian projections and the recipe's weights: 25 base matrices."""

    def __init__(self, base_kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__()
        self.base_kernel = base_kernel

    def _stencil(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        feet = torch.stack([x.index_fill(-1, torch.tensor(dim), end) for dim in (0, 1) for end in (0.0, 1.0)], -2)
        gram = self.base_kernel(feet).to_dense() + 1e-10 * torch.eye(4)
        weights = torch.linalg.solve(gram, self.base_kernel(feet, x[:, None]).to_dense())[..., 0]
        return [(torch.ones(len(x)), x), *zip(-weights.mT, feet.unbind(-2))]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        result, right = torch.zeros(()), self._stencil(x2)
        for a, p in self._stencil(x1):
            for b, q in right:
                result = result + (a if diag else a[:, None]) * self.base_kernel(p, q, diag=diag).to_dense() * b
        return result


def models(n: int) -> dict[str, Model]:
    x, y = observations(SQUARE, n)
    steps = torch.arange(64) / 64
    sides = [(steps, 0 * steps), (1 + 0 * steps, steps), (1 - steps, 1 + 0 * steps), (0 * steps, 1 - steps)]
    found = {
        "unconstrained": Model(x, y, base_kernel("RBF")),
        "256 pseudo-observations": Model(
            x, y, base_kernel("RBF"), pseudo=torch.cat([torch.stack(s, -1) for s in sides])
        ),
        "gpytorch_cgrf": Model(x, y, base_kernel("RBF"), [cgrf.Dirichlet(SQUARE.boundary)]),
    }
    found[LEMMA] = Model(x, y, TermByTerm(base_kernel("RBF")))
    found[LEMMA].mean_module = gpytorch.means.ZeroMean()
    return found


def timed(tasks: dict[str, Task], once: Container[str], budget: float) -> dict[str, float]:
    """Tasks that take from ten seconds to minutes run once. Slow rivals would leave the pair few rounds, all cold."""
    pair = {name: task for name, task in tasks.items() if name not in once and name in PAIR}
    rivals = {name: task for name, task in tasks.items() if name not in once and name not in PAIR}
    times = median_seconds(pair, budget) | median_seconds(rivals, 0)
    return times | {name: seconds(task) for name, task in tasks.items() if name in once}


def compare_methods() -> None:
    rows = []
    for n in (1000, 4000):
        found, grid, rim = models(n), SQUARE.sample(2000), SQUARE.boundary.sample(500)
        once = [LEMMA]
        step = timed(
            {name: training_step(model) for name, model in found.items()},
            once if n >= 4000 else (),
            10 if n == 4000 else 4,
        )
        predict = timed({name: prediction(model, grid) for name, model in found.items()}, once, 0)
        memory = {name: peak_megabytes(training_step(model)) for name, model in found.items()}
        for name, model in found.items():
            residual = float(prediction(model, rim)()[0].abs().max())
            cells = [
                f"{values[name]:.4g} {unit}"
                if name == "unconstrained"
                else f"{values[name] / values['unconstrained']:.2f}"
                for values, unit in ((step, "s"), (predict, "s"), (memory, "MB"))
            ]
            rows.append([f"{n:,}", name, *cells, f"{residual:.0e}"])
    header = ["n", "method", "training step", "prediction", "step's memory", "boundary residual"]
    print_table("Square, ARD RBF: ratios to the unconstrained model", header, rows)


def by_dimension() -> None:
    steps = {}
    for width in (2, 5, 10, 20):
        box = cgrf.Box([0] * width, [1] * width)
        model = Model(*observations(box, 2000), base_kernel("RBF", width, 0.5), [cgrf.Dirichlet(box.boundary, 1.0)])

        def prior(model: Model = model) -> None:
            belief = model.forward(*model.train_inputs)
            (belief.mean.sum() + belief.covariance_matrix.sum()).backward()

        steps[str(width)] = prior
    times = median_seconds(steps)
    rows = [[width, 2 * int(width), f"{time / times['2']:.1f}"] for width, time in times.items()]
    print_table(
        "All faces constrained, n = 2,000: mean, kernel and backward", ["dimensions", "faces", "time / 2-D"], rows
    )


def main() -> None:
    compare_methods()
    by_dimension()
