"""Learning unknown functions, and any numbers beside them.

The field is linear in its source and its targets, so one step settles those. A coefficient or a number takes several.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ....support.indices import total
from ....support.tensors import constant
from ..problem import Observed
from ..unknowns import State, Unknowns
from .evidence import TRUST, Evidence, Linearised, PriorFit
from .functions import UnknownFunction
from .numbers import student

_MOST_STEPS = 20
_STEP = 1e-3
_SETTLED = 0.1
"""The error of the linearisation, in noise deviations, at which the steps end."""
_UNINFORMED = 0.9
"""A function that keeps this share of its prior variance is reported as not learnt."""


class Responsive(Protocol):
    """A solution at the unknowns' current values."""

    def at(self, x: Tensor) -> Tensor: ...

    def responses(self, function: UnknownFunction, x: Tensor) -> Tensor:
        """The slopes of the field at x by the function's values at its nodes."""


class Learnt(NamedTuple):
    """The posterior is the `state`, plus a standard normal multiple of each direction."""

    state: State
    directions: np.ndarray
    """Of all the functions' errors end to end, in columns, with the numbers held."""
    covariance: np.ndarray
    """Of the numbers' coordinates."""
    following: np.ndarray
    """The slopes of the errors by those coordinates."""
    noises: list[float]
    notes: list[str]
    has_converged: bool


class GaussNewton:
    """`source_rows` are values of the last function, which is a source known at points."""

    def __init__(
        self,
        unknowns: Unknowns,
        readings: Sequence[Observed],
        source_rows: Sequence[Observed],
        solve: Callable[[], Responsive | None],
    ) -> None:
        self.unknowns = unknowns
        self.functions = unknowns.functions
        self.readings = readings
        self.source_rows = source_rows
        self.rows = [*readings, *source_rows]
        self.solve = solve

    def _linear_model(self, state: State) -> tuple[Tensor, list[Tensor]] | None:
        errors = list(map(constant, self.unknowns.split(state.errors)))
        targets = [errors[0][:0]]
        responses = [[error.new_zeros(0, len(error))] for error in errors]
        with self.unknowns.at(state):
            solved = self.solve()
            if solved is None:
                return None
            for group in self.readings:
                slopes = [solved.responses(function, group.x) for function in self.functions]
                targets.append(group.values - solved.at(group.x) + sum(s @ e for s, e in zip(slopes, errors)))
                for listed, slope in zip(responses, slopes):
                    listed.append(slope)
        for group in self.source_rows:
            targets.append(group.values)
            for listed, function in zip(responses, self.functions):
                listed.append(constant(function.design(group.x).toarray()) * (function.name == "the source"))
        return torch.cat(targets), list(map(torch.cat, responses))

    def _linearised(self, state: State) -> Linearised | None:
        models = []
        for step in [0 * state.z, *(_STEP * np.eye(len(state.z)))]:
            if (model := self._linear_model(state._replace(z=state.z + step))) is None:
                return None
            models.append([model[0], *model[1]])
        targets, *responses = (
            torch.stack([at[0], *((moved - at[0]) / _STEP for moved in at[1:])]) for at in zip(*models)
        )
        return Linearised(targets, responses)

    def _share_of_step(self, change: np.ndarray) -> float:
        """A coefficient may change by a factor of e, or by half of its value, before it is linearised again."""
        shares = []
        for function, part in zip(self.functions, self.unknowns.split(change)):
            largest_change = np.abs(part).max() + 1e-300
            if function.uncertain.positive:
                shares.append(1.0 / largest_change)
            elif function.is_coefficient:
                shares.append((function.level / 2 or np.inf) / largest_change)
        return min([1.0, *shares])

    def run(self) -> Learnt | None:
        state = self.unknowns.state()
        linear = self._linearised(state)
        if linear is None:
            return None
        evidence = Evidence(self.functions, self.rows, linear)
        fit = evidence.first_fit()
        is_settled = has_chosen = False
        for _ in range(_MOST_STEPS):
            # The smoothness is chosen once the linearisation holds, and the steps then go on with it.
            fit = evidence.of_all_orders(linear, fit)[0] if is_settled else evidence.improved(linear, fit)
            has_chosen |= is_settled
            moved = self._step(evidence, linear, fit, state)
            if moved is None:
                is_settled = False
                break
            state, linear, is_settled = moved
            if is_settled and (has_chosen or not self._is_nonlinear):
                break
        return self._learnt(evidence, linear, fit, state, is_settled)

    @property
    def _is_nonlinear(self) -> bool:
        return bool(len(self.unknowns)) or any(f.is_coefficient or f.uncertain.positive for f in self.functions)

    def _step(
        self, evidence: Evidence, linear: Linearised, fit: PriorFit, state: State
    ) -> tuple[State, Linearised, bool] | None:
        if not np.isfinite(fit.loss):
            return None
        steps = evidence.steps(fit)
        change = evidence.mean(linear, fit).numpy() - state.errors
        for share in self._share_of_step(change) * 0.3 ** np.arange(4):
            new = State(state.z + share * steps, state.errors + share * change)
            if (again := self._linearised(new)) is None:
                continue
            errors = list(map(constant, self.unknowns.split(new.errors)))
            before, after = (
                targets - sum(r @ e for r, e in zip(responses, errors))
                for targets, responses in (linear.at(constant(share * steps)), again.at(constant(0 * steps)))
            )
            surprises = (after - before) / torch.cat([after[:0], *evidence.noises(constant(fit.point))])
            is_small = share == 1 and np.abs(steps).max(initial=0) < TRUST / 10
            return new, again, bool(is_small and surprises.square().sum() <= _SETTLED**2 * len(surprises))
        return None

    def _learnt(
        self, evidence: Evidence, linear: Linearised, fit: PriorFit, state: State, is_settled: bool
    ) -> Learnt | None:
        """Priors are mixed by their evidence, so that the bands hold the doubt about smoothness and scales."""
        fits = evidence.of_all_orders(linear, fit)
        if not np.isfinite(fits[0].loss):
            return None
        likely = [other for other in fits if other.loss < fits[0].loss + 3][:4]
        spreads = [evidence.spread(linear, other) for other in likely]
        fits = [near for other, spread in zip(likely, spreads) for near in evidence.nearby(linear, other, spread)]
        weights = np.exp([fits[0].loss - other.loss for other in fits])
        fits, weights = [f for f, w in zip(fits, weights) if w > 0.02], weights[weights > 0.02]
        weights /= weights.sum()
        means = np.stack([evidence.mean(linear, other).numpy() for other in fits])
        steps = np.stack([evidence.steps(other) for other in fits])
        before, after = total(w * torch.stack(evidence.covariances(linear, f)).numpy() for w, f in zip(weights, fits))
        after += (means - weights @ means).T * weights @ (means - weights @ means)
        scales = np.sqrt(before.diagonal())[:, None]
        values, vectors = np.linalg.eigh(after / scales / scales.T)
        directions = (scales * vectors * np.sqrt(values.clip(0)))[:, values > 1e-13 * values.max()]
        covariance = np.eye(len(state.z)) * 1e12
        following = np.zeros((len(state.errors), len(state.z)))
        if len(state.z) and evidence.count:
            covariance = spreads[0][-len(state.z) :, -len(state.z) :] * student(evidence.count // 2)
            covariance += (steps - weights @ steps).T * weights @ (steps - weights @ steps)
            for k, step in enumerate(_STEP * np.eye(len(fit.point))[-len(state.z) :]):
                moved = evidence.mean(linear, fits[0]._replace(point=fits[0].point + step))
                following[:, k] = (moved.numpy() - means[0]) / _STEP
        notes = []
        left, whole = (self.unknowns.split(matrix.diagonal()) for matrix in (after, before))
        for function, order, kept, prior in zip(self.functions, fits[0].orders, left, whole):
            kind = (
                "the given kernel"
                if function.uncertain.kernel
                else "RBF"
                if order == np.inf
                else f"Matérn {2 * order:g}/2"
            )
            notes.append(f"{function.name}: {kind}, with a deviation of {prior.mean() ** 0.5:.3g} before the readings")
            if kept.mean() > _UNINFORMED * prior.mean():
                notes.append(f"The readings cannot inform {function.name}, so it keeps the bands of its prior.")
        noises = [float(noise.square().mean().sqrt()) for noise in evidence.noises(constant(fits[0].point))]
        final = State(state.z + weights @ steps, weights @ means)
        return Learnt(final, directions, covariance, following, noises, notes, is_settled)
