"""A seeded search over shape, conditions, kernel, weights, dtype, batch shape and scale.

Every case must be refused with a ValueError when it is built, or else be exact, positive semi-definite and finite.
`python -m tests.search CASES [FIRST]` runs a long one.
"""

import collections
import math
import random
import re
import sys
import traceback
import warnings

import torch
from gpytorch import kernels, likelihoods, means
from tqdm import tqdm

import gpytorch_cgrf as cgrf

from .helpers import ExactModel, half_disk_curve, random_polygon, train, wavy_curve

ADDITIONS_FROM = 10_000
"""Seeds from here on also draw balls, points, tables, harmonic weights and geodesic kernels."""
MATERIALS_FROM = 20_000
"""And from here on, interfaces, uncertain values and tapers."""
CAUSES = {
    "the field has no such derivative": "too rough:",
    "named weights cannot hold a flux there": "must run along|No construction can serve|at most 32 projections",
    "rounding would break it": "rounding would break",
    "float32 cannot resolve the domain": "cannot resolve",
    "dependent or contradictory": "dependent or contradictory|contradicts|have the same order",
    "disagreeing corners on a periodic axis": "does not combine with both",
    "an unbounded axis": "has no upper face|is unbounded",
    "quadrature": "needs quadrature",
    "an interface or a taper beside what it cannot serve": "Interface does not|needs the same|enforce only",
}


def random_domain(chance, size, origin, with_additions):
    """The domain, and disjoint parts of its boundary."""
    kind = chance.choice(["box", "box", "box", "disk", "annulus", "polygon", "polygon", "curve", "product"])
    if with_additions and chance.random() < 0.15:
        ball = cgrf.Ball([origin] * 3, size)
        return ball, [ball.boundary]
    if kind == "box":
        width = chance.choice([1, 1, 2, 2, 2, 3])
        upper = [origin + size * chance.uniform(0.3, 2) if chance.random() < 0.93 else math.inf for _ in range(width)]
        box = cgrf.Box([origin] * width, upper)
        sides = [(d, s) for d in range(width) for s in ("lower", "upper") if s == "lower" or upper[d] < math.inf]
        return box, [box.face(*side) for side in sides]
    if kind in ("disk", "product"):
        disk, cut = cgrf.Disk([origin, origin], size), chance.uniform(0.1, 6)
        if kind == "disk":
            return disk, chance.choice([[disk.boundary], [disk.arc(0, cut), disk.arc(cut, math.tau)]])
        time, plate = (product := cgrf.Product(cgrf.Interval(origin, origin + size), disk)).factors
        return product, [time.left, plate.boundary]
    if kind == "annulus":
        ring = cgrf.Annulus([origin, origin], size * chance.uniform(0.05, 0.9), size)
        return ring, [ring.inner, ring.outer]
    if kind == "curve":
        curve = chance.choice([wavy_curve, half_disk_curve])
        region = cgrf.CurvedRegion(lambda s: origin + size * curve(s))
        return region, [region.segment(0, 0.6), region.segment(0.6, 1)]
    exterior, holes = random_polygon(chance)
    polygon = cgrf.Polygon(origin + size * exterior.double(), [origin + size * hole.double() for hole in holes])
    cut = chance.randint(1, len(exterior) - 1)
    return polygon, [polygon.edges(*range(cut)), polygon.edges(*range(cut, len(exterior))), polygon.hole(0)]


def random_conditions(chance, domain, parts, size, origin):
    def value():
        varying = lambda x: ((x - origin).sum(-1) / size).sin()
        return chance.choice([0.0, 0.0, chance.gauss(0, 30), varying, torch.nn.Parameter(torch.tensor(1.0))])

    conditions = []
    for part in chance.sample(parts, chance.randint(1, min(4, len(parts)))):
        kinds = [
            lambda p: cgrf.Dirichlet(p, value()),
            lambda p: cgrf.Neumann(p, value()),
            lambda p: cgrf.Robin(p, chance.gauss(0, 1), size * 10 ** chance.uniform(-3, 1), value()),
        ]
        conditions += [kind(part) for kind in chance.sample(kinds, 2 if chance.random() < 0.1 else 1)]
    if isinstance(domain, cgrf.Box) and chance.random() < 0.2:
        extra = [lambda: cgrf.Periodic(domain, 0, chance.randint(0, 2)), lambda: cgrf.Integral(domain, size)]
        conditions.append(chance.choice(extra[: 2 if len(domain.lower) < 3 else 1])())
    return conditions


def random_kernel(chance, width, lengthscale, batch):
    def leaf(**options):
        kind = chance.choice([kernels.RBFKernel] * 3 + [kernels.RQKernel, 0.5, 1.5, 2.5, 2.5, 2.5, 4.5])
        options["batch_shape"] = batch
        kernel = kind(**options) if callable(kind) else cgrf.HalfIntegerMaternKernel(kind, **options)
        kernel.lengthscale = lengthscale * (0.5 + torch.rand_like(kernel.lengthscale))
        return kernel

    form = chance.choice(["plain", "ard", "ard", "sum", "product"])
    if form == "product":
        return kernels.ProductKernel(*(leaf(active_dims=[d]) for d in range(width)))
    kernel = leaf() + leaf() if form == "sum" else leaf(ard_num_dims=width if form == "ard" else None)
    scaled = kernels.ScaleKernel(kernel, batch_shape=batch)
    scaled.outputscale = 10 ** chance.uniform(-2, 3)
    return scaled


def add_to(chance, domain, conditions, base, weights, size, batch):
    """Changes the conditions in place."""
    if chance.random() < 0.25:
        conditions.append(cgrf.Dirichlet(cgrf.Points(domain.sample(chance.randint(1, 3))), chance.gauss(0, 3)))
    is_bounded = not isinstance(domain, cgrf.Box) or all(map(math.isfinite, domain.upper))
    if chance.random() < 0.25 and is_bounded and type(conditions[0]) is cgrf.Dirichlet:
        gauges = conditions[0].part.sample(40, dtype=torch.float64).unique(dim=0)
        conditions[0] = cgrf.Dirichlet(conditions[0].part, cgrf.Tabulated(gauges, (gauges.sum(-1) / size).sin()))
    if domain.sample(1).shape[-1] == 2 and is_bounded:
        weights = cgrf.HarmonicWeights() if chance.random() < 0.5 else weights
        if chance.random() < 0.3:
            base = cgrf.GeodesicKernel(cgrf.HalfIntegerMaternKernel(3.5, batch_shape=batch), domain)
            base.base_kernel.lengthscale = size * 10 ** chance.uniform(-1, 1)
    return base, weights


def add_materials(chance, domain, conditions, weights, size):
    """Changes the conditions in place."""
    centre = domain.sample(1, dtype=torch.float64)[0]
    if chance.random() < 0.6 and len(centre) < 3:  # a batch of interfaces in three columns can take over 10 GB
        reach = size * chance.uniform(0.1, 0.5)
        is_round = isinstance(domain, cgrf.Disk | cgrf.Polygon | cgrf.Annulus) and chance.random() < 0.5
        regions = cgrf.Regions(
            domain, cgrf.Disk(centre, reach) if is_round else cgrf.Box(centre - reach, centre + reach)
        )
        k = regions.piecewise(1.0, 10 ** chance.uniform(-2, 2))
        conditions.append(cgrf.Interface(regions, k, chance.choice([0.0, size / 10])))
        return None
    if type(conditions[0]) in (cgrf.Dirichlet, cgrf.Neumann) and chance.random() < 0.7:
        conditions[0] = type(conditions[0])(conditions[0].part, cgrf.Uncertain(1.0, chance.choice([None, 0.01])))
    return cgrf.TaperWeights() if chance.random() < 0.4 else weights


def build(seed):
    chance = random.Random(seed)
    torch.manual_seed(seed)
    torch.set_default_dtype(chance.choice([torch.float64, torch.float64, torch.float32]))
    size, batch = 10 ** chance.uniform(-3, 4), torch.Size(chance.choice([(), (), (), (2,), (2, 1)]))
    origin = size * chance.choice([0, 0, -0.5, 30, 1e4])
    domain, parts = random_domain(chance, size, origin, seed >= ADDITIONS_FROM)
    conditions, x = random_conditions(chance, domain, parts, size, origin), domain.sample(8)
    base = random_kernel(chance, x.shape[-1], size * 10 ** chance.choice([-3, -1, -0.5, -0.5, 0, 1, 3]), batch)
    families = [
        cgrf.KernelWeights(),
        cgrf.PolynomialWeights(),
        cgrf.GaussianWeights(size / 3),
        cgrf.AnchoredWeights(20),
    ]
    weights = chance.choice([None] * 5 + families)
    if seed >= ADDITIONS_FROM:
        base, weights = add_to(chance, domain, conditions, base, weights, size, batch)
    if seed >= MATERIALS_FROM:
        weights = add_materials(chance, domain, conditions, weights, size)
    mean, likelihood = means.ConstantMean(batch_shape=batch), likelihoods.GaussianLikelihood(batch_shape=batch)
    mean.constant = torch.randn(batch)
    model = ExactModel(x, torch.randn(*batch, 8), base, conditions, weights, mean, likelihood)
    return model, torch.cat([x, domain.boundary.sample(8), x + size * torch.randn_like(x)])


def check(seed):
    """The word "exact", or the cause of the refusal. A fault raises, and so does a refusal of no known cause."""
    with warnings.catch_warnings(action="ignore"):
        try:
            model, x = build(seed)
        except ValueError as refusal:
            assert "gpytorch_cgrf" in traceback.extract_tb(refusal.__traceback__)[-1].filename
            causes = [cause for cause, words in CAUSES.items() if re.search(words, str(refusal))]
            assert causes, f"refused for no known cause: {refusal}"
            return causes[0]
        matrix, mean = model.covar_module(x.requires_grad_()).to_dense(), model.mean_module(x)
        gradients = torch.autograd.grad(matrix.sum() + mean.sum(), [x, *model.parameters()], allow_unused=True)
        assert all(t.isfinite().all() for t in (matrix, mean, *gradients) if t is not None), "not finite"
        scale = max(matrix.abs().max(), model.covar_module.base_kernel(x, diag=True).max())
        rounding = 1e-9 if x.dtype == torch.float64 else 1e-5
        assert torch.linalg.eigvalsh(matrix.double()).min() > -rounding * scale, "not positive semi-definite"
        train(model, 1, lr=1e-6)
        assert (report := cgrf.verify(model)).ok, f"not exact\n{report}"
    return "exact"


def main(cases=1000, first=0):
    torch.set_num_threads(1)
    outcomes = collections.Counter()
    for seed in tqdm(range(first, first + cases), disable=None):
        try:
            outcomes[check(seed)] += 1
        except Exception as fault:
            outcomes["faulty"] += 1
            print(f"seed {seed}: {type(fault).__name__}: {fault}", flush=True)
    print(dict(outcomes.most_common()))
    return outcomes["faulty"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
