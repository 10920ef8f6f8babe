"""The matrix A = K + noise on the observed places of a grid, where K is a Kronecker product.

On the whole grid, its inverse B follows from the factors' eigenvectors. With the places m missing, the inverse is
B - B[:, m] B[m, m]⁻¹ B[m, :], and the determinant gains that of B[m, m].
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...support.tensors import seeded, uniform
from .algebra import along, by_factor, outer, spectrum
from .iteration import Iteration
from .linearised import linearised

_MOST_GAP_ENTRIES = 1 << 24
"""Up to this many missing places times all places, B[m, :] is formed, and all is exact."""
_MOST_DENSE_ROWS = 5000
_PROBES = 8
_TOLERANCE = 1e-10
_PROBE_TOLERANCE = 1e-6


class System:
    """Vectors are rows, (k, observed). `solve` and `log_determinant` have gradients by the factors and the noise.

    Args:
        factors: Those of K.
        places: Where the readings lie on the flattened grid.
        noise: One variance, or one for each reading.
    """

    def __init__(self, factors: Sequence[Tensor], places: Tensor, noise: Tensor) -> None:
        self.inputs = [noise.double(), *(factor.double() for factor in factors)]
        self.noise, *self.factors = (tensor.detach() for tensor in self.inputs)
        self.places = places
        self.shape = tuple(map(len, factors))
        self.is_even = noise.numel() == 1
        self.level = self.noise.log().mean().exp()
        self.values, self.vectors = zip(*(spectrum(factor.detach()) for factor in factors))
        self.totals = outer(self.values).view(*map(len, self.values)) + self.level
        is_missing = torch.ones(math.prod(self.shape), dtype=torch.bool, device=places.device)
        self.missing = is_missing.index_fill_(0, places, False).nonzero()[:, 0]
        self.is_direct = self.is_even and len(self.missing) * len(is_missing) <= _MOST_GAP_ENTRIES
        """Whether it needs no iteration."""

    def table(self, rows: Tensor, places: Tensor | None = None) -> Tensor:
        """With zeros at the other places."""
        whole = rows.new_zeros(len(rows), math.prod(self.shape))
        return whole.index_copy(1, self.places if places is None else places, rows).view(-1, *self.shape)

    def _whole_inverse(self, table: Tensor) -> Tensor:
        transposed = [vectors.mT for vectors in self.vectors]
        coefficients = along(table, transposed)
        if self.totals.shape == self.shape:
            return along(coefficients / self.totals, self.vectors)
        # What the eigenvectors leave is pure noise. It is projected twice, since 1 / noise magnifies its rounding.
        rest = table - along(coefficients, self.vectors)
        more = along(rest, transposed)
        return along((coefficients + more) / self.totals - more / self.level, self.vectors) + rest / self.level

    def _block(self, rows: Tensor, places: Tensor) -> Tensor:
        """rows B[places, places]."""
        return self._whole_inverse(self.table(rows, places)).flatten(1)[:, places]

    @functools.cached_property
    def gaps(self) -> tuple[Tensor, Tensor]:
        """A table Z such that the inverse is B - Z' Z, and the log-determinant of B[m, m]."""
        units = torch.eye(len(self.missing), dtype=torch.float64, device=self.places.device)
        columns = self._whole_inverse(self.table(units, self.missing)).flatten(1)
        factor = torch.linalg.cholesky(columns[:, self.missing])
        whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
        return whitened.reshape(-1, *self.shape), 2 * factor.diagonal().log().sum()

    def _solved(self, rows: Tensor) -> Tensor:
        precondition = functools.partial(self._block, places=self.places)
        if not self.is_direct:
            return Iteration(self._times, rows, _TOLERANCE, precondition).solution
        if not len(self.missing):
            return precondition(rows)
        gaps = self.gaps[0].flatten(1)[:, self.places]
        return precondition(rows) - rows @ gaps.mT @ gaps

    def _times(self, rows: Tensor) -> Tensor:
        return along(self.table(rows), self.factors).flatten(1)[:, self.places] + self.noise * rows

    def solve(self, rows: Tensor) -> Tensor:
        """rows A⁻¹."""
        rows = rows.double()
        with torch.no_grad():
            result = self._solved(rows)

        def pull(gradient: Tensor) -> list[Tensor]:
            by_rows = self._solved(gradient)
            if not any(tensor.requires_grad for tensor in self.inputs):
                return [by_rows, *map(torch.zeros_like, self.inputs)]
            return [by_rows, *self._pulled(self.table(-by_rows), self.table(result))]

        def densely(rows: Tensor, *inputs: Tensor) -> Tensor:
            return torch.cholesky_solve(rows.mT, self._dense_factor(*inputs)).mT

        return linearised(result, pull, densely, rows, *self.inputs)

    def _dense_factor(self, noise: Tensor, *factors: Tensor) -> Tensor:
        """The Cholesky factor of A, through which second derivatives go."""
        if len(self.places) > _MOST_DENSE_ROWS:
            raise RuntimeError(
                f"On a grid of more than {_MOST_DENSE_ROWS:,} rows, the likelihood has first derivatives only. Use an "
                "optimiser that needs no more, or fewer rows."
            )
        coordinates = torch.unravel_index(self.places, self.shape)
        blocks = (factor[along_axis][:, along_axis] for factor, along_axis in zip(factors, coordinates))
        return torch.linalg.cholesky(functools.reduce(torch.mul, blocks) + noise.expand(len(self.places)).diag())

    def _pulled(self, left: Tensor, right: Tensor) -> list[Tensor]:
        """The gradients of sum_k left[k]' A right[k], for tables, by the noise and by each factor."""
        products = (left * right).sum(0).flatten()
        by_noise = (products.sum() if self.is_even else products[self.places]).view_as(self.noise)
        return [by_noise, *(by_factor(self.factors, left, right, axis) for axis in range(len(self.shape)))]

    def log_determinant(self) -> Tensor:
        """For even noise. With many places missing, their share of it is estimated from fixed random probes."""
        dropped = math.prod(self.shape) - self.totals.numel()
        value = self.totals.log().sum() + dropped * self.level.log()
        left = right = self.totals.new_zeros(0, *self.shape)
        if len(self.missing) and self.is_direct:
            left = right = self.gaps[0]
            value = value + self.gaps[1]
        elif len(self.missing):
            probes = (uniform(seeded(), _PROBES, len(self.missing)) - 0.5).sign().to(value.device)
            iteration = Iteration(functools.partial(self._block, places=self.missing), probes, _PROBE_TOLERANCE)
            value = value + iteration.log_forms().mean()
            left, right = (
                self._whole_inverse(self.table(z, self.missing)) for z in (iteration.solution / _PROBES, probes)
            )

        def pull(gradient: Tensor) -> list[Tensor]:
            by_noise, *by_factors = self._pulled(-left, right)
            by_noise += self.totals.reciprocal().sum() + dropped / self.level
            for axis, by_own in enumerate(by_factors):
                others = outer([torch.ones_like(v) if k == axis else v for k, v in enumerate(self.values)])
                others = others.view_as(self.totals).movedim(axis, 0).flatten(1)
                weights = (others / self.totals.movedim(axis, 0).flatten(1)).sum(-1)
                beyond = others[0].sum() / self.level if len(weights) < len(by_own) else 0.0
                by_own.addmm_(self.vectors[axis] * (weights - beyond), self.vectors[axis].mT).diagonal().add_(beyond)
            return [slope.mul_(gradient) for slope in (by_noise, *by_factors)]

        def densely(*inputs: Tensor) -> Tensor:
            return 2 * self._dense_factor(*inputs).diagonal().log().sum()

        return linearised(value, pull, densely, *self.inputs)
