"""Stacks of a radial kernel between points at which the field, or a sum of it and its slopes, is read.

With the profiles psi_m of derivatives/radial.py, the covariance of a u + c . grad u and a' u + c' . grad u is
    a a' psi_0 + (p a' + a q + b) psi_1 + p q psi_2,
where p and -q are c and c' times the offset, and -b is c times c', all in the metric of the length-scales.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..derivatives.radial import Radial, squared_distances
from ..support.indices import Coefficients, total, unit
from ..support.rows import per_row


class Sites(NamedTuple):
    """At each point, its level times the field plus its slopes times the gradient."""

    points: Tensor
    levels: Tensor
    slopes: Tensor | None
    """None if all are zero. A stack then leaves the levels out, since they are cheaper to apply afterwards."""

    @classmethod
    def joined(cls, parts: Sequence[tuple[Tensor, Coefficients]]) -> Sites:
        """From points with coefficients of first order at most."""
        points = torch.cat([x for x, _ in parts])
        width = points.shape[-1]
        indices = [(0,) * width, *(unit(width, column) for column in range(width))]
        levels, *slopes = (torch.cat([per_row(of.get(a, 0.0), x) for x, of in parts]) for a in indices)
        has_slopes = any(any(a) for _, coefficients in parts for a in coefficients)
        return cls(points, levels, torch.stack(slopes, -1) if has_slopes else None)

    def to(self, device: torch.device) -> Sites:
        return Sites(
            self.points.to(device), self.levels.to(device), None if self.slopes is None else self.slopes.to(device)
        )


def _squares(left: Tensor, right: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """A stack that holds each length-scale's part of the squared distance after its first matrix, and their sum."""
    stack = left.new_empty(1 + len(rates), len(left), len(right))
    if len(rates) == 1:
        return stack, squared_distances(left, right, rates[None], out=stack[1])
    torch.sub(left.mT[:, :, None], right.mT[:, None, :], out=stack[1:]).square_().mul_(rates[:, None, None])
    return stack, stack[1:].sum(0)


def _products(first: Tensor, second: Tensor, rates: Tensor) -> Tensor:
    """Each length-scale's part of the products of (n, d, k) and (m, d, k), summed over k."""
    if len(rates) == 1:
        return ((first.flatten(1) * rates) @ second.flatten(1).mT)[None]
    return (first.transpose(0, 1) * rates[:, None, None]) @ second.permute(1, 2, 0)


def stack_between(base: Radial, rates: Tensor, left: Sites, right: Sites) -> Tensor:
    """`rates` are the inverse squares of the length-scales."""
    stack, squared = _squares(left.points, right.points, rates)
    if left.slopes is None and right.slopes is None:
        stack[1:] *= base.value_and_fall(squared, stack[0])
        return stack
    # Products of far points would cancel, so they are taken from a point of their own.
    x, y = left.points - right.points[0], right.points - right.points[0]
    c, d = (torch.zeros_like(sites.points) if sites.slopes is None else sites.slopes for sites in (left, right))
    a, b = left.levels[:, None], right.levels[:, None]
    p = _products(torch.stack([c * x, -c], -1), torch.stack([torch.ones_like(y), y], -1), rates)
    q = _products(torch.stack([torch.ones_like(x), x], -1), torch.stack([d * y, -d], -1), rates)
    linear = _products(
        torch.stack([c * x, a.expand_as(x), -c, -a * x], -1),
        torch.stack([b.expand_as(y), d * y, b * y + d, d], -1),
        rates,
    )
    quadratic = p * total(q) if len(rates) == 1 else (p * total(q)).addcmul_(q, total(p)).mul_(0.5)
    psi, terms = base.profiles(squared, 4), (a * b.mT, total(linear), total(quadratic))
    torch.mul(terms[0], psi[0], out=stack[0]).addcmul_(terms[1], psi[1]).addcmul_(terms[2], psi[2])
    fall = terms[0].mul_(psi[1]).addcmul_(terms[1], psi[2]).addcmul_(terms[2], psi[3])
    stack[1:].mul_(fall).addcmul_(linear, psi[1], value=2).addcmul_(quadratic, psi[2], value=4).neg_()
    return stack
