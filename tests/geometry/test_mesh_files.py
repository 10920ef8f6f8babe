"""Meshes as they come, and those that are refused."""

import contextlib
import struct
import sys
import types

import numpy as np
import pytest
import torch
import trimesh

import gpytorch_cgrf as cgrf
from gpytorch_cgrf.geometry.solid import files

from ..helpers import assert_close, shared_data

BOX = trimesh.creation.box([1, 2, 3])


def volume(solid):
    (shape,) = solid.space.shapes
    return shape.relative_volume() * shape.size**3


def moved(mesh, offset=(0, 0, 0), scale=1.0):
    return trimesh.Trimesh(mesh.vertices * scale + offset, mesh.faces, process=False)


def together(*meshes):
    return trimesh.util.concatenate(meshes)


@pytest.mark.parametrize("name, kind", [("a.STL", "stl"), ("a.stl", "stl_ascii"), ("a.obj", "obj"), ("a.ply", "ply")])
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_each_format_in_any_units(name, kind, scale, tmp_path):
    content = moved(BOX, scale=scale).export(file_type=kind)
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert volume(cgrf.Solid.from_file(tmp_path / name)) == pytest.approx(6 * scale**3, rel=1e-6)


@pytest.mark.parametrize("kind", ["stl_ascii", "obj"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_windows_saves_it(kind, encoding, tmp_path):
    text = BOX.export(file_type=kind).replace("solid", "solid pièce", 1).replace("\n", " \r\n\r\n").replace("v ", "v\t")
    (path := tmp_path / f"a.{kind[:3]}").write_bytes(text.encode(encoding))
    assert volume(cgrf.Solid.from_file(str(path))) == pytest.approx(6)


def test_a_binary_stl_may_start_with_the_word_solid(tmp_path):
    (tmp_path / "a.stl").write_bytes(b"solid part" + BOX.export(file_type="stl")[10:])
    assert volume(cgrf.Solid.from_file(tmp_path / "a.stl")) == pytest.approx(6)


@pytest.mark.parametrize("seed", range(5))
def test_shells_within_shells_in_any_order_and_direction(seed):
    """A body with a cavity with a body in it, and one beside them, as loose triangles with cracks between them."""
    random = np.random.default_rng(seed)
    mesh = together(BOX, moved(BOX, scale=0.8), moved(BOX, scale=0.5), moved(BOX, (3, 0, 0)))
    corners = random.permuted(random.permutation(mesh.triangles).view("f8,f8,f8"), axis=1).view("f8").reshape(-1, 3)
    solid = cgrf.Solid(corners + 1e-8 * random.normal(size=corners.shape), np.arange(len(corners)).reshape(-1, 3))
    assert volume(solid) == pytest.approx(6 * (2 - 0.8**3 + 0.5**3))
    x = torch.tensor([[along, 0.1, 0.2] for along in (0, 0.3, 0.45, 1, 3)])
    assert solid.contains(x).tolist() == [True, False, True, False, True]
    assert_close(solid.boundary.normal(x[1:3] + torch.tensor([0.06, 0, 0]))[:, 0], [-1.0, 1.0], 1e-6)


def test_repeats_slivers_and_bodies_that_touch_along_an_edge():
    assert volume(cgrf.Solid(together(BOX, BOX))) == pytest.approx(6)
    assert volume(cgrf.Solid(together(BOX, moved(BOX, (1, 2, 0))))) == pytest.approx(12)
    # One triangle is cut in two at the middle of an edge, and a triangle of no area closes the seam.
    (a, b, c), m = BOX.faces[0], len(BOX.vertices)
    faces = [*BOX.faces[1:], (a, m, c), (m, b, c), (a, b, m), (a, a, b)]
    solid = cgrf.Solid([*BOX.vertices, BOX.vertices[[a, b]].mean(0)], faces)
    assert volume(solid) == pytest.approx(6) and "13 triangles" in repr(solid)


def test_objects_of_other_libraries():
    assert volume(cgrf.Solid(trimesh.Scene([BOX, moved(BOX, (3, 0, 0))]))) == pytest.approx(12)
    surface = types.SimpleNamespace(points=BOX.vertices, regular_faces=BOX.faces)
    grid = types.SimpleNamespace(extract_surface=lambda: types.SimpleNamespace(triangulate=lambda: surface))
    assert volume(cgrf.Solid(grid)) == pytest.approx(6)  # the calls that PyVista answers
    with pytest.raises(TypeError, match="from_file"):
        cgrf.Solid("part.stl")


def test_pyvista_itself():
    pyvista = pytest.importorskip("pyvista")
    assert volume(cgrf.Solid(pyvista.Cube(x_length=2))) == pytest.approx(2)
    assert volume(cgrf.Solid(pyvista.ImageData(dimensions=(3, 3, 3)))) == pytest.approx(8)


@pytest.mark.parametrize(
    "message, vertices, faces",
    [
        (r"not closed: 3 of its edges.*from \(.*fill_holes", BOX.vertices, BOX.faces[1:]),
        ("Vertex 2 .*NaN", np.where(np.arange(8)[:, None] == 2, np.nan, BOX.vertices), BOX.faces),
        ("empty", np.zeros((0, 3)), []),
        ("subtract 1", BOX.vertices, BOX.faces + 1),
        ("shapes", BOX.vertices[:, :2], BOX.faces),
        ("encloses nothing", BOX.vertices, [(0, 1, 2), (2, 1, 0)]),
        ("encloses nothing", BOX.vertices @ np.array([[1, 0, 0], [0, 1, 0], [0.1, 0.2, 0]]), BOX.faces),
        (r"overlaps itself: near \(.*union", together(BOX, moved(BOX, (0.5, 0.3, 0.2))), None),
        ("limit is 2,000,000", BOX.vertices, np.broadcast_to(BOX.faces[0], (2_000_001, 3))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused(message, vertices, faces):
    with pytest.raises(ValueError, match=message):
        cgrf.Solid(vertices, faces)


def test_the_teapot_is_open():
    with pytest.raises(ValueError, match="not closed"):
        cgrf.Solid.from_file(shared_data("meshes", "teapot.stl"))


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "obj", "ply"])
def test_a_file_is_counted_before_it_is_parsed(kind, tmp_path, monkeypatch):
    content = BOX.export(file_type=kind)
    (path := tmp_path / f"a.{kind[:3]}").write_bytes(content if isinstance(content, bytes) else content.encode())
    monkeypatch.setattr(files, "MAX_TRIANGLES", 11)
    monkeypatch.delattr(trimesh, "load_mesh")
    with pytest.raises(ValueError, match="has 12 triangles"):
        cgrf.Solid.from_file(path)


@pytest.mark.parametrize(
    "name, content",
    [("a.stl", b""), ("a.stl", BOX.export(file_type="stl")[:-30]), ("a.ply", b"hello"), ("a.step", b"ISO-10303-21;")],
    ids=["empty", "cut short", "no mesh", "step"],
)
def test_a_bad_file_is_named(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*Export"):
        cgrf.Solid.from_file(tmp_path / name)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "igl", None)
    with pytest.raises(ImportError, match='extra "mesh"'):
        cgrf.Solid(BOX)


L_CORNERS = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def prism(outline, turn=0):
    """Of height 1, with each cap as one face that starts at some corner."""
    n = len(outline)
    cap = [(k + turn) % n for k in range(n)]
    sides = [[k, (k + 1) % n, n + (k + 1) % n, n + k] for k in range(n)]
    return [(*corner, z) for z in (0, 1) for corner in outline], [cap[::-1], [n + k for k in cap], *sides]


def written(path, form, vertices, faces):
    if form == "obj":
        lines = [f"v {x} {y} {z}" for x, y, z in vertices] + [
            "f " + " ".join(f"{k + 1}//1" for k in face) for face in faces
        ]
        content = "\n".join(lines).encode()
    else:
        properties = "".join(f"property float {name}\n" for name in "xyz")
        header = f"ply\nformat {form} 1.0\nelement vertex {len(vertices)}\n{properties}element face {len(faces)}\n"
        content = f"{header}property list uchar int vertex_indices\nend_header\n".encode()
        order = ">" if "big" in form else "<"
        rows = [(f"{order}3f", *v) for v in vertices] + [(f"{order}B{len(f)}i", len(f), *f) for f in faces]
        content += b"".join(
            f"{' '.join(map(str, row[1:]))}\n".encode() if form == "ascii" else struct.pack(*row) for row in rows
        )
    path = path / f"part.{'obj' if form == 'obj' else 'ply'}"
    path.write_bytes(content)
    return path


def area_of(solid):
    (shape,) = solid.space.shapes
    return shape.measure(shape.boundary) * shape.size**2


@pytest.mark.parametrize("form", ["obj", "ascii", "binary_little_endian", "binary_big_endian"])
@pytest.mark.parametrize(
    "outline, area",
    [
        (L_CORNERS, 14),
        ([(0, 0), (1, 0), *L_CORNERS[1:]], 14),
        ([(0, 0), (4, 3), (0, 6), (0.0 + 1, 3)], 18 + 10 + 2 * 10**0.5),
    ],
    ids=["an L", "with a straight corner", "a dart"],
)
def test_concave_faces_of_mixed_sizes_from_any_corner(tmp_path, form, outline, area):
    for turn in range(len(outline)):
        assert area_of(cgrf.Solid.from_file(written(tmp_path, form, *prism(outline, turn)))) == pytest.approx(area)


@pytest.mark.parametrize("by_face", [False, True])
def test_negative_numbers_count_back_from_their_line(tmp_path, by_face):
    vertices, faces = prism([(0, 0), (1, 0), (1, 1), (0, 1)])
    lines = []
    for shift in (0, 3):
        points = [f"v {x + shift} {y} {z}" for x, y, z in vertices]
        if by_face:
            lines += [line for face in faces for line in (*(points[k] for k in face), "f -4 -3 -2 -1")]
        else:
            lines += points + ["f " + " ".join(str(k - 8) for k in face) for face in faces]
    (tmp_path / "two.obj").write_text("\n".join(lines))
    assert area_of(cgrf.Solid.from_file(tmp_path / "two.obj")) == pytest.approx(12)


def test_text_solids_are_read_whole_or_called_cut_short(tmp_path):
    text = "".join(
        trimesh.creation.box().apply_translation([k, 0, 0]).export(file_type="stl_ascii") + "\n" for k in (0, 3)
    )
    path = tmp_path / "two.stl"
    path.write_text(text[: text.rindex("endsolid")])
    assert area_of(cgrf.Solid.from_file(path)) == pytest.approx(12)
    path.write_text(text[: text.rindex("vertex")])
    with pytest.raises(ValueError, match="cut short"):
        cgrf.Solid.from_file(path)


@pytest.mark.parametrize("side, length, sunk", [(3, 8, 6), (0.1, 50, 0.02), (3, 8, 0), (3, 8, -1)])
def test_a_pin_in_a_block_is_refused_whatever_its_size(side, length, sunk):
    pin = trimesh.creation.box([side, side, length]).apply_translation([7, 11, 50 + length / 2 - sunk])
    both = trimesh.util.concatenate([trimesh.creation.box([100] * 3), pin])
    with pytest.raises(ValueError, match="overlaps itself") if sunk >= 0 else contextlib.nullcontext():
        assert area_of(cgrf.Solid(both)) == pytest.approx(both.area)
