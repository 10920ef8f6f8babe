"""Solids from CAD."""

from __future__ import annotations

import os
from typing import Any

import torch

from ..domain import Domain
from ..solid.files import arrays_of, read_mesh
from ..solid.repair import closed_surface
from ..solid.triangles import Triangles


class Solid(Domain):
    """The inside of a closed mesh of at most 2,000,000 triangles. It needs the extra ``mesh``.

    The mesh may have repeated vertices, triangles that face either way, slivers, several bodies and cavities, in any
    units. One that is open or overlaps itself is refused. Conditions hold on each flat triangle, along its own normal.
    Pick parts with ``solid.boundary.where``.

    Args:
        vertices: Their coordinates, (n, 3). Or a trimesh or PyVista mesh, with no `faces`.
        faces: The numbers of each triangle's vertices, (m, 3), counted from 0.

    >>> corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    >>> wedge = cgrf.Solid(corners, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    >>> base = wedge.boundary.where(lambda x: x[..., 2] == 0)
    >>> base.normal(base.sample(1))[:, 2]
    tensor([-1.])
    """

    def __init__(self, vertices: Any, faces: Any = None) -> None:
        given = arrays_of(vertices) if faces is None else (vertices, faces)
        shape = Triangles(*map(torch.from_numpy, closed_surface(*given)))
        super().__init__([shape], f"Solid({len(shape.boundary)} triangles)")

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Solid:
        """A solid from an STL, OBJ or PLY file, binary or text, in the file's own units.

        Args:
            path: The file.
        """
        return cls(*read_mesh(path))
