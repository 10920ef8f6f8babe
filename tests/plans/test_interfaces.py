"""Regions, cuts, and periodic conditions with a factor or a jump."""

import functools
import pickle

import gpytorch
import pytest
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Box, Dirichlet, Disk, Interface, Interval, Neumann, Regions

from ..helpers import ExactModel, assert_close, assert_exact, matern, rbf, toy_model

ROD, SQUARE = Interval(0, 1), Box([0, 0], [1, 1])
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
REGIONS = {
    "layers": lambda: Regions(ROD, Interval(0.3, 0.6), Interval(0.6, 2)),
    "a disk": lambda: Regions(SQUARE, Disk([0.5, 0.5], 0.25)),
    "touching boxes": lambda: Regions(SQUARE, Box([0.2, 0.5], [0.5, 1]), Box([0.5, 0.3], [1.5, 0.8])),
    "a triangle across a disk": lambda: Regions(Disk([0, 0], 1), cgrf.Polygon([(-0.5, 0), (1.5, -0.3), (0, 0.6)])),
    "a ball": lambda: Regions(Box([0] * 3, [1] * 3), cgrf.Ball([0.5] * 3, 0.3)),
    "a disk in time": lambda: Regions(cgrf.Product(ROD, Disk([0, 0], 1)), cgrf.Product(ROD, Disk([0, 0], 0.4))),
}


def assert_joined(function, regions, conductivity, resistance):
    """By one-sided differences of third order, since the layer at a border is thin."""
    points, normals = (values[:: 1 + len(values) // 40] for values in regions.border[:2])
    step, sides = 1e-5, []
    for sign in (-1, 1):
        first, second, third, fourth = (function(points + sign * (1e-12 + k * step) * normals) for k in range(4))
        slope = sign * (18 * second - 11 * first - 9 * third + 2 * fourth) / (6 * step)
        sides.append((first, -conductivity(points + sign * 1e-12 * normals) * slope))
    (behind, flux), (ahead, other_flux) = sides
    assert (flux - other_flux).abs().quantile(0.95) < 1e-5 * flux.abs().max()
    assert (behind - ahead - resistance * flux).abs().quantile(0.95) < 1e-5 * (1 + flux.abs().max())


@pytest.mark.parametrize("kind", [Dirichlet, Neumann])
@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.slow
@pytest.mark.long_cases("a ball", "in time", "across a disk-Neumann", "boxes-Neumann")
def test_exact_from_both_sides_before_and_after_training(name, kind):
    regions, contact = REGIONS[name](), Parameter(torch.tensor(0.1))
    k = regions.piecewise(*[1.0, Parameter(torch.tensor(8.0)), 0.2][: len(regions)])
    model = toy_model(regions.domain, matern(), [kind(regions.domain.boundary, 0.5), Interface(regions, k, contact)])
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(2):
        with torch.no_grad():
            assert_joined(lambda x: cgrf.posterior(model, x).mean, regions, k, contact)
        optimiser.zero_grad()
        (-model.likelihood(model.train()(*model.train_inputs)).log_prob(model.train_targets)).backward()
        optimiser.step()
    assert contact.item() != pytest.approx(0.1)
    with torch.no_grad():
        paths = cgrf.sample_paths(model.eval(), 1, num_features=128)
        assert_joined(lambda x: paths(x)[0], regions, k, contact)
    if name in ("a triangle across a disk", "a disk in time") and kind is Neumann:
        # Where a border meets this wall, a gradient takes three derivatives of the base field.
        with pytest.raises(ValueError, match=r"too rough.*HalfIntegerMaternKernel\(nu=4.5\)"):
            cgrf.verify(model)
        model = toy_model(regions.domain, matern(nu=4.5), model.covar_module.conditions)
    assert_exact(model)


def inside_the_disk(ratio, x):
    return torch.where((x - 0.5).norm(dim=-1) < 0.25, ratio, 1.0)


@pytest.mark.parametrize("ratio", [1e-4, 1e4])
@pytest.mark.parametrize("is_piecewise", [True, False])
@pytest.mark.slow
def test_a_jump_in_the_conductivity_is_not_taken_for_a_slope(ratio, is_piecewise):
    regions = REGIONS["a disk"]()
    by_hand = functools.partial(inside_the_disk, ratio)
    interface = Interface(regions, regions.piecewise(1.0, ratio) if is_piecewise else by_hand)
    report = cgrf.verify(pickle.loads(pickle.dumps(toy_model(SQUARE, rbf(), [interface]))))
    assert report.ok and report.checks[0].relative_variance < 1e-13, report


@pytest.mark.slow
def test_batches_saving_and_a_variational_model():
    regions = REGIONS["a disk"]()
    conditions = [Dirichlet(SQUARE.boundary), Interface(regions, regions.piecewise(1.0, 5.0))]
    model, x = toy_model(SQUARE, matern(), conditions), SQUARE.sample(40).reshape(2, 20, 2)
    assert_close(model.covar_module(x).to_dense()[1], model.covar_module(x[1]).to_dense())
    assert_close(model.covar_module(x, diag=True), model.covar_module(x).to_dense().diagonal(0, 1, 2))
    twin = pickle.loads(pickle.dumps(model))
    twin.load_state_dict(model.state_dict())
    assert_close(twin.eval()(x[0]).mean, model.eval()(x[0]).mean)

    class Sparse(gpytorch.models.ApproximateGP):
        def __init__(self):
            belief = gpytorch.variational.CholeskyVariationalDistribution(20, mean_init_std=1.0)
            super().__init__(gpytorch.variational.VariationalStrategy(self, x[0], belief))
            self.mean_module, self.covar_module = model.mean_module, model.covar_module

        forward = ExactModel.forward

    sparse = Sparse()
    sparse(x[1])
    assert cgrf.verify(sparse).ok


@pytest.mark.parametrize(
    "message, make",
    [
        ("lies outside", lambda: Regions(SQUARE, Disk([5, 5], 1))),
        ("column", lambda: Regions(SQUARE, Interval(0, 0.5))),
        ("no border", lambda: Regions(ROD, Interval(-1, 2))),
        ("needs 3 values", lambda: REGIONS["layers"]().piecewise(1.0, 2.0)),
        ("above 0", lambda: Interface(REGIONS["layers"](), [1.0, -2.0, 1.0])),
        ("0 or more", lambda: Interface(REGIONS["layers"](), 1.0, -1.0)),
        (
            "scalar field",
            lambda: cgrf.ConstrainedKernel(
                gpytorch.kernels.MultitaskKernel(rbf(), 2), [Interface(REGIONS["layers"]())]
            ),
        ),
        ("crosses itself", lambda: cgrf.Polygon(CORNERS, cuts=[[(0.2, 0.2), (0.8, 0.8), (0.8, 0.2), (0.2, 0.8)]])),
        ("Cut 0 lies outside", lambda: cgrf.Polygon(CORNERS, cuts=[[(2, 2), (3, 3)]])),
        (
            "contradicts Periodic",
            lambda: cgrf.ConstrainedKernel(
                rbf(), [cgrf.Periodic(SQUARE, 0, jump=1.0), Dirichlet(SQUARE.face(1, "lower"))]
            ),
        ),
    ],
)
def test_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "cut",
    [[(0.5, 0), (0.5, 0.7)], [(0.5, 0.2), (0.5, 0.5), (0.7, 0.8)], [(0.5, -1), (0.5, 2)]],
    ids=["open", "bent", "through"],
)
@pytest.mark.quick_cases(1)
def test_a_cut_parts_the_field_and_takes_conditions(cut):
    plate = cgrf.Polygon(CORNERS, [Disk([0.2, 0.8], 0.05), [(0.8, 0.1), (0.9, 0.1), (0.9, 0.2)]], [cut])
    assert_close(plate.edges(0).sample(50)[:, 1], 0.0)
    assert_close((plate.hole(0).sample(9) - torch.tensor([0.2, 0.8])).norm(dim=-1), 0.05)
    assert plate.hole(1).sample(9)[:, 0].min() >= 0.8 and plate.cut(0).normal(plate.cut(0).sample(50))[:, 0].std() > 0.7
    kernel = cgrf.GeodesicKernel(matern(lengthscale=0.1), plate)
    assert kernel(torch.tensor([[0.49, 0.4]]), torch.tensor([[0.51, 0.4]])).to_dense() < 0.2
    assert_exact(toy_model(plate, kernel, [Neumann(plate.cut(0)), Dirichlet(plate.edges(1), 1.0)]))


def test_cuts_come_from_maps_too():
    lines = {
        "type": "Feature",
        "geometry": {"type": "MultiLineString", "coordinates": [[(1, 1), (2, 2)], [(3, 1), (3, 2)]]},
    }
    for cuts in (lines, ["LINESTRING (1 1, 2 2)", [(3, 1), (3, 2)]]):
        plate = cgrf.Polygon.from_geometry("POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0))", cuts)
        assert_close(plate.cut(1).sample(9)[:, 0], 3.0, 1e-5)


@pytest.mark.parametrize("base", [rbf, matern])
@pytest.mark.parametrize("factor, jump", [(-1.0, 0.0), (1.0, -2.0), (0.5, 1.0)])
@pytest.mark.quick_cases(1)
def test_a_periodic_factor_and_jump(base, factor, jump):
    model = toy_model(
        SQUARE, base(), [cgrf.Periodic(SQUARE, 0, factor=factor, jump=jump), Neumann(SQUARE.face(1, "lower"))]
    )
    assert_exact(model)
    y, paths = torch.rand(6), cgrf.sample_paths(model, 2, num_features=64)
    at = lambda x: paths(torch.stack([x + 0 * y, y], -1))
    assert_close(at(1.0), factor * at(0.0) + jump, 1e-8)
    assert_close((at(1 + 1e-6) - at(1 - 1e-6)) / 2e-6, factor * (at(1e-6) - at(-1e-6)) / 2e-6, 1e-5)
    (x,) = model.train().train_inputs
    with torch.no_grad():
        general = model.mean_module(x)
    assert_close(model.mean_module(x), general)
