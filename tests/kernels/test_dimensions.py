"""Many dimensions: `normalize`, the default taper, the cheaper mean, a costly target, and a collapsed variance."""

import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from benchmarks.regression.dimensions import FITS, bump, cube, score

from ..helpers import CONSTRUCTIONS, ExactModel, assert_close, assert_exact, constructions, matern, rbf, train, wave


def normalized(x, y, base, conditions, weights=None):
    model = ExactModel(x, y, base, conditions, weights)
    model.covar_module = cgrf.ConstrainedKernel(base, conditions, weights, normalize=True)
    model.mean_module = cgrf.ConstrainedMean(gpytorch.means.ConstantMean(), model.covar_module)
    return model


def scaled(base, outputscale=2.5):
    kernel = kernels.ScaleKernel(base)
    kernel.outputscale = outputscale
    return kernel


@pytest.mark.parametrize("name", CONSTRUCTIONS)
@pytest.mark.quick_cases(4)
def test_normalize_scales_the_covariance_to_the_output_scale_and_leaves_the_mean(name):
    domain, base, conditions, weights = constructions()[name]
    x, many = domain.sample(8), domain.sample(3000)
    plain = ExactModel(x, wave(x), scaled(base), conditions, weights)
    model = normalized(x, wave(x), scaled(base), conditions, weights)
    assert model.covar_module(many, diag=True).mean().item() == pytest.approx(2.5, rel=0.1)
    ours, theirs = (m.covar_module(x).to_dense() for m in (model, plain))
    assert_close(ours, theirs * ours[0, 0] / theirs[0, 0], 1e-7)
    assert_close(model.mean_module(x), plain.mean_module(x), 1e-8)
    train(model, 2)
    assert_exact(model)


@pytest.mark.parametrize("base", [lambda: rbf(0.7), lambda: rbf(30.0), lambda: matern(0.7)])
def test_the_average_is_right_in_ten_dimensions(base):
    """The variance is a product over the axes, so its average follows from lines through the centre."""
    kernel = cgrf.ConstrainedKernel(scaled(base()), [cgrf.Dirichlet(cube(10).boundary)], normalize=True)
    line = torch.full((1001, 10), 0.5)
    line[:, 0] = torch.linspace(0, 1, 1001)
    variances = kernel(line, diag=True)
    average = variances[500] * (torch.trapezoid(variances, line[:, 0]) / variances[500]) ** 10
    assert average.item() == pytest.approx(2.5, rel=0.06)


def test_long_lengthscales_keep_their_digits():
    """Against the conditioned kernel in 60 digits, on an axis that is held at one end and insulated at the other."""
    mpmath = pytest.importorskip("mpmath")
    box = cgrf.Box([1, 0, 0], [2, 1, 1])
    conditions = [cgrf.Dirichlet(box.face(0, "lower") | box.face(1, "upper")), cgrf.Neumann(box.face(0, "upper"))]
    kernel = cgrf.ConstrainedKernel(rbf([40.0, 0.5, 50.0], ard_num_dims=3), conditions, normalize=True)
    x = torch.tensor([[place, 0.3, 0.6] for place in (1.0, 1.01, 1.4, 1.9, 2.0)])
    with mpmath.workdps(60):
        k = lambda a, b: mpmath.exp(-((mpmath.mpf(a) - b) ** 2) / 3200)
        v = lambda a: mpmath.matrix([k(a, 1), (a - mpmath.mpf(2)) / 1600 * k(a, 2)])
        M = mpmath.matrix([[1, v(1)[1]], [v(1)[1], mpmath.mpf(1) / 1600]])
        places = x[:, 0].tolist()
        exact = torch.tensor([[float(k(a, b) - (v(a).T * M**-1 * v(b))[0]) for b in places] for a in places])
    matrix = kernel(x).to_dense()
    assert_close(matrix / matrix[2, 2], exact / exact[2, 2], 1e-12)


@pytest.mark.parametrize("base", [lambda: rbf([0.5, 5.0, 0.7, 9.0], ard_num_dims=4), lambda: matern(0.7)])
def test_the_gradient_sees_the_normalisation(base):
    kernel = cgrf.ConstrainedKernel(scaled(base()), [cgrf.Dirichlet(cube(4).boundary)], normalize=True)
    x, parameters = cube(4).sample(5), list(kernel.parameters())
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    gradient = torch.nn.utils.parameters_to_vector(torch.autograd.grad(kernel(x).to_dense().sum(), parameters))

    def at(vector):
        torch.nn.utils.vector_to_parameters(vector, parameters)
        return kernel(x).to_dense().sum().item()

    differences = [(at(start + step) - at(start - step)) / 2e-5 for step in 1e-5 * torch.eye(len(start))]
    assert_close(gradient, differences, 1e-6)


def test_each_task_is_normalized_and_paths_and_grids_follow():
    square = cube(2)
    conditions = [cgrf.Dirichlet(square.boundary, task=0), cgrf.Dirichlet(square.face(0, "lower"), task=1)]
    base, many = kernels.MultitaskKernel(rbf(0.8), 2), square.sample(3000)
    variances = cgrf.ConstrainedKernel(base, conditions, normalize=True)(many, diag=True).view(-1, 2).mean(0)
    assert_close(variances / base(many[:1], diag=True), 1.0, 0.06)

    grid = torch.cartesian_prod(*[torch.linspace(0.02, 0.98, 30)] * 2)
    model = normalized(grid, bump(grid), scaled(rbf([0.5, 3.0], ard_num_dims=2)), [cgrf.Dirichlet(square.boundary)])
    assert_close(model.covar_module(grid).to_dense()[:50, :50], model.covar_module(grid[:50]).to_dense(), 1e-9)
    with gpytorch.settings.prior_mode():
        draws = cgrf.sample_paths(model, 2000, num_features=1024)(many[:5])
    assert_close(draws.var(0) / model.covar_module(many[:5], diag=True), 1.0, 0.3)


def test_sample_paths_keep_their_variance_on_many_held_axes():
    x, unseen = cube(6).sample(60), cube(6).sample(100)
    model = normalized(x, bump(x), scaled(rbf(1.9, ard_num_dims=6)), [cgrf.Dirichlet(cube(6).boundary)]).eval()
    with gpytorch.settings.prior_mode():
        draws = cgrf.sample_paths(model, 1000)(unseen)
    assert_close(draws.var(0) / model.covar_module(unseen, diag=True), 1.0, 0.3)


def test_normalized_paths_serve_a_domain_in_some_of_the_columns():
    x, unseen = torch.rand(20, 3), torch.rand(5, 3)
    model = normalized(x, x[:, 0], rbf(1.0, active_dims=[0, 2]), [cgrf.Dirichlet(cube(2).boundary)]).eval()
    with gpytorch.settings.prior_mode():
        draws = cgrf.sample_paths(model, 2000)(unseen)
    assert_close(draws.var(0) / model.covar_module(unseen, diag=True), 1.0, 0.3)


def test_normalize_is_saved_and_checked():
    x, held = cube(4).sample(6), [cgrf.Dirichlet(cube(4).boundary, 1.0)]
    for base in (rbf, matern):
        model, twin = (normalized(x, wave(x), scaled(base()), held) for _ in range(2))
        train(model, 2)
        twin.load_state_dict(model.state_dict())
        for opened in (twin, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
            assert_close(opened.eval()(x / 2).variance, model(x / 2).variance)
    with pytest.raises(RuntimeError, match="with normalize=True"):
        ExactModel(x, wave(x), scaled(matern()), held).load_state_dict(model.state_dict())


@pytest.mark.parametrize("width", [4, 8, 10])
@pytest.mark.parametrize("fit", ["Adam, RBF", "Adam, Matérn 5/2"])
@pytest.mark.quick_cases(2)
def test_the_standard_loop_learns_a_bump(fit, width):
    """A plain model's error is about 1."""
    error, covered = score(FITS[fit], bump, width, [cgrf.Dirichlet(cube(width).boundary)], seed=0)
    assert error < 0.1 and covered > 0.7


@pytest.mark.parametrize("width, construction", [(4, "axis by axis"), (6, "taper"), (20, "taper")])
def test_any_kernel_serves_and_what_worked_keeps_its_construction(width, construction):
    box = cube(width)
    x = box.sample(6)
    model = ExactModel(x, wave(x), matern(ard_num_dims=width), [cgrf.Dirichlet(box.boundary, 2.0)]).eval()
    assert f"construction: {construction}" in repr(model)
    assert_close(model(box.boundary.sample(20)).mean, 2.0)


@pytest.mark.parametrize("base", [rbf, matern])
@pytest.mark.parametrize("width", [5, 12, 20])
@pytest.mark.quick_cases(2)
def test_a_function_on_all_faces_holds_in_any_dimension(width, base):
    box = cube(width)
    x, rim = box.sample(6), box.boundary.sample(40)
    rim[:10, :3] = torch.tensor([0.0, 1.0, 0.0])  # on edges
    model = normalized(x, wave(x), base(), [cgrf.Dirichlet(box.boundary, wave)]).eval()
    model.mean_module.constant = 3.0
    assert_close(model(rim).mean, wave(rim))


def test_a_linear_base_mean_serves_in_many_dimensions():
    box = cube(14)
    kernel = cgrf.ConstrainedKernel(rbf(), [cgrf.Dirichlet(box.boundary, 1.5)])
    mean = cgrf.ConstrainedMean(gpytorch.means.LinearMean(14), kernel)
    assert_close(mean(box.boundary.sample(30)), 1.5)


class Simulator:
    def __init__(self):
        self.calls = []
        self.height = 1.0

    def __call__(self, x):
        self.calls.append(x.detach().reshape(-1, x.shape[-1]))
        return self.height * wave(x)


def test_a_costly_target_is_called_at_few_points_and_at_each_once():
    simulator, x = Simulator(), cube(4).sample(40)
    model = ExactModel(x, wave(x), scaled(rbf()), [cgrf.Dirichlet(cube(4).boundary, cgrf.Cached(simulator))])
    assert len(torch.cat(simulator.calls)) < 5000
    simulator.calls.clear()
    train(model, 3)
    model(torch.cat([x[:5], cube(4).sample(5)]))
    points = torch.cat(simulator.calls)
    assert 0 < len(points) == len(points.unique(dim=0)) <= 45 * 80


LEVEL = 1.0


def test_a_target_that_reads_a_changing_value_is_followed(monkeypatch):
    simulator, table, tensor, parameter = (
        Simulator(),
        {"height": 1.0},
        torch.ones(()),
        torch.ones((), requires_grad=True),
    )
    height = 1.0
    targets = [
        (simulator, lambda: setattr(simulator, "height", 2.0)),
        (lambda x: table["height"] * wave(x), lambda: table.update(height=2.0)),
        (lambda x: tensor * wave(x), lambda: tensor.data.fill_(2.0)),
        (lambda x: parameter * wave(x), lambda: parameter.data.fill_(2.0)),
        (lambda x: LEVEL * wave(x), lambda: monkeypatch.setitem(globals(), "LEVEL", 2.0)),
    ]

    def double():
        nonlocal height
        height = 2.0

    rim = cube(2).boundary.sample(10)
    for target, change in [*targets, (lambda x: height * wave(x), double)]:
        kernel = cgrf.ConstrainedKernel(rbf(), [cgrf.Dirichlet(cube(2).boundary, target)])
        mean = cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel)
        with torch.no_grad():
            assert_close(mean(rim), wave(rim))
        change()
        assert_close(mean(rim), 2 * wave(rim))


@pytest.mark.parametrize("width", [4, 10])
def test_a_collapsed_variance_warns_once_and_verify_does_not_blame_the_condition(width):
    x = cube(width).sample(10 * width)
    model = ExactModel(x, 1 + bump(x), kernels.ScaleKernel(kernels.RBFKernel()), [cgrf.Dirichlet(cube(width).boundary)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(model, 3)
        model(x / 2), model.train().eval()(x / 2)
    assert sum("collapsed" in str(w.message) and "normalize=True" in str(w.message) for w in caught) == 1
    advice = " ".join(cgrf.verify(model).advice)
    assert "normalize=True" in advice and "contradict" not in advice


@pytest.mark.filterwarnings("error:.*collapsed")
def test_a_fitted_or_normalized_model_does_not_warn():
    x, held = cube(8).sample(60), [cgrf.Dirichlet(cube(8).boundary)]
    fitted = ExactModel(x, bump(x), kernels.ScaleKernel(kernels.RBFKernel()), held)
    cgrf.fit(fitted)
    for model in (fitted, normalized(x, bump(x), kernels.ScaleKernel(kernels.RBFKernel()), held)):
        train(model, 1, lr=1e-3)
        assert model(x / 2).variance.isfinite().all()
        assert "collapsed" not in str(cgrf.verify(model))


def test_a_sum_of_single_columns_has_no_variance_and_says_so():
    additive = lambda: rbf(active_dims=[0]) + matern(active_dims=[1])
    with pytest.warns(UserWarning, match="no variance at all"):
        cgrf.ConstrainedKernel(additive(), [cgrf.Dirichlet(cube(2).boundary)])
    with pytest.raises(ValueError, match="no variance at all"):
        cgrf.ConstrainedKernel(additive(), [cgrf.Dirichlet(cube(2).boundary)], normalize=True)
    with warnings.catch_warnings(action="error"):
        cgrf.ConstrainedKernel(additive(), [cgrf.Dirichlet(cube(2).face(0, "lower"))])
