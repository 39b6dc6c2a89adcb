"""Abaqus input files, flat and with assemblies, on awkward files that the tests write."""

import numpy as np
import pytest
from mesh_samples import CUBE, describe, plate, rows, with_midpoints

import lognormal_ocp as lo
from lognormal_ocp.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NODES = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
ELEMENTS = "*Element, type=CPE3T\n1, 1, 2, 3\n2, 1, 3, 4\n"
SQUARE = NODES + ELEMENTS
PART = f"*Part, name=A\n{SQUARE}*End Part\n"


def assembly(*cards):
    return f"*Assembly, name=S\n{''.join(cards)}*End Assembly\n"


def instance(name, part, placement=""):
    return f"*Instance, name={name}, part={part}\n{placement}*End Instance\n"


def node_card(points):
    return "*Node\n" + rows([(i, *point) for i, point in enumerate(points, start=1)], ", ")


def test_a_flat_file_keeps_its_sets_wherever_they_stand(read):
    text = """*Heading
A plate, with gaps in its numbers, omitted zeros and Fortran's exponents
*NODE
10,, 0
20, 1.D0
30, 0.2d1, 0.
*node, nset=top
40, 0, 1,
50, 1, 1, 0
60, 2, 1
*Element, type=DC2D3
7, 10, 20, 50
9, 10, 50, 40
*Elset, elset=clay, generate
7, 9, 2
*Element, type=DC2D4, elset=sand
8, 20, 30, 60, 50
*Element, type=DC1D2, elset=Zufluß
1, 10, 40
*Material, name=soil
*Conductivity
1.5,
"""
    content = text.replace("\n", "\r\n").encode("cp1252")
    assert describe(read("m.inp", content)) == plate("clay", "sand", "Zufluß")


def test_two_parts_with_the_same_numbers_are_both_placed(read):
    parts = PART + PART.replace("name=A", "name=B").replace("CPE3T", "CPS3, elset=moved")
    text = parts + assembly(instance("A-1", "A"), instance("B-1", "B", "10., 0., 0.\n"))
    assert describe(read("m.inp", text)) == (4, 2, {"moved": (2, 10, 11), "B-1.moved": (2, 10, 11)})


def test_a_single_part_needs_no_assembly(read):
    assert describe(read("m.inp", PART)) == (2, 1, {})


def test_includes_rotated_instances_and_sets_of_sets_are_followed(read, tmp_path):
    (tmp_path / "nodes.inp").write_text(NODES)
    text = f"""*PART, NAME="a, b"\n*Include, input=nodes.inp\n{ELEMENTS}** a comment
*Elset, elset=All, generate\n1, 2000000000\n*Elset,\n elset=One\n1,\n*End Part\n*Assembly, name=A
*Instance, name=P, part="A, B"\n*End Instance
*Instance, name=Q, part="a, b"\n5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n*End Instance
*Elset, elset=one, instance=Q\n2\n*Elset, elset=both\nP.ALL, Q.1\n*End Assembly\n"""
    domain = read("m.inp", text)
    assert domain.box[:, :2] == pytest.approx(np.array([[0, 0], [5, 1]]))
    groups = {"All": (4, 0, 5), "one": (1, 4, 5), "both": (3, 0, 5)}
    groups |= {"P.All": (2, 0, 1), "Q.All": (2, 4, 5), "P.One": (1, 0, 1), "Q.One": (1, 4, 5)}
    assert describe(domain) == (4, 2, groups)


def test_a_data_file_with_a_windows_path_is_found_beside_the_mesh(read, tmp_path):
    (tmp_path / "xy.txt").write_text(NODES.removeprefix("*Node\n"))
    assert describe(read("m.inp", f"*Node, input=C:\\work\\xy.txt\n{ELEMENTS}")) == (2, 1, {})


def test_a_hexahedron_of_27_nodes_may_take_two_lines(read):
    midpoints = "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347"
    element = "*Element, type=C3D27\n" + rows([range(16), range(16, 28)], ", ")
    assert describe(read("m.inp", node_card(with_midpoints(CUBE, midpoints)) + element)) == (
        1,
        1,
        {},
    )


@pytest.mark.parametrize("line", ["type=T2D3\n2, 1, 6, 3", "type=B22\n2, 1, 3, 6"])
def test_the_midpoint_of_a_line_may_come_second_or_last(read, line):
    text = node_card(with_midpoints(CUBE[[0, 1, 3]], "01 12 20"))
    text += f"*Element, type=CPS6\n1, 1, 2, 3, 4, 5, 6\n*Element, elset=left, {line}\n"
    assert describe(read("m.inp", text)) == (1, 0.5, {"left": (1, 0, 0)})


def test_a_set_with_unknown_elements_is_warned_of(read):
    with pytest.warns(AccuracyWarning, match="list 2 elements that it does not hold"):
        domain = read("m.inp", SQUARE + "*Elset, elset=some\n1, 8, 9\n")
    assert describe(domain) == (2, 1, {"some": (1, 0, 1)})


def test_one_sign_of_a_cut_gives_a_warning_and_two_a_refusal(read):
    first_half = SQUARE.rpartition("2, 1, 3")[0]
    with pytest.warns(AccuracyWarning, match="may be cut short.*1 of its points"):
        read("m.inp", first_half)
    with pytest.raises(lo.InputError, match="is cut short"):
        read("m.inp", first_half.rstrip())
    assert read("m.inp", SQUARE.rstrip()).cells == 2


REFUSALS = {
    "type C3D15 are not supported": NODES + "*Element, type=C3D15\n",
    r"\*ELGEN is not supported": SQUARE + "*Elgen\n1, 2\n",
    "SYSTEM is not supported": SQUARE.replace("*Node", "*Node, system=C"),
    "includes itself": "*Include, input=m.inp\n",
    "gone.inp is missing": "*Include, input=gone.inp\n",
    r"\*PART has no end": PART.removesuffix("*End Part\n"),
    "no cells$": NODES + "*Element, type=T2D2\n1, 1, 2\n2, 2, 3\n3, 3, 4\n",
    r"no \*ELEMENT": NODES,
    "does not give its TYPE": NODES + "*Element\n1, 1, 2, 3\n",
    "does not have 3 nodes": SQUARE + "3, 1, 2\n",
    "ends within a keyword": SQUARE + "*Elem",
    "'ELEMNT' in place of a keyword": SQUARE + ELEMENTS.replace("Element", "Elemnt"),
    "runs into its data": SQUARE.replace("*Node\n", "*Node, "),
    "is out of place": PART + instance("I", "A"),
    "places its 2 parts": PART + PART.replace("name=A", "name=B"),
    "of the part B, which": PART + assembly(instance("I", "B")),
    "neither a shift nor a rotation": PART + assembly(instance("I", "A", "1, 2, 3, 4\n")),
    "unknown instance, J": PART + assembly(instance("I", "A"), "*Elset, elset=E, instance=J\n1\n"),
    "unknown set, ROCK": SQUARE + "*Elset, elset=E\nrock\n",
    "lacks its range": SQUARE + "*Elset, elset=E, generate\n1\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read("m.inp", REFUSALS[cause])
    assert "Gmsh" not in str(refusal.value)
