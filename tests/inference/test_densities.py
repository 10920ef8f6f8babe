"""The density of readings given an equation's rows, which `solve_pde` and `fit_pde` climb."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from gpytorch_cgrf.inference.fitting.densities import log_normal_given

from ..helpers import assert_close


@pytest.mark.parametrize("given", [1, 3, 5])
def test_it_and_its_gradient_are_those_of_the_conditional_normal(given):
    root, residuals = torch.randn(6, 9, requires_grad=True), torch.randn(6, requires_grad=True)
    covariance = root @ root.mT
    gains = torch.linalg.solve(covariance[:given, :given], covariance[:given, given:]).mT
    remaining = covariance[given:, given:] - gains @ covariance[:given, given:]
    expected = MultivariateNormal(gains @ residuals[:given], remaining).log_prob(residuals[given:])
    found = log_normal_given(residuals, covariance, given)
    assert_close(found, expected)
    for ours, theirs in zip(*(torch.autograd.grad(d, [root, residuals], retain_graph=True) for d in (found, expected))):
        assert_close(ours, theirs)


def test_very_unlikely_given_rows_leave_no_rounding_in_it():
    root, readings = torch.randn(5, 9), torch.randn(3)
    covariance = torch.block_diag(1e-20 * root @ root.mT, torch.eye(3))
    found = log_normal_given(torch.cat([torch.randn(5), readings]), covariance, 5)
    assert_close(found, torch.distributions.Normal(0, 1).log_prob(readings).sum())
