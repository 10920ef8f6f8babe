"""A pytest plugin that changes the two lines in every model of GPyTorch's own example tests.

It holds a face far from the data. Run it in GPyTorch's source distribution, with this folder on PYTHONPATH:

    python -m pytest -p wrap_examples test/examples

A test is expected to fail if docs/limits.md refuses its kernel, if it counts Cholesky factors or checks the class of a
covariance, or if it loads an unwrapped model's state. For the nearly periodic spectral mixture, this face is not far.
"""

import functools
import math

import gpytorch

import gpytorch_cgrf as cgrf

FAR = -50.0


def width_of(model):
    if getattr(model, "train_inputs", None):
        return model.train_inputs[0].shape[-1]
    inducing = [value for name, value in model.state_dict().items() if name.endswith("inducing_points")]
    return inducing[0].shape[-1] if inducing else 1


def change_two_lines(model):
    if not hasattr(model, "covar_module") or not hasattr(model, "mean_module"):
        return
    others = width_of(model) - 1
    space = cgrf.Box([FAR] + [-math.inf] * others, [math.inf] * (1 + others))
    conditions = [cgrf.Dirichlet(space.face(0, "lower"))]
    sparse = [module for module in model.modules() if isinstance(module, gpytorch.kernels.InducingPointKernel)]
    if sparse:
        kernel = sparse[0].base_kernel = cgrf.ConstrainedKernel(sparse[0].base_kernel, conditions)
    else:
        kernel = model.covar_module = cgrf.ConstrainedKernel(model.covar_module, conditions)
    model.mean_module = cgrf.ConstrainedMean(model.mean_module, kernel)


def wrap_subclass(cls):
    if cls.__module__.startswith("gpytorch"):
        return
    build = cls.__init__

    @functools.wraps(build)
    def build_and_wrap(self, *arguments, **options):
        build(self, *arguments, **options)
        if type(self) is cls:
            change_two_lines(self)

    cls.__init__ = build_and_wrap


def pytest_configure():
    gpytorch.models.GP.__init_subclass__ = classmethod(wrap_subclass)
