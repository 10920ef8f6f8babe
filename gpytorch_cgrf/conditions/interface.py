"""The condition that joins the regions of a domain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..support.indices import Coefficients, unit
from ..support.rows import per_row
from ..support.tensors import format_point, seeded
from .base import BaseCondition, Probe
from .operators import coefficient
from .regions import Border, Regions
from .values import Value, ValueLike

_PROBES = 96


class Interface(BaseCondition):
    """On every inner border, the flux q = -conductivity du/dn is continuous, and u drops by resistance × q.

    Args:
        regions: The materials.
        conductivity: Usually ``regions.piecewise(...)``. It is read on each side of a border.
        resistance: That of the contact: a number, a Parameter, or a function of the place.

    >>> wall = cgrf.Regions(cgrf.Interval(0, 1), cgrf.Interval(0.5, 1))
    >>> cgrf.Interface(wall, wall.piecewise(1.0, 10.0))
    Interface(Regions(Interval(0, 1), Interval(0.5, 1)), conductivity=piecewise(1, 10), resistance=0)
    """

    is_pointwise = False

    def __init__(self, regions: Regions, conductivity: ValueLike = 1.0, resistance: ValueLike = 0.0) -> None:
        if not isinstance(regions, Regions):
            raise TypeError(f"Interface needs Regions(domain, inset), but got {regions!r}.")
        super().__init__(regions.domain.whole())
        self.regions = regions
        conductivity = regions.piecewise(*conductivity) if isinstance(conductivity, list | tuple) else conductivity
        self.conductivity = coefficient(conductivity, "conductivity of Interface")
        self.resistance = coefficient(resistance, "resistance of Interface")
        with torch.no_grad():
            behind, ahead, contact = self.material_at(regions.border)
        for name, least, is_wrong in (
            ("conductivity", "above 0", ~(behind.minimum(ahead) > 0)),
            ("resistance", "0 or more", ~(contact >= 0)),
        ):
            if is_wrong.any():
                place = format_point(regions.border.points[is_wrong][0], 4)
                raise ValueError(f"The {name} of Interface must be {least}, but is not at {place}.")

    def material_at(self, border: Border) -> tuple[Tensor, Tensor, Tensor]:
        """The conductivity behind and ahead, and the resistance."""
        if self.conductivity.is_function and self.conductivity.derivatives.is_opaque is None:
            # On the border, its jump would pass for a slope that autograd misses.
            self.conductivity.inspect(self.space.sample(13, seeded()).to(border.points), self.space.bounds)
        pairs = (self.conductivity, border.behind), (self.conductivity, border.ahead), (self.resistance, border.points)
        behind, ahead, contact = (per_row(value(x), x) for value, x in pairs)
        return behind, ahead, contact

    def functionals(self, border: Border) -> list[tuple[Coefficients, Coefficients]]:
        """The drop and the jump in the flux, each as an operator behind the border plus one ahead of it.

        Each is zero where the condition holds. The flux is divided by the sum of the conductivities.
        """
        behind, ahead, contact = self.material_at(border)
        width = self.space.width

        def slope(factor: Tensor) -> Coefficients:
            return {unit(width, c): factor * share for c, share in enumerate(border.normals.unbind(-1))}

        through = {} if self.resistance.is_zero else slope(contact * behind * ahead / (behind + ahead))
        drop = {(0,) * width: 1.0, **through}, {(0,) * width: -1.0, **through}
        return [drop, (slope(behind / (behind + ahead)), slope(-ahead / (behind + ahead)))]

    def probes(self) -> Iterator[Probe]:
        border = self.regions.border
        border = border.at(torch.arange(0, len(border.points), 1 + len(border.points) // _PROBES, device="cpu"))
        for behind, ahead in self.functionals(border):
            yield Probe([(border.behind, {None: behind}), (border.ahead, {None: ahead})], 0.0)

    def coefficient_values(self) -> Iterator[Value]:
        yield from (self.conductivity, self.resistance)

    def structure(self) -> list[Any]:
        return ["Interface", self.regions.signature()]

    def _arguments(self) -> str:
        return f"{self.regions}, conductivity={self.conductivity}, resistance={self.resistance}"


def interface_among(conditions: Any) -> Interface | None:
    interfaces = [condition for condition in conditions if isinstance(condition, Interface)]
    if len(interfaces) > 1:
        raise ValueError("There are several Interface conditions. Put all the insets into one Regions, and give one.")
    return next(iter(interfaces), None)
