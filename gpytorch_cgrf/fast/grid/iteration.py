"""Conjugate gradients to a tight tolerance, where those of linear_operator stop at about a hundredth."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...support.rows import Function

_MOST_STEPS = 5000


class Iteration:
    """Solves A x = b for each row b. `times` multiplies rows by A, and `precondition` by a guess at its inverse."""

    def __init__(self, times: Function, rows: Tensor, tolerance: float, precondition: Function = torch.clone) -> None:
        self.solution = torch.zeros_like(rows)
        self.steps: list[tuple[Tensor, Tensor]] = []
        residual = rows.clone()
        direction = precondition(residual)
        self.start = size = (residual * direction).sum(-1)
        while (is_open := size > tolerance**2 * self.start).any():
            if len(self.steps) == _MOST_STEPS:
                raise NotPSDError(
                    f"Conjugate gradients did not converge in {_MOST_STEPS:,} steps: the grid's gaps are too wide for "
                    "so little noise. Allow more noise, or drop the points that are lost in most frames."
                )
            image = times(direction)
            length = torch.where(is_open, size / (direction * image).sum(-1), 0.0)
            self.solution += length[:, None] * direction
            residual -= length[:, None] * image
            guess = precondition(residual)
            before, size = size, torch.where(is_open, (residual * guess).sum(-1), 0.0)
            turn = torch.where(is_open, size / before, 0.0)
            direction = guess + turn[:, None] * direction
            self.steps.append((length, turn))

    def log_forms(self) -> Tensor:
        """b' log(A) b for each row, without a preconditioner. The steps are those of Lanczos's method."""
        lengths, turns = (torch.stack(series, -1).cpu().numpy() for series in zip(*self.steps))
        forms = []
        for length, turn in zip(lengths, turns):
            length, turn = length[length > 0], turn[length > 0][:-1]
            diagonal = 1 / length + np.append(0, turn / length[:-1])
            values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(turn) / length[:-1])
            forms.append(vectors[0] ** 2 @ np.log(values))
        return self.start * self.start.new_tensor(forms)
