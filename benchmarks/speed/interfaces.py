"""The cost of the conditions in each interface, as the time over the unconstrained model's, in float32."""

from __future__ import annotations

import contextlib
import itertools
import statistics
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import distributions, kernels, likelihoods, means, variational
from torch import Tensor

import gpytorch_cgrf as cgrf
from benchmarks.common import Task, median_seconds, observations, star, training_step
from gpytorch_cgrf import Dirichlet, Neumann, Robin
from tutorials.models import parts
from tutorials.models.report import print_table


class SetUp(NamedTuple):
    domain: cgrf.Domain
    conditions: list[Any]
    kernel: Callable[[], kernels.Kernel]
    normalize: bool = False
    weights: Callable[[], Any] = lambda: None
    device: str = "cpu"


def wave(x: Tensor) -> Tensor:
    return (x.sum(-1) + 0.3).sin()


def bearing_block() -> cgrf.Solid:
    vertices, faces = parts.surface(parts.tetrahedra(parts.bearing_block()))
    return cgrf.Solid(vertices / 120, faces)


def set_ups() -> dict[str, SetUp]:
    """The code was tuned on these."""
    rod, square, cube, cube10 = (cgrf.Box([0] * width, [1] * width) for width in (1, 2, 3, 10))
    left, right = rod.face(0, "lower"), rod.face(0, "upper")
    disk, solid = cgrf.Disk([0, 0], 1), bearing_block()
    hook = cgrf.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)])
    sides, ends = (square.face(axis, "lower") | square.face(axis, "upper") for axis in (0, 1))
    tube = cgrf.Product(cgrf.Interval(0, 1), disk)
    time: Any = tube.factors[0]
    start, plate = time.left, tube.factors[1]
    rbf, matern = kernels.RBFKernel, kernels.MaternKernel
    return {
        "Interval, values, RBF": SetUp(rod, [Dirichlet(left, 1.0), Dirichlet(right)], rbf),
        "Interval, a value and a flux, Matérn": SetUp(rod, [Dirichlet(left, 1.0), Neumann(right)], matern),
        "Square, values and a flux, RBF": SetUp(
            square, [Dirichlet(sides | square.face(1, "lower")), Neumann(square.face(1, "upper"))], rbf
        ),
        "Square, a function as the value, RBF": SetUp(square, [Dirichlet(square.boundary, wave)], rbf),
        "Square, values and fluxes, Matérn with ARD": SetUp(
            square, [Dirichlet(sides), Neumann(ends)], lambda: matern(ard_num_dims=2)
        ),
        "Cube, values, Matérn with ARD": SetUp(cube, [Dirichlet(cube.boundary)], lambda: matern(ard_num_dims=3)),
        "Disk, a function as the value, Matérn": SetUp(disk, [Dirichlet(disk.boundary, wave)], matern),
        "L, Robin, Matérn": SetUp(hook, [Robin(hook.boundary, 1.0, 0.5)], matern),
        "L, values, RQ": SetUp(hook, [Dirichlet(hook.boundary)], kernels.RQKernel),
        "Solid, values, Matérn": SetUp(solid, [Dirichlet(solid.boundary)], matern),
        "Disk in time, values, RBF": SetUp(tube, [Dirichlet(start), Dirichlet(plate.boundary)], rbf),
        "L, values, RBF plus Matérn": SetUp(hook, [Dirichlet(hook.boundary)], lambda: rbf() + matern()),
        "10-D cube, values, RBF with ARD, normalized": SetUp(
            cube10, [Dirichlet(cube10.boundary)], lambda: rbf(ard_num_dims=10), normalize=True
        ),
    }


def new_set_ups() -> dict[str, SetUp]:
    """These played no part in the tuning."""
    ring, ball, outline = cgrf.Annulus([0, 0], 0.4, 1), cgrf.Ball([0, 0, 0], 1), star()
    brick, strip = cgrf.Box([0, 0, 0], [2, 1, 1]), cgrf.Box([0, 0], [2, 1])
    angles = torch.arange(12) * torch.pi / 6
    pond = cgrf.CurvedRegion.through(
        (1 + 0.2 * (3 * angles).cos())[:, None] * torch.stack([angles.cos(), angles.sin()], -1)
    )
    rbf, matern = kernels.RBFKernel, kernels.MaternKernel
    return {
        "Ring, a value and a flux, Matérn": SetUp(ring, [Dirichlet(ring.inner, 1.0), Neumann(ring.outer)], matern),
        "Ball, Robin, RBF": SetUp(ball, [Robin(ball.boundary, 1.0, 0.5, 2.0)], rbf),
        "Brick, a value and a flux, Matérn with ARD": SetUp(
            brick,
            [Dirichlet(brick.face(0, "lower"), 1.0), Neumann(brick.face(1, "lower") | brick.face(2, "upper"))],
            lambda: matern(ard_num_dims=3),
        ),
        "Star, TaperWeights, Matérn": SetUp(outline, [Dirichlet(outline.boundary)], matern, weights=cgrf.TaperWeights),
        "Strip, periodic and a value, RBF": SetUp(
            strip, [cgrf.Periodic(strip, 0), Dirichlet(strip.face(1, "lower"), 1.0)], rbf
        ),
        "Curve, an uncertain value, Matérn": SetUp(pond, [Dirichlet(pond.boundary, cgrf.Uncertain(0.0))], matern),
    }


def modules_of(set_up: SetUp, is_constrained: bool, tasks: int = 1) -> tuple[means.Mean, kernels.Kernel]:
    """As a user would write them, with GPyTorch's initial values."""
    mean, kernel = means.ConstantMean(), kernels.ScaleKernel(set_up.kernel())
    if tasks > 1:
        mean, kernel = means.MultitaskMean(mean, tasks), kernels.MultitaskKernel(set_up.kernel(), tasks)
    if is_constrained:
        kernel = cgrf.ConstrainedKernel(kernel, set_up.conditions, set_up.weights(), normalize=set_up.normalize)
        mean = cgrf.ConstrainedMean(mean, kernel)
    return mean, kernel


class Exact(gpytorch.models.ExactGP):
    def __init__(self, set_up: SetUp, is_constrained: bool, n: int, tasks: int = 1) -> None:
        torch.manual_seed(0)
        x, y = observations(set_up.domain, n)
        if tasks == 1:
            super().__init__(x, y, likelihoods.GaussianLikelihood())
        else:
            super().__init__(x, y[:, None].repeat(1, tasks), likelihoods.MultitaskGaussianLikelihood(tasks))
        self.kind = distributions.MultivariateNormal if tasks == 1 else distributions.MultitaskMultivariateNormal
        self.mean_module, self.covar_module = modules_of(set_up, is_constrained, tasks)
        self.to(set_up.device)

    def forward(self, x: Tensor) -> distributions.MultivariateNormal:
        return self.kind(self.mean_module(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, set_up: SetUp, is_constrained: bool) -> None:
        torch.manual_seed(0)
        belief = variational.CholeskyVariationalDistribution(64)
        super().__init__(variational.VariationalStrategy(self, set_up.domain.sample(64), belief, True))
        self.mean_module, self.covar_module = modules_of(set_up, is_constrained)

    def forward(self, x: Tensor) -> distributions.MultivariateNormal:
        return distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def moving(step: Task, model: torch.nn.Module) -> Task:
    """The step, after a tiny change of every parameter, so that nothing from the last step can serve."""
    changes = itertools.cycle([1e-3, 1e-3, -2e-3])

    def moved() -> Any:
        change = next(changes)
        for parameter in model.parameters():
            parameter.data += change
        return step()

    return moved


def new_points(set_up: SetUp, *shape: int) -> Iterator[Tensor]:
    """No two of these sets are alike, so that nothing from an earlier call can serve."""
    count = torch.Size(shape).numel()
    pool = set_up.domain.sample(max(20_000, 4 * count)).to(set_up.device)
    while True:
        yield pool[torch.randint(len(pool), shape, device=pool.device)]


def exact_step(n: int, tasks: int = 1) -> Callable[[SetUp, bool], Task]:
    def job(set_up: SetUp, is_constrained: bool) -> Task:
        model = Exact(set_up, is_constrained, n, tasks)
        return moving(training_step(model), model)

    return job


def variational_step(set_up: SetUp, is_constrained: bool) -> Task:
    model = Variational(set_up, is_constrained)
    elbo = gpytorch.mlls.VariationalELBO(likelihoods.GaussianLikelihood(), model, 10_000).to(set_up.device)
    batches = new_points(set_up, 256)

    def step() -> None:
        x = next(batches)
        elbo.zero_grad()
        (-elbo(model(x), wave(x))).backward()

    return moving(step, model)


def prediction(count: int) -> Callable[[SetUp, bool], Task]:
    def job(set_up: SetUp, is_constrained: bool) -> Task:
        model, points = Exact(set_up, is_constrained, 50).eval(), new_points(set_up, count)

        def predict() -> tuple[Tensor, Tensor]:
            with torch.no_grad(), gpytorch.settings.fast_pred_var():
                belief = model(next(points))
                return belief.mean, belief.variance

        return predict

    return job


def acquisition_gradient(set_up: SetUp, is_constrained: bool) -> Task:
    model, points = Exact(set_up, is_constrained, 50).eval(), new_points(set_up, 10, 1)

    def gradient() -> Any:
        x = next(points).requires_grad_()
        with gpytorch.settings.fast_pred_var():
            belief = model(x)
            return torch.autograd.grad((belief.mean + belief.stddev).sum(), x)

    return gradient


def botorch_loop(set_up: SetUp, is_constrained: bool) -> Task:
    """Three rounds from 20 readings. Each makes a model, fits it and optimises LogEI, in float64 as BoTorch asks."""
    from botorch import acquisition, fit, models, optim

    from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP

    torch.manual_seed(0)
    first = set_up.domain.sample(20).to(set_up.device, torch.float64)
    bounds = torch.stack(set_up.domain.space.bounds).to(first)

    mean, kernel = (module.to(first) for module in modules_of(set_up, True))
    sites, heights = set_up.domain.sample(10).to(first), torch.randn(10).to(first)
    heights = torch.linalg.solve(kernel(sites).to_dense().detach(), heights * kernel(sites, diag=True).detach().sqrt())

    @torch.no_grad()
    def objective(x: Tensor) -> Tensor:
        """It meets the conditions, as a user's would."""
        return (mean(x) + kernel(x, sites).to_dense() @ heights)[:, None]

    def loop() -> None:
        torch.manual_seed(0)
        x = first
        for _ in range(3):
            y = objective(x)
            base = None if set_up.normalize else kernels.ScaleKernel(set_up.kernel())
            model: Any
            if is_constrained:
                model = ConstrainedSingleTaskGP(x, y, set_up.conditions, covar_module=base, weights=set_up.weights())
            else:
                model = models.SingleTaskGP(x, y, covar_module=base)
            fit.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
            gain = acquisition.LogExpectedImprovement(model, y.max())
            x = torch.cat([x, optim.optimize_acqf(gain, bounds, q=1, num_restarts=10, raw_samples=256)[0]])

    return loop


JOBS = {
    "Step, n = 30": exact_step(30),
    "n = 500": exact_step(500),
    "n = 4,000": exact_step(4000),
    "Two tasks, n = 100": exact_step(100, tasks=2),
    "SVGP step": variational_step,
    "Predict 1 point": prediction(1),
    "2,000 points": prediction(2000),
    "Acquisition gradient": acquisition_gradient,
    "BoTorch loop": botorch_loop,
}


def ratio(job: Callable[[SetUp, bool], Task], set_up: SetUp, budget: float) -> float:
    with contextlib.ExitStack() as stack:
        if job is not botorch_loop:  # importing BoTorch changes these for the whole process
            stack.enter_context(gpytorch.settings.fast_computations())
            stack.enter_context(gpytorch.settings.max_cholesky_size(800))
            stack.enter_context(gpytorch.settings.max_eager_kernel_size(512))
        plain, ours = median_seconds({"plain": job(set_up, False), "ours": job(set_up, True)}, budget).values()
    return ours / plain


def print_ratios(title: str, chosen: Mapping[str, SetUp], budget: float = 1.0) -> None:
    ratios = {name: [ratio(job, set_up, budget) for job in JOBS.values()] for name, set_up in chosen.items()}
    rows = [[name, *(f"{value:.2f}" for value in values)] for name, values in ratios.items()]
    print_table(title, ["Set-up", *JOBS], rows)
    cells = list(itertools.chain(*ratios.values()))
    print(f"\nGeometric mean {statistics.geometric_mean(cells):.2f}, largest {max(cells):.2f}")


def main() -> None:
    torch.set_default_dtype(torch.float32)
    if torch.cuda.is_available():
        on_a_gpu = {name: set_up._replace(device="cuda") for name, set_up in set_ups().items()}
        print_ratios(f"Time over the unconstrained model's, on the {torch.cuda.get_device_name()}", on_a_gpu)
    print_ratios("Time over the unconstrained model's", set_ups())
    print_ratios("The same on other set-ups", new_set_ups())
    torch.set_default_dtype(torch.float64)
