"""Kernel derivatives: closed forms against SymPy, and the autograd route against the closed forms."""

import functools

import gpytorch
import mpmath
import pytest
import sympy
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Identity, Laplacian, Partial

from ..helpers import Deep, Opaque, assert_close, matern, rbf, slope, with_lengthscale

X, Y = sympy.symbols("x0 x1", real=True), sympy.symbols("y0 y1", real=True)
SCALES = sympy.Rational(1, 2), sympy.Rational(5, 4)
SQUARED = sum(((x - y) / scale) ** 2 for x, y, scale in zip(X, Y, SCALES))
DOT = sum(x * y for x, y in zip(X, Y))
ARD = {"lengthscale": [0.5, 1.25], "ard_num_dims": 2}


def symbolic_matern(p):
    r, f = sympy.sqrt((2 * p + 1) * SQUARED), sympy.factorial
    return sympy.exp(-r) * sum(
        f(p) / f(2 * p) * f(p + i) / (f(i) * f(p - i)) * (2 * r) ** (p - i) for i in range(p + 1)
    )


def having(kernel, **values):
    for name, value in values.items():
        setattr(kernel, name, torch.tensor(value))
    return kernel


def rq():
    return having(kernels.RQKernel(ard_num_dims=2), lengthscale=[0.5, 1.25], alpha=1.5)


def periodic():
    return having(kernels.PeriodicKernel(ard_num_dims=2), lengthscale=[0.5, 1.25], period_length=[2.0, 2.0])


CASES = {
    "rbf": (lambda: rbf(**ARD), sympy.exp(-SQUARED / 2), 4),
    "rq": (rq, (1 + SQUARED / 3) ** sympy.Rational(-3, 2), 2),
    "periodic": (
        periodic,
        sympy.exp(-2 * sum(sympy.sin(sympy.pi * (x - y) / 2) ** 2 / s for x, y, s in zip(X, Y, SCALES))),
        2,
    ),
    "linear": (lambda: having(kernels.LinearKernel(), variance=2.0), 2 * DOT, 2),
    "polynomial": (lambda: having(kernels.PolynomialKernel(3), offset=2.0), (DOT + 2) ** 3, 2),
    "composite": (
        lambda: (
            having(kernels.ScaleKernel(rbf(**ARD)), outputscale=3.0) * having(kernels.LinearKernel(), variance=2.0)
            + having(kernels.ConstantKernel(), constant=4.0)
        ),
        6 * sympy.exp(-SQUARED / 2) * DOT + 4,
        2,
    ),
    **{
        f"matern {p}.5": (functools.partial(matern, nu=p + 0.5, **ARD), symbolic_matern(p), min(p, 4)) for p in range(6)
    },
}
PAIRS = [((), ()), ((0,), ()), ((0,), (0,)), ((0,), (1,)), ((0, 1), (0,)), ((0, 0), (1, 1)), ((1, 1), (1, 1))]
HIGH_PAIRS = [((0, 0, 0), (0, 0, 0)), ((0, 0, 0, 0), (0, 0, 0, 0))]


@functools.cache
def differentiated(expression, *variables):
    return differentiated(expression, *variables[:-1]).diff(variables[-1]) if variables else expression


def differenced(function, orders, *point):
    """mpmath adds the digits that the differences lose."""
    return mpmath.diff(function, point, orders, h=mpmath.mpf(10) ** -40)


def operator(dims):
    return Partial(*dims) if dims else Identity()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick_cases(5)
def test_closed_forms_agree_with_sympy(name):
    make, expression, smoothness = CASES[name]
    function = sympy.lambdify([*X, *Y], expression, "mpmath")
    x = torch.tensor([[0.25, -0.5]])
    others = x + torch.tensor([0.0, 1e-12, 1e-8, 1e-4, 0.3, 2.0])[:, None] * torch.tensor([0.6, -0.8])
    for left, right in PAIRS + HIGH_PAIRS:
        if max(len(left), len(right)) > smoothness:
            continue
        if len(left) > 2:  # SymPy's expression would run to megabytes, so its function is differenced
            orders = (len(left), 0, len(right), 0)
            derivative = mpmath.workdps(30)(functools.partial(differenced, function, orders))
        else:
            variables = [X[d] for d in left] + [Y[d] for d in right]
            derivative = sympy.lambdify([*X, *Y], differentiated(expression, *variables), "mpmath", cse=True)
        with mpmath.workdps(300):  # the limit at zero distance is taken from 1e-25 away
            points = [[*map(mpmath.mpf, (*x[0].tolist(), *y))] for y in others.tolist()]
            expected = [float(derivative(p[0] + mpmath.mpf(10) ** -25, *p[1:])) for p in points]
        assert_close(cgrf.covariance(make(), x, others, operator(left), operator(right))[0], expected, 1e-11)


@pytest.mark.parametrize("make", [rbf, rq, lambda: matern(nu=3.5)])
def test_autograd_route_agrees_with_closed_forms(make):
    kernel, x = make(), torch.rand(30, 2)
    for left, right in ((Partial(0), Partial(0)), (Laplacian(), Partial(1)), (Laplacian(), Laplacian())):
        assert_close(cgrf.covariance(Opaque(kernel), x, x, left, right), cgrf.covariance(kernel, x, x, left, right))


@pytest.mark.parametrize("make", [matern, periodic])
def test_autograd_route_refuses_what_autograd_gets_wrong(make):
    x = torch.rand(4, 2)
    with pytest.raises(ValueError, match="Opaque is too rough.*register_derivatives"):
        cgrf.covariance(Opaque(make()), x, x, Partial(0), Partial(0))


@pytest.mark.parametrize("make", [Deep, lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2)])
def test_autograd_route_agrees_with_finite_differences(make):
    kernel, x, y = make(), torch.rand(6, 2), torch.rand(5, 2)
    expected = slope(lambda p: kernel(p, y).to_dense(), x, torch.tensor([0.0, 1.0]))
    assert_close(cgrf.covariance(kernel, x, y, Partial(1)), expected, 1e-8)


def test_a_registered_closed_form_serves_a_condition():
    class Wave(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, **params):
            raise AssertionError("the closed form must be used")

    @cgrf.register_derivatives(Wave, smoothness=1)
    def wave(kernel, x1, x2, a, b):
        return ((x1 - x2)[..., 0] + (a[0] - b[0]) * torch.pi / 2).cos()

    rod = cgrf.Interval(0, 1)
    x = rod.sample(5)
    assert_close(cgrf.ConstrainedKernel(Wave(), [cgrf.Neumann(rod.left)])(x).to_dense(), x.cos() * x.mT.cos())
    with pytest.raises(ValueError, match="Wave is too rough"):
        cgrf.covariance(Wave(), x, x, Partial(0, 0))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_half_integer_matern_matches_gpytorch(nu):
    x = torch.rand(8, 2)
    ours = with_lengthscale(cgrf.HalfIntegerMaternKernel(nu), 0.5)
    assert_close(ours(x).to_dense(), matern(nu=nu)(x).to_dense(), 1e-7)  # GPyTorch's distances lose half their digits


def test_operators_compose_by_the_product_rule():
    x, speed = torch.rand(5, 2), torch.nn.Parameter(torch.tensor(2.0))
    flux = Partial(0) @ ((lambda p: p[..., 0].square()) * Partial(0)) - speed * Laplacian(1) + Identity() / 2
    a, b = x.unbind(-1)
    expected = (2 * a * a.cos() - a**2 * a.sin() + a.sin() / 2) * b**3 - 12 * a.sin() * b
    values = flux(lambda p: p[..., 0].sin() * p[..., 1] ** 3)(x)
    assert_close(values, expected)
    assert_close(torch.autograd.grad(values.sum(), speed)[0], (-6 * a.sin() * b).sum())
