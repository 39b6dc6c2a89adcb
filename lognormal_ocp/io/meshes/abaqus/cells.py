"""Parses the data lines of Abaqus's *NODE, *ELEMENT and *INSTANCE cards, for `reader.py`.

A node's line is "number, x, y, z", and an element's is "number, node, node, ...". The shape of the
elements follows from the name of their type, such as CPS3 or C3D10.
"""

import re

import numpy as np
import scipy

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.abaqus.cards import Card
from lognormal_ocp.io.meshes.contents import CELL_KINDS, DamageError, kind_of, unsupported
from lognormal_ocp.io.meshes.parsing.text import as_integers, parse_numbers

ELEMENT_TYPE_PATTERNS = {
    1: r"(?:T[23]D|DCC?1D|AC1D|RB?2D|RB3D|RAX)(\d)",
    2: r"(?:CP[SE]|CPEG|CG?AX|(?:DCC?|AC|COH)(?:2D|AX)|EMC2D|(?:M|R|SFM)3D|D?S|STRI)(\d)",
    3: r"(?:(?:C|DCC?|AC|EMC|EC|FC|COH|Q)3D|SC|CSS)(\d+)",
}
"""The names of the element types of each dimension. Each pattern captures the number of nodes.

A name consists of a family, that number, and letters for the physics, which do not matter here.
"""


def parse_nodes(card: Card) -> tuple[Integers, Array]:
    """Returns the numbers of a *NODE card's nodes, and their coordinates of shape (nodes, 3)."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("*NODE with SYSTEM is not supported; give rectangular coordinates")
    rows = np.array([_floats(row, 4) for row in card.rows()]).reshape(-1, 4)
    return as_integers(rows[:, 0]), rows[:, 1:]


def parse_elements(card: Card) -> tuple[str, Integers]:
    """Returns the kind of an *ELEMENT card's cells, and a row (number, nodes...) for each."""
    lengths = [len(row) for row in card.rows()]
    type_name = card.option("TYPE")
    # A line's first field is the element's number. Beams without any line are given two nodes.
    kind = _cell_kind(type_name.upper(), lengths[0] - 1 if lengths else 2)
    columns = 1 + CELL_KINDS[kind].num_points
    numbers = as_integers(parse_numbers(" ".join(card.lines).replace(",", " ")))
    # A long element continues on the next line, but every element must end where a line ends.
    complete_elements = np.count_nonzero(np.cumsum(lengths, dtype=int) % columns == 0)
    if len(numbers) != sum(lengths) or complete_elements * columns != len(numbers):
        raise DamageError(f"an element of type {type_name} does not have {columns - 1} nodes")
    rows = numbers.reshape(-1, columns)
    if kind == "hexahedron27":  # Abaqus orders the centre and the face nodes unlike meshio.
        return kind, rows[:, [*range(21), 27, 25, 24, 26, 22, 23, 21]]
    return kind, rows


def with_midpoints_last(lines: Integers, points: Array) -> Integers:
    """Returns lines of three nodes in the order (end, end, midpoint).

    `lines` has the shape (n, 3), and indexes the rows of `points`. Abaqus lists the midpoint
    second, but meshio writes it last in Abaqus files too. So the node that is nearer to the first
    one is taken for the midpoint.
    """
    first, second, third = points[lines.T]
    needs_swap = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(needs_swap[:, None], lines[:, [0, 2, 1]], lines)


def positioned(points: Array, instance: Card) -> Array:
    """Returns a part's points, of shape (n, 3), moved as the data lines of an *INSTANCE card say.

    A line of up to three numbers is a translation. A line of seven is a rotation: two points on its
    axis, and an angle in degrees.
    """
    for row in instance.rows():
        if len(row) <= 3:
            points = points + _floats(row, 3)
        elif len(row) == 7:
            start, end, (degrees,) = np.split(np.array(_floats(row, 7)), [3, 6])
            axis = (end - start) / (np.linalg.norm(end - start) if degrees else 1)
            rotation = scipy.spatial.transform.Rotation.from_rotvec(degrees * axis, degrees=True)
            points = start + rotation.apply(points - start)
        else:
            raise DamageError("an *INSTANCE has a line that is neither a shift nor a rotation")
    return points


def is_element_type(name: str) -> bool:
    """Returns whether a name matches one of `ELEMENT_TYPE_PATTERNS`."""
    return any(re.match(pattern, name.upper()) for pattern in ELEMENT_TYPE_PATTERNS.values())


def _cell_kind(type_name: str, listed_nodes: int) -> str:
    """Returns meshio's name for an element type, whose first data line has `listed_nodes` nodes."""
    # The last digit of a beam's name gives its order, and not its number of nodes.
    if re.match(r"(B|PIPE)[23][123]", type_name):
        return "line3" if listed_nodes == 3 and not re.match(r"\D+\d1", type_name) else "line"
    for dim, pattern in ELEMENT_TYPE_PATTERNS.items():
        if (match := re.match(pattern, type_name)) and (kind := kind_of(dim, int(match[1]))):
            return kind
    raise unsupported(f"Abaqus's type {type_name}")


def _floats(fields: list[str], count: int) -> list[float]:
    """Parses `count` numbers. Missing ones are zero, and Fortran's exponent, 1D-3, is accepted."""
    numbers = [float(text.strip().upper().replace("D", "E") or 0) for text in fields[:count]]
    return numbers + [0.0] * (count - len(numbers))
