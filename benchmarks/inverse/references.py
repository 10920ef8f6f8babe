"""Solutions of four inverse problems that share nothing with the package.

Each has the response of the readings to the unknown at some nodes, from a series or from finite differences, and a
Gaussian prior on those nodes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial.distance import cdist

PI = math.pi


def correlation(a: np.ndarray, b: np.ndarray, length: float, order: float) -> np.ndarray:
    r = cdist(a, b) / length
    if order == math.inf:
        return np.exp(-(r**2) / 2)
    r = r * math.sqrt(2 * order)
    return (1 + r + r**2 / 3 * (order > 2)) * np.exp(-r)


def most_likely(
    response: np.ndarray,
    nodes: np.ndarray,
    y: np.ndarray,
    noise: float,
    at: np.ndarray,
    orders: Sequence[float] = (2.5,),
) -> np.ndarray:
    """The posterior mean at some points, under the most likely Matérn prior."""
    fits = []
    for order in orders:
        for length in np.geomspace(0.03, 3, 25):
            values, vectors = np.linalg.eigh(response @ correlation(nodes, nodes, length, order) @ response.T)

            def loss(log: float, values: np.ndarray = values.clip(0), z: np.ndarray = vectors.T @ y) -> float:  # noqa: B008
                variances = math.exp(log) * values + noise**2
                return float((z**2 / variances + np.log(variances)).sum())

            best = scipy.optimize.minimize_scalar(loss, bounds=(-12, 12))
            amounts = vectors @ (vectors.T @ y / (values.clip(0) + noise**2 / math.exp(best.x)))
            fits.append((best.fun, length, order, amounts))
    _, length, order, amounts = min(fits, key=lambda fit: fit[0])
    return correlation(at, nodes, length, order) @ response.T @ amounts


def midpoints(count: int, length: float = 1.0) -> np.ndarray:
    return length * (np.arange(count) + 0.5) / count


def beck_response(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the back face, to a flux that is constant on each of some steps."""
    n = np.arange(1, 400)
    ages = (times[:, None] - np.linspace(0, times[-1], count + 1)).clip(0)
    heated = ages - 2 * (np.expm1(-((n * PI) ** 2) * ages[..., None]) * (-1.0) ** n / (n * PI) ** 2).sum(-1)
    return -np.diff(heated), midpoints(count, times[-1])[:, None]


def square_nodes(count: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[midpoints(count)] * 2, indexing="ij"), -1).reshape(-1, 2)


def poisson_response(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By the sine series of the source."""
    k = PI * np.arange(1, count)
    sines = np.sin(k[:, None] * midpoints(count)) * 2 / count
    modes = np.sin(k * x[:, :1])[:, :, None] * np.sin(k * x[:, 1:])[:, None] / (k[:, None] ** 2 + k**2)
    return (sines.T @ modes @ sines).reshape(len(x), -1), square_nodes(count)


def cauchy_response(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By the cosine series of the top's values."""
    k = PI * np.arange(count)
    modes = np.cos(k * x[:, :1]) * np.cosh(k * x[:, 1:]) / np.cosh(k / 2) * np.where(k > 0, 2, 1) / count
    return modes @ np.cos(k[:, None] * midpoints(count)), midpoints(count)[:, None]


def darcy(log_k: np.ndarray, x: np.ndarray, with_slopes: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Finite volumes on `square_nodes`: u at x, and its slopes by log k."""
    count = math.isqrt(len(log_k))
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(count + 1, count))
    same = scipy.sparse.eye_array(count)
    jumps = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)]).tocsr()
    sides = abs(jumps).sum(1)
    mean = abs(jumps).multiply(1 / sides[:, None]).tocsr()
    conductances = np.exp(mean @ log_k) * 2 / sides * count**2
    factors = scipy.sparse.linalg.splu((jumps.T @ jumps.multiply(conductances[:, None])).tocsc())
    u = factors.solve(np.ones(count**2))
    knots = np.concatenate([[0], midpoints(count), [1]])
    first, second = (np.stack([np.interp(c, knots, np.pad(unit, 1)) for unit in np.eye(count)], -1) for c in x.T)
    reading = (first[:, :, None] * second[:, None]).reshape(len(x), -1)
    if not with_slopes:
        return reading @ u, np.zeros(0)
    return reading @ u, -(mean.T @ (jumps @ factors.solve(reading.T) * (conductances * (jumps @ u))[:, None])).T


def darcy_estimate(x: np.ndarray, y: np.ndarray, noise: float, at: np.ndarray) -> np.ndarray:
    """Gauss-Newton under the RBF prior of Chen, Hosseini, Owhadi and Stuart (2021)."""
    nodes = square_nodes(40)
    prior = correlation(nodes, nodes, 0.2, math.inf)
    log_k = np.zeros(len(nodes))
    for _ in range(15):
        u, slopes = darcy(log_k, x, True)
        amounts = slopes.T @ np.linalg.solve(
            slopes @ prior @ slopes.T + noise**2 * np.eye(len(x)), y - u + slopes @ log_k
        )
        log_k = prior @ amounts
    return correlation(at, nodes, 0.2, math.inf) @ amounts
