"""Files from other programs, each with a trait that a reader can get wrong.

They lie in the folder ../shared, and these tests are skipped without it. The test file of each
reader covers the same traits with files that it writes itself.
"""

import pytest
from helpers import SHARED, needs_shared

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = [needs_shared, pytest.mark.filterwarnings("error::UserWarning")]
AWKWARD = SHARED / "meshes/awkward"
SITE = {"river bank": 8, "Fluß": 8, "sandy loam": 162}
EXPECTED = {
    "two_pieces.vtu": (1, {}),
    "strips.vtu": (1, {}),
    "ids_first.vtu": (1, {1: 32, 2: 96}),
    "two_parts.inp": (4, {}),
    "elsets.inp": (1, {"east": 24}),
    "elset_between.inp": (1, {"west": 8}),
    "heat.inp": (1, {}),
    "reference.xdmf": (1, {}),
    "plain.xdmf": (1, {1: 32, 2: 96}),
    "mixed.xdmf": (1, {1: 32, 2: 96, 7: 8}),
    "type_attr.xdmf": (1, {1: 32, 2: 96}),
    "no_name.xdmf": (1, {1: 32, 2: 96}),
    "bom.msh": (1, {"inlet": 2, "outlet": 2, "rock": 8}),
    "cp1252.msh": (1, {"Zufluß": 2, "outlet": 2, "rock": 8}),
    "comment_first.msh": (1, SITE),
    "parametric.msh": (1, SITE),
    "v40.msh": (1, SITE),
    "parts41.msh": (1, SITE),
    "sq.med": (1, SITE),
    "petsc_sevenside.exo": (4.4, {1: 184, 100: 20, 101: 23, 200: 7, 300: 12}),
}
"""The area of each file's mesh, and the number of members of each of its groups."""


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_with_all_its_cells_and_groups(name):
    domain = lo.Domain.read(AWKWARD / name)
    groups = {g.name or g.number: len(members) for g, members in domain.regions.members.items()}
    assert (pytest.approx(domain.measure), groups) == EXPECTED[name]


def test_an_instance_is_moved():
    assert lo.Domain.read(AWKWARD / "moved_instance.inp").box[:, 0].tolist() == [10, 11]


def test_a_doubled_line_is_found():
    with pytest.warns(AccuracyWarning, match=r"slit: 16 facets between \(0.5, 0\) and \(0.5, 1\)"):
        lo.Domain.read(AWKWARD / "twin_line.msh")


def test_what_gmsh_did_not_save_in_format_2_is_reported():
    with pytest.raises(lo.InputError, match=r"boundary but no cells.*Physical Volume"):
        lo.Domain.read(AWKWARD / "no_volume22.msh")
    cause = r"SaveAll=1 .* drops the groups in Gmsh's format 2\.2"
    with pytest.warns(AccuracyWarning, match=cause):
        domain = lo.Domain.read(AWKWARD / "saveall22.msh")
    with pytest.raises(lo.InputError, match=cause):
        domain.ds("river bank")
