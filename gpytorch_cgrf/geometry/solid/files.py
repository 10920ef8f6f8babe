"""Reading triangles from a file, or from the objects of other libraries."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .faces import Faces, by_size, triangulated
from .ply import read_ply

MAX_TRIANGLES = 2_000_000
_STL_HEADER = 84
_STL_TRIANGLE = 50


def require_few_enough(count: int) -> None:
    if count > MAX_TRIANGLES:
        raise ValueError(
            f"The mesh has {count:,} triangles and the limit is {MAX_TRIANGLES:,}. Export it with a coarser "
            "tolerance, or decimate it."
        )


def read_mesh(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles. trimesh is not used, since it fans concave faces and misreads relative numbers."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise ValueError(f"Solid reads STL, OBJ and PLY files, not {path.name}. Export the part as one of those.")
    content = path.read_bytes()
    if not _is_binary(content):
        content = _plain_text(content)
    require_few_enough(_count_faces(content, suffix))
    try:
        vertices, faces = _READERS[suffix](content)
        triangles = triangulated(vertices, faces)
    except ImportError:
        raise
    except Exception as error:  # each format fails in its own way
        raise ValueError(f"{path.name} cannot be read as {suffix[1:].upper()} ({error}). Export it again.") from error
    if not len(triangles):
        raise ValueError(f"{path.name} holds no triangles: it is empty, cut short or damaged. Export it again.")
    return vertices, triangles


def _read_stl(content: bytes) -> tuple[np.ndarray, Faces]:
    if _is_binary(content):
        count = int.from_bytes(content[80:_STL_HEADER], "little")
        if len(content) < _STL_HEADER + _STL_TRIANGLE * count:
            raise ValueError("it is cut short")
        corners = np.frombuffer(
            content, np.dtype([("", "<f4", 3), ("corners", "<f4", 9), ("", "<u2")]), count, _STL_HEADER
        )["corners"]
    else:
        text = content.lower()
        corners = np.array(re.findall(rb"^vertex (\S+) (\S+) (\S+)$", text, re.MULTILINE), float)
        if len(corners) != 3 * len(re.findall(rb"^facet\b", text, re.MULTILINE)) or text.count(
            b"\nendfacet"
        ) * 3 != len(corners):
            raise ValueError("it is cut short, or a facet does not have three vertices")
    vertices = corners.reshape(-1, 3).astype(float)
    return vertices, [np.arange(len(vertices)).reshape(-1, 3)]


def _read_obj(content: bytes) -> tuple[np.ndarray, Faces]:
    """A negative number counts back from the last vertex before that line."""
    vertices, faces = [], []
    for line in content.replace(b"\\\n", b" ").splitlines():
        kind, *words = line.partition(b"#")[0].split() or [b""]
        if kind == b"v":
            vertices.append(words[:3])
        elif kind == b"f":
            numbers = [int(word.partition(b"/")[0]) for word in words]
            faces.append([number + len(vertices) if number < 0 else number - 1 for number in numbers])
    return np.array(vertices, float).reshape(-1, 3), by_size(faces)


_READERS = {".stl": _read_stl, ".obj": _read_obj, ".ply": read_ply}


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
