"""A polygon with curved holes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.tensors import numbers_on
from .edges import Edges
from .outline import Outline


class Perforated(Outline):
    """The elements are the polygon's edges, and then one loop for each curved hole."""

    def __init__(self, edges: Edges, holes: Sequence[Outline]) -> None:
        self.members = [edges, *holes]
        self.starts = [0, *range(len(edges.first), len(edges.first) + len(holes))]
        self.orientation = torch.cat([edges.orientation, *(-hole.orientation for hole in holes)])
        self.boundary = torch.cat(
            [_shifted(member.boundary, start) for member, start in zip(self.members, self.starts)]
        )
        self._set_bounds(edges.lower, edges.upper)
        self.tolerance = max(member.tolerance for member in self.members)

    def signature(self) -> list[Any]:
        return ["perforated", *(member.signature() for member in self.members)]

    def _owners(self, pieces: Tensor) -> Tensor:
        return torch.bucketize(pieces[:, 0].contiguous(), numbers_on(self.starts, pieces), right=True) - 1

    def _ask(self, method: str, pieces: Tensor, *rows: Tensor) -> list[Tensor]:
        """Each piece's own member answers, and the answers are put back in order."""
        owners = self._owners(pieces)
        answers = []
        for k in owners.unique().tolist() or [0]:
            is_member = owners == k
            answer = getattr(self.members[k], method)(
                _shifted(pieces[is_member], -self.starts[k]), *(r[is_member] for r in rows)
            )
            answers.append(answer if isinstance(answer, tuple) else (answer,))
        order = owners.argsort(stable=True).argsort()
        return [torch.cat(parts)[order] for parts in zip(*answers)]

    def trace(self, pieces: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        points, tangents = self._ask("trace", pieces, fractions)
        return points, tangents

    def locate(self, pieces: Tensor, x: Tensor) -> Tensor:
        return self._ask("locate", pieces, x)[0]

    def chord_counts(self, pieces: Tensor) -> Tensor:
        return self._ask("chord_counts", pieces)[0]

    def reach(self, pieces: Tensor) -> Tensor:
        return self._ask("reach", pieces)[0]

    def cut(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        cuts = []
        for k in self._owners(torch.cat(list(parts))).unique().tolist():
            pieces, held = self.members[k].cut(
                [_shifted(part[self._owners(part) == k], -self.starts[k]) for part in parts]
            )
            cuts.append((_shifted(pieces, self.starts[k]), held))
        return torch.cat([pieces for pieces, _ in cuts]), torch.cat([held for _, held in cuts])

    def select(self, pieces: Tensor, predicate: Callable[[Tensor], Tensor]) -> Tensor:
        owners = self._owners(pieces)
        chosen = {
            k: self.members[k].select(_shifted(pieces[owners == k], -self.starts[k]), predicate)
            for k in owners.unique().tolist()
        }
        return torch.cat([_shifted(of_member, self.starts[k]) for k, of_member in chosen.items()])

    def contains(self, x: Tensor, slack: float) -> Tensor:
        inside = self.members[0].contains(x, slack)
        for hole in self.members[1:]:
            in_hole = inside & hole.contains(x, 0.0)
            points = x[in_hole]
            inside[in_hole] = (points - hole.nearest(hole.boundary, points)[0]).norm(dim=-1) <= slack + self.tolerance
        return inside


def _shifted(pieces: Tensor, elements: int) -> Tensor:
    return pieces + pieces.new_tensor([elements, 0, 0])
