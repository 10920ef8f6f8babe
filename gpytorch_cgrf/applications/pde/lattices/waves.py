"""Waves and transport along one dimension, with constant coefficients.

Each step of time moves a wave by exactly one cell. The scheme then follows the characteristics, and keeps a step sharp.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from ....conditions.base import BaseCondition, order_of
from ....conditions.nonlinear import NonlinearCondition
from ....constructions.lattice.averages import CellMeans
from ....constructions.lattice.scan import Datum
from ....constructions.lattice.spline import Nodes, Spline
from ....support.indices import unit
from ....support.rows import per_row
from ....support.tensors import seeded
from ..problem import PdeProblem
from .base import LatticeSolver, Solved
from .kinds import coefficients_at, is_scalar_and_local, on_face

_NODES = 2_000_000
"""In time and space together."""
_MOST_ALONG_A_COLUMN = 20_000


class _Wave(NamedTuple):
    """The coefficients of u_tt, u_t, u_xx, u_x and u. Time runs away from the face `start`."""

    time: int
    start: int
    inertia: float
    damping: float
    stiffness: float
    drift: float
    reaction: float

    @property
    def speed(self) -> float:
        """For transport it has a sign."""
        return math.sqrt(-self.stiffness / self.inertia) if self.inertia else self.drift / self.damping


def _wave_of(problem: PdeProblem) -> _Wave | None:
    if not (is_scalar_and_local(problem) and problem.is_linear and len(problem.space.axes) == problem.space.width == 2):
        return None
    if problem.interface is not None or any(isinstance(c, NonlinearCondition) for c in problem.conditions):
        return None
    coefficients = coefficients_at(problem, problem.space.sample(4096, seeded()))
    is_constant = all(c.max() - c.min() <= 1e-9 * c.abs().max() for c in coefficients.values())
    if not is_constant or (1, 1) in coefficients or max(map(sum, coefficients), default=0) > 2:
        return None
    for time, start in ((0, 0), (1, 0), (0, 1), (1, 1)):
        along = 1 - time
        indices = [unit(2, time, 2), unit(2, time), unit(2, along, 2), unit(2, along), (0, 0)]
        wave = _Wave(time, start, *(float(coefficients[a][0]) if a in coefficients else 0.0 for a in indices))
        wave = wave._replace(damping=wave.damping * (1 - 2 * start))
        orders = [[list(map(order_of, on_face(problem, c, end))) for end in (0, 1)] for c in (time, along)]
        if time in problem.periodic or orders[0][1 - start]:
            continue
        walls = list(map(len, orders[1]))
        is_ring = along in problem.periodic and walls == [0, 0]
        if wave.inertia * wave.stiffness < 0 and orders[0][start] == [0, 1] and (is_ring or walls == [1, 1]):
            return wave
        is_transport = not (wave.inertia or wave.stiffness) and wave.damping and wave.drift and orders[0][start] == [0]
        if is_transport and (is_ring or orders[1] == ([[0], []] if wave.speed > 0 else [[], [0]])):
            return wave
    return None


class WaveSolver(LatticeSolver):
    name = "finite differences along the characteristics"

    @classmethod
    def serves(cls, problem: PdeProblem) -> bool:
        return _wave_of(problem) is not None

    def solve(self, coarsening: int = 1) -> Solved | None:
        wave = _wave_of(self.problem)
        return wave and _March(self.problem, wave, self.fineness / coarsening)


class _March(Solved):
    def __init__(self, problem: PdeProblem, wave: _Wave, fineness: float) -> None:
        self.wave = wave
        along = 1 - wave.time
        length, duration = float(problem.extents[along]), float(problem.extents[wave.time])
        crossings = abs(wave.speed) * duration / length
        cells = max(8, round(fineness * min(math.sqrt(_NODES / crossings), _MOST_ALONG_A_COLUMN / max(1, crossings))))
        self.dx = length / cells
        self.dt = self.dx / abs(wave.speed)
        self.smear = self.dx * torch.eye(2, dtype=torch.float64)[along]
        self.is_ring = along in problem.periodic
        self.places = float(problem.lower[along]) + self.dx * np.arange(cells + 1 - self.is_ring)
        first = float((problem.lower, problem.upper)[wave.start][wave.time])
        self.times = first + (1 - 2 * wave.start) * self.dt * np.arange(max(6, math.ceil(duration / self.dt) + 2))
        self.bounds = problem.space.bounds
        self.problem = problem
        values = (self._leapfrog if wave.inertia else self._shift)()
        order = slice(None, None, 1 - 2 * wave.start)
        axes = [Nodes(self.times[order].copy()), Nodes(self.places, length if self.is_ring else None)]
        self.spline = Spline.through(
            axes[:: 1 - 2 * wave.time], (values[order].T if wave.time else values[order]).ravel()
        )

    def _points(self, times: np.ndarray, places: np.ndarray) -> torch.Tensor:
        """Past the last time the data stay as they are there."""
        columns = np.meshgrid(times, places, indexing="ij")[:: 1 - 2 * self.wave.time]
        return torch.from_numpy(np.stack(columns, -1).reshape(-1, 2)).clamp(*self.bounds)

    def _means(self, function: Datum, times: np.ndarray, places: np.ndarray, dt: float, dx: float) -> np.ndarray:
        """Over boxes that reach dt and dx to each side."""
        dt *= 1 - 2 * self.wave.start
        corners = torch.stack([self._points(times + sign * dt, places + sign * dx) for sign in (-1, 1)])
        means = CellMeans(function, self._points(times, places), corners.amin(0), corners.amax(0))()
        return means.numpy().reshape(len(times), len(places))

    def _source(self, times: np.ndarray, places: np.ndarray, reach: float) -> np.ndarray:
        source = self.problem.sources[0]
        if source.is_function:
            return self._means(source, times, places, self.dt / 2, reach)
        return np.broadcast_to(float(source(self._points(times[:1], places[:1]))), (len(times), len(places)))

    def _terms(self, condition: BaseCondition, column: int, end: int, reach: float) -> tuple[np.ndarray, ...]:
        """Along a face: the coefficients of u, u_t and u_x, and the target."""
        is_start = column == self.wave.time
        times, places = (self.times[:1], self.places) if is_start else (self.times, self.places[[-end]])
        x = self._points(times, places)
        coefficients = condition.coefficients_at(x, {column: 2.0 * end - 1})
        indices = (0, 0), unit(2, self.wave.time), unit(2, 1 - self.wave.time)
        value, rate, slope = (per_row(coefficients.get(a, 0.0), x).numpy() for a in indices)
        target = self._means(
            condition.target_value, times, places, reach * self.dt * (not is_start), reach * self.dx * is_start
        )
        return value, rate * (1 - 2 * self.wave.start), slope, target.ravel()

    def _initial(self) -> np.ndarray:
        wave = self.wave
        value, _, _, target = self._terms(on_face(self.problem, wave.time, wave.start)[0], wave.time, wave.start, 0.5)
        u = np.zeros((len(self.times), len(self.places)))
        u[0] = target / value
        return u

    def _shift(self) -> np.ndarray:
        wave, u = self.wave, self._initial()
        inflow, direction = int(wave.speed < 0), int(np.sign(wave.speed))
        halfway = self.times + (1 - 2 * wave.start) * self.dt / 2
        source = self._source(halfway, self.places - direction * self.dx / 2, self.dx / 2)
        decay = wave.reaction * self.dt / wave.damping
        for condition in on_face(self.problem, 1 - wave.time, inflow):
            value, _, _, target = self._terms(condition, 1 - wave.time, inflow, 0.5)
        for n in range(len(u) - 1):
            u[n + 1] = np.roll(u[n], direction) * math.exp(-decay) + source[n] * self.dt / wave.damping * math.exp(
                -decay / 2
            )
            if not self.is_ring:
                u[n + 1, -inflow] = target[n + 1] / value[n + 1]
        return u

    def _leapfrog(self) -> np.ndarray:
        """Each row is ahead * u(n + 1) + behind * u(n - 1) = right. A wall's condition stands in for its ghost."""
        wave, dt, dx, u = self.wave, self.dt, self.dx, self._initial()
        value, rate, slope, target = self._terms(
            on_face(self.problem, wave.time, wave.start)[1], wave.time, wave.start, 1.0
        )
        velocity = (target - value * u[0] - slope * np.gradient(u[0], dx)) / rate
        source = self._source(self.times, self.places, dx)
        beside = [wave.stiffness / dx**2 + sign * wave.drift / (2 * dx) for sign in (-1, 1)]
        walls = {
            end: self._terms(c, 1 - wave.time, end, 0.5 + order_of(c) / 2)
            for end in (0, 1)
            for c in on_face(self.problem, 1 - wave.time, end)
        }
        for n in range(len(u) - 1):
            # The terms in u(n) itself cancel. The reaction is averaged over time, or the scheme would be unstable.
            ahead, behind = (
                np.full_like(u[0], wave.inertia / dt**2 + sign * wave.damping / (2 * dt) + wave.reaction / 2)
                for sign in (1, -1)
            )
            right = source[n] - beside[0] * np.roll(u[n], 1) - beside[1] * np.roll(u[n], -1)
            for end, (value, rate, slope, target) in walls.items():
                if slope[n]:
                    share = beside[end] * 2 * dx * (2 * end - 1) / slope[n]
                    right[-end] = source[n, -end] - sum(beside) * u[n, -2 if end else 1] - share * target[n]
                    ahead[-end] -= share * (value[n] / 2 + rate[n] / (2 * dt))
                    behind[-end] -= share * (value[n] / 2 - rate[n] / (2 * dt))
            u[n + 1] = (
                (right - behind * u[n - 1]) / ahead if n else (right + 2 * dt * behind * velocity) / (ahead + behind)
            )
            for end, (value, _, slope, target) in walls.items():
                if not slope[n]:
                    u[n + 1, -end] = target[n + 1] / value[n + 1]
        return u
