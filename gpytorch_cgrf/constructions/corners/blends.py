"""Backgrounds for a lift: smooth averages of the targets, weighted by distance."""

from __future__ import annotations

import torch
from torch import Tensor

from ...conditions.base import normal_by_column
from ...geometry.shape import Shape
from ...method import Field
from ...support.indices import total
from ...support.rows import columns_of, per_row, with_columns
from ...support.tensors import on_device
from ..base import Background
from ..boundary import Boundary, across

_CLOUD_SPACING = 1 / 32
_MAX_CLOUD = 256
_LEAST_RESISTANCE = 1e-5


def cloud_spacing(shape: Shape, pieces: Tensor) -> float:
    return max(_CLOUD_SPACING, (shape.measure(pieces) / _MAX_CLOUD) ** (1 / (shape.dim - 1)))


def is_cooling(boundary: Boundary, k: int) -> bool:
    """Whether condition k is a u + b du/dn = g with a and b of one sign, which draws u towards g / a."""
    if boundary.orders[k] != 1:
        return False
    for shape, pieces in boundary.conditions[k].part.pieces.items():
        x, normal = boundary.probe(shape, pieces)
        coefficients = boundary.conditions[k].coefficients_at(x, normal)
        if not (coefficients.get((0,) * x.shape[-1], 0.0) * across(coefficients, normal, 1, x) > 0).all():
            return False
    return True


class _Cloud:
    """Points that stand for one condition's pieces on one shape.

    Nearest points would jump inside a curved or non-convex shape, so they serve only near the boundary.
    """

    def __init__(self, boundary: Boundary, i: int, k: int) -> None:
        self.condition = boundary.conditions[k]
        self.columns = boundary.space.columns[i]
        self.shape = shape = boundary.space.shapes[i]
        self.pieces = pieces = self.condition.part.pieces[i]
        self.spacing = 0.0 if shape.dim == 1 else cloud_spacing(shape, boundary.sides[i].pieces)
        count = (
            len(pieces) if shape.dim == 1 else max(1, round(shape.measure(pieces) / self.spacing ** (shape.dim - 1)))
        )
        self.points, self.normals = shape.boundary_points(pieces, count)
        self.share = shape.measure(pieces) / count

    def offsets(self, x: Tensor) -> Tensor:
        """From each point to each row, (..., n, points, dim), in units of the size."""
        return (columns_of(x, self.columns)[..., None, :] - on_device(self.points, x)) / self.shape.size

    def weights(self, x: Tensor) -> Tensor:
        """Over a plane, they add up to a multiple of 1 / (distance² + spacing²)."""
        return self.share * (1 + (self.offsets(x) / self.spacing).square().sum(-1)) ** (-(self.shape.dim + 1) / 2)

    def ramp(self, x: Tensor) -> Tensor:
        """The depth in spacings close to the pieces, rising to 1 at two spacings, (..., n, 1)."""
        local = x[..., self.columns].reshape(-1, self.shape.dim)
        feet, normals = self.shape.nearest(self.pieces, local)
        depth = ((feet - local) * normals).sum(-1)
        aside = feet - local - depth[:, None] * normals  # zero, but beyond the rim of a piece
        hair = 1e-9 * self.shape.size
        depth = torch.where(aside.norm(dim=-1) > hair, ((feet - local).square().sum(-1) + hair**2).sqrt(), depth)
        t = (depth / (2 * self.spacing * self.shape.size)).clamp(-1, 1)
        return (t * (2 - t)).reshape(*x.shape[:-1], 1)

    def levels(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g / a and |b / a| at the points, (..., n or 1, points), with the other columns taken from each row."""
        feet = on_device(self.points, x)
        normals = on_device(self.normals, x)
        if len(self.columns) < x.shape[-1]:
            normals = normals.repeat(x.shape[-2], 1)
            feet = with_columns(x.repeat_interleave(len(feet), -2), self.columns, feet.repeat(x.shape[-2], 1))
        normal = normal_by_column(self.columns, normals)
        coefficients = self.condition.coefficients_at(feet, normal)
        a = coefficients[(0,) * x.shape[-1]]
        level = per_row(self.condition.target_at(feet) / a, feet)
        length = (across(coefficients, normal, 1, feet) / a).abs()
        return level.unflatten(-1, (-1, len(self.points))), length.unflatten(-1, (-1, len(self.points)))


class DirichletBlend(Background):
    """Inverse-square weights on the Dirichlet targets. Those on faces are left to the layer, which reaches far."""

    def __init__(self, boundary: Boundary) -> None:
        self.width = boundary.space.width
        surfaces = [i for i in boundary.sides if i not in boundary.space.axes]
        self.clouds = []
        for i in surfaces:
            self.clouds += [_Cloud(boundary, i, k) for k in boundary.on(i) if boundary.orders[k] == 0]

    def _at(self, x: Tensor) -> Tensor:
        if not self.clouds:
            return x.new_zeros(x.shape[:-1])
        weights = [cloud.weights(x) for cloud in self.clouds]
        weighted = total((w * cloud.levels(x)[0]).sum(-1) for w, cloud in zip(weights, self.clouds))
        return weighted / total(w.sum(-1) for w in weights)

    def field(self, device: torch.device) -> Field:
        return Field(self._at, frozenset(range(self.width) if self.clouds else ()))


class ResistanceBlend(Background):
    """Each wall's level g / a, weighted by the inverse of its thermal resistance: its distance, plus b / a.

    Between two parallel walls that is the steady temperature, and it never leaves the range of the levels.
    """

    thickness = 1 / 64

    def __init__(self, boundary: Boundary) -> None:
        self.width = boundary.space.width
        has_level = [order == 0 or is_cooling(boundary, k) for k, order in enumerate(boundary.orders)]
        self.clouds = []
        for i in boundary.sides:
            self.clouds += [_Cloud(boundary, i, k) for k in boundary.on(i) if has_level[k]]

    def _at(self, x: Tensor) -> Tensor:
        conductances = []
        levels = []
        for cloud in self.clouds:
            level, length = cloud.levels(x)
            if cloud.shape.dim == 1:
                distance = -(cloud.offsets(x) * on_device(cloud.normals, x)).sum(-1)
            else:
                weights = cloud.weights(x)
                mass = weights.sum(-1, keepdim=True)
                level, length = ((weights * values).sum(-1, keepdim=True) / mass for values in (level, length))
                distance = (2 * cloud.spacing ** (cloud.shape.dim + 1) / mass).sqrt() * cloud.ramp(x)
            resistance = distance + length / cloud.shape.size + _LEAST_RESISTANCE
            conductances.append((resistance.square() + (_LEAST_RESISTANCE / 4) ** 2).rsqrt())  # finite outside too
            levels.append(level)
        weighted = total((c * level).sum(-1) for c, level in zip(conductances, levels))
        return weighted / total(c.sum(-1) for c in conductances)

    def field(self, device: torch.device) -> Field:
        return Field(self._at, frozenset(range(self.width)))
