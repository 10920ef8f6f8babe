"""The saved models. `python -m tests.saved.models FOLDER` writes those that a folder lacks, and changes no file."""

import sys
from pathlib import Path

import gpytorch
import torch

import gpytorch_cgrf as cgrf

from ..helpers import (
    CONSTRUCTIONS,
    L_SHAPE,
    ExactModel,
    Level,
    matern,
    model_of,
    rbf,
    star,
    toy_model,
    train,
    wavy_curve,
)


def learnt():
    rod = cgrf.Interval(0, 1)
    value, slope = (torch.nn.Parameter(torch.tensor(start)) for start in (2.0, 0.5))
    return toy_model(rod, rbf(), [cgrf.Dirichlet(rod.left, value), cgrf.Robin(rod.right, 1.0, slope, 3.0)])


def composed():
    beam = cgrf.Interval(0, 1)
    spring = cgrf.Partial(0) @ cgrf.Partial(0) + 2.0 * cgrf.Partial(0) - cgrf.Identity()
    conditions = [cgrf.Condition(cgrf.Partial(0), beam.left, 1.0), cgrf.Condition(spring, beam.right, 0.5)]
    operators = [cgrf.Partial(0), cgrf.Identity() + cgrf.Partial(0) @ (Level() * cgrf.Partial(0))]
    x = cgrf.tag(beam.sample(8), torch.arange(8) % 2)
    return ExactModel(x, torch.randn(8), rbf(), conditions, operators=operators)


def named_anchors():
    disk = cgrf.Disk([0, 0], 1)
    return toy_model(disk, matern(), [cgrf.Dirichlet(disk.arc(0, 4), 1.0)], weights=cgrf.AnchoredWeights(20))


def width_prior():
    square = cgrf.Box([0, 0], [1, 1])
    weights = cgrf.GaussianWeights(0.3, width_prior=gpytorch.priors.GammaPrior(2.0, 4.0))
    condition = cgrf.Dirichlet(square.face(0, "lower"), 1.0, projection=cgrf.DirectionalProjection([-1, 0]))
    return toy_model(square, rbf(), [condition], weights=weights)


def holding(domain, conditions):
    """A model that keeps its domain, so that the domain is pickled too."""
    model = toy_model(domain, matern(), conditions)
    model.domain = domain
    return model


def polygon():
    plate = cgrf.Polygon(L_SHAPE, [[(0.1, 0.1), (0.3, 0.1), (0.2, 0.3)]])
    return holding(plate, [cgrf.Dirichlet(plate.edges(0, 2), 1.0), cgrf.Neumann(plate.hole(0))])


def domains():
    ring = cgrf.Annulus([0, 0], 0.4, 1)
    tube = cgrf.Product(cgrf.Interval(0, 1), ring)
    model = holding(tube, [cgrf.Dirichlet(tube.factors[1].inner, 1.0)])
    model.others = [cgrf.Disk([0, 0], 1), cgrf.CurvedRegion(wavy_curve), cgrf.Integral(ring.outer)]
    return model


def predicted():
    return model_of("anchored")[1]


def ball():
    solid = cgrf.Ball([0, 0, 0], 1)
    return holding(solid, [cgrf.Robin(solid.boundary, 1.0, 0.5, 2.0)])


def harmonic():
    plate = cgrf.Polygon(L_SHAPE)
    held = cgrf.Dirichlet(plate.edges(0, 1), cgrf.Tabulated(L_SHAPE[:3], [1.0, 2.0, 0.5]))
    return toy_model(plate, matern(), [held, cgrf.Robin(plate.edges(4), 1.0, 0.5)], weights=cgrf.HarmonicWeights())


def geodesic():
    plate = cgrf.Polygon(L_SHAPE)
    return toy_model(plate, cgrf.GeodesicKernel(matern(), plate), [cgrf.Dirichlet(plate.edges(0), 1.0)])


def cooled():
    cube = cgrf.Box([0] * 3, [1] * 3)
    return toy_model(
        cube, rbf(), [cgrf.Dirichlet(cube.face(0, "lower"), 1.0), cgrf.Robin(cube.face(1, "upper"), 1.0, 0.1)]
    )


def coupled():
    plate = cgrf.Polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)], [cgrf.Disk([0, 0], 1)])
    material = cgrf.LinearElasticity(2.0, torch.nn.Parameter(torch.tensor(0.3)), plane="stress")
    conditions = [
        cgrf.Dirichlet(plate.edges(0)),
        cgrf.NoPenetration(plate.edges(2)),
        cgrf.Traction(plate.hole(0), material),
    ]
    base, likelihood = (
        gpytorch.kernels.MultitaskKernel(matern(), 2),
        gpytorch.likelihoods.MultitaskGaussianLikelihood(2),
    )
    return ExactModel(plate.sample(6), torch.randn(6, 2), base, conditions, likelihood=likelihood)


def solid():
    wedge = cgrf.Solid([(0, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    base, side = (wedge.boundary.where(lambda x, c=c: x[:, c] == 0) for c in (2, 1))
    return toy_model(wedge, matern(), [cgrf.Dirichlet(base, 1.0), cgrf.Neumann(side)], weights=cgrf.AnchoredWeights(40))


def taper():
    plate = cgrf.Polygon(L_SHAPE)
    return toy_model(plate, matern(), [cgrf.Dirichlet(plate.boundary, 1.0)], weights=cgrf.TaperWeights())


def uncertain():
    ring = cgrf.Annulus([0, 0], 0.4, 1)
    return toy_model(ring, matern(), [cgrf.Dirichlet(ring.inner), cgrf.Dirichlet(ring.outer, cgrf.Uncertain(1.0))])


def interface():
    square = cgrf.Box([0, 0], [1, 1])
    regions = cgrf.Regions(square, cgrf.Disk([0.5, 0.5], 0.25))
    joint = cgrf.Interface(regions, regions.piecewise(1.0, 4.0), 0.1)
    return toy_model(square, matern(nu=3.5), [cgrf.Dirichlet(square.face(0, "lower"), 1.0), joint])


def points():
    square = cgrf.Box([0, 0], [1, 1])
    wells = cgrf.Dirichlet(cgrf.Points([[0.3, 0.4], [0.7, 0.8]]), 2.0)
    return holding(square, [cgrf.Dirichlet(square.face(1, "upper")), wells])


def cut():
    plate = cgrf.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)], cuts=[[(0.5, 0.3), (0.5, 0.7)]])
    rim = cgrf.Condition(2.0 * cgrf.NormalDerivative() + cgrf.Identity(), plate.edges(0), 1.0)
    return holding(plate, [rim, cgrf.Dirichlet(plate.cut(0))])


BUILDERS = {
    make.__name__: make
    for make in (
        *(learnt, composed, named_anchors, width_prior, polygon, domains, predicted),
        *(ball, harmonic, geodesic, cooled, coupled, solid),
        *(taper, uncertain, interface, points, cut),
    )
}
NAMES = [*CONSTRUCTIONS, "corner", "curve", "operators", "tasks", *BUILDERS]


def fresh(name):
    if name in BUILDERS:
        return BUILDERS[name]()
    square = cgrf.Box([0, 0], [1, 1])
    left, bottom = square.face(0, "lower"), square.face(1, "lower")
    if name == "corner":
        return toy_model(square, rbf(), [cgrf.Dirichlet(left, 70.0), cgrf.Dirichlet(bottom, Level(100.0))])
    if name == "curve":
        region = cgrf.CurvedRegion.through(wavy_curve(torch.arange(12) / 12))
        return toy_model(region, matern(), [cgrf.Dirichlet(region.segment(0, 0.5), 1.0)])
    if name == "operators":
        shape, operators = cgrf.Polygon(star()), [cgrf.Identity(), Level() * cgrf.Laplacian()]
        x = cgrf.tag(shape.sample(10), torch.arange(10) % 2)
        return ExactModel(x, torch.randn(10), rbf(0.2), [cgrf.Dirichlet(shape.boundary)], operators=operators)
    if name == "tasks":
        base, likelihood = (
            gpytorch.kernels.MultitaskKernel(rbf(), 2),
            gpytorch.likelihoods.MultitaskGaussianLikelihood(2),
        )
        conditions = [cgrf.Dirichlet(left, task=0), cgrf.Dirichlet(bottom, 1.0, task=1)]
        return ExactModel(square.sample(6), torch.randn(6, 2), base, conditions, likelihood=likelihood)
    return model_of(name)[1]


def predictions(model, x):
    with torch.no_grad():
        belief = model.eval()(x)
        return torch.stack([belief.mean, belief.variance])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)  # as in the tests, so that sums are rounded alike
    torch.manual_seed(0)
    (folder := Path(__file__).parent / sys.argv[1]).mkdir(exist_ok=True)
    for name in (name for name in NAMES if not (folder / f"{name}.pt").exists()):
        train(model := fresh(name), 3)
        if name == "predicted":  # its caches are pickled with it
            predictions(model, model.train_inputs[0] + 0.01)
        torch.save(model, folder / f"{name}.pickle")
        (inputs,), targets = model.train_inputs, model.train_targets
        x = inputs.clone()
        kernel = next(m for m in model.modules() if isinstance(m, cgrf.ConstrainedKernel))
        part = next(condition.part for condition in kernel.conditions if isinstance(condition, cgrf.Condition))
        rim = part.sample(len(x))
        # Some points fall inside the boundary layer, and some well away from it.
        x[:, : rim.shape[-1]] = rim - torch.logspace(-3, -0.7, len(x))[:, None] * part.normal(rim)
        saved = {"state_dict": model.state_dict(), "inputs": inputs, "targets": targets, "x": x}
        torch.save(saved | {"predictions": predictions(model, x)}, folder / f"{name}.pt")
