"""Solving a differential equation, with no tuning."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor

from ..calculus.autodiff import outside_inference_mode
from ..calculus.operators import Identity, Operator, as_operator
from ..conditions.base import BaseCondition
from ..inference.posterior import distribution_of
from ..support.progress import Progress
from ..support.rows import as_points
from ..support.tensors import constant
from .answer import Answer
from .by_likelihood import ByLikelihood
from .by_residual import ByResidual
from .diagnosis import TOO_FEW_CONDITIONS, is_determined, unidentified
from .equations import Nonlinear
from .model import SolvedModel
from .priors import families_for
from .problem import PdeProblem
from .unknowns import Unknowns


class Estimate(NamedTuple):
    """A learnt coefficient."""

    name: str
    value: float
    standard_error: float


class _Unfloored:
    """GPyTorch rounds a variance up to 1e-10 and warns, but a solved field's is often far smaller."""

    @property
    def variance(self: Any) -> Tensor:
        return self.lazy_covariance_matrix.diagonal().clamp_min(0).reshape(self.mean.shape)


class _Normal(_Unfloored, MultivariateNormal):
    pass


class _MultitaskNormal(_Unfloored, MultitaskMultivariateNormal):
    pass


class Solution:
    """What `solve_pde` returns. Print it for a report.

    Attributes:
        ok: Whether the solve succeeded.
        failure: If not, the likely cause.
        coefficients: Each learnt number, with its ``name``, ``value`` and ``standard_error``.
        residual: The equation's mean residual at fresh points, as a share of the size of its terms. It is NaN if the
            source is known only at its own points.
        points: The collocation points.
        model: An ExactGP with the same mean, to about 1e-5, for `sample_paths`, `verify` and the plots. Its variance
            holds only the error of collocation. For bands, call the solution, which adds the coefficients' uncertainty
            and the error of the boundary layer.
    """

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        unknowns = answer.unknowns
        failures = [*answer.failures, unidentified(unknowns, answer.errors)]
        self.failure = next(filter(None, failures), None)
        self.ok = self.failure is None
        self.coefficients = [
            Estimate(*fields) for fields in zip(unknowns.names, unknowns.values().tolist(), answer.errors.tolist())
        ]
        self.residual = answer.residual
        self.points = answer.best.given.collocation.observed[0].x
        self.model = SolvedModel(answer)

    @outside_inference_mode
    def __call__(self, x: Tensor, operator: Operator = Identity()) -> MultivariateNormal:
        """The distribution of L u, in float64, with ``.mean``, ``.variance`` and ``.stddev``.

        Args:
            x: Points, (n, d).
            operator: L.
        """
        x = as_points(x, self.points.shape[-1]).double()
        if x.dim() != 2:
            raise ValueError(f"A solution takes points of shape (n, d), not {tuple(x.shape)}. Flatten them first.")
        belief = distribution_of(self._answer, x, as_operator(operator))
        kind = _MultitaskNormal if isinstance(belief, MultitaskMultivariateNormal) else _Normal
        return kind(belief.mean, belief.lazy_covariance_matrix)

    def __repr__(self) -> str:
        answer = self._answer
        prior = answer.best.prior
        lengths = [m.lengthscale.mean().item() for m in prior.base.modules() if getattr(m, "has_lengthscale", False)]
        lines = [
            "Solved." if self.ok else f"FAILED. {self.failure}",
            f"prior: {prior.family}; length-scales {', '.join(f'{length:.3g}' for length in lengths)}",
            f"equation imposed at {len(self.points)} points",
        ]
        if not math.isnan(self.residual):
            lines.append(f"residual at fresh points: {self.residual:.1e} of the equation's terms")
        has_noise = (bool(prior.family.problem.readings), True)
        noises = zip(("data", "source"), answer.noises, has_noise)
        lines += [f"noise deviation of the {name}: {noise**0.5:.3g}" for name, noise, shown in noises if shown]
        lines += [f"{name}: {value:.6g} ± {error:.2g}" for name, value, error in self.coefficients]
        return "\n".join(lines)


@outside_inference_mode
def solve_pde(
    equation: Operator | Nonlinear | Sequence[Operator | Nonlinear],
    conditions: Iterable[BaseCondition],
    source: Any = 0.0,
    data: tuple[Any, Any] | None = None,
    points: int | Tensor | None = None,
    kernel: Kernel | None = None,
) -> Solution:
    """Solve equation(u) = source on the conditions' domain, with bands that hold the error.

    It chooses the points, the construction, the smoothness, the length-scales and the nugget itself, whatever the
    units. Parameters in the equation, the source or the conditions are learnt from `data`, starting from their values,
    and are left at their estimates. If the solve fails, ``.ok`` is false and one warning names the likely cause.

    Args:
        equation: An operator, a `Nonlinear`, or a list of them for a vector field, with `Component`.
        conditions: Boundary and initial conditions on one bounded domain. Time is a column like any other.
        source: The right-hand side: a number, a function, or a pair (x, values) that may be noisy. For a list of
            equations, also a list with one for each.
        data: Noisy readings of u, as a pair (x, values), with values (n,) or (n, components).
        points: A number of collocation points, or the points. By default they grow until the bands are narrow, up to
            about 2,000.
        kernel: A base kernel to use as it is, in place of the search for one.

    Returns:
        A solution. Called as ``solution(x, operator=Identity())`` it gives the distribution of L u. It has ``.ok``,
        ``.coefficients``, ``.residual``, ``.points`` and ``.model``, and prints a report.

    >>> rod = cgrf.Interval(0, 1)
    >>> solution = cgrf.solve_pde(-cgrf.Laplacian(), [cgrf.Dirichlet(rod.boundary)], source=8.0)
    >>> solution.ok, round(solution(torch.tensor([0.5])).mean.item(), 5)
    (True, 1.0)
    """
    with torch.no_grad(), torch.device("cpu"), Progress("solve_pde") as progress:
        problem = PdeProblem(equation, conditions, source, data)
        points = _checked_points(problem, points)
        unknowns = Unknowns(problem)
        with unknowns.held(keep=True):
            families = families_for(problem, kernel)
            # The test needs a smooth prior with a long length-scale, which a given kernel may not be.
            determined = is_determined(problem, (families if kernel is None else families_for(problem, None))[0])
            by_likelihood = bool(problem.measured) or (bool(problem.readings) and not determined)
            if by_likelihood and unknowns.are_in_conditions:  # the prior must then follow them by autograd
                unknowns.train(True)
                families = families_for(problem, kernel)
            if not (determined or by_likelihood) and points is None:
                points = 64  # more would not help
            answer = (ByLikelihood if by_likelihood else ByResidual)(
                problem, unknowns, families, points, progress
            ).solve()
            if answer is None:
                raise ValueError(
                    "No prior gave a solution: the covariance could not be factorised, or the equation was NaN or "
                    "infinite at the first guess. Check that its function is finite near the conditions' values."
                )
            if not (determined or problem.readings):
                answer.failures.insert(0, TOO_FEW_CONDITIONS)
            solution = Solution(answer)
    if not solution.ok:
        warnings.warn(f"solve_pde failed. {solution.failure}", stacklevel=3)
    return solution


def _checked_points(problem: PdeProblem, points: Any) -> int | Tensor | None:
    if points is None:
        return None
    if problem.measured:
        raise ValueError("A source given as (x, values) holds at those points, so points= cannot be given too.")
    if isinstance(points, numbers.Integral):
        if not 2 <= int(points) <= 10_000:
            raise ValueError(f"points must be from 2 to 10,000, not {points}.")
        return int(points)
    x = as_points(constant(points), problem.space.width, "points")
    problem.require_inside(x, "points=")
    if x.dim() != 2 or len(x.unique(dim=0)) < 2:
        raise ValueError("points must be a whole number, or at least two different points of shape (n, d).")
    return x.unique(dim=0)
