"""Discovering u_t = u_xx - u u_x from one snapshot, by active learning (Chen and others, 2020)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import gpytorch
import numpy as np
import scipy.integrate
import scipy.linalg
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from tqdm import tqdm

import gpytorch_cgrf as cgrf

from .report import print_table, with_error

X = np.linspace(-10, 10, 401)
KINDS = {"Dirichlet": (1.0, 0.0), "Neumann": (0.0, 1.0), "Robin": (1.0, 1.0)}
"""The a and b of a u + b u_x, which keeps its initial value at both ends."""
NOISES = (0.1, 0.2, 0.4)
POWERS = [powers for powers in itertools.product(range(4), repeat=3) if sum(powers) <= 3]
"""The candidates, as powers of u, u_x and u_xx."""
TRUTH = np.array([{(0, 0, 1): 1.0, (1, 1, 0): -1.0}.get(powers, 0.0) for powers in POWERS])  # type: ignore[arg-type]
LENGTHSCALES, NUGGET = np.geomspace(0.1, 4, 21), 1e-8
AUTHORS = {
    ("Dirichlet", 0.1): (0.88, 0.87),
    ("Dirichlet", 0.4): (0.55, 0.41),
    ("Neumann", 0.2): (0.85, 0.77),
    ("Robin", 0.2): (0.89, 0.75),
}


def initial(x: np.ndarray) -> np.ndarray:
    """The outer bumps are at ±9.5, as in the authors' files; the paper has ±9."""
    return 2 * np.exp(-15 * (x - 9.5) ** 2) + 1.5 * np.exp(-15 * (x + 1) ** 2) + np.exp(-25 * (x + 9.5) ** 2)


def end_values(kind: str) -> np.ndarray:
    (a, b), ends = KINDS[kind], X[[0, -1]]
    return a * initial(ends) + b * initial(ends + 1e-20j).imag / 1e-20


def snapshot(kind: str) -> np.ndarray:
    """u, u_x and u_xx at t = 0.1, (3, 401), by central differences."""
    (a, b), values, step = KINDS[kind], end_values(kind), X[1] - X[0]

    def derivatives(u: np.ndarray) -> np.ndarray:
        if b:
            ghosts = u[[1, -2]] + np.array([-2, 2]) * step * (values - a * u[[0, -1]]) / b
        else:  # the ghosts that make u_t zero at the ends
            lean = np.array([-1, 1]) * step * u[[0, -1]] / 2
            ghosts = (2 * u[[0, -1]] - (1 + lean) * u[[1, -2]]) / (1 - lean)
        padded = np.r_[ghosts[0], u, ghosts[1]]
        return np.stack([u, (padded[2:] - padded[:-2]) / (2 * step), np.diff(padded, 2) / step**2])

    solution = scipy.integrate.solve_ivp(
        lambda t, u: candidates(derivatives(u)) @ TRUTH, (0, 0.1), initial(X), rtol=1e-8, atol=1e-10
    )
    return derivatives(solution.y[:, -1])


def candidates(derivatives: np.ndarray) -> np.ndarray:
    powers = derivatives[:, :, None] ** np.arange(4)
    return np.prod([powers[k][:, exponents] for k, exponents in enumerate(np.transpose(POWERS))], axis=0)


class Guide:
    """A GP for u, with its moments on the grid worked out once for each length-scale."""

    @torch.no_grad()
    def __init__(self, mean: gpytorch.means.Mean, kernel: gpytorch.kernels.Kernel) -> None:
        x = torch.from_numpy(X[:, None])
        operators = (cgrf.Identity(), cgrf.Partial(0), cgrf.Partial(0, 0))
        self.moments = []
        for lengthscale in LENGTHSCALES:
            getattr(kernel, "base_kernel", kernel).lengthscale = float(lengthscale)
            covariances = np.stack([cgrf.covariance(kernel, x, x, operator) for operator in operators])
            self.moments.append((np.stack([operator(mean)(x) for operator in operators]), covariances))

    def fit(self, seen: list[int], u: np.ndarray) -> tuple[np.ndarray, float]:
        """The posterior mean of u, u_x and u_xx at the most likely length-scale, and the leave-one-out error."""
        fits, identity = [], np.eye(len(seen))
        for means, covariances in self.moments:
            factor = scipy.linalg.cho_factor(covariances[0][np.ix_(seen, seen)] + NUGGET * identity)
            amounts = scipy.linalg.cho_solve(factor, residuals := u - means[0, seen])
            deviance = len(seen) * np.log(amounts @ residuals + 1e-300) + 2 * np.log(factor[0].diagonal()).sum()
            fits.append((deviance, means, covariances, factor, amounts))
        _, means, covariances, factor, amounts = min(fits, key=lambda fit: fit[0])
        left_out = amounts / scipy.linalg.cho_solve(factor, identity).diagonal()
        return means + covariances[:, :, seen] @ amounts, float(np.mean(left_out**2))


class Surrogate(Guide):
    """The paper's guide for one kind of condition."""

    def __init__(self, kind: str, constrained: bool) -> None:
        kernel = gpytorch.kernels.RBFKernel().double()
        mean = gpytorch.means.ZeroMean()
        if constrained:
            line = cgrf.Interval(-10, 10)
            a, b = KINDS[kind]
            low, high = end_values(kind)
            conditions = [cgrf.Robin(line.left, a, -b, low), cgrf.Robin(line.right, a, b, high)]
            kernel = cgrf.ConstrainedKernel(kernel, conditions)
            mean = cgrf.ConstrainedMean(mean, kernel)
        super().__init__(mean, kernel)


def stepwise(design: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients, zero for the terms that BIC leaves out, and the mean squared error."""
    n = len(response)

    def scored(terms: frozenset[int]) -> tuple[float, frozenset[int], np.ndarray, float]:
        coefficients, columns = np.zeros(design.shape[1]), sorted(terms)
        coefficients[columns] = np.linalg.lstsq(design[:, columns], response, rcond=None)[0]
        error = float(np.mean((response - design @ coefficients) ** 2))
        return n * np.log(error) + len(terms) * np.log(n), terms, coefficients, error

    best = scored(frozenset())
    while True:
        neighbours = (best[1] ^ {term} for term in range(design.shape[1]))
        rival = min((scored(terms) for terms in neighbours if len(terms) < n - 1), key=lambda fit: fit[0])
        if rival[0] >= best[0]:
            return best[2:]
        best = rival


def next_points(seen: list[int], design: np.ndarray, exploration: float, count: int) -> list[int]:
    """Each maximises distance^a gain^(1 - a), where the gain is that of a D-optimal design."""
    chosen = list(seen)
    distance = np.abs(X[:, None] - X[seen]).min(1)
    for _ in range(min(count, len(X) - len(seen))):
        information = design[chosen].T @ design[chosen] + 0.01 * np.eye(design.shape[1])
        gain = np.sum(design @ np.linalg.inv(information) * design, 1).clip(1e-300)
        score = (distance / distance.max()) ** exploration * (gain / gain.max()) ** (1 - exploration)
        chosen.append(int(np.where(distance > 0, score, -1).argmax()))
        distance = np.minimum(distance, np.abs(X - X[chosen[-1]]))
    return chosen


class Discovery(NamedTuple):
    coefficients: np.ndarray
    seen: list[int]

    @property
    def is_right(self) -> bool:
        return bool(((self.coefficients != 0) == (TRUTH != 0)).all())

    @property
    def equation(self) -> str:
        terms = [f"{c:+.2f} {_term(powers)}".strip() for powers, c in zip(POWERS, self.coefficients) if c]
        return "u_t = " + (" ".join(terms) or "0")


def _term(powers: Sequence[int]) -> str:
    raised = {1: "", 2: "²", 3: "³"}
    return " ".join(name + raised[power] for name, power in zip(("u", "u_x", "u_xx"), powers) if power)


def discover(truth: np.ndarray, surrogate: Guide, noise: float, seed: int) -> Discovery:
    """A seed fixes the first points and the noise everywhere, so that runs with one seed are paired."""
    generator, exact = np.random.default_rng(seed), candidates(truth)
    response = exact @ TRUTH + noise * generator.standard_normal(len(X))
    seen, previous = generator.choice(len(X), 5, replace=False).tolist(), np.full(len(TRUTH), np.nan)
    while True:
        coefficients, regression_error = stepwise(exact[seen], response[seen])
        repeats = coefficients.any() and ((coefficients != 0) == (previous != 0)).all()
        if len(seen) == len(X) or repeats and np.linalg.norm(coefficients - previous) < 1e-3 * np.linalg.norm(previous):
            return Discovery(coefficients, seen)
        estimate, gp_error = surrogate.fit(seen, truth[0, seen])
        design, previous = candidates(estimate), coefficients
        design[seen] = exact[seen]
        seen = next_points(seen, design, gp_error / (gp_error + regression_error), 10)


def study(runs: int = 100, kinds: Sequence[str] = tuple(KINDS), noises: Sequence[float] = NOISES) -> dict[str, Figure]:
    figure, panels = pyplot.subplots(
        2, len(kinds), figsize=(11, 5.5), sharey="row", squeeze=False, layout="constrained"
    )
    rows, progress = [], tqdm(total=len(kinds) * len(noises) * runs, desc="paired runs", disable=None)
    for kind, (top, bottom) in zip(kinds, panels.T):
        truth, pair = snapshot(kind), [Surrogate(kind, constrained) for constrained in (True, False)]
        for place, noise in enumerate(noises):
            found = []
            for seed in range(runs):
                found.append([discover(truth, surrogate, noise, seed) for surrogate in pair])
                progress.update()
            right = np.array([[run.is_right for run in both] for both in found], float)
            errors = np.log([[np.mean((run.coefficients - TRUTH) ** 2) for run in both] for both in found])
            cells = [with_error(v, 2) for both in (right, errors) for v in (*both.T, both[:, 0] - both[:, 1])]
            authors = "{}, {}".format(*AUTHORS[kind, noise]) if (kind, noise) in AUTHORS else ""
            rows.append([kind, noise, *cells[:3], authors, *cells[3:]])
            for k, label in enumerate(("constrained", "unconstrained")):
                at, reach = place + 0.36 * k - 0.18, 1.96 * right[:, k].std(ddof=1) / runs**0.5
                top.bar(at, 1 - right[:, k].mean(), 0.34, yerr=reach, color=f"C{k}", label=None if place else label)
                bottom.boxplot(
                    errors[:, k],
                    positions=[at],
                    widths=0.3,
                    patch_artist=True,
                    boxprops={"fc": f"C{k}"},
                    medianprops={"c": "k"},
                )
        top.set_title(kind)
        for ax in (top, bottom):
            ax.set_xticks(range(len(noises)), [f"σ = {noise}" for noise in noises])
    progress.close()
    panels[0, 0].set_ylabel("share with a false discovery")
    panels[1, 0].set_ylabel("log MSE of the coefficients")
    panels[0, 0].legend()
    header = ["conditions", "σ", "right: constrained", "unconstrained", "difference", "the authors'"]
    header += ["log MSE: constrained", "unconstrained", "difference"]
    print_table(f"Burgers' equation, {runs} paired runs (± one standard error)", header, rows)
    return {"burgers": figure}
