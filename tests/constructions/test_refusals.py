"""Bad input gets an error that names the cause."""

import gpytorch
import pytest
import torch
from gpytorch import kernels

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Condition, ConstrainedKernel, Dirichlet, Identity, Laplacian, Neumann, Partial, Polygon, Robin

from ..helpers import ExactModel, matern, model_of, rbf

ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)
LEFT, BOTTOM, CORNERS = SQUARE.face(0, "lower"), SQUARE.face(1, "lower"), [(0, 0), (4, 0), (4, 4), (0, 4)]
NEAREST, HYPERCUBE = cgrf.NearestProjection(), cgrf.Box([0] * 6, [1] * 6)


def kernel(*conditions, base=None, weights=None):
    return ConstrainedKernel(base or rbf(), conditions, weights)


def mean(*conditions):
    return cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), kernel(*conditions))


CASES = {
    "too rough.*nu=2.5": lambda: kernel(Neumann(ROD.left), base=matern(nu=0.5)),
    "too rough.*HalfIntegerMaternKernel": lambda: kernel(Condition(Partial(0, 0, 0), ROD.left), base=matern()),
    "dependent or contradictory": lambda: kernel(Dirichlet(LEFT), Dirichlet(LEFT, 1.0)),
    "Robin.*dependent": lambda: kernel(Dirichlet(LEFT), Neumann(LEFT), Robin(LEFT, 1, 2)),
    "overlap": lambda: kernel(Dirichlet(DISK.boundary), Dirichlet(DISK.arc(0, 1))),
    "tangential.*paper": lambda: kernel(Condition(Partial(1), LEFT)),
    "do not enforce Neumann": lambda: kernel(Neumann(LEFT, projection=NEAREST), Dirichlet(BOTTOM, projection=NEAREST)),
    "do not enforce Dirichlet": lambda: kernel(Dirichlet(LEFT), weights=lambda x: x[..., :1] + 0.5),
    "projections do not enforce": lambda: kernel(Dirichlet(LEFT, projection=lambda x: x * 0)),
    "weights must map": lambda: kernel(Dirichlet(LEFT), weights=lambda x: x[..., 0]),
    "a = b = 0": lambda: Robin(LEFT, 0, 0),
    "dimension 0 are empty": lambda: cgrf.Interval(1, 1),
    "dimension 1 are empty, reversed": lambda: cgrf.Box([0, 2], [1, 1]),
    "no upper face": lambda: cgrf.Interval(0, torch.inf).right,
    "3 column.*need 2": lambda: kernel(Dirichlet(LEFT))(torch.rand(4, 3)),
    "1 column.*need 2": lambda: mean(Dirichlet(LEFT))(torch.rand(4)),
    "NaN.*row 1": lambda: kernel(Dirichlet(ROD.left))(torch.tensor([0, torch.nan])),
    "NaN.*row 0": lambda: mean(Dirichlet(ROD.left))(torch.tensor([torch.nan])),
    "must map points.*returned": lambda: kernel(Dirichlet(LEFT, lambda x: x[..., :1])),
    "wrong shape": lambda: kernel(Dirichlet(LEFT, torch.ones(3))),
    "NaN or infinite on its part": lambda: kernel(Dirichlet(LEFT, lambda x: x[..., 0].log())),
    "different domains": lambda: kernel(Dirichlet(LEFT), Dirichlet(DISK.boundary)),
    "no conditions": kernel,
    "limit is 243.*product": lambda: kernel(cgrf.Robin(HYPERCUBE.boundary, 1.0, 1.0), base=rbf() + rbf()),
    "GridKernel": lambda: kernel(Dirichlet(ROD.left), base=kernels.GridKernel(rbf(), [torch.linspace(0, 1, 9)])),
    "names task 1": lambda: kernel(Dirichlet(LEFT, task=0), Neumann(BOTTOM, task=1)),
    "half-integer": lambda: cgrf.HalfIntegerMaternKernel(2.0),
    r"cross.*\(0.5, 0.5\)": lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]),
    "[Hh]ole 0.*outside": lambda: Polygon(CORNERS, [[(5, 5), (6, 5), (6, 6)]]),
    "area": lambda: Polygon([(0, 0), (1, 1), (2, 2)]),
    "[Vv]ertex 2.*NaN": lambda: Polygon([(0, 0), (1, 0), (torch.nan, 1)]),
    "radius": lambda: cgrf.Disk([0, 0], -1),
    "inner": lambda: cgrf.Annulus([0, 0], 2, 1),
    "close": lambda: cgrf.CurvedRegion(lambda s: torch.stack([s, s**2], -1)),
    "cannot resolve.*float64": lambda: cgrf.Box([5e6], [5e6 + 1]).sample(3, dtype=torch.float32),
    "number of an operator": lambda: cgrf.OperatorKernel(rbf(), [Identity()])(torch.rand(3, 2)).to_dense(),
    "untagged": lambda: cgrf.posterior(model_of("product")[1], torch.rand(3, 3)),
    "no mean_module": lambda: cgrf.verify(torch.nn.Linear(1, 1)),
    "unbounded": lambda: cgrf.Integral(cgrf.Interval(0, torch.inf)),
    "dependent": lambda: kernel(cgrf.Integral(ROD), cgrf.Integral(ROD, 1.0)),
    "[Pp]eriodic": lambda: kernel(cgrf.Periodic(SQUARE, 0), Dirichlet(BOTTOM, lambda x: x[..., 0])),
}


@pytest.mark.parametrize("message", CASES)
def test_refused(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()


def test_too_many_vertices_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("gpytorch_cgrf.geometry.shapes.polygon.Ring", None)
    with pytest.raises(ValueError, match="100,000"):
        Polygon(torch.rand(100_002, 2))


def test_a_field_too_rough_for_the_operator_is_refused():
    model = ExactModel(ROD.sample(3), torch.zeros(3), matern(nu=1.5), [Dirichlet(ROD.left)])
    for predict in (lambda x: cgrf.posterior(model, x, Laplacian()), Laplacian()(cgrf.sample_paths(model, 1))):
        with pytest.raises(ValueError, match="too rough"):
            predict(ROD.sample(2))


def test_a_refused_call_leaves_the_model_as_it_was():
    domain, model = model_of("anchored")
    x = domain.sample(4)
    before = model.eval()(x).mean
    with pytest.raises(ValueError, match="NaN"):
        model(x * torch.nan)
    assert torch.equal(model(x).mean, before)


def test_a_missing_active_column_is_named():
    conditions = [cgrf.Dirichlet(cgrf.Box([0, 0], [1, 1]).boundary)]
    kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(active_dims=[1, 2]), conditions)
    with pytest.raises(ValueError, match="column 2 is missing"):
        kernel(torch.rand(3, 2))
