"""Gmsh's formats 2.2, 4.0 and 4.1, in text and binary, on awkward files that the tests write."""

import struct

import numpy as np
import pytest
from mesh_samples import CLAY, CUBE, INLET, PLATE, SAND, describe, plate, with_midpoints

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_encoding = pytest.mark.parametrize("encoding", ["text", "little", "big"])
each_version = pytest.mark.parametrize("version", ["2.2", "4", "4.1"])

# A part is (dimension, element type, physical groups, cells).
PLATE_PARTS = [(1, 1, [1], INLET), (2, 2, [1], CLAY), (2, 3, [2], SAND)]
PLATE_NAMES = {(1, 1): "Zufluß", (2, 1): "stiff clay", (2, 2): "sand"}
NAMED_PLATE = plate("stiff clay", "sand", "Zufluß")


def node_numbers(rows):
    """Returns the file's numbers for rows of points. They have gaps, and they decrease."""
    return (9000 - 70 * np.asarray(rows)).tolist()


class MshFile:
    """Builds the bytes of a file. The version "4" is 4.0, as Gmsh writes it."""

    def __init__(self, version="2.2", encoding="text", names=None):
        self.version, self.encoding, self.content = version, encoding, b""
        self.line(f"$MeshFormat\n{version} {int(encoding != 'text')} 8")
        if encoding != "text":
            self.put("i", 1)
        self.end("MeshFormat")
        if names:
            self.line(f"$PhysicalNames\n{len(names)}")
            for (dim, number), name in names.items():
                self.line(f'{dim} {number} "{name}"')
            self.line("$EndPhysicalNames")

    def line(self, text):
        self.content += f"{text}\n".encode()

    def put(self, code, *numbers):
        """Writes numbers of the type that `code` has in the module `struct`."""
        if self.encoding == "text":
            self.line(" ".join(map(str, numbers)))
        else:
            order = "<" if self.encoding == "little" else ">"
            self.content += struct.pack(f"{order}{len(numbers)}{code}", *numbers)

    def end(self, section):
        self.line(f"$End{section}" if self.encoding == "text" else f"\n$End{section}")

    def mesh(self, points=PLATE, parts=PLATE_PARTS, parametric=False, partitions=None):
        """Returns the whole file. `partitions` lists the partitions of each part, out of two."""
        if self.version == "2.2":
            self.nodes2(points, parametric)
            self.elements2(parts, partitions)
        else:
            self.entities(parts, partitions)
            self.nodes4(points, parametric)
            self.elements4(parts)
        return self.content

    def nodes2(self, points, parametric):
        section = "ParametricNodes" if parametric else "Nodes"
        self.line(f"${section}\n{len(points)}")
        for row, point in enumerate(points):
            self.put("i", node_numbers(row))
            self.put("d", *point)
            if parametric:  # The nodes lie on entities of every dimension in turn.
                self.put("i", row % 4, 1)
                self.put("d", *[[], [0.5], [0.5, 0.5], []][row % 4])
        self.end(section)

    def elements2(self, parts, partitions):
        self.line(
            f"$Elements\n{sum(len(cells) * len(groups or [0]) for *_, groups, cells in parts)}"
        )
        for i, (_, element_type, groups, cells) in enumerate(parts):
            for group in groups or [0]:
                tags = [group, i + 1, *([len(partitions[i]), *partitions[i]] if partitions else [])]
                if self.encoding != "text":
                    self.put("i", element_type, len(cells), len(tags))
                for cell in cells:
                    head = [element_type, len(tags)] if self.encoding == "text" else []
                    self.put("i", 1, *head, *tags, *node_numbers(cell))
        self.end("Elements")

    def entities(self, parts, partitions):
        """Writes a corner point, and an entity for each part, whose tag is its place from 1."""
        section = "PartitionedEntities" if partitions else "Entities"
        self.line(f"${section}")
        if partitions:
            self.put("Q", 2, 1)
            self.put("i", 99, 1)  # This is one ghost entity, with its partition.
        self.put("Q", 1, *(sum(part[0] == dim for part in parts) for dim in (1, 2, 3)))
        for tag, (dim, _, groups, _) in enumerate([(0, 15, [], []), *parts]):
            self.put("i", tag)
            if partitions:  # An entity in two partitions is their interface, within a surface.
                owners = partitions[tag - 1]
                self.put("i", dim if len(owners) == 1 else 2, 1)
                self.counted(owners)
            self.put("d", *[0] * (3 if dim == 0 and self.version == "4.1" else 6))
            self.counted(groups)
            if dim:
                self.counted([1, -1])
        self.end(section)

    def counted(self, numbers):
        self.put("Q", len(numbers))
        self.put("i", *numbers)

    def headers(self, section, blocks, items):
        self.line(f"${section}")
        self.put("Q", blocks, items, *([1, 9000] if self.version == "4.1" else []))

    def block_header(self, dim, tag, block_type, count):
        self.put("i", *([dim, tag] if self.version == "4.1" else [tag, dim]), block_type)
        self.put("Q", count)

    def nodes4(self, points, parametric):
        self.headers("Nodes", 2, len(points))
        for dim, rows in [(1, range(2)), (2, range(2, len(points)))]:
            self.block_header(dim, 1, int(parametric), len(rows))
            if self.version == "4.1":
                self.put("Q", *node_numbers(rows))
            for row in rows:
                if self.version == "4":
                    self.put("i", node_numbers(row))
                self.put("d", *points[row], *([0.5] * dim if parametric else []))
        self.end("Nodes")

    def elements4(self, parts):
        self.headers("Elements", len(parts), sum(len(cells) for *_, cells in parts))
        for tag, (dim, element_type, _, cells) in enumerate(parts, start=1):
            self.block_header(dim, tag, element_type, len(cells))
            for cell in cells:
                self.put("Q" if self.version == "4.1" else "i", 1, *node_numbers(cell))
        self.end("Elements")


@each_version
@each_encoding
@pytest.mark.parametrize("parametric", [False, True])
def test_mixed_cells_with_gaps_in_the_node_numbers_are_read(read, version, encoding, parametric):
    domain = read("m.msh", MshFile(version, encoding, PLATE_NAMES).mesh(parametric=parametric))
    assert describe(domain) == NAMED_PLATE
    assert domain.mesh.geometry.dim == 2


@each_version
@pytest.mark.parametrize("codec", ["utf-8-sig", "cp1252", "utf-16"])
def test_text_from_windows_keeps_its_names(read, version, codec):
    text = MshFile(version, names=PLATE_NAMES).mesh().decode().replace("\n", "\r\n")
    assert describe(read("m.msh", text.encode(codec))) == NAMED_PLATE


@each_version
def test_comments_first_and_cut_results_last_are_skipped_under_any_suffix(read, version):
    mesh = MshFile(version, names=PLATE_NAMES).mesh()
    content = b"$Comments\nsee $Nodes\n$EndComments\n" + mesh + b"$Periodic\n0\n$EndPeriodic\n"
    assert describe(read("m.txt", content + b"$NodeData\n1\n")) == NAMED_PLATE


@each_version
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_mesh_without_groups_is_read_at_any_scale(read, version, size):
    parts = [(dim, element_type, [], cells) for dim, element_type, _, cells in PLATE_PARTS]
    domain = read("m.msh", MshFile(version).mesh(size * PLATE, parts))
    assert describe(domain) == (4, pytest.approx(2 * size**2, abs=0), {})


@each_version
def test_a_cell_in_two_groups_counts_once(read, version):
    parts = [(2, 2, [1, 3], CLAY), (2, 3, [2, 3], SAND)]
    groups = {1: (2, 0, 1), 2: (2, 1, 2), 3: (4, 0, 2)}
    assert describe(read("m.msh", MshFile(version).mesh(parts=parts))) == (4, 2, groups)


def test_format_4_keeps_the_groups_if_all_elements_are_saved(read):
    # The sign of the group's number gives the line's orientation.
    parts = [(1, 1, [-1], INLET), (1, 1, [], [[2, 5]]), (2, 2, [], CLAY), (2, 3, [], SAND)]
    content = MshFile("4.1", names={(1, 1): "inlet"}).mesh(parts=parts)
    assert describe(read("m.msh", content)) == plate(None, None, "inlet")
    assert describe(read("m.msh", content.replace(b"4.1", b"4"))) == plate(None, None, "inlet")


def test_format_2_explains_why_its_groups_are_lost_if_all_elements_are_saved(read):
    content = MshFile(names=PLATE_NAMES).mesh(parts=[(2, 2, [], CLAY), (2, 3, [], SAND)])
    with pytest.warns(AccuracyWarning, match=r"SaveAll=1 .* drops the groups"):
        domain = read("m.msh", content)
    assert describe(domain) == (4, 2, {})
    with pytest.raises(lo.InputError, match=r"SaveAll=1 .* drops the groups"):
        domain.dx("sand")


@each_encoding
def test_the_interface_between_partitions_is_in_no_group(read, encoding):
    parts = [(1, 1, [2], [[1, 4]]), *PLATE_PARTS]
    file = MshFile("4.1", encoding, PLATE_NAMES)
    content = file.mesh(parts=parts, partitions=[[1, 2], [1], [1], [2]])
    assert describe(read("m.msh", content)) == NAMED_PLATE


def test_one_partition_of_two_is_refused_in_format_4_and_warned_of_in_format_2(read):
    left_half = {"parts": PLATE_PARTS[:2], "partitions": [[1], [1]]}
    with pytest.raises(lo.InputError, match="one of the mesh's 2 partitions"):
        read("m.msh", MshFile("4.1").mesh(**left_half))
    with pytest.warns(AccuracyWarning, match="just one partition"):
        read("m.msh", MshFile().mesh(**left_half))


@each_version
def test_a_boundary_without_its_domain_is_refused_with_the_remedy(read, version):
    two_sides = [(1, 1, [1], INLET), (1, 1, [2], [[2, 5]])]
    with pytest.raises(lo.InputError, match=r"boundary but no cells.*Physical Surface"):
        read("m.msh", MshFile(version).mesh(parts=two_sides))


def test_faces_without_their_volume_are_refused_or_warned_of(read):
    bottom, top, front = (
        (2, 3, [1], [face]) for face in ([0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4])
    )
    with pytest.raises(lo.InputError, match="Physical Volume"):
        read("m.msh", MshFile("4.1").mesh(CUBE, [bottom, (3, 5, [], [])]))
    with pytest.raises(lo.InputError, match="Physical Volume"):
        read("m.msh", MshFile().mesh(CUBE, [bottom, top]))
    with pytest.warns(AccuracyWarning, match="may be the boundary of a domain"):
        assert read("m.msh", MshFile().mesh(CUBE, [bottom, front])).cells == 2


HEXAHEDRON20 = "01 03 04 12 15 23 26 37 45 47 56 67"


@pytest.mark.parametrize(
    ("element_type", "vertices", "midpoints", "volume"),
    [
        (11, CUBE[[0, 1, 3, 4]], "01 12 02 03 23 13", 1 / 6),
        (17, CUBE, HEXAHEDRON20, 1),
        (12, CUBE, f"{HEXAHEDRON20} 0123 0145 0347 1256 2367 4567 01234567", 1),
    ],
    ids=["tetra10", "hexahedron20", "hexahedron27"],
)
def test_second_order_cells_keep_their_volume(read, element_type, vertices, midpoints, volume):
    points = with_midpoints(vertices, midpoints)
    content = MshFile("4.1", "little").mesh(points, [(3, element_type, [5], [range(len(points))])])
    assert describe(read("m.msh", content)) == (1, pytest.approx(volume), {5: (1, 0, 1)})


TEXT = MshFile(names=PLATE_NAMES).mesh()
BINARY = MshFile(encoding="little").mesh()
TEXT4 = MshFile("4.1").mesh()
REFUSALS = {
    "format 1 .* gmsh m.msh -save": b"$NOD\n0\n$ENDNOD\n",
    "format 3 is not supported": TEXT.replace(b"2.2", b"3"),
    "no .MeshFormat": b"a mesh\n",
    "does not give a version": TEXT.replace(b"2.2 0 8", b"2.2"),
    "cut short": b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9000000000\n",
    "does not begin with its count": TEXT.replace(b"$Nodes\n6", b"$Nodes\nsix"),
    "does not end where its counts say": TEXT.replace(b"$Nodes\n6", b"$Nodes\n5"),
    "fewer physical names": TEXT.replace(b"Names\n3", b"Names\n4"),
    "saved before meshing": TEXT.partition(b"$Elements")[0],
    "holds no nodes": b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Elements\n0\n$EndElements\n",
    "is not closed": TEXT.replace(b"$Nodes", b"$Knots"),
    "ends before the numbers": BINARY[:-20],
    "declares 5 elements, but holds 4": TEXT4.replace(b"$Elements\n3 4", b"$Elements\n3 5"),
    "have the same number": TEXT.replace(b"\n8930\n", b"\n9000\n"),
    "refers to a point": TEXT.replace(b"\n8930\n", b"\n8931\n"),
    r"type 21 \(triangle10\)": MshFile().mesh(parts=[(2, 21, [], [range(10)])]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}"):
        read("m.msh", REFUSALS[cause])
