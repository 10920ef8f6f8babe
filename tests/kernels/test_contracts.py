"""GPyTorch's shared test cases."""

import math
import unittest

import gpytorch
import pytest
import torch
from gpytorch.test import base_kernel_test_case, base_mean_test_case, variational_test_case

import gpytorch_cgrf as cgrf

pytestmark = pytest.mark.float32


class OnBox(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    __test__ = True
    base = gpytorch.kernels.RBFKernel

    def conditions(self, width):
        box = cgrf.Box([-1] * width, [1] * width)
        return [cgrf.Dirichlet(box.face(0, "lower")), cgrf.Neumann(box.face(1, "upper"))]

    def constrained(self, width, **options):
        return cgrf.ConstrainedKernel(self.base(**options), self.conditions(width))

    def create_kernel_no_ard(self, **options):
        widths = {"test_active_dims_list": 4, "test_active_dims_range": 6}
        return self.constrained(widths.get(self._testMethodName, 2), **options)

    def create_kernel_ard(self, num_dims, **options):
        return self.constrained(num_dims, ard_num_dims=num_dims, **options)

    def create_data_no_batch(self):
        return torch.randn(50, 10 if "active_dims" in self._testMethodName else 2)


class OnDisk(OnBox):
    base = gpytorch.kernels.MaternKernel

    def conditions(self, width):
        others = [cgrf.Interval(-math.inf, math.inf)] * (width - 2)
        return [cgrf.Dirichlet(cgrf.Product(cgrf.Disk([0, 0], 1), *others).factors[0].boundary)]


class TestHalfIntegerMatern(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **options):
        return cgrf.HalfIntegerMaternKernel(3.5, **options)

    def create_kernel_ard(self, num_dims, **options):
        return cgrf.HalfIntegerMaternKernel(3.5, ard_num_dims=num_dims, **options)


class TestMean(base_mean_test_case.BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        width = 1 if "vec" in self._testMethodName else 3
        box = cgrf.Box([0] * width, [1] * width)
        kernel = cgrf.ConstrainedKernel(gpytorch.kernels.RBFKernel(), [cgrf.Dirichlet(box.boundary, 1.0)])
        return cgrf.ConstrainedMean(gpytorch.means.ConstantMean(), kernel)


class TestVariational(variational_test_case.VariationalTestCase, unittest.TestCase):
    batch_shape = torch.Size()
    distribution_cls = gpytorch.variational.CholeskyVariationalDistribution
    mll_cls = gpytorch.mlls.VariationalELBO
    strategy_cls = gpytorch.variational.VariationalStrategy

    def _make_model_and_likelihood(self, *args, **options):
        model, likelihood = super()._make_model_and_likelihood(*args, **options)
        box = cgrf.Box([-3, -3], [3, 3])
        model.covar_module = cgrf.ConstrainedKernel(model.covar_module, [cgrf.Dirichlet(box.boundary)])
        model.mean_module = cgrf.ConstrainedMean(model.mean_module, model.covar_module)
        return model, likelihood
