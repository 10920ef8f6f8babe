"""The closed forms that the paper and its supplement write out."""

import pytest
import torch
from gpytorch import kernels, means

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Identity, Neumann, Partial
from tutorials.models.gallery import RIGHT, annulus, disk, laois, triangle, v_notch

from ..helpers import assert_close, assert_exact, assert_psd, matern, rbf, toy_model

ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)


def dense(kernel, *x):
    return kernel(*x).to_dense()


def lemma(base, x, weights, feet):
    """Lemma 1 for Dirichlet conditions, term by term."""
    terms = [(torch.ones(len(x)), x), *((-w, f) for w, f in zip(weights, feet))]
    return sum(a[:, None] * dense(base, p, q) * b for a, p in terms for b, q in terms)


def recipe(base, x, feet):
    feet = torch.stack(feet, -2)
    return torch.linalg.solve(dense(base, feet), dense(base, feet, x[:, None]))[..., 0].mT


def moved(x, column, values):
    x = x.clone()
    x[:, column] = values
    return x


def test_u_minus_u_at_zero():
    base, mean, x = matern(), means.LinearMean(1), ROD.sample(9)
    kernel = cgrf.ConstrainedKernel(base, [Dirichlet(ROD.left)], cgrf.PolynomialWeights())
    assert_close(dense(kernel, x), lemma(base, x, [torch.ones(9)], [0 * x]))
    assert_close(cgrf.ConstrainedMean(mean, kernel)(x), mean(x) - mean(0 * x))


@pytest.mark.parametrize("make", [rbf, matern])
def test_the_recipe_gives_the_gaussian_bridge(make):
    rod, base, ends = cgrf.Interval(0, 2), make(), torch.tensor([[0.0], [2.0]])
    x = rod.sample(9)
    kernel = cgrf.ConstrainedKernel(base, [Dirichlet(rod.left, 1.5), Dirichlet(rod.right, -2.0)])
    gain = torch.linalg.solve(dense(base, ends), dense(base, ends, x)).mT
    assert_close(dense(kernel, x), dense(base, x) - gain @ dense(base, ends, x))
    assert_close(cgrf.ConstrainedMean(means.ZeroMean(), kernel)(x), gain @ torch.tensor([1.5, -2.0]))


def test_u_minus_x_times_the_slope_at_zero():
    base, x = rbf(0.4), ROD.sample(9)
    kernel = cgrf.ConstrainedKernel(base, [Neumann(ROD.left)], cgrf.PolynomialWeights())
    with_slope = x / 0.16 * (-x.square() / 0.32).exp()
    assert_close(dense(kernel, x), dense(base, x) - with_slope * x.mT - x * with_slope.mT + x * x.mT / 0.16)


@pytest.mark.parametrize("own", [False, True])
def test_the_two_sided_square(own):
    base, x = matern(), SQUARE.sample(12)
    if own:
        sides = [
            Dirichlet(SQUARE.face(0, side), projection=lambda p, end=end: p * torch.tensor([0, 1]) + end)
            for side, end in (("lower", torch.tensor([0, 0])), ("upper", torch.tensor([1, 0])))
        ]
        kernel = cgrf.ConstrainedKernel(base, sides, lambda p: torch.stack([1 - p[..., 0], p[..., 0]], -1))
    else:
        sides = [Dirichlet(SQUARE.face(0, "lower")), Dirichlet(SQUARE.face(0, "upper"))]
        kernel = cgrf.ConstrainedKernel(base, sides, cgrf.PolynomialWeights())
    assert_close(dense(kernel, x), lemma(base, x, [1 - x[:, 0], x[:, 0]], [moved(x, 0, 0), moved(x, 0, 1)]))


def test_the_robin_example():
    (a, b), ends, x = torch.tensor([[1.0, -0.5], [2.0, 1.5]]), torch.tensor([0.0, 1.0]), SQUARE.sample(10)
    k = lambda r: (-r.square() / 0.5).exp()  # length-scale 0.5
    r, gap = x[:, :1] - ends, ends[:, None] - ends
    v = (a * r / 0.25 + b) * k(r)
    m = a[:, None] * a * (4 - 16 * gap**2) - a[:, None] * b * 4 * gap + b[:, None] * a * 4 * gap + b[:, None] * b
    expected = (k(x[:, :1] - x[:, 0]) - v @ torch.linalg.solve(m * k(gap), v.mT)) * k(x[:, 1:] - x[:, 1])
    general = [
        cgrf.Condition(a[i] * Partial(0) + b[i] * Identity(), SQUARE.face(0, side))
        for i, side in enumerate(("lower", "upper"))
    ]
    outward = [cgrf.Robin(SQUARE.face(0, "lower"), b[0], -a[0]), cgrf.Robin(SQUARE.face(0, "upper"), b[1], a[1])]
    for conditions in (general, outward):
        assert_close(dense(cgrf.ConstrainedKernel(rbf(0.5), conditions), x), expected)


def test_periodic_times_matern_keeps_its_product_form():
    across, along, x = kernels.PeriodicKernel(active_dims=[0]), matern(active_dims=[1]), SQUARE.sample(12)
    sides = [Dirichlet(SQUARE.face(1, "lower") | SQUARE.face(1, "upper"))]
    kernel = cgrf.ConstrainedKernel(across * along, sides, cgrf.PolynomialWeights())
    bridge = lemma(along, x, [1 - x[:, 1], x[:, 1]], [moved(x, 1, 0), moved(x, 1, 1)])
    assert_close(dense(kernel, x), dense(across, x) * bridge)


def test_the_triangle():
    (shape, conditions), base = triangle(), rbf(0.3)
    x = shape.sample(30) * torch.tensor([0.95, 0.95])
    feet = [moved(x, 0, 0), moved(x, 0, 1 - x[:, 1])]
    assert_close(dense(cgrf.ConstrainedKernel(base, conditions), x), lemma(base, x, recipe(base, x, feet), feet))


def test_the_disk():
    class Target(means.Mean):
        def forward(self, x):
            return x.sum(-1).square()

    base, x = rbf(0.5), DISK.sample(30)
    kernel, half = cgrf.ConstrainedKernel(base, disk(Target())[1], cgrf.PolynomialWeights()), (1 - x[:, 1] ** 2).sqrt()
    w = (x[:, 0] + half) / (2 * half)
    assert_close(dense(kernel, x), lemma(base, x, [1 - w, w], [moved(x, 0, -half), moved(x, 0, half)]))
    assert_close(cgrf.ConstrainedMean(Target(), kernel)(x), x.sum(-1).square())


def test_the_annulus():
    (ring, conditions), base = annulus(), rbf(0.5)
    x = ring.sample(20)
    feet = [radius * x / x.norm(dim=-1, keepdim=True) for radius in (0.2, 1)]
    assert_close(dense(cgrf.ConstrainedKernel(base, conditions), x), lemma(base, x, recipe(base, x, feet), feet))


def test_gaussian_weights_are_the_papers_and_learn_their_width():
    (ring, conditions), base, weights = annulus(), rbf(0.5), cgrf.GaussianWeights(0.2)
    x = ring.sample(20)
    foot, kernel = x / x.norm(dim=-1, keepdim=True), cgrf.ConstrainedKernel(base, conditions[1:], weights)
    assert_close(dense(kernel, x), lemma(base, x, [(-(x - foot).square().sum(-1) / 0.08).exp()], [foot]))
    dense(kernel, x).sum().backward()
    assert any(p is weights.raw_width for p in kernel.parameters()) and weights.raw_width.grad != 0


@pytest.mark.parametrize(
    "case, weights, singular",
    [
        (triangle, None, [(0, 1), (1e-9, 1 - 2e-9), (1e-4, 1 - 2e-4)]),
        (disk, cgrf.PolynomialWeights(), [(0, 1), (0, -1), (0, 1 - 1e-12)]),
        (disk, None, [(0, 1), (0, -1), (0, 1 - 1e-12)]),
        (lambda: (DISK, disk()[1][:1]), cgrf.PolynomialWeights(), [(0, 1), (0, -1)]),
        (annulus, None, [(0.2, 0), (0, 1)]),
        (v_notch, cgrf.PolynomialWeights(), [(0.5, 0.5), (0, 0), (0, 1)]),
        (laois, None, [(-7.67, 52.78), (-7.07, 53.17), (-6.97, 52.81), (-7.73, 52.86)]),
    ],
)
@pytest.mark.parametrize("make", [rbf, matern])
@pytest.mark.filterwarnings("ignore:.*discontinuous")
@pytest.mark.quick_cases(1)
def test_the_papers_constructions_stay_exact_where_projections_meet(case, weights, singular, make):
    domain, conditions = case()
    model = toy_model(domain, make(0.2), conditions, weights=weights)
    assert_exact(model)
    points = torch.tensor(singular, dtype=torch.float64)
    assert model.covar_module(points, diag=True).max() < 1e-6
    x = torch.cat([points, domain.sample(10), domain.sample(10) + torch.randn(10, 2)]).requires_grad_()
    matrix = dense(model.covar_module, x)
    assert_psd(matrix)
    assert all(g.isfinite().all() for g in torch.autograd.grad(matrix.sum(), [x, *model.covar_module.parameters()]))


def test_a_projection_that_jumps_is_announced():
    hook = cgrf.Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)])
    with pytest.warns(UserWarning, match="discontinuous"):
        cgrf.ConstrainedKernel(rbf(), [Dirichlet(hook.edges(1, 3), projection=RIGHT)])
