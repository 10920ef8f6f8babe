"""The layer on the faces of a box, which is exact at corners and for operators of any order."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from torch import Tensor

from ...method import Correction, Stage, cache_if_fixed
from ...support import polynomials
from ...support.guards import refuse_tracing
from ..axis.faces import Faces


class AxisLayer(Stage):
    """The same stage confined to a layer at each face, for the little that anchors leave."""

    def __init__(self, faces: Sequence[Faces], thickness: float) -> None:
        self.faces = faces
        self.thickness = thickness
        self.columns = frozenset([faces[0].column])
        self.conditions = [condition for face in faces for condition in face.conditions]
        self.cache = cache_if_fixed(self.conditions)
        self.expansion = 1 + len(faces) * thickness / faces[0].axis.size

    def corrections(self, x: Tensor) -> list[Correction]:
        refuse_tracing()
        corrections = []
        for face in self.faces:
            near = (x[..., face.column].detach() - face.centre).abs() < self.thickness
            rows = near[None].flatten(0, -2).any(0).nonzero()[:, 0]
            if len(rows):
                matrix = face.matrix(x)
                points = x[..., rows, :]
                coefficients = face.once("layer", x, functools.partial(self._polynomials, face, matrix))
                t = (points[..., face.column] - face.centre) / self.thickness
                # Flat at the face beyond the conditions' order, and smooth where the layer ends.
                cutoff = (1 - t ** (2 * (face.order // 2 + 1))).clamp_min(0) ** 5
                weights = polynomials.monomials(t.clamp(-1, 1), len(coefficients)) @ coefficients * cutoff[..., None]
                corrections += face.corrections(points, rows, weights, matrix)
        return corrections

    def _polynomials(self, face: Faces, matrix: Tensor) -> Tensor:
        return polynomials.least_norm(face.on_monomials(matrix, self.thickness))
