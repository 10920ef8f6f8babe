"""A target is simply called, and `Cached` spares a costly one."""

import pickle
import types

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf

from ..helpers import L_SHAPE, Level, assert_close, assert_exact, matern, rbf, toy_model, train, wave

SQUARE, CUBE, HOOK = cgrf.Box([0, 0], [1, 1]), cgrf.Box([0] * 3, [1] * 3), cgrf.Polygon(L_SHAPE)


class Counted:
    def __init__(self):
        self.points = []

    def __call__(self, x):
        self.points += map(tuple, x.reshape(-1, x.shape[-1]).tolist())
        return wave(x)


@pytest.mark.parametrize("domain", [SQUARE, HOOK])
def test_a_target_may_read_anything_and_change_between_predictions(domain):
    settings = types.ModuleType("settings")
    target = lambda x, name="level": getattr(settings, name) + 0 * x[..., 0]
    settings.level = 1.0
    model = toy_model(domain, rbf(), [cgrf.Dirichlet(domain.boundary, target)]).eval()
    for settings.level in (1.0, 1.0, 5.0):
        with torch.no_grad(), gpytorch.settings.fast_pred_var():
            assert_close(model(torch.tensor([[0, 0.4]])).mean, settings.level)


@pytest.mark.parametrize("base", [rbf, matern])
@pytest.mark.parametrize("domain", [SQUARE, CUBE, HOOK, cgrf.Disk([0, 0], 1)])
def test_setting_up_calls_a_target_at_few_points(domain, base):
    toy_model(domain, base(), [cgrf.Dirichlet(domain.boundary, target := Counted())])
    assert len(target.points) <= 5000


@pytest.mark.parametrize("domain", [SQUARE, HOOK])
def test_a_cached_target_is_called_once_at_each_point_and_changes_nothing(domain):
    simulator, x, means = Counted(), domain.sample(5), []
    for target in (wave, cgrf.Cached(simulator)):
        torch.manual_seed(0)
        train(model := toy_model(domain, matern(), [cgrf.Dirichlet(domain.boundary, target)]), 2)
        means.append(model(x).mean)
    assert_close(*means)
    assert_exact(model)
    assert len(simulator.points) == len(set(simulator.points))

    loaded, calls = pickle.loads(pickle.dumps(target)), len(simulator.points)
    assert_close(loaded(torch.tensor(simulator.points[:3])), wave(torch.tensor(simulator.points[:3])))
    assert len(loaded.function.points) == calls


def test_what_cannot_be_cached_is_refused():
    with pytest.raises(TypeError, match="needs a function"):
        cgrf.Cached(3.0)
    with pytest.raises(ValueError, match="Pass it without Cached"):
        cgrf.Cached(Level())
    with pytest.raises(ValueError, match=r"values of shape \(n,\)"):
        cgrf.Cached(lambda x: x)(torch.rand(3, 2))
