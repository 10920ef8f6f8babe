"""Potentials and diffusions, by finite differences on a lattice that is graded to the data and to the solution."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from torch import Tensor

from ....conditions.uncertain import errors_now, with_errors
from ....constructions.lattice.grading import Grading
from ....constructions.lattice.marching import Factorised, Marching
from ....constructions.lattice.scheme import Scheme
from ....constructions.lattice.spline import Spline, design
from ....derivatives.covariance import rows_of
from ....support.indices import Coefficients, unit
from ....support.tensors import constant
from ..inverse.functions import UnknownFunction
from ..problem import PdeProblem
from ..roughness import profiles_in
from .base import LatticeSolver, Solved
from .kinds import has_a_level, layout_of, open_parts
from .newton import NonlinearRows, newton
from .sides import onto_one_side

_STEADY_NODES = {1: 4000, 2: 260, 3: 36}
_MARCHING_NODES = {1: 4000, 2: 400, 3: 80}
"""Along each column, by the number of columns. Each lattice is solved in a second or a few."""
_LEAK = 1e-3
"""A slight pull towards zero, without which a first guess between fluxes has no solution."""
_TRIALS = (4, 3)
"""The coarsenings of the solves that grade the lattice."""


class DiffusionSolver(LatticeSolver):
    name = "finite differences"

    @classmethod
    def serves(cls, problem: PdeProblem) -> bool:
        layout = layout_of(problem)
        return layout is not None and not open_parts(problem, layout) and has_a_level(problem, layout)

    def __init__(self, problem: PdeProblem, fineness: float) -> None:
        super().__init__(problem, fineness)
        layout = layout_of(problem)
        assert layout is not None
        self.layout = layout
        width = problem.space.width
        self.counts = [round(fineness * (_MARCHING_NODES if layout.start else _STEADY_NODES)[width])] * width
        self.schemes: dict[int, Scheme] = {}
        self.last: Solved | None = None

    def adapt(self) -> None:
        interface = self.layout.interface
        profiles = (profile for _, of_datum in profiles_in(self.problem) for profile in of_datum)
        self.grading = Grading(
            self.problem.space, self.layout.periodic, profiles, interface.regions if interface else None
        )
        coarsenings = _TRIALS if self.counts[0] > 60 else (2,)
        for coarsening in coarsenings:
            self.schemes.clear()
            if (trial := self.solve(coarsening)) is not None:
                self.grading.follow(trial.scheme.axes, trial.scheme.on_the_lattice(trial.values))
        self.schemes.clear()

    def solve(self, coarsening: int = 1) -> OnScheme | None:
        if coarsening not in self.schemes:
            self.schemes[coarsening] = Scheme(self.layout, self.grading.axes(self.counts, coarsening))
        try:
            solved = OnScheme(self.problem, self.schemes[coarsening], self.last)
        except np.linalg.LinAlgError:
            return None
        self.last = solved
        return solved


class OnScheme(Solved):
    def __init__(self, problem: PdeProblem, scheme: Scheme, last: Solved | None) -> None:
        self.problem = problem
        self.scheme = scheme
        self.matrix, right, self.nonlinear = self._assembled()
        if self.nonlinear:
            guess = self._first_guess() if last is None else last.at(scheme.points).numpy()
            self.values = newton(self.matrix, right, self.nonlinear, scheme.levels, guess)
        else:
            self.values = self.tangent.solve(right)
        if not np.isfinite(self.values).all():
            raise np.linalg.LinAlgError("The solution is NaN or infinite.")
        self.spline = Spline.through(scheme.axes, scheme.to_nodes @ self.values)
        self._sources: dict[str, csr_array] = {}
        self._adjoints: dict[int, np.ndarray] = {}

    def at(self, x: Tensor) -> Tensor:
        return self.spline(onto_one_side(self.problem, self.scheme.axes, x))

    def _assembled(self) -> tuple[csr_array, np.ndarray, list[NonlinearRows]]:
        """The linear rows, the right-hand side of all, and the other rows."""
        scheme = self.scheme
        (equation,) = self.problem.equations
        x = scheme.points[scheme.inner]
        right = scheme.source(self.problem.sources[0]) + scheme.targets().numpy()
        if not np.isfinite(right).all():
            self.problem.collocated(x)  # it names the place, if the source is at fault
        operators = [rows_of(operator, x).coefficients for operator in equation.operators]
        nonlinear = [
            NonlinearRows(g.rows, scheme.points[g.rows], c.equation, m) for g, c, m in scheme.nonlinear_walls()
        ]
        if equation.function is None:
            return scheme.conditions() + scheme.operator(scheme.upwinded(operators[0])), right, nonlinear
        inside = NonlinearRows(scheme.inner, x, equation, list(map(scheme.operator, operators)))
        return scheme.conditions(), right, [*nonlinear, inside]

    def _first_guess(self) -> np.ndarray:
        """For a steady problem, a harmonic function that meets the linear conditions. A march needs none."""
        scheme = self.scheme
        if scheme.layout.start is not None:
            return np.zeros(len(scheme))
        sizes = scheme.layout.space.sizes
        laplacian: Coefficients = {unit(len(sizes), c, 2): -(size**2) for c, size in enumerate(sizes)}
        laplacian[(0,) * len(sizes)] = _LEAK
        matrix, right = scheme.conditions() + scheme.operator(laplacian), scheme.targets().numpy()
        for (group, _, _), rows in zip(scheme.nonlinear_walls(), self.nonlinear):
            matrix += scipy.sparse.diags_array(np.isin(np.arange(len(scheme)), group.rows) * 1.0)
            right[group.rows] = rows.even_root(right)
        return Factorised(matrix).solve(right[:, None])[:, 0]

    @functools.cached_property
    def tangent(self) -> Marching:
        matrix = self.matrix
        for rows in self.nonlinear:
            matrix = matrix + rows.tangent(self.values)
        return Marching(matrix, self.scheme.levels)

    def _residuals(self) -> np.ndarray:
        matrix, right, nonlinear = self._assembled()
        return matrix @ self.values - right + sum(rows.left_side(self.values) for rows in nonlinear)

    def _source_of(self, function: UnknownFunction) -> csr_array:
        """What a change of the function at each of its nodes does to the rows, as a right-hand side.

        A row reads the function, and perhaps its slopes, at one point. So a constant change, and one that is linear
        along each column, give all of it.
        """
        key = function.uncertain.key
        if key in self._sources:
            return self._sources[key]
        x, errors = self.scheme.points, errors_now()
        size = 1.0 if function.uncertain.positive else function.level + float(errors[key](x).abs().max()) or 1.0
        step = 1e-4 * size if function.is_coefficient or function.uncertain.positive else size

        def slope(shape: Tensor) -> np.ndarray:
            def residuals(sign: float) -> np.ndarray:
                def changed(points: Tensor) -> Tensor:
                    return errors[key](points) + sign * step * (shape[0] + (points - x[0]) @ shape[1:])

                with with_errors({**errors, key: changed}):
                    return self._residuals()

            return (residuals(-1) - residuals(1)) / (2 * step)

        shapes = constant(np.diag([1, *(1 / self.problem.extents).tolist()]))
        by_value = slope(shapes[0])
        rows = np.arange(len(x)) if function.is_differentiated else np.flatnonzero(by_value)
        result = function.design(x[rows]).multiply(by_value[rows, None])
        if function.is_differentiated:
            for k, column in enumerate(function.columns):
                of_ramp = slope(shapes[1 + column]) * float(self.problem.extents[column])
                by_slope = of_ramp - by_value * (x - x[0])[:, column].numpy()
                result = result + function.design(x, k).multiply(by_slope[:, None])
        self._sources[key] = scipy.sparse.eye_array(len(x), format="csr")[:, rows] @ csr_array(result)
        return self._sources[key]

    def responses(self, function: UnknownFunction, x: Tensor) -> Tensor:
        """By one solve for each point or for each node, whichever are fewer."""
        reading = design(self.scheme.axes, onto_one_side(self.problem, self.scheme.axes, x)) @ self.scheme.to_nodes
        if len(x) > len(function) and id(x) not in self._adjoints:
            return constant(reading @ self.tangent.solve(self._source_of(function).toarray()))
        if id(x) not in self._adjoints:
            self._adjoints[id(x)] = self.tangent.solve_transposed(reading.T.toarray())
        return constant((self._source_of(function).T @ self._adjoints[id(x)]).T)

    def changes(self, functions: Sequence[UnknownFunction], directions: np.ndarray) -> Spline:
        """Of the field, for changes of all the functions' values in columns. Bands need no more than float32."""
        sources = scipy.sparse.hstack([self._source_of(function) for function in functions], "csr")
        parts = np.array_split(directions, 1 + directions.shape[1] // 64, 1)
        values = [(self.scheme.to_nodes @ self.tangent.solve(sources @ part)).astype(np.float32) for part in parts]
        return Spline.through(self.scheme.axes, np.concatenate(values, 1))
