"""Exact linear boundary conditions for GPyTorch kernels and means."""

from .conditions import Condition, Dirichlet, Integral, Neumann, Periodic, Robin
from .derivatives.covariance import covariance
from .derivatives.registry import register_derivatives
from .geometry.boxes import Box, Interval, Product
from .geometry.curved import Annulus, CurvedRegion, Disk
from .geometry.domain import Domain, Part
from .geometry.polygons import Polygon
from .geometry.projections import DirectionalProjection, NearestProjection, RadialProjection
from .inference.fitting import fit_pde
from .inference.paths import sample_paths
from .inference.posterior import posterior
from .inference.verify import verify
from .kernels.constrained import ConstrainedKernel
from .kernels.matern import HalfIntegerMaternKernel
from .kernels.operator import OperatorKernel, tag
from .means import ConstrainedMean, OperatorMean
from .operators import Identity, Laplacian, Operator, Partial
from .weights.families import AnchoredWeights, GaussianWeights, KernelWeights, PolynomialWeights

__version__ = "0.1.0"

__all__ = [
    "AnchoredWeights",
    "Annulus",
    "Box",
    "Condition",
    "ConstrainedKernel",
    "ConstrainedMean",
    "CurvedRegion",
    "DirectionalProjection",
    "Dirichlet",
    "Disk",
    "Domain",
    "GaussianWeights",
    "HalfIntegerMaternKernel",
    "Identity",
    "Integral",
    "Interval",
    "KernelWeights",
    "Laplacian",
    "NearestProjection",
    "Neumann",
    "Operator",
    "OperatorKernel",
    "OperatorMean",
    "Part",
    "Partial",
    "Periodic",
    "Polygon",
    "PolynomialWeights",
    "Product",
    "RadialProjection",
    "Robin",
    "covariance",
    "fit_pde",
    "posterior",
    "register_derivatives",
    "sample_paths",
    "tag",
    "verify",
]
