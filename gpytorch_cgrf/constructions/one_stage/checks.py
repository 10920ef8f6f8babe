"""Checks of one stage, whose weights and projections may be anything."""

from __future__ import annotations

import warnings

import torch

from ...derivatives.function import CovarianceFunction, TooRough
from ...method import Field, theorem_1
from ...support.autodiff import apply_coefficients
from ...support.rows import per_row
from ...support.tensors import format_point, seeded
from ..boundary import Boundary
from ..weights import PolynomialWeights, RecipeWeights
from .stage import OneStage, Slot

_LARGEST_WEIGHT = 50


def require_exact(stage: OneStage, boundary: Boundary, device: torch.device) -> None:
    """Theorem 1's conditions cannot be checked in general, so constrain a test function and look at the result."""
    space = boundary.space
    generator = seeded()
    origin = space.sample(1, generator).to(device)
    sizes = torch.tensor(space.sizes, dtype=torch.float64, device=device)
    waves = 3 * torch.randn(space.width, 3, generator=generator, dtype=torch.float64, device="cpu").to(device)
    test = Field(lambda x: ((x - origin) / sizes @ waves + 1).sin().sum(-1), stage.columns)
    constrained = theorem_1(stage, test, with_targets=False).function
    for condition in boundary.conditions:
        for shape, pieces in condition.part.pieces.items():
            x, normal = boundary.probe(shape, pieces, 256)
            x = x.to(device)
            coefficients = condition.coefficients_at(x, {c: per_row(n, x).to(device) for c, n in normal.items()})
            after = apply_coefficients(coefficients, constrained, x).abs().reshape(-1, len(x)).amax(0)
            natural = max(float(per_row(c, x).abs().max()) / stage.size_of(a) for a, c in coefficients.items())
            rounding = max(s.tolerance / s.size for s in space.shapes)
            if not after.max() <= (1e-10 + 100 * rounding) * natural:
                raise ValueError(
                    f"These weights and projections do not enforce {condition}: a test field is left with a residual "
                    f"of {float(after.max()):.2g} at {format_point(x[after.nan_to_num(torch.inf).argmax()])}. Each "
                    "projection must fix its part, and its weight must meet its own condition and vanish under the "
                    "others; with derivatives, all projections must run along the derivative's direction. Drop "
                    "weights= and projection= for a construction that is always exact."
                )
    if isinstance(stage.family, PolynomialWeights):
        corrections = stage.corrections(space.sample(64, seeded()).to(device))
        terms = []
        for correction in corrections:
            for a, coefficient in correction.coefficients.items():
                terms.append(float(per_row(coefficient, correction.feet).abs().max()) / stage.size_of(a))
        if max(terms) > _LARGEST_WEIGHT:
            raise ValueError(
                f"These conditions are nearly dependent, so their polynomial weights reach {max(terms):.0f}, and "
                "rounding would break them. Drop weights= and projection= for the default construction."
            )


def require_one_family_of_lines(stage: OneStage, boundary: Boundary, device: torch.device) -> None:
    """Otherwise, where M is singular, nothing keeps a derivative condition exact."""
    derivative = next((slot for slot in stage.slots if slot.order), None)
    if (
        derivative is not None
        and isinstance(stage.family, RecipeWeights)
        and not share_their_lines(stage.slots, boundary, device)
    ):
        raise ValueError(
            f"These weights and projections do not enforce {derivative.condition}: with a derivative condition, "
            "all projections must run along one family of lines. Drop weights= and projection= for a "
            "construction that is always exact."
        )


def share_their_lines(slots: list[Slot], boundary: Boundary, device: torch.device) -> bool:
    x = boundary.space.sample(32, seeded()).to(device)
    lines = torch.stack([slot.lines(x, slot.project(x)) for slot in slots])
    return not ((lines * lines[0]).sum(-1).abs() < 1 - 1e-9).any()


def require_smooth_enough(covar: CovarianceFunction, boundary: Boundary, device: torch.device) -> None:
    """Where a weight is not zero on a curved part, the condition's derivative also moves the foot along it."""
    for condition, order in zip(boundary.conditions, boundary.orders):
        if order == 0:
            continue
        for shape, pieces in condition.part.pieces.items():
            x, normal = boundary.probe(shape, pieces, 8)
            try:
                covar.encode(x.to(device), list(condition.coefficients_at(x, normal)))
            except TooRough as error:
                raise TooRough(f"{condition} cannot be enforced with these weights. {error}") from None


def warn_of_jumps(slots: list[Slot], boundary: Boundary, device: torch.device) -> None:
    """Halve random chords towards the largest change in each projection; a change that does not shrink is a jump."""
    space = boundary.space
    if boundary.is_on_axes():
        return
    ends = space.sample(128, seeded()).to(device)
    for slot in slots:
        low, high = ends.chunk(2)
        feet = [slot.project(low), slot.project(high)]
        for _ in range(14):
            middle = (low + high) / 2
            foot = slot.project(middle)
            first = ((foot - feet[0]).norm(dim=-1) > (foot - feet[1]).norm(dim=-1))[:, None]
            low = torch.where(first, low, middle)
            high = torch.where(first, middle, high)
            feet = [torch.where(first, feet[0], foot), torch.where(first, foot, feet[1])]
        jumps = (feet[0] - feet[1]).norm(dim=-1) > 0.03 * max(space.sizes)
        for shape, columns in zip(space.shapes, space.columns):
            jumps &= shape.contains(low[:, columns], 0.0)
        if jumps.sum() > 1:  # one alone may be a chord through a center
            warnings.warn(
                f"The projection of {slot.condition} is discontinuous near {format_point(low[jumps][0])}, as happens "
                "on non-convex shapes. The conditions hold, but the field jumps there. Drop weights= and projection= "
                "for a continuous field.",
                stacklevel=2,
            )
            return
