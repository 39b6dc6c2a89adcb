"""The formats that are left to meshio, on awkward files that the tests write."""

import pytest
from mesh_samples import CLAY, CUBE, PLATE, SQUARE, describe, plate, rows

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_references_of_a_medit_file_become_groups(read):
    text = "MeshVersionFormatted 2\n# a comment\nDimension 2\nVertices\n6\n" + rows(PLATE)
    text += "Edges\n1\n1 4 7\nTriangles\n2\n1 2 5 1\n1 5 4 1\nQuadrilaterals\n1\n2 3 6 5 2\nEnd\n"
    assert describe(read("m.mesh", text.replace("\n", "\r\n"))) == plate(1, 2, 7)


def test_the_cell_sets_of_a_flac3d_file_become_named_groups(read):
    text = rows(("G", i, *point) for i, point in enumerate(CUBE, start=1))
    text += 'Z B8 1 1 2 4 5 3 8 6 7\nZGROUP "rock" SLOT 1\n 1\n'
    cells, volume, groups = describe(read("m.f3grid", text))
    assert (cells, volume) == (1, 1)
    assert [group for name, group in groups.items() if "rock" in str(name)] == [(1, 0, 1)]


def test_an_obj_file_with_unused_points_may_be_cut_short(read):
    text = rows(("v", *point) for point in PLATE) + rows(("f", *cell) for cell in CLAY + 1)
    with pytest.warns(AccuracyWarning, match="may be cut short.*2 of its points"):
        assert describe(read("m.obj", text))[:2] == (2, 1)


FACET = "facet normal 0 0 1\nouter loop\n" + rows(("vertex", *point) for point in SQUARE[:3])
ZONE = "ZONE N=4, E=1, F=FEPOINT, ET=QUADRILATERAL\n" + rows(SQUARE[:, :2]) + "1 2 3 4\n"
FLUENT = '(0 "a square")\n(2 2)\n(10 (1 1 4 1 2)(\n' + rows(SQUARE[:, :2]) + "))\n"
FLUENT += "(12 (0 1 2 0))\n(12 (1 1 1 1 1)(\n1 2 3\n))\n"
REFUSALS = {
    "m.stl": (f"solid s\n{FACET}endloop\nendfacet\n", "does not end in endsolid"),
    "m.dat": (f'VARIABLES = "X", "Y"\n{ZONE}{ZONE}', "several zones"),
    "m.msh": (FLUENT, "Fluent's cells are read only if"),
    "m.off": ("no mesh\n", "meshio cannot read it"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_file_that_meshio_reads_only_in_part_or_not_at_all_is_refused(read, name):
    text, cause = REFUSALS[name]
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}"):
        read(name, text)
