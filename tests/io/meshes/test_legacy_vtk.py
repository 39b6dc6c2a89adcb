"""VTK's legacy format, in text and binary, on awkward files that the tests write."""

import numpy as np
import pytest
from mesh_samples import PLATE, describe, plate

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEADER = "# vtk DataFile Version 3.0\n\nASCII\nDATASET "
CORNERS = "POINTS 4 float\n0 0 0 1 0 0 1 1 0 0 1 0\n"
TRIANGLES = f"POLYDATA\n{CORNERS}POLYGONS 2 8\n3 0 1 2\n3 0 2 3\n"


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_groups_are_found_behind_arrays_of_every_other_type(read, encoding, version):
    is_binary = encoding == "BINARY"

    def section(heading, numbers, dtype):
        values = np.ravel(numbers).astype(f">{dtype}")
        body = values.tobytes() if is_binary else " ".join(map(str, values)).encode()
        return f"{heading}\n".encode() + body + b"\n"

    content = f"# vtk DataFile Version {version}\nplate\n{encoding}\n".encode()
    content += b"DATASET UNSTRUCTURED_GRID\nFIELD FieldData 2\nNULL_ARRAY\nnotes 1 2 string\n"
    content += b"\xc2ab\x80\x41" + 65 * b"x" + b"\n" if is_binary else b"ab\nlong%20text\n"
    content += section("POINTS 6 double", PLATE, "f8")
    content += b"METADATA\nCOMPONENT_NAMES\nx\n\nz\nINFORMATION 0\n\n"
    # The cells are a line, a strip of two triangles, an empty cell and a pixel.
    if version == "4.2":
        content += section("CELLS 4 14", [2, 0, 3, 4, 1, 4, 0, 3, 0, 4, 1, 2, 4, 5], "i4")
    else:
        content += section("CELLS 5 10\nOFFSETS vtktypeint64", [0, 2, 6, 6, 10], "i8")
        content += section("CONNECTIVITY vtktypeint64", [0, 3, 1, 4, 0, 3, 1, 2, 4, 5], "i8")
    content += section("CELL_TYPES 4", [3, 6, 0, 8], "i4")
    content += section("POINT_DATA 6\nSCALARS layer int\nLOOKUP_TABLE default", [1] * 6, "i4")
    content += section("LOOKUP_TABLE grey 2", [1] * 8, "u1")
    content += section("TEXTURE_COORDINATES uv 2 float", PLATE[:, :2], "f4")
    content += section("CELL_DATA 4\nVECTORS flux float", [0.5] * 12, "f4")
    content += section("COLOR_SCALARS colour 3", [1] * 12, "u1")
    content += section("SCALARS pairs short 2\nLOOKUP_TABLE default", [1] * 8, "i2")
    content += section("FIELD FieldData 3\nactive 1 4 bit", [240] if is_binary else [1] * 4, "u1")
    content += section("vtkOriginalCellIds 1 4 vtkIdType", range(4), "i4")
    content += section("material 1 4 unsigned_char", [7, 1, 1, 2], "u1")
    assert describe(read("m.vtk", content)) == plate(1, 2, 7)


DATASETS = {
    "strip with a repeated point": (
        f"POLYDATA\n{CORNERS}TRIANGLE_STRIPS 1 6\n5 1 2 0 0 3\n",
        1,
        0.5,
    ),
    "polygon and strip": (
        f"POLYDATA\n{CORNERS}POLYGONS 1 4\n3 0 1 2\nTRIANGLE_STRIPS 1 4\n3 0 2 3\n",
        2,
        1,
    ),
    "voxels": ("STRUCTURED_POINTS\nDIMENSIONS 3 4 2\nORIGIN 0 0 0\nSPACING 1 1 0.5\n", 6, 3),
}


@pytest.mark.parametrize("name", DATASETS)
def test_polygonal_data_and_structured_points_give_their_cells(read, name):
    text, cells, measure = DATASETS[name]
    assert describe(read("m.vtk", HEADER + text)) == (cells, measure, {})


def test_the_cells_of_a_rectilinear_grid_run_fastest_in_x(read):
    text = "RECTILINEAR_GRID\nDIMENSIONS 3 3 1\nX_COORDINATES 3 float\n0 1 4\n"
    text += "Y_COORDINATES 3 float\n0 1 2\nZ_COORDINATES 1 float\n0\n"
    text += "CELL_DATA 4\nSCALARS zone int\n5 6 5 6\n"
    assert describe(read("m.vtk", HEADER + text)) == (4, 8, {5: (2, 0, 1), 6: (2, 1, 4)})


REFUSALS = {
    "polygon of 5 points": f"POLYDATA\n{CORNERS}POLYGONS 1 6\n5 0 1 2 3 0\n",
    "fewer than 3 points": f"POLYDATA\n{CORNERS}TRIANGLE_STRIPS 1 3\n2 0 1\n",
    "does not begin with VTK's header": "",
    "lacks the cells": f"UNSTRUCTURED_GRID\n{CORNERS}",
    "declares 3 cells, but holds 2": TRIANGLES.replace("POLYGONS 2", "POLYGONS 3"),
    "unknown type 'real'": TRIANGLES.replace("float", "real"),
    "not a section's heading": TRIANGLES + "CELL_SETS 2\n",
    "ends within a heading": TRIANGLES + "CELL_DA",
    "ends within a number": TRIANGLES + "CELL_DATA 2\nSCALARS zone int\n12 1",
    "fewer arrays": TRIANGLES + "FIELD data 1\n",
    "fewer strings": TRIANGLES + "FIELD data 1\nnotes 1 2 string\none\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read("m.vtk", HEADER + REFUSALS[cause])
    assert "Gmsh" not in str(refusal.value)
