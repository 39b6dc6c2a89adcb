"""Exodus II with its element blocks and side sets, on awkward files that the tests write."""

import numpy as np
import pytest
from mesh_samples import (
    CLAY,
    CUBE,
    PLATE,
    SAND,
    describe,
    plate,
    with_midpoints,
    write_in_child,
    write_netcdf,
)

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def exodus(points, blocks, side_sets=(), file_format="NETCDF3_CLASSIC", **dimensions):
    """Returns a file's content for `write_netcdf`.

    A block is (name, number, type, cells), and a side set is (name, number, elements, sides).
    """
    dimensions |= {"num_dim": points.shape[1], "num_elem": sum(len(block[3]) for block in blocks)}
    variables, element_types = {}, {}
    for prefix, dimension, groups in [("eb", "el_blk", blocks), ("ss", "side_sets", side_sets)]:
        if groups:
            dimensions[f"num_{dimension}"] = len(groups)
            names = np.array([group[0] for group in groups], dtype="S33")
            variables[f"{prefix}_names"] = names.view("S1").reshape(-1, 33)
            variables[f"{prefix}_prop1"] = np.array([group[1] for group in groups])
    for i, (_, _, element_type, cells) in enumerate(blocks, start=1):
        if len(cells):
            dimensions[f"num_el_in_blk{i}"] = len(cells)
            variables[f"connect{i}"] = np.array(cells) + 1
            element_types[f"connect{i}"] = element_type
    for i, (_, _, elements, sides) in enumerate(side_sets, start=1):
        dimensions[f"num_side_ss{i}"] = len(elements)
        variables |= {f"elem_ss{i}": np.array(elements), f"side_ss{i}": np.array(sides)}
    variables |= {f"coord{axis}": x for axis, x in zip("xyz", points.T, strict=False)}
    return file_format, dimensions, variables, element_types


BLOCKS = [("clay", 10, "tri3", CLAY), ("empty", 15, "", []), ("", 20, "QUAD4", SAND)]
SHELLS = [("clay", 10, "TRI3", CLAY), ("", 20, "SHELL4", SAND)]
MIDPOINTS = "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0347 1256 0145 2367"
HEXAHEDRON = [("", 1, "HEX27", [range(27)])]
FILES = {
    "plate": exodus(PLATE[:, :2], BLOCKS, [("inlet", 1, [2], [3]), ("", 2, [1, 3], [1, 1])]),
    "shells": exodus(PLATE, SHELLS, [("inlet", 1, [2], [5]), ("", 2, [1, 3, 3], [3, 3, 1])]),
    "cube": exodus(with_midpoints(CUBE, MIDPOINTS), HEXAHEDRON, [("x1", 2, [1], [2])], "NETCDF4"),
    "decomposed": exodus(PLATE, BLOCKS, num_elems_global=9),
    "polygons": exodus(PLATE, [("", 1, "NSIDED", SAND)]),
    "side 4": exodus(PLATE[:, :2], BLOCKS, [("", 1, [1], [4])]),
    "element 4": exodus(PLATE[:, :2], BLOCKS, [("", 1, [4], [1])]),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exodus")
    write_in_child(write_netcdf, {folder / f"{name}.exo": FILES[name] for name in FILES})
    (folder / "cut.exo").write_bytes((folder / "plate.exo").read_bytes()[:-16])
    return folder


@pytest.mark.parametrize("name", ["plate", "shells"])
def test_blocks_and_side_sets_become_groups_also_on_shells(folder, name):
    cells, area, groups = plate("clay", 20, "inlet")
    expected = cells, area, groups | {2: (2, 0, 2)}  # Side set 2 is the bottom, across both blocks.
    assert describe(lo.Domain.read(folder / f"{name}.exo")) == expected


def test_a_hexahedron_of_27_nodes_is_read_from_netcdf_4(folder):
    assert describe(lo.Domain.read(folder / "cube.exo")) == (1, 1, {1: (1, 0, 1), "x1": (1, 1, 1)})


REFUSALS = {
    "decomposed": "join the parts with epu",
    "polygons": "type NSIDED with 4 points",
    "side 4": "a side that a triangle does not have",
    "element 4": "an element that it does not hold",
    "cut": "coordy is incomplete",
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(folder, name):
    with pytest.raises(lo.InputError, match=f"^file: .*{REFUSALS[name]}"):
        lo.Domain.read(folder / f"{name}.exo")
