"""Meshes as they come, and those that are refused."""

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
