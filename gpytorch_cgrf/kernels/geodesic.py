"""A kernel of the distance through a domain."""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..derivatives.covariance import evaluate_forward
from ..derivatives.function import CovarianceFunction
from ..derivatives.registry import Request, builds, covariance_of
from ..derivatives.warped import Warped
from ..geometry.domain import Domain
from ..geometry.geodesic.embedding import DIMENSIONS
from ..geometry.geodesic.map import GeodesicMap
from ..geometry.planar.plane import plane_of
from ..saving import plain
from ..saving.compare import alike
from ..support.modules import copied
from ..support.rows import as_points
from ..support.tensors import on_cpu
from .wrapper import WrapperKernel

_SMOOTHNESS = 3


class GeodesicKernel(WrapperKernel):
    """A kernel that measures distance through a plane domain, so that it does not correlate points across a gap.

    It is k(phi(x), phi(x')), where phi is a smooth map into six dimensions that keeps the lengths of shortest paths
    to a few percent, or up to a quarter round an island. So it is positive semi-definite everywhere, outside the domain
    too. Use it alone where the boundary's values are unknown, or as the base of a `ConstrainedKernel`. It needs the
    extra ``maps``.

    Args:
        base_kernel: An isotropic kernel, without ``ard_num_dims`` or ``active_dims``. Its length-scale is in the
            domain's units.
        domain: A polygon, a curve or a bounded box of two dimensions. A factor of a `Product` reads its own columns.

    >>> u_shape = cgrf.Polygon([(0, 0), (5, 0), (5, 1), (1, 1), (1, 1.01), (5, 1.01), (5, 2), (0, 2)])
    >>> kernel = cgrf.GeodesicKernel(gpytorch.kernels.MaternKernel(), u_shape)
    >>> bool(kernel(torch.tensor([[4.0, 0.9]]), torch.tensor([[4.0, 1.1]])).to_dense() < 0.001)
    True
    """

    def __init__(self, base_kernel: Kernel, domain: Domain) -> None:
        super().__init__(base_kernel)
        plane = plane_of(domain.space, domain.shape_numbers) if isinstance(domain, Domain) else None
        if plane is None:
            raise ValueError(
                f"GeodesicKernel needs a polygon, a curve or a bounded box of two dimensions, not {domain!r}."
            )
        for module in base_kernel.modules():
            if isinstance(module, WrapperKernel):
                raise ValueError(f"The base kernel holds a {type(module).__name__}. Put that around GeodesicKernel.")
            if isinstance(module, Kernel) and (module.active_dims is not None or (module.ard_num_dims or 1) > 1):
                raise ValueError(
                    "The base kernel of a GeodesicKernel sees distances, not columns. Drop its ard_num_dims and "
                    "active_dims; for more columns, pass a factor of a Product as the domain."
                )
        self.domain = domain
        with on_cpu():
            self.map = GeodesicMap.of(plane.outline)

    def own_columns(self, width: int) -> list[int]:
        if width != self.domain.space.width:
            raise ValueError(f"The inputs have {width} column(s), but {self.domain} lies in {self.domain.space.width}.")
        return self.domain.own_columns()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = (as_points(x1),) * 2 if x1 is x2 else (as_points(x1), as_points(x2))
        return evaluate_forward(self, x1, x2, diag, params)

    def extra_repr(self) -> str:
        return f"domain: {self.domain}"

    def _signature(self) -> list[Any]:
        return [self.domain.space.signature(), self.domain.own_columns()]

    def get_extra_state(self) -> Tensor:
        """The map is saved, not rebuilt, so that another version of shapely or SciPy cannot move predictions."""
        arrays: dict[str, Any] = {**self.map.arrays, "format": plain.FORMAT, "domain": json.dumps(self._signature())}
        np.savez_compressed(file := io.BytesIO(), **arrays)
        return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8).clone()

    def set_extra_state(self, state: Tensor) -> None:
        arrays = dict(np.load(io.BytesIO(state.to("cpu", torch.uint8).numpy().tobytes())))
        plain.require_format(int(arrays.pop("format")))
        if not alike(json.loads(str(arrays.pop("domain"))), self._signature()):
            raise RuntimeError(
                f"The state_dict was saved from a GeodesicKernel with other geometry than {self.domain}. Build the "
                "model as it was saved. To reuse hyperparameters, load base_kernel's own state_dict."
            )
        self.map = GeodesicMap(arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "map": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.set_extra_state(state["map"])

    def __deepcopy__(self, memo: dict[int, Any]) -> GeodesicKernel:
        return copied(self, memo)


@builds(GeodesicKernel)
def _geodesic_covariance(kernel: GeodesicKernel, request: Request) -> CovarianceFunction:
    dims = [request.dims[i] for i in kernel.own_columns(len(request.dims))]
    inner = covariance_of(kernel.base_kernel, Request(range(DIMENSIONS), request.tasks))
    return Warped(inner, kernel.map.derivatives, dims, DIMENSIONS, _SMOOTHNESS)
