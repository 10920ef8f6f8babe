"""Reading triangles from a file, or from the objects of other libraries."""

from __future__ import annotations

import codecs
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...support.guards import from_extra

MAX_TRIANGLES = 2_000_000
_SUFFIXES = (".stl", ".obj", ".ply")
_STL_HEADER = 84
_STL_TRIANGLE = 50


def require_few_enough(count: int) -> None:
    if count > MAX_TRIANGLES:
        raise ValueError(
            f"The mesh has {count:,} triangles and the limit is {MAX_TRIANGLES:,}. Export it with a coarser "
            "tolerance, or decimate it."
        )


def read_mesh(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles, as the file has them."""
    trimesh = from_extra("trimesh", "mesh", "Solid.from_file")
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"Solid reads STL, OBJ and PLY files, not {path.name}. Export the part as one of those.")
    content = path.read_bytes()
    if not _is_binary(content):
        content = _plain_text(content)
    require_few_enough(_count_faces(content, suffix))
    try:
        # Left to process the mesh, trimesh would drop NaNs and merge vertices at a fixed distance, whatever the units.
        mesh = trimesh.load_mesh(io.BytesIO(content), suffix[1:], process=False)
    except Exception as error:  # each format's parser fails in its own way
        raise ValueError(f"{path.name} cannot be read as {suffix[1:].upper()} ({error}). Export it again.") from error
    if not len(mesh.faces):
        raise ValueError(f"{path.name} holds no triangles: it is empty, cut short or damaged. Export it again.")
    return mesh.vertices, mesh.faces


def _is_binary(content: bytes) -> bool:
    has_its_own_length = len(content) == _STL_HEADER + _STL_TRIANGLE * int.from_bytes(content[80:84], "little")
    is_wide_text = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return has_its_own_length or b"format binary" in content[:100] or (b"\0" in content[:1000] and not is_wide_text)


def _plain_text(content: bytes) -> bytes:
    """As ASCII with single spaces and no blank lines, whichever program saved it."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    lines = (" ".join(line.split()) for line in text.splitlines())
    return "\n".join([*filter(None, lines), ""]).encode("ascii", errors="replace")


def _count_faces(content: bytes, suffix: str) -> int:
    """Without parsing them, so that a mesh far too large is refused at once."""
    if suffix == ".ply":
        declared = re.search(rb"element face (\d+)", content[:100_000])
        return int(declared[1]) if declared else 0
    if suffix == ".obj":
        return content.count(b"\nf ")
    return (len(content) - _STL_HEADER) // _STL_TRIANGLE if _is_binary(content) else content.lower().count(b"endfacet")


def arrays_of(mesh: Any) -> tuple[Any, Any]:
    """The vertices and triangles of a trimesh or PyVista object."""
    if hasattr(mesh, "extract_surface"):
        surface = (mesh if hasattr(mesh, "regular_faces") else mesh.extract_surface()).triangulate()
        return surface.points, surface.regular_faces
    if hasattr(mesh, "to_mesh"):  # a scene of several bodies
        mesh = mesh.to_mesh()
    if not (hasattr(mesh, "vertices") and hasattr(mesh, "faces")):
        raise TypeError(
            f"Solid takes vertices and faces, or one trimesh or PyVista mesh, but got only a {type(mesh).__name__}. "
            "For a file, use Solid.from_file."
        )
    return mesh.vertices, mesh.faces
