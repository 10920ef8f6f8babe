"""The reader of DIC results, and what the tensile study makes of them."""

import numpy as np
import pytest
import torch

import gpytorch_cgrf as cgrf
from tutorials.models import measured
from tutorials.models.dic import read_dic

from ..helpers import assert_close, shared_data

TABLE = "frame,x_mm,y_mm,u_mm,v_mm,é\n0,1.5,2,0,0,a\n1,1.5,2,0.25,-1e-3,b\n1,3,2,nan,,c\n"
FORMS = {
    "plain": TABLE.encode(),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16": TABLE.encode("utf-16"),
    "UTF-16 without a mark": TABLE.encode("utf-16-be"),
    "Latin-1 and CRLF": TABLE.replace("\n", "\r\n").encode("latin-1"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").encode(),
    "tabs": TABLE.replace(",", "\t").encode(),
    "title and empty rows": ("Test 7, second run\n\n" + TABLE.replace("\n", "\n,,,,,\n\n")).encode(),
    "a commented header": ("# " + TABLE).encode(),
    "spaces": b"# frame x y u v\n0 1.5  2 0 0\n# a remark\n 1 1.5 2 .25 -1e-3\n1 3 2 nan nan\n",
    "a row of units": b"frame,x,y,u,v\n-,cm,cm,[um],um\n0,.15,.2,0,0\n1,.15,.2,250,-1\n1,1,1,,",
    "units twice": b"frame,X mm,Y mm,u_mm,v_mm\n-,mm,mm,mm,mm\n0,1.5,2,0,0\n1,1.5,2,.25,-1e-3\n1,1,1,,",
    "metres": b"Frame,X [m],Y [m],U [m],V [m]\n0,.0015,.002,0,0\n1,.0015,.002,25e-5,-1e-6\n1,1,1,NaN,NaN",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table_give_one_result(form, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(FORMS[form])
    data = read_dic(path)
    assert (data.frames.tolist(), data.dropped) == ([0, 1], 1)
    assert np.c_[data.positions, data.displacements] == pytest.approx(np.array([[1.5, 2, 0, 0], [1.5, 2, 0.25, -1e-3]]))


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "no header"),
        ("x,y,u,v\n", "no rows"),
        ("x,y,u,v\n1,5,2,0,0\n", "line 2, has 5 field"),
        ("x;y;u;v\n1.5;1,200;0;0\n", "decimal mark is unclear"),
        ("x,y,u,v\n1,2,3 mm,4\n", "line 2: '3 mm'"),
        ("X,Y,U,V,SIGMA\n1,2,3,4,0.1\n", "letter case"),
        ("x,y,u,v,x,y,u,v\n1,2,3,4,5,6,7,8\n", "2 columns could be x"),
        ("x [px],y [px],u [mm],v [mm]\n1,2,3,4\n", "must all be pixels"),
        ("X,Y,U,V,sigma\n0,0,0,0,-1\n", "All 1 points"),
    ],
)
def test_unclear_tables_are_refused(text, message, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_dic(path)


@pytest.mark.parametrize("program, valid, dropped", [("vic3d", 3317, 895), ("matchid", 886, 0), ("davis", 3855, 0)])
def test_real_exports(program, valid, dropped):
    data = read_dic(shared_data("dic-exports", program))
    assert (len(data.frames), data.dropped) == (valid, dropped)
    assert np.ptp(data.positions, axis=0).max() < 200  # millimetres, not pixels


VIC_3D = "X,Y,Z,U,V,W,sigma,x,y,u,v\n1,2,0,3,4,0,0.1,50,60,70,80"


@pytest.mark.parametrize(
    "text, options, units",
    [
        ('"x_c","y_c","u_c","v_c","x","y","u","v"\n1,2,3,4,50,60,70,80', {}, "mm"),
        ("x,y,u,v,sigma,x_c,y_c,u_c,v_c\n50,60,70,80,0.1,1,2,3,4", {}, "mm"),
        ("x,y,u,v,sigma\n1,2,3,4,0.1", {}, "px"),
        ("# ID; x_undef [mm]; y_undef [mm]; u [mm]; v [mm]\n7; 1; 2; 3; 4", {}, "mm"),
        *((change(VIC_3D), {}, "mm") for change in (str, str.lower, str.upper, str.swapcase)),
        ("a,b,c,d\n.1,.2,.3,.4", {"columns": dict(zip("xyuv", "abcd")), "units": "cm"}, "mm"),
    ],
)
def test_each_programs_columns(text, options, units, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    data = read_dic(path, **options)
    assert [*data.positions[0], *data.displacements[0]] == pytest.approx([1, 2, 3, 4])
    assert data.units == units and f"in {units};" in repr(data)


def test_matchids_positions_are_those_of_its_reference_frame():
    moved, still = (read_dic(shared_data("dic-exports", name)) for name in ("matchid", "matchid-reference"))
    assert np.abs(moved.positions - still.positions).max() < 1.01e-4  # twice the rounding of six digits above 10 mm


@pytest.mark.parametrize(
    "file, first, units",
    [
        ("opencorr/stereo_first_500.csv", [-37.60477829, -26.23824501, -4.04184341, -0.76217842], "mm"),
        ("opencorr/oht_cfrp_4_fftcc_nr1_r16.csv", [30, 30, -0.4151558, -4.13913202], "px"),
        ("dice/DICe_solution_11.txt", [61, 971, -0.16353, -5.0113], "px"),
    ],
)
def test_open_source_programs(file, first, units):
    data = read_dic(shared_data("dic-exports", *file.split("/")))
    assert ([*data.positions[0], *data.displacements[0]], data.units) == (pytest.approx(first), units)


def test_duodics_file_matches_its_table():
    original, table = (read_dic(shared_data("tensile", f)) for f in ("DIC3Dstereo.mat", "duodic_specimen_axes.csv"))
    assert original.dropped == table.dropped == 2
    assert np.abs(np.c_[original[:3]] - np.c_[table[:3]]).max() < 1e-6
    specimen = measured.with_extensometer(table)
    assert len(specimen.conditions) == 3 and specimen.x[:, 2].min() > -22.5 and specimen.x[:, 2].max() < 23


def test_a_folder_in_the_papers_layout_gets_the_papers_settings(tmp_path):
    generator, points = np.random.default_rng(0), np.mgrid[-6:6.1:4, -36:35:5].reshape(2, -1).T
    for frame in range(90, 211, 10):
        kept = generator.permutation(points)[2:]
        rows = np.c_[kept, np.zeros((len(kept), 2)), 0.005 * frame * (kept[:, 1] + 37.5) / 72.5]
        header = '"X [mm]","Y [mm]","Z [mm]","U [mm]","V [mm]"'
        np.savetxt(tmp_path / f"Poly-{frame:04}_0.csv", rows, delimiter=",", header=header, comments="")
    specimen = measured.on_design(measured.load(tmp_path))
    t, _, along = specimen.x.mT
    assert t.unique().tolist() == list(range(100, 201, 10))
    assert_close(specimen.u, 0.005 * (t - 100) * (along + 37.5) / 72.5)
    (model, error), _ = measured.fit_pair(specimen, 1e-6, torch.randperm(len(t)))
    assert error < -14
    assert_close(cgrf.posterior(model, torch.tensor([[150, 0, 35], [150, 0, -37.5]])).mean, [0.25, 0], 1e-9)


@pytest.mark.parametrize("names", [("ref_x", "ref_y"), ("Ref X", "Ref Y"), ("refX", "ref-y")])
def test_calibrated_columns_are_found_however_their_words_are_joined(tmp_path, names):
    (tmp_path / "stereo.csv").write_text(f"x,y,u,v,r1r2 ZNCC,{','.join(names)}\n100,200,0.1,0.2,0.99,1.5,2.5\n")
    data = read_dic(tmp_path / "stereo.csv")
    assert data.units == "mm" and data.positions.tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize(
    "units", ["[mm],[mm],[mm],[mm]", "mm,mm,mm,mm", "[-],[-],[-],[-]", "-,-,-,-", "(mm),(mm),(mm),(mm)"]
)
def test_a_spreadsheets_error_is_a_dropped_point_and_a_row_of_units_is_none(tmp_path, units):
    (tmp_path / "table.csv").write_text(f"x,y,u,v\n{units}\n1,2,3,4\n#DIV/0!,2,3,4\n# a comment\n1,3,#VALUE!,4\n")
    data = read_dic(tmp_path / "table.csv")
    assert (len(data.frames), data.dropped) == (1, 2)
