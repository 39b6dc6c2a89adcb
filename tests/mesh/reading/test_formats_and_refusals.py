"""The traits of each format, what is refused and why, and facets from a second file."""

import hashlib
import json
import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import ROOT, python

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case
from lognormal_ocp.errors import AccuracyWarning
from lognormal_ocp.io.meshes import child

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
BESIDE = SQUARE + np.array([1, 0, 0])
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]
NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
ELEMENTS = "*Element, type=CPE3T\n1, 1, 2, 3\n2, 1, 3, 4\n"
VTK = "# vtk DataFile Version 3.0\n\nASCII\nDATASET "
CORNERS = "POINTS 4 float\n0 0 0 1 0 0 1 1 0 0 1 0\n"


def read(folder, name, text):
    (folder / name).write_text(text)
    return lo.Domain.read(folder / name)


def sizes(domain):
    return {g.name or g.number: len(members) for g, members in domain.regions.members.items()}


def item(values):
    shape, text = (" ".join(map(str, each)) for each in (np.shape(values), np.ravel(values)))
    return f'<DataItem Format="XML" Dimensions="{shape}">{text}</DataItem>'


def grid(points=SQUARE, cells=(0, 1, 2, 0, 2, 3), kind="Triangle", tags=()):
    mesh = f'<Geometry GeometryType="XYZ">{item(points)}</Geometry>'
    mesh += f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
    data = f'<Attribute Center="Cell">{item(tags)}</Attribute>' if len(tags) else ""
    return f'<Grid Name="Grid">{mesh}{data}</Grid>'


def xdmf(*grids, collection=None):
    inner = "".join(grids)
    if collection:
        inner = f'<Grid GridType="Collection" CollectionType="{collection}">{inner}</Grid>'
    return f"<Xdmf><Domain>{inner}</Domain></Xdmf>"


def test_abaqus_instances_includes_and_sets(tmp_path):
    (tmp_path / "nodes.inp").write_text(NODES)
    text = f"""*PART, NAME="a, b"\n*Include, input=nodes.inp\n{ELEMENTS}** a comment
*Elset, elset=All, generate\n1, 2000000000\n*Elset,\n elset=One\n1,\n*End Part\n*Assembly, name=A
*Instance, name=P, part="A, B"\n*End Instance
*Instance, name=Q, part="a, b"\n5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n*End Instance
*Elset, elset=one, instance=Q\n2\n*Elset, elset=both\nP.ALL, Q.1\n*End Assembly\n"""
    domain = read(tmp_path, "m.inp", text)
    assert domain.box[:, :2] == pytest.approx(np.array([[0, 0], [5, 1]]))
    by_instance = {"P.All": 2, "Q.All": 2, "P.One": 1, "Q.One": 1}
    assert sizes(domain) == {"All": 4, "one": 1, "both": 3} | by_instance


def test_signs_of_a_cut_where_nothing_marks_the_end(tmp_path):
    first_half = NODES + ELEMENTS.rpartition("2, 1")[0]
    with pytest.warns(AccuracyWarning, match="may be cut short.*1 of its points"):
        read(tmp_path, "m.inp", first_half)
    with pytest.raises(lo.InputError, match="is cut short"):
        read(tmp_path, "m.inp", first_half.rstrip())
    assert read(tmp_path, "m.inp", NODES + ELEMENTS.rstrip()).cells == 2


def test_xdmf_pieces_are_joined_and_floats_are_no_groups(tmp_path):
    pieces = grid(tags=[0.5, 1.5]), grid(BESIDE)
    domain = read(tmp_path, "m.xdmf", xdmf(*pieces, collection="Spatial"))
    assert (domain.cells, len(domain.mesh.geometry.x), domain.groups) == (4, 6, [])
    assert read(tmp_path, "m.xdmf", xdmf(grid(), grid(), collection="Temporal")).cells == 2


def write_as_opengeosys(folder, kind, cells, selection="0 0:1 1:1 {0}:13 {0}"):
    """Each array has a first axis of time steps, and later steps point to the first."""
    arrays = {"geometry": [SQUARE.tolist()], "topology": [cells], "MaterialIDs": [[7, 3], [0, 0]]}
    writer = f"""import h5py
with h5py.File({str(folder / "a.h5")!r}, "w") as file:
    for name, values in {arrays}.items():
        file.create_dataset(f"meshes/m/{{name}}", data=values, chunks=True)"""
    python("-c", writer)  # h5py cannot be loaded beside PETSc.

    def stored(name, number, shape, hyperslab):
        address = f"a.h5:/meshes/m/{name}|{hyperslab}"
        return (
            f'<DataItem DataType="{number}" Dimensions="{shape}" Format="HDF">{address}</DataItem>'
        )

    first = f"""<Grid GridType="Uniform"><Time Value="0"/>
<Geometry Type="XYZ">{stored("geometry", "Float", "4 3", "0 0 0:1 1 1:1 4 3:13 4 3")}</Geometry>
<Topology Dimensions="{len(cells)}" Type="{kind}">
{stored("topology", "Int", len(cells), selection.format(len(cells)))}</Topology>
<Attribute Center="Cell" ItemType="" Name="MaterialIDs" Type="None">
{stored("MaterialIDs", "Int", 2, "0 0:1 1:1 2:13 2")}</Attribute></Grid>"""
    later = """<Grid xmlns:xi="http://www.w3.org/2001/XInclude" GridType="Uniform"><Time Value="1"/>
<xi:include xpointer="element(/1/1/2/1/2)"/><xi:include xpointer="element(/1/1/2/1/3)"/></Grid>"""
    (folder / "a.xdmf").write_text(xdmf(first, later, collection="Temporal"))
    return folder / "a.xdmf"


@pytest.mark.parametrize(
    ("kind", "cells"), [("Mixed", [4, 0, 1, 2, 4, 0, 2, 3]), ("Triangle", [0, 1, 2, 0, 2, 3])]
)
def test_xdmf_as_opengeosys_writes_it(tmp_path, kind, cells):
    domain = lo.Domain.read(write_as_opengeosys(tmp_path, kind, cells))
    assert (domain.measure, sizes(domain)) == (pytest.approx(1), {3: 1, 7: 1})


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ("1 0:1 1:1 6:2 6", "does not fit its array"),
        ("0:1:6:6", "the 2 axes"),
        ("0 0:1 x:1 6:1 6", "is not start:stride:count:shape"),
        ("0 0:1 1:1 3:1 6", "declares 6 numbers"),
    ],
)
def test_a_wrong_hyperslab_is_refused(tmp_path, selection, cause):
    path = write_as_opengeosys(tmp_path, "Triangle", [0, 1, 2, 0, 2, 3], selection)
    with pytest.raises(lo.InputError, match=cause):
        lo.Domain.read(path)


def test_a_data_item_of_the_type_hyperslab(tmp_path):
    spaced = item([[0, 0], [2, 1], [4, 3]]) + item(np.kron(3 * SQUARE, [[1], [0]]))
    part = f'<DataItem ItemType="HyperSlab" Dimensions="4 3">{spaced}</DataItem>'
    domain = read(tmp_path, "m.xdmf", xdmf(grid().replace(item(SQUARE), part)))
    assert domain.measure == pytest.approx(9)


def test_xdmf_keeps_the_numbering_of_dolfinx(tmp_path):
    source = meshio.read(ROOT / "meshes/lshape.msh", "gmsh")
    text = xdmf(grid(source.points, source.cells_dict["triangle"]))
    (path := tmp_path / "m.xdmf").write_text(text)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r", dolfinx.io.XDMFFile.Encoding.ASCII) as file:
        theirs = file.read_mesh(name="Grid").geometry
    ours = lo.Domain.read(path).mesh.geometry
    assert np.array_equal(ours.x, theirs.x[ours.input_global_indices])


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        (f"POLYDATA\n{CORNERS}TRIANGLE_STRIPS 1 6\n5 1 2 0 0 3\n", 1),
        (f"POLYDATA\n{CORNERS}POLYGONS 1 4\n3 0 1 2\nTRIANGLE_STRIPS 1 4\n3 0 2 3\n", 2),
        ("STRUCTURED_POINTS\nDIMENSIONS 3 4 2\nORIGIN 0 0 0\nSPACING 1 1 1\n", 6),
    ],
)
def test_legacy_vtk(tmp_path, text, cells):
    assert read(tmp_path, "m.vtk", VTK + text).cells == cells


REFUSALS = [
    ("m.msh", "", "is empty"),
    ("m.geo", "Point(1) = {0, 0, 0};", "suffix '.geo' is not that of a mesh format"),
    ("m.msh", "$NOD\n0\n$ENDNOD\n", "format 1 .* gmsh m.msh -save"),
    ("m.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9000000000\n", "cut short"),
    ("m.inp", NODES + "*Element, type=C3D15\n", "type C3D15 are not supported"),
    ("m.inp", NODES + ELEMENTS + "*Elgen\n1, 2\n", r"\*ELGEN is not supported"),
    ("m.inp", "*Include, input=m.inp\n", "includes itself"),
    ("m.inp", "*Include, input=gone.inp\n", "gone.inp is missing"),
    ("m.inp", f"*Part, name=A\n{NODES}{ELEMENTS}", r"\*PART has no end"),
    ("m.inp", NODES + "*Element, type=T2D2\n1, 1, 2\n2, 2, 3\n3, 3, 4\n", "no cells$"),
    ("m.xdmf", xdmf(grid(), grid(BESIDE)), "several meshes"),
    (
        "m.xdmf",
        xdmf(grid(), grid(cells=[0, 1, 3, 1, 2, 3]), collection="Temporal"),
        "different meshes",
    ),
    ("m.xdmf", xdmf(grid()).replace("0 2 3", ""), "declares 6 numbers in a data item, but holds 3"),
    ("m.xdmf", xdmf('<Grid Reference="/Xdmf/Domain/Grid"/>'), "circle"),
    ("m.vtk", f"{VTK}POLYDATA\n{CORNERS}POLYGONS 1 6\n5 0 1 2 3 0\n", "polygon of 5 points"),
    ("m.vtu", '<VTKFile type="ImageData"/>', "ImageData is not supported"),
]


@pytest.mark.parametrize(("name", "text", "cause"), REFUSALS, ids=[each[2] for each in REFUSALS])
def test_refusals_give_their_cause(tmp_path, name, text, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read(tmp_path, name, text)
    assert name == "m.msh" or "Gmsh" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "cells", "cause"),
    [
        ("quad", [[0, 1, 2, 3], [0, 1, 2, 4]], "shares more than one side"),
        ("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 9]], "disagree on the points"),
    ],
)
def test_cells_on_which_dolfinx_would_crash(tmp_path, kind, cells, cause):
    points = np.vstack([SQUARE, np.random.default_rng(0).random((6, 3)) * [1, 1, 0]])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [(kind, cells)]))
    with pytest.raises(lo.InputError, match=cause):
        lo.Domain.read(tmp_path / "m.vtu")


@pytest.mark.parametrize(
    ("library", "cause"),
    [
        ("import os; os.abort()", "its reader crashed"),
        ("bytearray(2**33)", "more data than the memory holds"),
        ("raise ModuleNotFoundError(name='h5py')", "needs the package h5py"),
        (
            "from resource import *\n"
            f"assert 0 < getrlimit(RLIMIT_CPU)[0] < {child.LEAST_SECONDS + 10}\n"
            "setrlimit(RLIMIT_CPU, (1, getrlimit(RLIMIT_CPU)[1]))\n"
            "while True: pass",
            "does not come to an end",
        ),
    ],
    ids=["crash", "greed", "absence", "hang"],
)
def test_a_library_that_fails_becomes_a_message(tmp_path, monkeypatch, library, cause):
    (tmp_path / "h5py.py").write_text(library)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(lo.InputError, match=cause):
        read(tmp_path, "m.med", "anything")


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_slit_is_found_though_its_banks_differ_and_a_thin_layer_is_none(tmp_path, size):
    points = np.vstack([SQUARE, [[2, 0.5, 0], [1, 0.3, 0]]])
    cells = [("triangle", [[0, 1, 2], [0, 2, 3], [1, 4, 5], [5, 4, 2]])]
    meshio.write(path := tmp_path / "m.vtu", meshio.Mesh(size * points, cells))
    with pytest.warns(AccuracyWarning, match="slit: 3 facets"):
        lo.Domain.read(path)
    meshio.write(path, meshio.Mesh(size * SQUARE * [1, 1e-7, 0], HALVES))
    lo.Domain.read(path)


def test_every_rank_is_warned_or_refused(standby, tmp_path):
    points = np.concatenate([SQUARE + np.array([x, 0, 0]) for x in range(8)])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, {"quad": np.arange(32).reshape(8, 4)}))
    (tmp_path / "m.med").write_text("anything")
    script = """
import os, sys, warnings, lognormal_ocp as lo
warnings.simplefilter("error", UserWarning)
for name in sys.argv[1:]:
    try: lo.Domain.read(name, ranks_per_solve=2)
    except (UserWarning, lo.InputError) as error: os.write(1, f"{error}\\n".encode())
"""
    out, _ = standby.python(script, tmp_path / "m.vtu", tmp_path / "m.med", ranks=2)
    assert (out.count("has a slit"), out.count("HDF5 rejects")) == (2, 2)


def write_facets(path, points, lines, tags):
    path.write_text(xdmf(grid(points, lines, "Polyline", tags)))
    return path


def test_facets_from_a_second_file_are_found_by_their_place(tmp_path):
    meshio.write(mesh := tmp_path / "m.vtu", meshio.Mesh(SQUARE, HALVES))
    facets = write_facets(tmp_path / "f.xdmf", SQUARE[:0:-1], [[0, 1], [1, 2]], [5, 6])
    domain = lo.Domain.read(mesh, facets=facets, refine=1)
    assert sizes(domain) == {5: 2, 6: 2}
    top = domain.regions.passing(1, lambda x: x[1] == 1)
    assert np.array_equal(domain.regions.find("ds", 5, [1]).entities, top)
    for other, cause in [
        (write_facets(tmp_path / "far.xdmf", 2 * SQUARE, [[0, 1]], [5]), "do not lie on the mesh"),
        (write_facets(tmp_path / "across.xdmf", SQUARE, [[1, 3]], [5]), "do not lie on the mesh"),
        (mesh, "no groups of facets"),
        (tmp_path / "gone.vtu", "there is no mesh file"),
    ]:
        with pytest.raises(lo.InputError, match=f"^facets: .*{cause}"):
            lo.Domain.read(mesh, facets=other)


def test_facets_that_dolfinx_saved_without_their_mesh(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    left = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0))
    mesh.topology.create_connectivity(1, 2)
    text = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w", text) as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "f.xdmf", "w", text) as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, left, 7), mesh.geometry)
    domain = lo.Domain.read(tmp_path / "m.xdmf", facets=tmp_path / "f.xdmf")
    expected = domain.regions.passing(1, lambda x: x[0] == 0)
    assert np.array_equal(domain.regions.find("ds", 7, [1]).entities, expected)


def test_the_content_of_the_facets_counts_in_a_case(tmp_path):
    def job(mesh):
        rest = 'field = { kind = "expressions", modes = [1] }\nproblem = { beta = 1, target = 1 }'
        return Job(parse_case(f"mesh = {{ {mesh} }}\n{rest}"), tmp_path)

    meshio.write(tmp_path / "m.vtu", meshio.Mesh(SQUARE, HALVES))
    facets = write_facets(tmp_path / "f.xdmf", SQUARE, [[0, 1]], [5])
    plain, tagged = (
        job('file = "m.vtu", refine = 1'),
        job('file = "m.vtu", refine = 1, facets = "f.xdmf"'),
    )
    assert tagged.problem.domain.groups == ["5 of facets"]
    without, with_facets = (json.loads(each.origin())[0] for each in (plain, tagged))
    assert set(without) == {"mesh", "field", "problem", "file"}
    assert with_facets == without | {"facets": hashlib.sha256(facets.read_bytes()).hexdigest()}
    with pytest.raises(lo.InputError, match=re.escape("mesh.facets: needs file")):
        job('shape = "square", cells = 2, facets = "f.xdmf"')
