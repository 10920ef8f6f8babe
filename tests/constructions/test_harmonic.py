"""Harmonic weights, and the lift beside a cooled wall."""

import math

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, HarmonicWeights, Neumann, Robin
from tutorials.models import horseshoe

from ..helpers import (
    KINDS,
    L_SHAPE,
    Deep,
    ExactModel,
    SparseModel,
    assert_close,
    assert_exact,
    assert_psd,
    half_disk_curve,
    matern,
    met_by_wave,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
    wave,
    wave_gradient,
    wavy_curve,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*No smooth field")
SQUARE, DISK = cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)
SHAPES = {
    "box": lambda: cgrf.Box([0, 0], [1, 2]),
    "holed": lambda: cgrf.Polygon(L_SHAPE, [[(0.1, 0.1), (0.3, 0.1), (0.2, 0.3)]]),
    "half disk": lambda: cgrf.CurvedRegion(half_disk_curve),
}


def prior_mean(conditions, weights=None, base=None):
    kernel = cgrf.ConstrainedKernel(base or matern(), conditions, weights)
    return cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(1)
def test_draws_are_exact_by_finite_differences(shape, kind):
    domain = SHAPES[shape]()
    model = toy_model(domain, matern(nu=3.5), [met_by_wave(kind, domain.boundary)], weights=HarmonicWeights())
    train(model, 1)
    assert_exact(model)
    path, x = cgrf.sample_paths(model, 1, num_features=32), domain.boundary.sample(20)
    normal = domain.boundary.normal(x)
    value, flux = path(x)[0] - wave(x), slope(path, x, normal, 1e-6)[0] - (wave_gradient(x) * normal).sum(-1)
    residual = {"Dirichlet": value, "Neumann": flux, "Robin": 1.5 * value + 0.5 * flux}[kind]
    assert_close(residual, 0.0, 1e-9 if kind == "Dirichlet" else 1e-4)
    x = torch.cat([domain.sample(6), 2 * torch.randn(6, 2)]).requires_grad_()
    assert_psd(matrix := model.covar_module(x).to_dense())
    assert torch.autograd.grad(matrix.sum() + model.mean_module(x).sum(), x)[0].isfinite().all()


def test_the_covariance_on_a_disk_is_that_of_the_poisson_integral():
    base, x = matern(0.7), 0.85 * DISK.sample(8)
    angles = math.tau * torch.arange(400) / 400
    rim = torch.stack([angles.cos(), angles.sin()], -1)
    poisson = (1 - x.square().sum(-1, keepdim=True)) / torch.cdist(x, rim).square() / 400
    stencil = torch.cat([torch.eye(8), -poisson], -1)
    expected = stencil @ base(torch.cat([x, rim])).to_dense() @ stencil.T
    assert_close(
        cgrf.ConstrainedKernel(base, [Dirichlet(DISK.boundary)], HarmonicWeights())(x).to_dense(), expected, 1e-5
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_laplacian_is_the_base_fields(kind):
    half = DISK.arc(0, math.pi)
    kernel = cgrf.ConstrainedKernel(
        matern(nu=3.5), [met_by_wave(kind, half), Dirichlet(DISK.arc(4, 5))], HarmonicWeights()
    )
    x, laplacian = 0.9 * DISK.sample(5), cgrf.Laplacian()
    found, expected = (cgrf.covariance(k, x, x, laplacian, laplacian) for k in (kernel, kernel.base_kernel))
    assert_close(found, expected, 1e-7)
    ahead = lambda p: kernel(p, x[:1]).to_dense()[:, 0]
    assert_close(cgrf.covariance(kernel, x, x[:1], cgrf.Partial(1))[:, 0], slope(ahead, x, torch.tensor([0, 1])), 1e-5)


@pytest.mark.parametrize("gap, exponent", [(0.5, 2 / 3), (1e-4, 1 / 2)])
def test_corners_and_slits_have_their_singularities(gap, exponent):
    """r^a sin(a theta) round the vertex (0.5, 0.5)."""
    slit = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (1, 0.5 + gap), (1, 1), (0, 1)]
    domain = cgrf.Polygon(L_SHAPE if gap == 0.5 else slit)

    def truth(x):
        offset = x - 0.5
        angle = (-torch.atan2(offset[..., 1], offset[..., 0]) + 1e-12) % math.tau
        return (offset.square().sum(-1) + 1e-300) ** (exponent / 2) * (exponent * angle).sin()

    x = domain.sample(1000)
    assert_close(prior_mean([Dirichlet(domain.boundary, truth)], HarmonicWeights())(x), truth(x), 5e-4)


def test_the_mean_obeys_the_maximum_principle_on_the_horseshoe():
    vertices = horseshoe.outline()
    domain, values = cgrf.Polygon(vertices), horseshoe.field(vertices)
    x = domain.sample(2000)
    mean = prior_mean([Dirichlet(domain.boundary, cgrf.Tabulated(vertices, values))], HarmonicWeights())(x)
    assert mean.abs().max() <= values.abs().max()
    assert (mean - horseshoe.field(x)).abs().max() < 0.2


@pytest.mark.slow
def test_a_rough_outline_leaves_variance_inside():
    rough = cgrf.Polygon(wavy_curve(torch.arange(1500) / 1500) * (1 + 0.004 * torch.randn(1500, 1)))
    smooth, centre = cgrf.CurvedRegion(wavy_curve), torch.zeros(1, 2)
    models = [toy_model(d, rbf(1.0), [Dirichlet(d.boundary)], weights=HarmonicWeights()) for d in (rough, smooth)]
    assert_exact(models[0])
    assert_close(*(model.covar_module(centre, diag=True) for model in models), 0.005)


def test_a_free_part_is_insulated_and_a_net_flux_bends_the_field():
    x = SQUARE.sample(50)
    ends = [Dirichlet(SQUARE.face(0, "lower"), 1.0), Dirichlet(SQUARE.face(0, "upper"), 3.0)]
    assert_close(prior_mean(ends, HarmonicWeights())(x), 1 + 2 * x[:, 0], 1e-6)
    assert_close(
        prior_mean([Neumann(DISK.boundary, 2.0)], HarmonicWeights())(x / 2), (x / 2).square().sum(-1) - 1, 1e-5
    )


def test_separate_pieces():
    squares = [[[(k, 0), (k + 1, 0), (k + 1, 1), (k, 1)]] for k in (0, 1.001)]
    domain = cgrf.Polygon.from_geometry({"type": "MultiPolygon", "coordinates": squares})
    mean = prior_mean(
        [Dirichlet(domain.edges(0, 1, 2, 3), 1.0), Dirichlet(domain.edges(4, 5, 6, 7), 5.0)], HarmonicWeights()
    )
    x = domain.sample(300)
    assert_close(mean(x), torch.where(x[:, 0] < 1, 1.0, 5.0), 2e-3)


@pytest.mark.slow
def test_a_target_is_learnt():
    level, x = torch.nn.Parameter(torch.tensor(0.0)), DISK.sample(40)
    y = 7 + (1 - x.square().sum(-1)) + 0.02 * torch.randn(40)
    base = gpytorch.kernels.ScaleKernel(matern())
    cgrf.fit(model := ExactModel(x, y, base, [Dirichlet(DISK.boundary, level)], HarmonicWeights()))
    assert level.item() == pytest.approx(7, abs=0.05)
    assert_exact(model)


@pytest.mark.float32
@pytest.mark.slow
def test_other_models():
    conditions, batch = [Dirichlet(DISK.boundary, 2.0)], torch.Size([2])
    assert_exact(toy_model(DISK, Deep(), conditions, weights=HarmonicWeights()))
    values = [Dirichlet(DISK.boundary, torch.tensor([1.0, 2.0]))]
    batched = ExactModel(DISK.sample(5), torch.randn(2, 5), rbf(batch_shape=batch), values, HarmonicWeights())
    assert_close(batched.eval()(DISK.boundary.sample(3)).mean, [[1.0] * 3, [2.0] * 3], 1e-5)
    tasks = [Dirichlet(DISK.boundary, task=0), Robin(DISK.arc(0, 2), 1.0, 1.0, 1.0, task=1)]
    base, likelihood = gpytorch.kernels.MultitaskKernel(rbf(), 2), gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
    train(several := ExactModel(DISK.sample(5), torch.randn(5, 2), base, tasks, HarmonicWeights(), None, likelihood), 1)
    assert_exact(several)
    sparse, x = SparseModel(DISK.sample(8), matern(), conditions, weights=HarmonicWeights()), DISK.sample(40)
    before, after = train_sparse(sparse, gpytorch.likelihoods.GaussianLikelihood(), x, wave(x), 5)
    assert after < before
    assert_exact(sparse)


@pytest.mark.parametrize(
    "message, conditions",
    [
        ("two or three dimensions", [Dirichlet(cgrf.Interval(0, 1).left)]),
        ("Periodic", [cgrf.Periodic(SQUARE, 0)]),
        ("one condition on each", [Dirichlet(DISK.boundary), Neumann(DISK.boundary)]),
        ("learnt coefficients", [Robin(DISK.boundary, torch.nn.Parameter(torch.tensor(1.0)), 1.0)]),
    ],
)
def test_refused(message, conditions):
    with pytest.raises(ValueError, match=f"harmonic construction.*{message}"):
        cgrf.ConstrainedKernel(rbf(), conditions, HarmonicWeights())


@pytest.mark.parametrize("weights", [None, HarmonicWeights()])
@pytest.mark.parametrize("base", [rbf, matern])
def test_the_prior_mean_solves_nafems_t4(weights, base):
    plate = cgrf.Box([0, 0], [0.6, 1])
    cooled = Robin(plate.face(0, "upper") | plate.face(1, "upper"), 750, 52)
    mean = prior_mean(
        [Dirichlet(plate.face(1, "lower"), 100.0), Neumann(plate.face(0, "lower")), cooled], weights, base()
    )
    assert mean(torch.tensor([[0.6, 0.2]])).item() == pytest.approx(18.25, abs=0.01)


@pytest.mark.parametrize("cooling", [1.0, 14.0, 300.0])
@pytest.mark.parametrize("name", ["square", "cube", "time and disk"])
@pytest.mark.quick_cases(2)
def test_a_cooled_body_stays_within_its_temperatures(name, cooling):
    if name == "time and disk":
        domain = cgrf.Product(cgrf.Interval(0, 1), DISK)
        hot, wall = domain.factors[0].left, domain.factors[1].boundary
    else:
        domain = SQUARE if name == "square" else cgrf.Box([0] * 3, [1] * 3)
        hot, wall = domain.face(0, "lower"), domain.face(1, "upper")
    model = toy_model(domain, rbf(), [Dirichlet(hot, 1.0), Robin(wall, 1.0, 1 / cooling)])
    assert_exact(model)
    rim = wall.sample(500)
    near = rim - 0.03 * torch.rand(500, 1) * wall.normal(rim)
    near[:, 0] *= 0.03
    values = model.mean_module(torch.cat([domain.sample(1000), near]))
    assert values.min() > -1e-3 and values.max() < 1 + 1e-3
    assert model.mean_module(rim[rim[:, 0] > 0.5]).max() < 1.05 / (1 + cooling / 4)
