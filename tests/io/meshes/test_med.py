"""Salome's MED format, on awkward files that the tests write."""

import numpy as np
import pytest
from mesh_samples import (
    CLAY,
    CUBE,
    INLET,
    PLATE,
    SAND,
    describe,
    plate,
    with_midpoints,
    write_hdf5,
    write_in_child,
)

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def med(points, cells, families, step="/step0"):
    """Returns the members of a file.

    `cells` has (rows, family of each row) by type, and `families` the names of each one's groups.
    """
    mesh = f"ENS_MAA/m{step}"
    members = {"ENS_MAA/m@ESP": points.shape[1], "FAS/m/FAMILLE_ZERO@NUM": 0}
    members |= {f"{mesh}/NOE/COO": points.ravel("F"), f"{mesh}/NOE/COO@NBR": len(points)}
    for med_type, (rows, family_numbers) in cells.items():
        members[f"{mesh}/MAI/{med_type}/NOD"] = np.ravel(rows, "F") + 1
        members[f"{mesh}/MAI/{med_type}/NOD@NBR"] = len(rows)
        if family_numbers:
            members[f"{mesh}/MAI/{med_type}/FAM"] = family_numbers
    for number, names in families.items():
        members[f"FAS/m/ELEME/FAM_{number}@NUM"] = number
        if names:
            padded = [list(name.encode().ljust(80, b"\0")) for name in names]
            members[f"FAS/m/ELEME/FAM_{number}/GRO/NOM"] = np.array(padded, dtype="u1")
    return members


PLATE_CELLS = {"SE2": (INLET, [-3]), "TR3": (CLAY, [-1, -1]), "QU4": (SAND, [-2])}
PLATE_FAMILIES = {-1: ["stiff clay", "ground"], -2: ["ground"], -3: ["Zufluß   "], -4: []}
PLATE_FILE = med(PLATE[:, :2], PLATE_CELLS, PLATE_FAMILIES)
MIDPOINTS = "01 12 23 30 45 56 67 74 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567"
FILES = {
    "plate": PLATE_FILE,
    "cube": med(with_midpoints(CUBE, MIDPOINTS), {"H27": ([range(27)], None)}, {}, step=""),
    "two meshes": PLATE_FILE | {"ENS_MAA/other@ESP": 2},
    "structured": PLATE_FILE | {"ENS_MAA/m@TYP": 1},
    "polygons": med(PLATE, {"POG": (SAND, None)}, {}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("med")
    write_in_child(write_hdf5, {folder / f"{name}.med": FILES[name] for name in FILES})
    return folder


def test_overlapping_groups_are_made_of_their_families(folder):
    cells, area, groups = plate("stiff clay", -2, "Zufluß")
    expected = cells, area, groups | {"ground": (4, 0, 2)}
    assert describe(lo.Domain.read(folder / "plate.med")) == expected


def test_a_hexahedron_of_27_nodes_is_read_without_time_steps_or_families(folder):
    assert describe(lo.Domain.read(folder / "cube.med")) == (1, 1, {})


@pytest.mark.parametrize(
    ("name", "cause"),
    [("two meshes", "holds 2 meshes"), ("structured", "structured meshes"), ("polygons", "POG")],
)
def test_an_unsupported_file_is_refused_with_the_cause(folder, name, cause):
    with pytest.raises(lo.InputError, match=f"\\.med: .*{cause}"):
        lo.Domain.read(folder / f"{name}.med")
