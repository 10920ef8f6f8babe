"""The constructions, in the order in which they are tried."""

from __future__ import annotations

from .anchored.construction import Anchored
from .axis.construction import AxisByAxis
from .base import Construction, Problem, Unconstrained
from .harmonic.construction import Harmonic
from .one_stage.construction import OneStageConstruction

CONSTRUCTIONS: list[type[Construction]] = [Unconstrained, OneStageConstruction, Harmonic, Anchored, AxisByAxis]


def choose(problem: Problem) -> Construction:
    """The first that can serve. If none can, the error gives the reason of each, the one that the user named first."""
    named, reasons = [], []
    for kind in CONSTRUCTIONS:
        obstacle = kind.obstacle(problem)
        if obstacle is None:
            return kind(problem)
        if kind.named_by is not None and isinstance(problem.weights, kind.named_by):
            named.append(f"The {kind.name} construction {obstacle}.")
        elif kind.name:
            reasons.append(f"- The {kind.name} construction {obstacle}.")
    advice = "No construction can serve these conditions. Drop weights= and projection= to let the kernel choose."
    raise ValueError("\n".join([*named, advice, *reasons]))
