"""XDMF with its data in XML, HDF5 and binary files, on awkward files that the tests write."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import ROOT
from mesh_samples import (
    CLAY,
    INLET,
    PLATE,
    SAND,
    SQUARE,
    describe,
    plate,
    write_hdf5,
    write_in_child,
    xdmf_file,
    xdmf_grid,
    xdmf_item,
)

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEXT_SQUARE = SQUARE + np.array([1, 0, 0])
MIXED_PLATE = [2, 2, *INLET[0], 4, *CLAY[0], 4, *CLAY[1], 5, *SAND[0]]
SQUARE_CELLS = {"Mixed": [4, 0, 1, 2, 4, 0, 2, 3], "Triangle": [0, 1, 2, 0, 2, 3]}


@pytest.fixture(scope="module")
def hdf5_file(tmp_path_factory):
    """Returns an HDF5 file with the plate, and with the square as OpenGeoSys stores it."""
    path = tmp_path_factory.mktemp("xdmf") / "a.h5"
    members = {"xy": PLATE[:, :2], "cells": MIXED_PLATE, "tags": [7, 1, 1, 2]}
    members["unwritten"] = {"shape": (4,), "dtype": "i4"}
    # OpenGeoSys gives each array a first axis of time steps.
    steps = {"geometry": [SQUARE], "MaterialIDs": [[7, 3], [0, 0]]}
    steps |= {topology: [cells] for topology, cells in SQUARE_CELLS.items()}
    members |= {f"meshes/m/{name}": {"data": data, "chunks": True} for name, data in steps.items()}
    write_in_child(write_hdf5, {path: members})
    return path


def hdf_item(address, number_type, shape):
    return (
        f'<DataItem DataType="{number_type}" Dimensions="{shape}" Format="HDF">{address}</DataItem>'
    )


def plate_in_hdf5(path, tags="tags"):
    return xdmf_file(f"""<Grid>
<Geometry GeometryType="XY">{hdf_item(f"{path}:/xy", "Float", "6 2")}</Geometry>
<Topology TopologyType="Mixed" NumberOfElements="4">
{hdf_item(f"{path}:/cells", "Int", 17)}</Topology>
<Attribute Center="Node">{hdf_item("deleted.h5:/head", "Float", 6)}</Attribute>
<Attribute Center="Cell">{hdf_item(f"{path}:/{tags}", "Int", 4)}</Attribute></Grid>""")


def test_a_mixed_topology_in_hdf5_is_read_although_the_results_are_missing(read, hdf5_file):
    assert describe(read("m.xdmf", plate_in_hdf5(hdf5_file))) == plate(1, 2, 7)


def test_a_dataset_that_was_never_written_is_refused(read, hdf5_file):
    with pytest.raises(lo.InputError, match="was not written to its end"):
        read("m.xdmf", plate_in_hdf5(hdf5_file, tags="unwritten"))


def as_opengeosys(path, topology, selection="0 0:1 1:1 {0}:13 {0}"):
    """Returns a time series of hyperslabs, whose later step includes the mesh of the first."""

    def stored(name, number_type, shape, hyperslab):
        return hdf_item(f"{path}:/meshes/m/{name}|{hyperslab}", number_type, shape)

    length = len(SQUARE_CELLS[topology])
    first = f"""<Grid GridType="Uniform"><Time Value="0"/>
<Geometry Type="XYZ">{stored("geometry", "Float", "4 3", "0 0 0:1 1 1:1 4 3:13 4 3")}</Geometry>
<Topology Dimensions="{length}" Type="{topology}">
{stored(topology, "Int", length, selection.format(length))}</Topology>
<Attribute Center="Cell" ItemType="" Name="MaterialIDs" Type="None">
{stored("MaterialIDs", "Int", 2, "0 0:1 1:1 2:13 2")}</Attribute></Grid>"""
    later = """<Grid GridType="Uniform"><Time Value="1"/>
<xi:include xpointer="element(/1/1/2/1/2)"/><xi:include xpointer="element(/1/1/2/1/3)"/></Grid>"""
    return xdmf_file(first, later, collection="Temporal")


@pytest.mark.parametrize("topology", SQUARE_CELLS)
def test_a_file_as_opengeosys_writes_it_is_read(read, hdf5_file, topology):
    domain = read("m.xdmf", as_opengeosys(hdf5_file, topology))
    assert describe(domain) == (2, 1, {3: (1, 0, 1), 7: (1, 0, 1)})


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ("1 0:1 1:1 6:2 6", "does not fit its array"),
        ("0:1:6:6", "the 2 axes"),
        ("0 0:1 x:1 6:1 6", "is not start:stride:count:shape"),
        ("0 0:1 1:1 3:1 6", "declares 6 numbers"),
    ],
)
def test_a_wrong_hyperslab_is_refused(read, hdf5_file, selection, cause):
    with pytest.raises(lo.InputError, match=cause):
        read("m.xdmf", as_opengeosys(hdf5_file, "Triangle", selection))


def test_a_data_item_of_the_type_hyperslab_selects_its_rows(read):
    spaced = xdmf_item([[0, 0], [2, 1], [4, 3]]) + xdmf_item(np.kron(3 * SQUARE, [[1], [0]]))
    part = f'<DataItem ItemType="HyperSlab" Dimensions="4 3">{spaced}</DataItem>'
    domain = read("m.xdmf", xdmf_file(xdmf_grid().replace(xdmf_item(SQUARE), part)))
    assert domain.measure == pytest.approx(9)


def test_a_nameless_grid_may_refer_to_its_arrays_and_count_from_one(read):
    arrays = xdmf_item(PLATE[:, 0], 'Name="x"') + xdmf_item(PLATE[:, 1], 'Name="y"')
    cells = np.vstack([CLAY, [[1, 2, 5], [1, 5, 4]]]) + 1
    grid = f"""<Grid><Topology Type="Triangle" BaseOffset="1">{xdmf_item(cells)}</Topology>
<Geometry Type="X_Y"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>
<DataItem Reference="/Xdmf/Domain/DataItem[2]"/></Geometry>
<Attribute Name="vector" Center="Cell">{xdmf_item(np.ones((4, 2), int))}</Attribute>
<Attribute Name="zone" Center="Cell">{xdmf_item([1, 1, 2, 2])}</Attribute></Grid>"""
    assert describe(read("m.xmf", xdmf_file(arrays, grid))) == plate(1, 2)


def test_an_array_is_read_from_within_a_big_endian_binary_file(read, tmp_path):
    (tmp_path / "xyz.bin").write_bytes(b"title" + PLATE.astype(">f8").tobytes())
    item = '<DataItem Format="Binary" Dimensions="6 3" Precision="8" Endian="Big" Seek="5">'
    grid = xdmf_grid(PLATE, MIXED_PLATE, "Mixed", [7, 1, 1, 2])
    text = xdmf_file(grid.replace(xdmf_item(PLATE), f"{item}xyz.bin</DataItem>"))
    assert describe(read("m.xdmf", text)) == plate(1, 2, 7)


def test_pieces_are_joined_and_floats_make_no_groups(read):
    pieces = xdmf_grid(tags=[0.5, 1.5]), xdmf_grid(NEXT_SQUARE)
    domain = read("m.xdmf", xdmf_file(*pieces, collection="Spatial"))
    assert (domain.cells, len(domain.mesh.geometry.x), domain.groups) == (4, 6, [])


def test_a_time_series_on_one_mesh_gives_that_mesh_once(read):
    assert read("m.xdmf", xdmf_file(xdmf_grid(), xdmf_grid(), collection="Temporal")).cells == 2


def test_the_last_attribute_that_uses_a_number_defines_its_group(read):
    left = xdmf_grid(SQUARE, [[0, 3]], "Polyline", [5], name="walls")
    right = xdmf_grid(SQUARE, [[1, 2]], "Polyline", [5], name="wells")
    with pytest.warns(AccuracyWarning, match="group 5 is that of 'wells', not of 'walls'"):
        assert describe(read("m.xdmf", xdmf_file(xdmf_grid(), left, right)))[2] == {5: (1, 1, 1)}


def test_tags_that_dolfinx_writes_to_hdf5_become_groups(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.3)
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, np.sort(left), 7), mesh.geometry)
    domain = lo.Domain.read(tmp_path / "m.xdmf")
    assert describe(domain) == (32, 1, {7: (6, 0, 0.25)})
    length = dolfinx.fem.form(dolfinx.fem.Constant(domain.mesh, 1.0) * domain.ds(7))
    assert dolfinx.fem.assemble_scalar(length) == pytest.approx(1.5)


def test_the_points_are_numbered_as_by_the_reader_of_dolfinx(read, tmp_path):
    source = meshio.read(ROOT / "meshes/lshape.msh", "gmsh")
    text = xdmf_file(xdmf_grid(source.points, source.cells_dict["triangle"]))
    actual = read("m.xdmf", text).mesh.geometry
    encoding = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "r", encoding) as file:
        expected = file.read_mesh(name="Grid").geometry
    assert np.array_equal(actual.x, expected.x[actual.input_global_indices])


TEXT = xdmf_file(xdmf_grid())
OTHER_DIAGONAL = xdmf_grid(cells=[0, 1, 3, 1, 2, 3])
REFUSALS = {
    "several meshes": xdmf_file(xdmf_grid(), xdmf_grid(NEXT_SQUARE)),
    "different meshes": xdmf_file(xdmf_grid(), OTHER_DIAGONAL, collection="Temporal"),
    "declares 6 numbers in a data item, but holds 3": TEXT.replace("0 2 3", ""),
    "circle": xdmf_file('<Grid Reference="/Xdmf/Domain/Grid"/>'),
    "leads nowhere": xdmf_file('<Grid Reference="/Xdmf/Gone"/>'),
    "xi:include is supported only": xdmf_file('<xi:include href="other.xdmf"/>'),
    "no Grid with a Topology": xdmf_file(),
    "has 0 of Topology": xdmf_file("<Grid/>"),
    "grids of the type subset": xdmf_file('<Grid GridType="Subset"/>'),
    "type 2DCoRectMesh are not": xdmf_file('<Grid><Topology Type="2DCoRectMesh"/></Grid>'),
    "Triangle with an Order": TEXT.replace("<Topology", '<Topology Order="2 1 0"'),
    r"type 3 \(polygon\)": xdmf_file(xdmf_grid(cells=[3, 4, 0, 1, 2, 3], topology="Mixed")),
    "with further points": xdmf_file(xdmf_grid(cells=[2, 3, 0, 1, 2], topology="Mixed")),
    "Polyline with 3 points": xdmf_file(xdmf_grid(cells=[[0, 1, 2]], topology="Polyline")),
    "does not have 4 points": xdmf_file(xdmf_grid(topology="Quadrilateral")),
    "geometry of the type VXVY": TEXT.replace('"XYZ"', '"VxVy"'),
    "items of the type Function": TEXT.replace("<DataItem", '<DataItem ItemType="Function"'),
    "items of the format 'tiff'": TEXT.replace('"XML"', '"TIFF"'),
    "unknown type 'Complex'": TEXT.replace("<DataItem", '<DataItem NumberType="Complex"'),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read("m.xdmf", REFUSALS[cause])
    assert "Gmsh" not in str(refusal.value)
