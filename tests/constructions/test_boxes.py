"""Exactness on intervals and boxes."""

import itertools
import random
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Condition, Dirichlet, Neumann, Partial, Robin

from ..helpers import (
    KINDS,
    Deep,
    ExactModel,
    Level,
    assert_close,
    assert_exact,
    assert_psd,
    matern,
    met_by_wave,
    model_of,
    rbf,
    slope,
    toy_model,
    train,
    wave,
    with_lengthscale,
)

ROD, SQUARE, SIDES = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), ("lower", "upper")
BASES = [
    lambda d: kernels.ScaleKernel(rbf(torch.rand(d) + 0.3, ard_num_dims=d)),
    lambda d: matern(),
    lambda d: kernels.ProductKernel(*(matern(active_dims=[i]) for i in range(d))),
    lambda d: with_lengthscale(kernels.RQKernel(), 0.6),
    lambda d: rbf() + kernels.LinearKernel(),
    lambda d: matern(nu=4.5),
]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.quick_cases(4)
def test_random_boxes_are_exact_before_and_after_training(seed):
    chance, width = random.Random(seed), 1 + seed // 6 % 3
    torch.manual_seed(seed)
    lower = torch.randn(width)
    box = cgrf.Box(lower, lower + 0.5 + torch.rand(width))
    faces = chance.sample([*itertools.product(range(width), SIDES)], chance.randint(1, 2 * width))
    conditions = [met_by_wave(chance.choice(KINDS), box.face(*face)) for face in faces]
    mean = chance.choice([gpytorch.means.ConstantMean(), gpytorch.means.LinearMean(width)])
    model = toy_model(box, BASES[seed % 6](width), conditions, mean=mean)
    assert_exact(model)
    train(model, 2)
    assert_exact(model)
    corners = torch.tensor([*itertools.product(*zip(box.lower, box.upper))])
    for condition, (dim, side) in zip(conditions, faces):
        if isinstance(condition, Dirichlet):
            own = corners[corners[:, dim] == getattr(box, side)[dim]]
            assert_close(model(own).mean, wave(own), 1e-9)
            assert model.covar_module(own, diag=True).max() < 1e-10


@pytest.mark.parametrize("name", ["product", "axes", "gaussian", "anchored box"])
def test_finite_differences_of_gpytorchs_own_prediction_meet_the_conditions(name):
    _, model = model_of(name)
    train(model)
    mean, along = lambda x: model(x).mean, torch.tensor([1.0, 0.0])
    heights = torch.linspace(0, 1, 9)
    left, right = (torch.stack([torch.full_like(heights, end), heights], -1) for end in (0.0, 1.0))
    assert_close(slope(mean, left, along), 0.0, 1e-7)
    assert_close(mean(right) + 0.5 * slope(mean, right, along), 2.0, 1e-7)
    assert_close(mean(left.flip(-1)), 2.0, 1e-9)
    inner = SQUARE.sample(5)
    assert_close(slope(lambda x: model.covar_module(x, inner).to_dense(), left, along), 0.0, 1e-7)


@pytest.mark.parametrize("weights", [None, cgrf.PolynomialWeights()])
@pytest.mark.parametrize("make", [rbf, lambda: matern(nu=5.5)])
@pytest.mark.quick_cases(1)
def test_beam_ends_up_to_fourth_order(make, weights):
    clamped = [Dirichlet(ROD.left), Neumann(ROD.left), Condition(Partial(0, 0, 0, 0), ROD.left, 1.0)]
    supported = [Dirichlet(ROD.right), Condition(Partial(0, 0), ROD.right, 0.5)]
    model = toy_model(ROD, make(), clamped + supported, weights=weights)
    train(model)
    assert_exact(model)
    bending = slope(lambda x: slope(lambda p: model(p).mean, x, 1.0, 1e-3), torch.ones(1, 1), 1.0, 1e-3)
    assert_close(bending, 0.5, 1e-4)


@pytest.mark.parametrize("make", [rbf, lambda: matern(nu=3.5)])
def test_value_and_velocity_at_the_start(make):
    start = SQUARE.face(1, "lower")
    conditions = [
        Dirichlet(start, lambda x: (torch.pi * x[..., 0]).cos()),
        Condition(Partial(1), start, lambda x: (torch.pi * x[..., 0]).cos().square()),
        Neumann(SQUARE.face(0, "lower") | SQUARE.face(0, "upper")),
    ]
    with warnings.catch_warnings(action="error"):
        model = toy_model(SQUARE, make(), conditions)
    train(model)
    assert_exact(model)


def test_the_product_path_is_the_gp_conditioned_on_the_whole_boundary():
    base, x = rbf(0.3), SQUARE.sample(10)
    rim = SQUARE.boundary.sample(400)
    cross = base(rim, x).to_dense()
    conditioned = base(x).to_dense() - cross.mT @ torch.linalg.solve(
        base(rim).to_dense() + 1e-11 * torch.eye(400), cross
    )
    assert_close(cgrf.ConstrainedKernel(base, [Dirichlet(SQUARE.boundary)])(x).to_dense(), conditioned, 1e-5)


def test_learnable_targets_and_coefficients_are_trained():
    level, transfer, x = torch.nn.Parameter(torch.tensor(0.0)), Level(1.0), ROD.sample(30)
    conditions = [Dirichlet(ROD.left, level), Robin(ROD.right, transfer, 1.0, 3.0)]
    model = ExactModel(x, 2 + x[:, 0], rbf(1.0), conditions)
    train(model, 150)
    assert abs(level - 2) < 0.05 and abs(transfer.level - 2 / 3) < 0.05
    assert_exact(model)


@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.parametrize("second", [Dirichlet, Neumann])
def test_targets_that_disagree_at_a_corner(make, second):
    conditions = [Dirichlet(SQUARE.face(0, "lower"), 70.0), second(SQUARE.face(1, "lower"), 100.0)]
    with pytest.warns(UserWarning, match=r"Dirichlet.*\(0, 0\).*") as caught:
        model = toy_model(SQUARE, make(), conditions)
        train(model)
    assert len(caught) == 1 and "100" in str(caught[0].message)
    assert_exact(model)
    assert_close(model(torch.tensor([[0, 1e-6], [0, 0.5]])).mean, 70.0, 1e-9)
    assert model(torch.zeros(1, 2)).mean.isfinite().all()


def test_a_target_need_only_make_sense_on_its_face():
    only_there = lambda x: torch.where(x[..., 0] == 0, x[..., 1].clamp(0, 1).square(), torch.nan)
    for base in (rbf(), matern()):
        model = toy_model(
            SQUARE, base, [Dirichlet(SQUARE.face(0, "lower"), only_there), Neumann(SQUARE.face(1, "lower"))]
        )
        train(model)
        assert_exact(model)


@pytest.mark.parametrize("lengthscale", [1e-3, 1e-1, 1e1, 1e3])
@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.quick_cases(2)
def test_extreme_lengthscales(lengthscale, make, dtype):
    torch.set_default_dtype(dtype)
    conditions = [
        met_by_wave(kind, SQUARE.face(*face)) for kind, face in zip(KINDS * 2, itertools.product((0, 1), SIDES))
    ]
    model = toy_model(SQUARE, make(lengthscale), conditions)
    train(model, 1, lr=1e-4)
    assert_exact(model)
    assert model(SQUARE.sample(5)).mean.dtype == dtype


@pytest.mark.parametrize("make", [rbf, matern])
def test_a_box_far_from_the_origin_has_the_same_kernel(make):
    x, matrices = (SQUARE.sample(8) * 1024).round() / 1024, []
    for shift in (0.0, 5e6):
        box = cgrf.Box([shift, -shift], [shift + 1, 1 - shift])
        model = toy_model(box, make(), [Dirichlet(box.face(0, "lower"), 3.0), Neumann(box.face(1, "upper"))])
        assert_exact(model)
        matrices.append(model.covar_module(x + torch.tensor([shift, -shift])).to_dense())
    assert_close(*matrices, 1e-7)


def test_ten_dimensions_with_all_faces():
    box = cgrf.Box([0] * 10, [1] * 10)
    model = toy_model(box, rbf(0.3, ard_num_dims=10), [Dirichlet(box.boundary, 2.0)])
    train(model, 2)
    assert_close(model(box.boundary.sample(100)).mean, 2.0, 1e-9)
    x, line = box.sample(6), cgrf.ConstrainedKernel(rbf(0.3), [Dirichlet(ROD.boundary)])
    expected = torch.stack([line(column).to_dense() for column in x.mT]).prod(0)
    found = cgrf.ConstrainedKernel(rbf(0.3), [Dirichlet(box.boundary)])(x).to_dense()
    assert_close(found / expected.max(), expected / expected.max())


@pytest.mark.parametrize("make", [rbf, matern, Deep, lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2)])
def test_an_unbounded_strip_with_any_kernel(make):
    strip = cgrf.Box([0, 0], [1, torch.inf])
    model = toy_model(strip, make(), [Dirichlet(strip.face(1, "lower"), 1.0), Neumann(strip.face(0, "upper"))])
    train(model, 2)
    assert_exact(model)
    assert_psd(model.covar_module(torch.randn(10, 2)).to_dense())


def test_coefficients_that_vary_along_a_face():
    conditions = [Robin(SQUARE.face(0, "upper"), lambda x: 1 + x[..., 1], 0.5), Dirichlet(SQUARE.face(1, "lower"))]
    model = toy_model(SQUARE, rbf(), conditions)
    train(model, 2)
    assert_exact(model)


def test_repr_names_the_construction():
    rim = [Dirichlet(SQUARE.boundary)]
    assert "axis by axis" in repr(cgrf.ConstrainedKernel(rbf(), rim))
    assert "anchored" in repr(cgrf.ConstrainedKernel(matern(), rim))
    assert "one stage" in repr(cgrf.ConstrainedKernel(matern(), [Dirichlet(ROD.left)]))
