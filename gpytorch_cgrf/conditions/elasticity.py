"""Linear elasticity, for a field whose component i is the displacement along column i."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry.domain import Part
from ..saving.plain import Saved
from ..support.indices import total
from ..support.tensors import constant, numbers_on
from .base import BaseCondition, Normal, Term
from .operators import Component, Operator, Partial
from .values import Learnable, Value, ValueLike

_VOIGT = {2: ((0, 0), (1, 1), (0, 1)), 3: ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))}
"""The order of the stresses and strains. Shear strains count twice, as engineers write them."""


class LinearElasticity(Saved, nn.Module):
    """An isotropic material under small strain.

    Args:
        young: Young's modulus: a number or a Parameter.
        poisson: Poisson's ratio, between -1 and 1/2: a number or a Parameter.
        plane: "stress" for a thin plate, "strain" for a long body, or None in three dimensions.

    >>> steel = cgrf.LinearElasticity(200.0, 0.25, plane="stress")
    >>> stretch = lambda x: x * torch.tensor([0.01, -0.0025])
    >>> round(steel.stress(0, 0)(stretch)(torch.zeros(1, 2)).item(), 5)
    2.0
    """

    matrix: Tensor | None = None

    def __init__(self, young: float | Tensor, poisson: float | Tensor, plane: str | None = None) -> None:
        super().__init__()
        if plane not in ("stress", "strain", None):
            raise ValueError(f'plane must be "stress" or "strain" in two dimensions, or None in three, not {plane!r}.')
        self.young, self.poisson = (v if isinstance(v, nn.Parameter) else float(v) for v in (young, poisson))
        modulus, ratio = (float(constant(v)) for v in (young, poisson))
        if not (0 < modulus < math.inf and -1 < ratio < 0.5 + 1e-12 * (plane == "stress")):
            raise ValueError(
                f"Young's modulus must be positive and Poisson's ratio between -1 and 1/2, not {modulus} and {ratio}."
            )
        self.plane = plane
        self.dim = 3 if plane is None else 2

    @classmethod
    def from_stiffness(cls, matrix: Any) -> LinearElasticity:
        """An anisotropic material.

        Args:
            matrix: The stiffness in Voigt's notation, with engineering shear strains: 3 x 3 for (xx, yy, xy), or 6 x 6
                for (xx, yy, zz, yz, xz, xy). A Parameter is trained, and its symmetric part is used.
        """
        given = constant(matrix)
        if (
            given.shape not in ((3, 3), (6, 6))
            or not torch.allclose(given, given.mT)
            or torch.linalg.eigvalsh(given)[0] <= 0
        ):
            raise ValueError("The stiffness must be a symmetric, positive definite matrix of 3 x 3 or 6 x 6.")
        material = cls(1.0, 0.0, "stress" if len(given) == 3 else None)
        if isinstance(matrix, nn.Parameter):
            material.learnt_matrix = matrix
        else:
            material.matrix = given
        return material

    def stiffness(self) -> Tensor:
        """In Voigt's notation, in float64."""
        matrix = getattr(self, "learnt_matrix", self.matrix)
        if matrix is not None:
            return (matrix + matrix.mT).double() / 2
        young, poisson = (torch.as_tensor(v, dtype=torch.float64).reshape(()) for v in (self.young, self.poisson))
        shear = young / (2 * (1 + poisson))
        lame = 2 * shear * poisson / (1 - poisson if self.plane == "stress" else 1 - 2 * poisson)
        is_normal = numbers_on([i == j for i, j in _VOIGT[self.dim]], shear).to(shear)
        return lame * is_normal.outer(is_normal) + shear * (1 + is_normal).diag()

    def moduli(self, i: int, j: int) -> Iterator[tuple[ValueLike, int, int]]:
        """(c, k, l) such that stress ij is the sum of c du_k / dx_l."""
        row = self._voigt(i, j)
        is_learnt = bool(list(self.parameters()))
        stiffness = self.stiffness().detach()
        for k, column in itertools.product(range(self.dim), repeat=2):
            other = self._voigt(k, column)
            is_coupled = row == other or max(row, other) < self.dim or hasattr(self, "learnt_matrix")
            if is_learnt and is_coupled:
                yield _Modulus(self, row, other), k, column
            elif stiffness[row, other] != 0:
                yield float(stiffness[row, other]), k, column

    def _voigt(self, i: int, j: int) -> int:
        if (min(i, j), max(i, j)) not in _VOIGT[self.dim]:
            raise ValueError(f"The material has {self.dim} dimensions, so there is no component ({i}, {j}).")
        return _VOIGT[self.dim].index((min(i, j), max(i, j)))

    def strain(self, i: int, j: int) -> Operator:
        """A component of the strain tensor.

        Args:
            i: Its row.
            j: Its column.
        """
        self._voigt(i, j)
        return 0.5 * (Partial(j) @ Component(i) + Partial(i) @ Component(j))

    def stress(self, i: int, j: int) -> Operator:
        """A component of the stress tensor.

        Args:
            i: Its row.
            j: Its column.
        """
        return total((Partial(column) @ Component(k)) * c for c, k, column in self.moduli(i, j))

    @property
    def equilibrium(self) -> list[Operator]:
        """The divergence of the stress, which is minus the body force: one operator for each direction."""
        axes = range(self.dim)
        operators = []
        for i in axes:
            terms = []
            for j in axes:
                terms += [(Partial(j, column) @ Component(k)) * modulus for modulus, k, column in self.moduli(i, j)]
            operators.append(total(terms))
        return operators

    def extra_repr(self) -> str:
        return f"{self.dim} dimensions"


class _Modulus(Saved, nn.Module):
    """An entry of a stiffness that is being learnt."""

    def __init__(self, material: LinearElasticity, row: int, column: int) -> None:
        super().__init__()
        self.material = material
        self.entry = (row, column)

    def forward(self, x: Tensor) -> Tensor:
        return self.material.stiffness()[self.entry]


class Traction(BaseCondition):
    """stress · n = value on a part. With the default value, the part is free.

    Args:
        part: Where the condition holds. In a product, put time after the columns of space.
        material: A `LinearElasticity`.
        value: Zero; a vector, as a list with a value of any form for each component; or a function from points
            (..., n, d) to vectors (..., n, components).

    >>> hole = [cgrf.Traction(cgrf.Annulus([0, 0], 1, 4).inner, cgrf.LinearElasticity(1.0, 0.3, plane="stress"))]
    >>> kernel = cgrf.ConstrainedKernel(gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(), 2), hole)
    """

    def __init__(self, part: Part, material: LinearElasticity, value: Any = 0.0) -> None:
        super().__init__(part)
        if not isinstance(material, LinearElasticity):
            raise TypeError(f"Traction needs a LinearElasticity, not {material!r}.")
        columns = [c for i in part.pieces for c in part.space.columns[i]]
        if max(columns) >= material.dim or part.space.width < material.dim:
            raise ValueError(
                f"The material lies in the first {material.dim} columns, and {part} does not. In the plane, give it "
                'plane="stress" or plane="strain", and put time last.'
            )
        self.material = material
        self._equations = [
            _TractionAlong(part, material, i, component) for i, component in enumerate(_split(value, material.dim))
        ]

    def equations(self) -> Sequence[BaseCondition]:
        return self._equations

    def _arguments(self) -> str:
        return f"{self.part}, value={[equation.target_value for equation in self._equations]}"


def _split(value: Any, dim: int) -> list[ValueLike]:
    if callable(value):
        return [_Column(value, i) for i in range(dim)]
    if isinstance(value, nn.Parameter) and value.shape == (dim,):
        return [_Column(Learnable(value), i) for i in range(dim)]
    if isinstance(value, numbers.Real) and value == 0:
        return [0.0] * dim
    if isinstance(value, numbers.Real) or len(value) != dim:
        raise ValueError(
            f"A traction is a vector of {dim} components. For a pressure p, pass lambda x: -p * part.normal(x)."
        )
    return list(value)


class _Column(Saved, nn.Module):
    """One component of a vector-valued target."""

    def __init__(self, source: Any, i: int) -> None:
        super().__init__()
        self.source = source
        self.i = i

    def forward(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.source.value if isinstance(self.source, Learnable) else self.source(x))[..., self.i]


class _TractionAlong(BaseCondition):
    def __init__(self, part: Part, material: LinearElasticity, i: int, value: ValueLike) -> None:
        super().__init__(part, value)
        self.i = i
        self.moduli = [
            (Value(c, "modulus"), j, k, column) for j in range(material.dim) for c, k, column in material.moduli(i, j)
        ]

    def terms(self, x: Tensor, normal: Normal) -> Iterator[Term]:
        return (Term(c(x) * normal[j], (column,), k) for c, j, k, column in self.moduli if j in normal)

    def coefficient_values(self) -> Iterator[Value]:
        return (c for c, *_ in self.moduli)

    def structure(self) -> list[Any]:
        return ["Traction", self.i]

    def __repr__(self) -> str:
        return f"Traction({self.part}, component {self.i}, value={self.target_value})"
