"""A closed curve as polynomial panels: fitted to a function to rounding error, or interpolated through points.

Panels give derivatives in closed form, accept NumPy functions, and can be pickled where a lambda cannot.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ...support.chunks import chunks
from ...support.tensors import EPSILON, constant, cross, fingerprint, format_point, midpoints, on_device
from ..shape import whole_elements
from .crossings import meetings
from .loops import Loops, is_closed

_DEGREE = 11
_MAX_PANELS = 20_000
_FIT_ERROR = 64 * EPSILON
Curve = Callable[[np.ndarray], np.ndarray]


class SplineLoop(Loops):
    """Panel i covers breaks[i] to breaks[i + 1]. Its coefficients, lowest power first, take -1 to 1 there."""

    def __init__(self, breaks: np.ndarray, coefficients: np.ndarray, corners: list[float]) -> None:
        self.breaks = constant(breaks)
        self.corners = corners
        stretch = 2 / np.diff(breaks)[:, None, None]
        jets = [
            np.pad(np.polynomial.polynomial.polyder(coefficients, k, axis=1), ((0, 0), (0, k), (0, 0))) * stretch**k
            for k in range(3)
        ]
        self.jets = constant(np.concatenate(jets, -1))
        self.chords_per_loop = int(np.clip(8 * len(coefficients), 512, 8192))
        self.boundary = self.cut([whole_elements(0)])[0]
        chords = self.polyline(self.boundary)
        area = cross(chords.first - chords.first[0], chords.last - chords.first[0]).sum() / 2
        margin = (chords.last - chords.first).diff(dim=0).norm(dim=-1).median()
        self._set_bounds(chords.first.amin(0) - margin, chords.first.amax(0) + margin)
        self.tolerance += 4 * _FIT_ERROR * self.magnitude
        if chords.lengths.min() <= self.tolerance:
            place = format_point(chords.first[chords.lengths.argmin()])
            raise ValueError(f"The curve stands still at {place}. It must keep moving as s runs from 0 to 1.")
        following = (torch.ones_like(chords.piece).cumsum(0)) % len(chords.piece)
        crossing = next(meetings(chords.first, chords.first[following], following), None)
        if crossing is not None:
            raise ValueError(
                f"The curve crosses itself near {format_point(crossing.points[0])}. It must go round once."
            )
        if area.abs() <= 1e-12 * self.size**2:
            raise ValueError("The curve encloses zero area.")
        self.orientation = area.sign()[None]

    def signature(self) -> list[Any]:
        # Format 1 knew only the 17 points.
        return ["curve", *self._jet(midpoints(17))[0].flatten().tolist(), *fingerprint(self._jet(midpoints(4096))[0])]

    def _jet(self, t: Tensor, inside: Tensor | None = None) -> tuple[Tensor, ...]:
        """The point and its first two derivatives at t, from the panel that holds `inside`."""
        breaks = on_device(self.breaks, t)
        inside = (t if inside is None else inside).detach()
        laps = inside.floor()
        panel = (torch.searchsorted(breaks, inside - laps, right=True) - 1).clamp(0, len(breaks) - 2)
        local = (2 * (t - laps - breaks[panel]) / (breaks[panel + 1] - breaks[panel]) - 1)[:, None]
        *lower, result = on_device(self.jets, t)[panel].unbind(1)
        for coefficient in reversed(lower):
            result = torch.addcmul(coefficient, result, local)
        return result.split(2, -1)

    def _jet_on(self, pieces: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        # At a corner, the piece's own side of it must answer.
        inside = t.detach().clamp(pieces[:, 1] + 1e-11, pieces[:, 2] - 1e-11)
        return self._jet(t, torch.where(is_closed(pieces), t, inside))

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        length = pieces[:, 2] - pieces[:, 1]
        points, velocity, _ = self._jet_on(pieces, pieces[:, 1] + length * fractions)
        return points, velocity * length[:, None]

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        start = pieces[:, 1]
        stop = pieces[:, 2]
        closed = is_closed(pieces)

        def newton(t: Tensor, x: Tensor) -> Tensor:
            points, velocity, acceleration = self._jet_on(pieces, t)
            speed = velocity.square().sum(-1)
            slope = torch.maximum(speed + ((points - x) * acceleration).sum(-1), 0.1 * speed)
            t = t - ((points - x) * velocity).sum(-1) / slope
            return torch.where(closed, t, t.clamp(start, stop))

        t = torch.empty_like(start)
        for piece in pieces.unique(dim=0):
            rows = (pieces == piece).all(-1)
            steps = int(self.chord_counts(piece[None]))
            knots = (
                piece[1] + (piece[2] - piece[1]) * (torch.arange(steps, dtype=x.dtype, device=x.device) + 0.5) / steps
            )
            points = self._jet(knots)[0]
            best = [(c[:, None] - points).square().sum(-1).argmin(-1) for c in chunks(x[rows].detach(), steps)]
            t[rows] = knots[torch.cat(best)]
        for _ in range(6):
            t = newton(t, x.detach())
        # From the solution, each step doubles the order of the derivatives that autograd gets right.
        if x.requires_grad:
            for _ in range(3):
                t = newton(t, x)
        return (t - start) / (stop - start)


def interpolate(points: np.ndarray) -> SplineLoop:
    """The periodic cubic spline through distinct points, parametrised by chord length."""
    closed = np.concatenate([points, points[:1]])
    breaks = np.concatenate([[0], np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum()])
    breaks /= breaks[-1]
    cubic = scipy.interpolate.CubicSpline(breaks, closed, bc_type="periodic")
    middle = (breaks[1:] + breaks[:-1]) / 2
    half = np.diff(breaks)[:, None] / 2
    taylor = [cubic(middle, k) * half**k / factorial for k, factorial in enumerate((1, 1, 2, 6))]
    return SplineLoop(breaks, np.stack(taylor, 1), [])


def follow(curve: Curve) -> SplineLoop:
    """Panels that match a closed curve to rounding error, with breaks at its corners."""
    probe = curve(np.linspace(0, 1, 257))
    size = np.ptp(probe, axis=0).max()
    error = _FIT_ERROR * np.abs(probe).max()
    if np.linalg.norm(probe[0] - probe[-1]) > 4 * error:
        raise ValueError(
            f"The curve is not closed: s = 0 gives {probe[0].tolist()} and s = 1 gives {probe[-1].tolist()}. "
            "They must agree to float64 rounding."
        )
    breaks, _ = _bisect(curve, np.linspace(0, 1, 17), error)
    corners = _corners(curve, breaks, size, error)
    start = np.linspace(0, 1, 17)
    apart = [s for s in start[1:-1] if all(abs(s - corner) > 1e-3 for corner in corners)]
    return SplineLoop(*_bisect(curve, np.unique([0, 1, *apart, *corners]), error), corners)


def _bisect(curve: Curve, breaks: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.cos(np.pi * np.arange(2 * _DEGREE, -1, -1) / (2 * _DEGREE))  # the odd ones only test the fit
    powers = np.vander(nodes, _DEGREE + 1, increasing=True)
    while len(breaks) <= _MAX_PANELS:
        middle = (breaks[1:] + breaks[:-1]) / 2
        half = np.diff(breaks) / 2
        values = curve((middle[:, None] + half[:, None] * nodes).clip(0, 1).ravel()).reshape(len(middle), -1, 2)
        centre = values[:, _DEGREE : _DEGREE + 1]
        coefficients = np.linalg.solve(powers[::2], (values - centre)[:, ::2])
        misses = np.abs(powers @ coefficients - (values - centre)).max((1, 2))
        if (misses <= error).all():
            coefficients[:, :1] += centre
            return breaks, coefficients
        if (half[misses > error] < 4 * EPSILON).any():
            raise ValueError(f"The curve jumps near s = {middle[misses.argmax()]:.6g}. It must be continuous.")
        breaks = np.sort(np.concatenate([breaks, middle[misses > error]]))
    raise ValueError("The curve is too rough to follow. Compute it in float64, or pass its points to Polygon.")


def _corners(curve: Curve, breaks: np.ndarray, size: float, error: float) -> list[float]:
    """Where the direction jumps. Bisection has put a break on or very near each such place."""
    step = max(1e-7, 1e4 * error / size)
    before, here, after = (curve((breaks[:-1] + shift) % 1) for shift in (-step, 0, step))
    arriving, leaving = (
        d / np.linalg.norm(d, axis=1, keepdims=True).clip(1e-300) for d in (here - before, after - here)
    )
    turn = np.linalg.norm(leaving - arriving, axis=1)
    corners: list[float] = []
    widths = np.minimum(np.diff(breaks), np.roll(np.diff(breaks), 1))
    for i in np.argsort(widths, kind="stable"):
        if turn[i] > max(1e-3, 1e3 * step) and all(abs((breaks[i] - c + 0.5) % 1 - 0.5) > 2 * step for c in corners):
            corners.append(float(breaks[i]))
    return sorted(corners)
