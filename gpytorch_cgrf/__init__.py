"""Exact linear boundary conditions for GPyTorch kernels and means.

`method.py` holds the paper's Theorem 1 and Lemma 1, and docs/architecture.md is a map of the rest.
"""

import importlib as _importlib
import typing as _typing

from .conditions.base import BaseCondition, Term
from .conditions.cached import Cached
from .conditions.classical import Dirichlet, Neumann, Robin
from .conditions.elasticity import LinearElasticity, Traction
from .conditions.equations import Nonlinear
from .conditions.flow import NoPenetration
from .conditions.general import Condition
from .conditions.integral import Integral
from .conditions.interface import Interface
from .conditions.operators import Component, Identity, Laplacian, NormalDerivative, Operator, Partial
from .conditions.periodic import Periodic
from .conditions.regions import Regions
from .conditions.tabulated import Tabulated
from .conditions.uncertain import Uncertain
from .constructions.anchored.weights import AnchoredWeights
from .constructions.harmonic.construction import HarmonicWeights
from .constructions.taper.weights import TaperWeights
from .constructions.weights import GaussianWeights, KernelWeights, PolynomialWeights
from .derivatives.covariance import covariance
from .derivatives.registry import register_derivatives
from .geometry.domain import Domain, Part
from .geometry.projections import DirectionalProjection, NearestProjection, RadialProjection
from .geometry.shape import Shape
from .geometry.shapes.annulus import Annulus
from .geometry.shapes.ball import Ball
from .geometry.shapes.box import Box, Interval
from .geometry.shapes.curve import CurvedRegion
from .geometry.shapes.disk import Disk
from .geometry.shapes.points import Points
from .geometry.shapes.polygon import Polygon
from .geometry.shapes.product import Product
from .geometry.shapes.solid import Solid
from .inference.averaging import average_hyperparameters
from .inference.fitting.fit import fit
from .inference.fitting.fit_pde import fit_pde
from .inference.paths import sample_paths
from .inference.posterior import posterior
from .inference.result import Solution
from .inference.verify import verify
from .kernels.constrained import ConstrainedKernel
from .kernels.geodesic import GeodesicKernel
from .kernels.matern import HalfIntegerMaternKernel
from .kernels.operator import OperatorKernel, tag
from .means import ConstrainedMean, OperatorMean
from .saving.older import keep_old_names as _keep_old_names

if _typing.TYPE_CHECKING:
    from .applications.pde.solve import solve_pde
    from .applications.regression.fit_field import fit_field

_keep_old_names()

_APPLICATIONS = {"fit_field": ".applications.regression.fit_field", "solve_pde": ".applications.pde.solve"}
"""Each is loaded when its name is first used."""

if not _typing.TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name not in _APPLICATIONS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(_APPLICATIONS[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_APPLICATIONS})


__version__ = "0.3.0"

__all__ = [
    "AnchoredWeights",
    "Annulus",
    "Ball",
    "BaseCondition",
    "Box",
    "Cached",
    "Component",
    "Condition",
    "ConstrainedKernel",
    "ConstrainedMean",
    "CurvedRegion",
    "DirectionalProjection",
    "Dirichlet",
    "Disk",
    "Domain",
    "GaussianWeights",
    "GeodesicKernel",
    "HalfIntegerMaternKernel",
    "HarmonicWeights",
    "Identity",
    "Integral",
    "Interface",
    "Interval",
    "KernelWeights",
    "Laplacian",
    "LinearElasticity",
    "NearestProjection",
    "Neumann",
    "NoPenetration",
    "Nonlinear",
    "NormalDerivative",
    "Operator",
    "OperatorKernel",
    "OperatorMean",
    "Part",
    "Partial",
    "Periodic",
    "Points",
    "Polygon",
    "PolynomialWeights",
    "Product",
    "RadialProjection",
    "Regions",
    "Robin",
    "Shape",
    "Solid",
    "Solution",
    "Tabulated",
    "TaperWeights",
    "Term",
    "Traction",
    "Uncertain",
    "average_hyperparameters",
    "covariance",
    "fit",
    "fit_field",
    "fit_pde",
    "posterior",
    "register_derivatives",
    "sample_paths",
    "solve_pde",
    "tag",
    "verify",
]
