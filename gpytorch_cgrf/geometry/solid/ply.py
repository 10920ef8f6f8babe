"""Reading PLY files. trimesh refuses a binary one whose faces differ in size, and plyfile's licence is not ours."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .faces import Faces, by_size

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}


class _Property(NamedTuple):
    name: str
    kind: str
    kind_of_count: str | None
    """Present if it is a list."""


class _Body:
    """The numbers after the header. Text is first turned into float64, so that both forms are read alike."""

    def __init__(self, data: bytes, form: str) -> None:
        self.data = np.array(data.split(), "<f8").tobytes() if form == "ascii" else data
        self.type_of: Callable[[str], np.dtype] = lambda name: (
            np.dtype("<f8") if form == "ascii" else np.dtype(_ORDERS[form] + np.dtype(_TYPES.get(name, name)).str[1:])
        )
        self.offset = 0

    def _take(self, kind: np.dtype, count: int) -> np.ndarray:
        if self.offset + count * kind.itemsize > len(self.data):
            raise ValueError("it is cut short")
        values = np.frombuffer(self.data, kind, count, self.offset)
        self.offset += values.nbytes
        return values

    def _row(self, properties: list[_Property]) -> list[np.ndarray]:
        return [
            self._take(self.type_of(kind), 1 if counted is None else int(self._take(self.type_of(counted), 1)[0]))
            for _, kind, counted in properties
        ]

    def element(self, properties: list[_Property], count: int) -> dict[str, np.ndarray | list[np.ndarray]]:
        """All at once if every list is as long as in the first row, and otherwise row by row."""
        start = self.offset
        first = self._row(properties) if count else [np.zeros(1)] * len(properties)
        self.offset = start
        fields = []
        for (name, kind, counted), values in zip(properties, first):
            fields += [(f"{name} count", self.type_of(counted), (1,))] if counted else []
            fields.append((name, self.type_of(kind), values.shape))
        if start + count * np.dtype(fields).itemsize <= len(self.data):
            table = self._take(np.dtype(fields), count)
            if all(
                (table[f"{p.name} count"] == len(values)).all()
                for p, values in zip(properties, first)
                if p.kind_of_count
            ):
                return {p.name: table[p.name] for p in properties}
        self.offset = start
        return {
            p.name: list(column) for p, column in zip(properties, zip(*(self._row(properties) for _ in range(count))))
        }


def read_ply(content: bytes) -> tuple[np.ndarray, Faces]:
    header, found, rest = content.partition(b"\nend_header")
    if not found:
        raise ValueError("it has no whole header")
    form = "ascii"
    elements: list[tuple[str, int, list[_Property]]] = []
    for line in header.decode("ascii", "replace").splitlines():
        word, *words = line.split() or [""]
        if word == "format":
            form = words[0]
        elif word == "element":
            elements.append((words[0], int(words[1]), []))
        elif word == "property":
            elements[-1][2].append(_Property(words[-1], words[-2], words[1] if words[0] == "list" else None))
    body = _Body(rest.partition(b"\n")[2], form)
    tables = {name: body.element(properties, count) for name, count, properties in elements}
    vertices = np.concatenate([np.array(tables["vertex"][name], float) for name in "xyz"], -1)
    faces = next((column for name, column in tables.get("face", {}).items() if name.startswith("vertex_ind")), [])
    return vertices, [faces.astype(np.int64)] if isinstance(faces, np.ndarray) else by_size(faces)
