"""The linear Gaussian problem that is left once the responses to the unknown functions are known.

Trying a prior then costs no solve, so each function's scale, length-scales and smoothness are chosen by the evidence.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....inference.fitting.densities import log_normal
from ....inference.fitting.optimiser import minimise
from ....inference.fitting.vector import curvature, laplace_covariance, principal_steps, unpack
from ....support.tensors import constant
from ..problem import Observed
from .functions import UnknownFunction

ORDERS = (2.5, math.inf, 1.5, 0.5)
"""The Matérn orders that are tried. Infinity is the RBF kernel."""
TRUST = 0.7
"""How far the numbers' coordinates may move before the problem is linearised again: a factor of two."""
_LENGTH = (0.2, 0.8, 0.4)
"""A length-scale's prior: its median over the size, its log deviation, and that of one column from the rest."""
_SCALE_DEVIATION = 2.0
_OFFSET_DEVIATION = 3.0
_NOISE_DEVIATION = 5.0
_LEAST_NOISE = 1e-4
"""Of the readings' spread. It stands for the lattice's error, where the readings are exact."""
_MOST_WHILE_SEARCHING = 600
_WIDEST = 2.0
"""The largest deviation of a log scale that is averaged over. Beyond it the curvature means little."""


class Linearised(NamedTuple):
    """targets = sum_k responses[k] @ error_k + noise. Each holds its value, then its slopes by the numbers."""

    targets: Tensor
    responses: list[Tensor]

    def at(self, steps: Tensor) -> tuple[Tensor, list[Tensor]]:
        shares = torch.cat([steps.new_ones(1), steps])
        moved = [torch.tensordot(shares, r, 1) if len(steps) else r[0] for r in self.responses]
        return shares @ self.targets, moved


def _matern(distances: Tensor, order: float) -> Tensor:
    if order == math.inf:
        return (-distances.square() / 2).exp()
    r = distances * math.sqrt(2 * order)
    return (-r).exp() * (1 + r * (order > 1) + r.square() / 3 * (order > 2))


class _FunctionPrior:
    """Of one function. Its coordinates: the log scale, the log odds of a constant offset, and the log length-scales."""

    def __init__(self, function: UnknownFunction) -> None:
        self.function = function
        self.correlation = function.given_correlation()
        self.groups = sorted(set(function.shapes)) if self.correlation is None else []
        self.deviations = [_SCALE_DEVIATION / (1 + function.is_coefficient), _OFFSET_DEVIATION]
        apart = _LENGTH[2] * (3 if function.runs_in_time else 1)
        self.deviations += [_LENGTH[1], *[apart] * len(self.groups[1:])] if self.groups else []
        self.distances = []
        for nodes, size in zip(function.axes, function.sizes):
            gaps = constant(np.abs(nodes.places[:, None] - nodes.places)) / size
            self.distances.append((math.pi * gaps).sin().abs() / math.pi if nodes.period else gaps)
        self.unit = function.uncertain.stddev or (0.7 if function.uncertain.positive else function.level / 2 or 1.0)

    def times(self, rows: Tensor, z: Tensor, order: float) -> Tensor:
        """rows @ K, where K is a product over the columns."""
        variance = self.unit**2 * (1.0 if self.function.uncertain.stddev else (2 * z[0]).exp())
        if self.correlation is not None:
            return variance * rows @ self.correlation
        result = rows.reshape(len(rows), *map(len, self.distances))
        for distances, shape in zip(self.distances, self.function.shapes):
            shifts = torch.cat([-z[3:].sum(0, keepdim=True), z[3:]])
            length = _LENGTH[0] * (z[2] + shifts[self.groups.index(shape)]).exp() * (1 + 1 / order)
            result = result.movedim(1, -1) @ _matern(distances / length, order)
        offset = (z[1] - 1).sigmoid()
        return variance * ((1 - offset) * result.reshape(rows.shape) + offset * rows.sum(-1, keepdim=True))


class PriorFit(NamedTuple):
    loss: float
    orders: tuple[float, ...]
    point: np.ndarray


class Evidence:
    """Its vector holds each prior's coordinates, then the log noise of each set of rows, then the numbers' steps."""

    def __init__(self, functions: Sequence[UnknownFunction], rows: Sequence[Observed], first: Linearised) -> None:
        self.priors = [_FunctionPrior(function) for function in functions]
        self.rows = rows
        self.numbers = len(first.targets) - 1
        self.spreads = [float(g.values.std(correction=0) + 1e-3 * g.values.abs().mean()) or 1.0 for g in rows]
        self.count = sum(len(group.x) for group in rows)
        self.while_searching = slice(None, None, 1 + self.count // _MOST_WHILE_SEARCHING)
        counts = [len(group.x) for group in rows]
        for prior, responses in zip(self.priors, first.responses):
            function = prior.function
            if rows and not (function.uncertain.stddev or function.uncertain.positive or function.is_coefficient):
                # The scale at which it alone would explain the last set of rows, which is the most direct.
                last, left = responses[0].split(counts)[-1], first.targets[0].split(counts)[-1]
                z = constant(np.zeros(len(prior.deviations)))
                reach = float((prior.times(last, z, ORDERS[0]) * last).sum(-1).mean())
                if reach > 0 and left.any():
                    prior.unit *= math.sqrt(float(left.square().mean()) / reach)
        self.sizes = [*(len(prior.deviations) for prior in self.priors), len(rows), self.numbers]
        deviations = [d for prior in self.priors for d in prior.deviations]
        self.deviations = constant(deviations + [_NOISE_DEVIATION] * len(rows) + [100.0] * self.numbers)

    def first_fit(self) -> PriorFit:
        return PriorFit(math.inf, (ORDERS[0],) * len(self.priors), np.zeros(sum(self.sizes)))

    def steps(self, fit: PriorFit) -> np.ndarray:
        return fit.point[len(fit.point) - self.numbers :]

    def noises(self, point: Tensor) -> list[Tensor]:
        """The deviation of each row, set by set."""
        logs = unpack(point, self.sizes)[-2]
        noises = []
        for group, spread, log in zip(self.rows, self.spreads, logs):
            deviations = 0.03 * spread * log.exp() if group.deviations is None else group.deviations
            noises.append(torch.hypot(deviations, torch.full_like(group.values, _LEAST_NOISE * spread)))
        return noises

    def _system(
        self, linear: Linearised, orders: Sequence[float], point: Tensor, kept: slice
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The targets, their covariance, and their covariance with each function."""
        *coordinates, _, steps = unpack(point, self.sizes)
        targets, responses = Linearised(linear.targets[:, kept], [r[:, kept] for r in linear.responses]).at(steps)
        across = [p.times(r, z, order) for p, r, z, order in zip(self.priors, responses, coordinates, orders)]
        noise = torch.cat([point[:0], *self.noises(point)])[kept].square().diag()
        return targets, functools.reduce(torch.add, (a @ r.mT for a, r in zip(across, responses)), noise), across

    def _loss(
        self, linear: Linearised, orders: Sequence[float], point: np.ndarray, kept: slice
    ) -> tuple[float, np.ndarray] | None:
        with torch.enable_grad():
            z = constant(point).requires_grad_()
            targets, covariance, _ = self._system(linear, orders, z, kept)
            # In units of each set's spread, so that the optimiser takes the same steps in any units.
            units = torch.cat([torch.full_like(g.values, s) for g, s in zip(self.rows, self.spreads)])[kept]
            try:
                density = log_normal(targets / units, covariance / units.outer(units))
            except torch.linalg.LinAlgError:
                return None
            loss = (z / self.deviations).square().sum() / 2 - density
            gradient = torch.autograd.grad(loss, z)[0].numpy()
        return (loss.item(), gradient) if np.isfinite([loss.item(), *gradient]).all() else None

    def improved(self, linear: Linearised, fit: PriorFit) -> PriorFit:
        """With the numbers' steps counted from this linearisation."""
        if not self.count:
            return fit._replace(loss=0.0)
        reach = np.array([12.0] * (len(fit.point) - self.numbers) + [TRUST] * self.numbers)
        start = np.where(reach == TRUST, 0.0, fit.point)
        loss = functools.partial(self._loss, linear, fit.orders, kept=self.while_searching)
        optimum = minimise(loss, start, -reach, reach, 60, 1e-7)
        return PriorFit(optimum.value, fit.orders, optimum.point)

    def of_all_orders(self, linear: Linearised, fit: PriorFit) -> list[PriorFit]:
        """The best first. Each function's order is varied in turn."""
        fits = {fit.orders: self.improved(linear, fit)}
        for k, prior in enumerate(self.priors):
            if not (prior.groups and self.count):
                continue
            best = min(fits.values(), key=lambda other: other.loss)
            candidates = ORDERS[:-1] if prior.function.is_differentiated else ORDERS  # the last has no slope
            for order in candidates:
                orders = (*best.orders[:k], order, *best.orders[k + 1 :])
                if orders not in fits:
                    fits[orders] = self.improved(linear, best._replace(orders=orders))
        return sorted(fits.values(), key=lambda other: other.loss)

    def mean(self, linear: Linearised, fit: PriorFit) -> Tensor:
        """Of all the functions' errors, end to end."""
        targets, covariance, across = self._system(linear, fit.orders, constant(fit.point), slice(None))
        return torch.linalg.solve(covariance, targets) @ torch.cat(across, -1)

    def covariances(self, linear: Linearised, fit: PriorFit) -> tuple[Tensor, Tensor]:
        """Of the errors, before and after the readings."""
        point = constant(fit.point)
        _, covariance, across = self._system(linear, fit.orders, point, slice(None))
        blocks = zip(self.priors, unpack(point, self.sizes), fit.orders)
        before = torch.block_diag(*(p.times(constant(np.eye(len(p.function))), z, order) for p, z, order in blocks))
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), torch.cat(across, -1), upper=False)
        return before, before - whitened.mT @ whitened

    def spread(self, linear: Linearised, fit: PriorFit) -> np.ndarray:
        """The covariance of the whole vector, from the curvature of the loss."""
        if not self.count:
            return np.zeros((len(fit.point),) * 2)
        loss = functools.partial(self._loss, linear, fit.orders, kept=self.while_searching)
        return laplace_covariance(curvature(loss, fit.point, np.full(len(fit.point), 1e-4), where_it_fails=1.0))

    def nearby(self, linear: Linearised, fit: PriorFit, spread: np.ndarray) -> list[PriorFit]:
        """Priors that the readings allow too, one to each side along each axis of their spread."""
        count = sum(self.sizes[:-2])
        if not self.count:
            return [fit]
        steps = math.sqrt(3) * principal_steps(spread[:count, :count], _WIDEST)
        steps = np.pad(steps, ((0, 0), (0, len(spread) - count)))
        fits = [fit]
        for point in (*(fit.point + steps), *(fit.point - steps)):
            if (loss := self._loss(linear, fit.orders, point, self.while_searching)) is not None:
                fits.append(PriorFit(loss[0], fit.orders, point))
        return fits
