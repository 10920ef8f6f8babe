"""Products of domains."""

from __future__ import annotations

import functools
import operator

from ..domain import Domain, Part


class Product(Domain):
    """Domains side by side, such as time by space. Take parts from `factors`, which are placed in their columns.

    Args:
        *domains: The factors, in the order of their columns.

    >>> time, plate = cgrf.Product(cgrf.Interval(0, 1), cgrf.Disk([0, 0], 1)).factors
    >>> plate.boundary.sample(5).shape
    torch.Size([5, 3])
    """

    def __init__(self, *domains: Domain) -> None:
        if not domains or not all(isinstance(domain, Domain) for domain in domains):
            raise TypeError(f"Product takes one or more domains, such as Interval(0, 1), but got {domains}.")
        self._domains = domains
        shapes = [domain.space.shapes[i] for domain in domains for i in domain.shape_numbers]
        super().__init__(shapes, f"Product({', '.join(map(repr, domains))})")

    @property
    def factors(self) -> tuple[Domain, ...]:
        """The domains given, each with its own parts, in the product's columns."""
        first = self.shape_numbers[0]
        placed = []
        for domain in self._domains:
            placed.append(domain.placed(self.space, first))
            first += len(domain.shape_numbers)
        return tuple(placed)

    @property
    def boundary(self) -> Part:
        """The boundaries of all factors that have one."""
        bounded = [f for f in self.factors if any(len(f.space.shapes[i].boundary) for i in f.shape_numbers)]
        return functools.reduce(operator.or_, (factor.boundary for factor in bounded or self.factors))
