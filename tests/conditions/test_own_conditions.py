"""A condition of the user's own works or is refused."""

import pytest
import torch

import gpytorch_cgrf as cgrf

from ..helpers import assert_close, assert_exact, manual_examples, matern, rbf, slope, toy_model, train

Inflow = manual_examples("docs/extending.md", "class Inflow")["Inflow"]
ROD, SQUARE, DISK = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1]), cgrf.Disk([0, 0], 1)


@pytest.mark.parametrize("domain, part", [(SQUARE, SQUARE.face(0, "lower")), (DISK, DISK.arc(2, 4))])
@pytest.mark.parametrize("make", [rbf, matern])
def test_it_holds_and_its_parameter_is_trained(domain, part, make):
    diffusivity = torch.nn.Parameter(torch.tensor(0.5))
    model = toy_model(domain, make(), [Inflow(part, (2.0, 0.5), diffusivity, 3.0)])
    train(model, 3, lr=0.02)
    assert diffusivity.item() != 0.5
    assert_exact(model)
    x = part.sample(10)
    normal, mean = part.normal(x), lambda p: model(p).mean
    flux = (normal @ torch.tensor([2.0, 0.5])) * mean(x) - diffusivity * slope(mean, x, normal, 1e-5)
    assert_close(flux, 3.0, 1e-5)


def test_a_released_condition_with_other_terms_follows_them():
    class Scaled(cgrf.Dirichlet):
        factor = 2.0

        def terms(self, x, normal):
            return [cgrf.Term(self.factor)]

    condition = Scaled(DISK.boundary, 1.0)
    model, x = toy_model(DISK, matern(), [condition]), DISK.boundary.sample(5)
    assert_close(model.mean_module(x), 0.5)
    condition.factor = 4.0
    assert_close(model.mean_module(x), 0.25)


def test_its_settings_are_in_the_saved_record():
    first, second = (toy_model(ROD, rbf(), [Inflow(ROD.left, (1.0,), d, 1.0)]) for d in (0.5, 0.7))
    with pytest.raises(RuntimeError, match="differ in kind"):
        first.load_state_dict(second.state_dict())


@pytest.mark.parametrize(
    "message, make",
    [
        ("Define terms", lambda: type("Empty", (cgrf.BaseCondition,), {})(ROD.left)),
        ("must call super", lambda: type("Bare", (cgrf.BaseCondition,), {"__init__": lambda self: None})()),
        ("No construction", lambda: type("Odd", (cgrf.BaseCondition,), {"is_pointwise": False})(ROD.left)),
        ("No construction", lambda: type("Moment", (cgrf.Integral,), {"terms": lambda *_: []})(ROD)),
        ("only 1", lambda: type("Wide", (cgrf.BaseCondition,), {"terms": lambda *_: [cgrf.Term(1, (3,))]})(ROD.left)),
    ],
)
def test_what_cannot_be_enforced_is_never_ignored(message, make):
    with pytest.raises((TypeError, ValueError), match=message):
        cgrf.ConstrainedKernel(rbf(), [cgrf.Dirichlet(ROD.right), make()])
