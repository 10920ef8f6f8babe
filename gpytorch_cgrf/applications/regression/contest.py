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
from ...inference.fitting.optimiser import Optimum
from ...support.guards import without_setup_warnings
from ...support.progress import Progress
from ...support.tensors import on_cpu
from .candidates import Recipe, Setup, recipes_for
from .field_model import FieldModel
from .readings import Readings
from .stacking import HeldOut, held_out, held_out_in_blocks

FEW = 80
"""With fewer readings the hyperparameters are in doubt, and so is the choice of model."""
CLEARLY = 6.0
"""A difference, in nats, that chance does not make."""
_MOST_FITTED_EXACTLY = 1000
"""Values. Beyond, Vecchia's likelihood is the quicker."""
_BLOCKS_TO_COMPARE = 16
_BLOCKS_TO_POLISH = 48
_HOPELESS = 1.25
"""In nats over the root of the number of readings. A climb that soon lags by this much is given up."""
_FINISHED = 0.01
"""A gain, in nats, after which the leader's climb stops."""
_FEWEST_FOR_RIDGES = 30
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
    """It starts with the plain GP alone, perhaps from where one of like readings ended. `run` adds the others."""

    def __init__(self, setup: Setup, readings: Readings, start: dict[str, np.ndarray] | None = None) -> None:
        self.setup = setup
        self.readings = readings
        self.blocks = None
        if readings.y.numel() > _MOST_FITTED_EXACTLY:
            self.blocks = blocks_in_turns(readings.x[:, : setup.width])
        recipe = Recipe(2.5, setup.metric)
        self.plain = self._climbed(recipe, FieldModel(recipe, setup, readings), start, math.inf)
        """What the constructions are measured against."""
        self.candidates = [self.plain]

    def run(self, progress: Progress) -> None:
        """If no constrained candidate can serve, it raises the refusal of the first."""
        self._look_for_ridges()
        refusals = []
        recipes = list(recipes_for(self.setup, self.plain.recipe.metric))
        for k, recipe in enumerate(recipes):
            progress.show(k / len(recipes), str(recipe))
            try:
                if self._is_worth_trying(recipe):
                    self.candidates.append(self.fitted(recipe, self._hopeless()))
            except (ValueError, torch.linalg.LinAlgError) as refusal:
                refusals.append(refusal)
        if self.setup.conditions and not any(candidate.recipe.is_constrained for candidate in self.candidates):
            raise refusals[0]
        self._finish(self.best)
        self._look_for_two_scales()

    @property
    def best(self) -> Candidate:
        """By likelihood."""
        return min(filter(self.is_eligible, self.candidates), key=lambda candidate: candidate.nats)

    def is_eligible(self, candidate: Candidate) -> bool:
        return candidate.recipe.is_constrained or not self.setup.is_binding

    def _look_for_ridges(self) -> None:
        """If the plain GP is clearly better stretched, all the others are stretched too."""
        if self.setup.width == 2 and self.readings.size >= _FEWEST_FOR_RIDGES:
            stretched = self.attempt(Recipe(2.5, "stretched"), self.plain.nats - CLEARLY)
            if stretched is not None and stretched.nats < self.plain.nats - CLEARLY:
                self.plain = stretched
                self.candidates.append(stretched)

    def _look_for_two_scales(self) -> None:
        best = self.best
        if self.setup.outputs == 1 and self.readings.size >= FEW and best.recipe.metric != "geodesic":
            # Strong ridges leave no room for anything else, so beside them a second scale gets a full trial.
            hopeless = math.inf if best.recipe.metric == "stretched" else best.nats
            richer = self.attempt(best.recipe._replace(has_two_scales=True), hopeless)
            if richer is not None and richer.nats < best.nats - CLEARLY / 2:
                self.candidates.append(richer)
                self._finish(richer)

    def _finish(self, candidate: Candidate) -> None:
        """A quick climb may stop on a curved ridge. The leader gets a thorough one."""
        place = [c is candidate for c in self.candidates].index(True)
        with fitting(candidate.model):
            climb = Climb(self.likelihood_of(candidate.model))
            best = climb.from_here(_FINISHED)
            self.candidates[place] = self._scored(candidate.recipe, climb, best)

    def _hopeless(self) -> float:
        if self.readings.size < FEW or not any(map(self.is_eligible, self.candidates)):
            return math.inf
        return self.best.nats + _HOPELESS * len(self.plain.held_out[0].misses) ** 0.5

    def _is_worth_trying(self, recipe: Recipe) -> bool:
        """Few readings rule nothing out. With more, the default construction shows what cannot win."""
        defaults = {c.recipe.order: c.nats for c in self.candidates if c.recipe.is_default}
        can_tell = self.readings.size >= FEW and {1.5, 2.5} <= defaults.keys()
        # Where one level truly holds all round, it parts the shores of a gap, and there is nothing to carry inside.
        if recipe.metric == "geodesic":
            is_parted = can_tell and self.setup.is_one_level and min(defaults.values()) < self.plain.nats
            return not is_parted and self.setup.geodesic is not None
        if not can_tell:
            return True
        if recipe.weights is HarmonicWeights:
            return not self.setup.is_one_level
        mine, other = (1.5, 2.5) if recipe.order == 1.5 else (2.5, 1.5)
        return defaults[mine] < defaults[other] + (0.0 if recipe.order == math.inf else CLEARLY)

    def likelihood_of(self, model: FieldModel, blocks: int = _BLOCKS_TO_COMPARE) -> Likelihood:
        if self.blocks is None:
            return Likelihood(model, "fit_field")
        return NeighbourLikelihood(model, "fit_field", self.blocks, blocks)

    def fitted(self, recipe: Recipe, hopeless: float = math.inf, readings: Readings | None = None) -> Candidate:
        """A candidate. To test a doubt, it may have the same readings with another noise."""
        has_warned = any(candidate.recipe.is_constrained for candidate in self.candidates)
        with without_setup_warnings() if has_warned else on_cpu():
            model = FieldModel(recipe, self.setup, readings or self.readings)
        return self._climbed(recipe, model, self._start_for(recipe), hopeless)

    def attempt(self, recipe: Recipe, hopeless: float = math.inf, readings: Readings | None = None) -> Candidate | None:
        """The same, or None if it cannot serve."""
        try:
            return self.fitted(recipe, hopeless, readings)
        except (ValueError, torch.linalg.LinAlgError):
            return None

    def afresh(self, recipe: Recipe, setup: Setup, readings: Readings) -> Candidate | None:
        """An attempt from no other's start, for a doubt that would have misled them all."""
        try:
            with without_setup_warnings():
                return self._climbed(recipe, FieldModel(recipe, setup, readings), None, math.inf)
        except (ValueError, torch.linalg.LinAlgError):
            return None

    def _climbed(
        self, recipe: Recipe, model: FieldModel, start: dict[str, np.ndarray] | None, hopeless: float
    ) -> Candidate:
        with fitting(model):
            climb = Climb(self.likelihood_of(model))
            return self._scored(recipe, climb, climb.quickly(start, recipe.order, hopeless))

    def _scored(self, recipe: Recipe, climb: Climb, best: Optimum) -> Candidate:
        likelihood, model = climb.likelihood, climb.model
        scores = held_out_in_blocks(likelihood) if isinstance(likelihood, NeighbourLikelihood) else held_out(model)
        return Candidate(recipe, model, best.value * likelihood.count, climb.by_role(best.point), scores)

    def _start_for(self, recipe: Recipe) -> dict[str, np.ndarray]:
        """Where the most similar candidate ended. Others fill in the roles that it lacks."""

        def likeness(candidate: Candidate) -> tuple[bool, ...]:
            other = candidate.recipe
            is_same = other == recipe._replace(has_two_scales=other.has_two_scales and recipe.has_two_scales)
            is_stretched_alike = (other.metric == "stretched") == (recipe.metric == "stretched")
            # A plain GP is the safer start, since a construction may have ended on a poor peak.
            return is_same, not other.is_constrained, is_stretched_alike, other.order == recipe.order

        *others, nearest = sorted(self.candidates, key=likeness)
        start: dict[str, np.ndarray] = {}
        for candidate in (*others, nearest):
            start |= candidate.ended_at
        start["length"] = start["length"] + math.log(_LENGTHS[recipe.order] / _LENGTHS[nearest.recipe.order])
        if recipe.metric != "stretched":
            start.pop("stretch", None)
        if recipe.order > nearest.recipe.order and "noise" in start:  # it may not be able to bear so little
            start["noise"] = start["noise"].clip(math.log(1e-4))
        if recipe.weights is not nearest.recipe.weights:
            start.pop("reach", None)
        if recipe.weights is TaperWeights:  # if it starts too sure of a poor shore, it ends with no reach at all
            best = min(self.candidates, key=lambda candidate: candidate.nats)
            start["share"] = best.ended_at.get("share", np.ones(1))
        if recipe.has_two_scales and not nearest.recipe.has_two_scales:
            start |= _in_two_scales(start)
        return start

    def polish(self, candidate: Candidate) -> None:
        """Fit it to more blocks than were needed to compare it."""
        if self.blocks is not None and len(self.blocks) > _BLOCKS_TO_COMPARE:
            with fitting(candidate.model):
                climb = Climb(self.likelihood_of(candidate.model, _BLOCKS_TO_POLISH))
                climb.quickly(candidate.ended_at, candidate.recipe.order)


def _in_two_scales(one: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A start for a broad and a fine part. Ridges stay as they are, beside some relief that has no direction."""
    variances = one["variance"] + np.array([0.0, -1.7])
    if "stretch" not in one:
        return {"length": np.concatenate([one["length"] + 1.2, one["length"] - 0.5]), "variance": variances}
    lengths = np.concatenate([one["length"], one["length"] - 0.5 * np.linalg.norm(one["stretch"])])
    return {"length": lengths, "variance": variances, "stretch": np.append(one["stretch"], [0.0, 0.0])}
