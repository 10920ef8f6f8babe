"""Fitting the candidates, each from where the most similar one ended."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from ...constructions.harmonic.construction import HarmonicWeights
from ...constructions.taper.weights import TaperWeights
from ...inference.fitting.by_neighbours import NeighbourLikelihood, blocks_in_turns
from ...inference.fitting.climb import Climb
from ...inference.fitting.likelihood import Likelihood, fitting
from ...support.guards import without_setup_warnings
from ...support.progress import Progress
from ...support.tensors import on_cpu
from .candidates import FieldModel, Recipe, Setup, recipes_for
from .readings import Readings
from .stacking import HeldOut, held_out, held_out_in_blocks

FEW = 80
"""With fewer readings the hyperparameters are in doubt, and so is the choice of model."""
MOST_FITTED_EXACTLY = 1000
"""Values. Beyond, Vecchia's likelihood is the quicker."""
_BLOCKS_TO_COMPARE = 16
_BLOCKS_TO_POLISH = 48
_CLEARLY_WORSE = 6.0
"""In nats."""
_HOPELESS = 1.25
"""In nats over the root of the number of readings. A climb that soon lags by this much is given up."""
_LENGTHS = {0.5: 2.0, 1.5: 1.35, 2.5: 1.0, math.inf: 0.6}
"""By Matérn order, length-scales that describe about the same field."""


class Candidate(NamedTuple):
    recipe: Recipe
    model: FieldModel
    nats: float
    """Its loss."""
    ended_at: dict[str, np.ndarray]
    held_out: list[HeldOut]


class Contest:
    """`candidates` are those that can serve. The first is the plain GP."""

    def __init__(self, setup: Setup, readings: Readings, progress: Progress) -> None:
        self.setup = setup
        self.readings = readings
        self.blocks = blocks_in_turns(readings.x) if readings.y.numel() > MOST_FITTED_EXACTLY else None
        self.candidates: list[Candidate] = []
        refusals = []
        recipes = list(recipes_for(setup, readings.x.shape[-1]))
        for k, recipe in enumerate(recipes):
            progress.show(k / len(recipes), str(recipe))
            if not self._is_worth_trying(recipe):
                continue
            try:
                self.candidates.append(self._fitted(recipe))
            except (ValueError, torch.linalg.LinAlgError) as refusal:
                if not self.candidates:
                    raise
                refusals.append(refusal)
        if setup.conditions and not any(candidate.recipe.is_constrained for candidate in self.candidates):
            raise refusals[0]

    def likelihood_of(self, model: FieldModel, blocks: int = _BLOCKS_TO_COMPARE) -> Likelihood:
        if self.blocks is None:
            return Likelihood(model, "fit_field")
        return NeighbourLikelihood(model, "fit_field", self.blocks, blocks)

    def is_eligible(self, candidate: Candidate) -> bool:
        return candidate.recipe.is_constrained or not self.setup.is_binding

    def _is_worth_trying(self, recipe: Recipe) -> bool:
        """Few readings rule nothing out. With more, the default construction shows what cannot win."""
        defaults = {c.recipe.order: c.nats for c in self.candidates if c.recipe.is_default}
        can_tell = len(self.readings) >= FEW and {1.5, 2.5} <= defaults.keys()
        # Where one level truly holds all round, it parts the shores of a gap, and there is nothing to carry inside.
        if recipe.metric == "geodesic":
            is_parted = can_tell and self.setup.is_one_level and min(defaults.values()) < self.candidates[0].nats
            return not is_parted and self.setup.geodesic is not None
        if not can_tell:
            return True
        if recipe.weights is HarmonicWeights:
            return not self.setup.is_one_level
        mine, other = (1.5, 2.5) if recipe.order == 1.5 else (2.5, 1.5)
        return defaults[mine] < defaults[other] + (0.0 if recipe.order == math.inf else _CLEARLY_WORSE)

    def _fitted(self, recipe: Recipe) -> Candidate:
        has_warned = any(candidate.recipe.is_constrained for candidate in self.candidates)
        with without_setup_warnings() if has_warned else on_cpu():
            model = FieldModel(recipe, self.setup, self.readings.x, self.readings.y, self.readings.deviations)
        least = min((c.nats for c in self.candidates if self.is_eligible(c)), default=math.inf)
        with fitting(model):
            likelihood = self.likelihood_of(model)
            climb = Climb(likelihood)
            best = climb.quickly(self._start_for(recipe), recipe.order, least + _HOPELESS * likelihood.count**0.5)
            scores = held_out_in_blocks(likelihood) if isinstance(likelihood, NeighbourLikelihood) else held_out(model)
        return Candidate(recipe, model, best.value * likelihood.count, climb.by_role(best.point), scores)

    def _start_for(self, recipe: Recipe) -> dict[str, np.ndarray] | None:
        """Where the most similar candidate ended. Others fill in the roles that it lacks."""

        def likeness(candidate: Candidate) -> tuple[bool, bool, float]:
            # A plain GP is the safer start, since a construction may have ended on a poor peak.
            is_wanted_kind = candidate.recipe.is_constrained == (recipe.metric == "geodesic")
            return is_wanted_kind, candidate.recipe.order == recipe.order, -candidate.nats

        start: dict[str, np.ndarray] = {}
        for candidate in sorted(self.candidates, key=likeness):
            start |= candidate.ended_at
            start["length"] = start["length"] + math.log(_LENGTHS[recipe.order] / _LENGTHS[candidate.recipe.order])
        if recipe.weights is TaperWeights:  # if it starts too sure of a poor shore, it ends with no reach at all
            best = min(self.candidates, key=lambda candidate: candidate.nats)
            start["share"] = best.ended_at.get("share", np.ones(1))
        return start or None

    def polish(self, candidate: Candidate) -> None:
        """Fit it to more blocks than were needed to compare it."""
        if self.blocks is not None and len(self.blocks) > _BLOCKS_TO_COMPARE:
            with fitting(candidate.model):
                climb = Climb(self.likelihood_of(candidate.model, _BLOCKS_TO_POLISH))
                climb.quickly(candidate.ended_at, candidate.recipe.order)
