"""The geodesic kernel."""

import copy
import math
import pickle
import sys

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import GeodesicKernel, Partial

from ..helpers import (
    KINDS,
    PlainModel,
    SparseModel,
    assert_close,
    assert_exact,
    assert_psd,
    matern,
    met_by_wave,
    rbf,
    slope,
    toy_model,
    train,
    train_sparse,
    wave,
)

SLIT = cgrf.Polygon([(0, 0), (4, 0), (4, 1), (1, 1), (1, 1 + 1e-6), (4, 1 + 1e-6), (4, 2), (0, 2)])
RING = cgrf.Annulus([0, 0], 0.5, 1)


def distances(domain, first, second):
    """From an RBF kernel of unit length-scale."""
    return (-2 * GeodesicKernel(rbf(1.0), domain)(first, second, diag=True).log()).sqrt()


def test_distances_round_a_hole_are_tangent_arc_tangent():
    first, second = RING.sample(300), RING.sample(300)
    radii = torch.stack([first.norm(dim=-1), second.norm(dim=-1)])
    hidden = torch.cosine_similarity(first, second).acos() - (0.5 / radii).acos().sum(0)
    expected = torch.where(hidden > 0, (radii**2 - 0.25).sqrt().sum(0) + 0.5 * hidden, (first - second).norm(dim=-1))
    errors = (distances(RING, first, second) / expected - 1).abs()
    assert errors.median() < 0.06 and errors.max() < 0.3  # no Euclidean space holds a loop without distortion


def test_a_convex_domain_keeps_its_distances():
    box = cgrf.Box([5e5, 5e6], [5e5 + 1, 5e6 + 2])
    first, second = box.sample(200), box.sample(200)
    assert_close(distances(box, first, second) / (first - second).norm(dim=-1), 1.0, 0.03)


def test_a_slit_of_any_thinness_is_a_wall():
    below = torch.stack([torch.linspace(2, 3.9, 20), torch.ones(20)], -1)
    found = distances(SLIT, below, below + torch.tensor([0, 1e-6]))
    assert_close(found / (2 * (below[:, 0] - 1)), 1.0, 0.15)


def test_separate_pieces_are_independent():
    squares = [[[(k, 0), (k + size, 0), (k + size, size), (k, size)]] for k, size in ((0, 1), (1.001, 1), (2.01, 1e-3))]
    domain = cgrf.Polygon.from_geometry({"type": "MultiPolygon", "coordinates": squares})
    x = torch.tensor([[0.99, 0.5], [1.01, 0.5], [2.0105, 5e-4]])
    assert_close(GeodesicKernel(matern(1.0), domain)(x).to_dense(), torch.eye(3), 1e-6)


def test_derivatives_agree_with_finite_differences():
    kernel, x, other = GeodesicKernel(matern(1.0, nu=3.5), SLIT), SLIT.sample(5), SLIT.sample(4)
    up = torch.tensor([0.0, 1.0])
    for right in (cgrf.Identity(), Partial(0)):
        for lower, higher in ((cgrf.Identity(), Partial(1)), (Partial(0), Partial(0, 1))):
            expected = slope(lambda p, a=lower, b=right: cgrf.covariance(kernel, p, other, a, b), x, up, 1e-5)
            assert_close(cgrf.covariance(kernel, x, other, higher, right), expected, 1e-6)
    (gradient,) = torch.autograd.grad(kernel(x.requires_grad_(), other).to_dense().sum(), x)
    assert_close(gradient[:, 1], cgrf.covariance(kernel, x, other, Partial(1)).sum(-1))


def test_it_is_smooth_inside_and_finite_and_positive_outside():
    kernel = GeodesicKernel(matern(1.0), SLIT)
    line = torch.stack([torch.linspace(0, 4, 4001), torch.full((4001,), 0.97)], -1)
    assert kernel(line, line[:1]).to_dense()[:, 0].diff(n=2).abs().max() < 1e-4
    x = torch.cat([10 * torch.randn(20, 2), torch.tensor([[1e8, -1e8]]), SLIT.sample(9)]).requires_grad_()
    assert_psd(matrix := kernel(x).to_dense())
    assert torch.autograd.grad(matrix.sum(), x)[0].isfinite().all()


def test_paths_have_its_covariance():
    x = torch.tensor([[3.0, 0.9], [3.0, 1.1], [2.7, 0.8], [0.5, 1.0]])
    model = PlainModel(x, torch.zeros(4), GeodesicKernel(matern(1.0), SLIT))
    with gpytorch.settings.prior_mode():
        assert_close(cgrf.sample_paths(model, 4000)(x).mT.cov(), model.covar_module(x).to_dense(), 0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, cgrf.HarmonicWeights()])
@pytest.mark.quick_cases(1)
def test_as_the_base_of_a_constrained_kernel(kind, weights):
    model = toy_model(RING, GeodesicKernel(matern(), RING), [met_by_wave(kind, RING.boundary)], weights=weights)
    train(model, 1)
    assert_exact(model)


@pytest.mark.slow
def test_batches_time_and_variational_models():
    lengths, x = torch.tensor([0.5, 1.0]), RING.sample(30)
    batched = GeodesicKernel(matern(lengths.view(2, 1, 1), batch_shape=torch.Size([2])), RING)
    single = GeodesicKernel(matern(1.0), RING)
    assert_close(batched(x)[1].to_dense(), single(x).to_dense())
    _, ring = cgrf.Product(cgrf.Interval(0, 1), RING).factors
    rows, in_time = torch.cat([torch.rand(30, 1), x], -1), rbf(active_dims=[0])
    assert_close(
        (GeodesicKernel(matern(1.0), ring) * in_time)(rows).to_dense(), single(x).to_dense() * in_time(rows).to_dense()
    )
    sparse = SparseModel(x[:8], single, [cgrf.Dirichlet(RING.inner)])
    before, after = train_sparse(sparse, gpytorch.likelihoods.GaussianLikelihood(), x, wave(x), 5)
    assert after < before
    assert_exact(sparse)


def test_the_map_is_saved_and_not_rebuilt(monkeypatch):
    kernel, x = GeodesicKernel(matern(), RING), RING.sample(5)
    expected = kernel(x).to_dense()
    monkeypatch.setattr("gpytorch_cgrf.geometry.geodesic.cells._CELLS", 30)
    other = GeodesicKernel(matern(), RING)
    assert not torch.allclose(other(x).to_dense(), expected)
    other.load_state_dict(kernel.state_dict())
    for twin in (other, copy.deepcopy(kernel).float().double(), pickle.loads(pickle.dumps(kernel))):
        assert_close(twin(x).to_dense(), expected, 1e-7)
    with pytest.raises(RuntimeError, match="other geometry"):
        GeodesicKernel(matern(), SLIT).load_state_dict(kernel.state_dict())


@pytest.mark.parametrize(
    "message, make",
    [
        ("ard_num_dims", lambda: GeodesicKernel(rbf(ard_num_dims=2), RING)),
        ("two dimensions", lambda: GeodesicKernel(rbf(), cgrf.Box([0, 0], [1, math.inf]))),
        ("3 column", lambda: GeodesicKernel(rbf(), RING)(torch.rand(2, 3)).to_dense()),
    ],
)
def test_refused(message, make):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match=r"\[maps\]"):
        cgrf.GeodesicKernel(gpytorch.kernels.RBFKernel(), cgrf.Disk([0, 0], 1))
