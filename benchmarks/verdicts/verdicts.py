"""Is `.ok` true of the right answers, and does a failure name its cause?"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import torch

import gpytorch_cgrf as cgrf
from benchmarks.equations.problems import Problem
from benchmarks.verdicts import ill_posed, others, second_set, solids
from tutorials.models.report import print_table

_FAR_OFF = 0.02
"""Of the truth's range."""


@torch.no_grad()
def _well_posed(make: Callable[[], Problem]) -> list[str]:
    problem = make()
    x = problem.domain.sample(300, generator=torch.Generator().manual_seed(7))
    truth = problem.truth(x)
    start = time.perf_counter()
    try:
        solution = cgrf.solve_pde(**problem.arguments)
    except ValueError as refusal:
        return ["", "", "", f"refused: {refusal}"]
    seconds = time.perf_counter() - start

    belief = solution(x)
    errors = (belief.mean - truth).abs()
    shares = errors / (truth.max() - truth.min())
    is_covered = errors <= 1.96 * belief.stddev
    is_wrong = ((shares > _FAR_OFF) & ~is_covered).any()
    verdict = solution.failure or ("ok, BUT WRONG" if is_wrong else "ok")
    return [f"{shares.max():.0e}", f"{is_covered.double().mean():.0%}", f"{seconds:.0f} s", verdict[:110]]


def _ill_posed(make: Callable[[], ill_posed.IllPosed]) -> list[str]:
    cause, arguments = make()
    try:
        verdict = cgrf.solve_pde(*arguments).failure or "ok"
    except ValueError as refusal:
        verdict = f"refused: {refusal}"
    return ["yes" if cause in verdict else "NO", verdict[:110]]


def main() -> None:
    header = ["problem", "largest error over the range", "coverage", "time", "verdict"]
    well_posed = {"Solids and plates": solids.PROBLEMS, "Other kinds": others.PROBLEMS}
    with warnings.catch_warnings(action="ignore"):
        for title, problems in (well_posed | {"The second set": second_set.WELL_POSED}).items():
            print_table(title, header, [[make.__name__, *_well_posed(make)] for make in problems])
        for title, kinds in (("Ill-posed", ill_posed.PROBLEMS), ("The second set", second_set.ILL_POSED)):
            rows = [[make.__name__, *_ill_posed(make)] for make in kinds]
            print_table(title, ["problem", "names its cause", "verdict"], rows)
