"""The nodes and elements of Abaqus, and where an instance puts them."""

import re

import numpy as np
import scipy

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.abaqus.cards import Card
from lognormal_ocp.io.meshes.contents import CELL_KINDS, DamageError, kind_with, unsupported
from lognormal_ocp.io.meshes.parsing.text import numbers_in, whole

# By dimension. A type's name is its family, its number of nodes, and letters for the physics.
FAMILIES = {
    1: r"(?:T[23]D|DCC?1D|AC1D|RB?2D|RB3D|RAX)(\d)",
    2: r"(?:CP[SE]|CPEG|CG?AX|(?:DCC?|AC|COH)(?:2D|AX)|EMC2D|(?:M|R|SFM)3D|D?S|STRI)(\d)",
    3: r"(?:(?:C|DCC?|AC|EMC|EC|FC|COH|Q)3D|SC|CSS)(\d+)",
}


def nodes_of(card: Card) -> tuple[Integers, Array]:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("*NODE with SYSTEM is not supported; give rectangular coordinates")
    rows = np.array([_padded(row, 4) for row in card.rows()]).reshape(-1, 4)
    return whole(rows[:, 0]), rows[:, 1:]


def elements_of(card: Card) -> tuple[str, Integers]:
    """Their kind, and a row for each: its number and its nodes."""
    lengths = [len(row) for row in card.rows()]
    kind = _kind(card.option("TYPE").upper(), lengths[0] - 1 if lengths else 2)
    width = 1 + CELL_KINDS[kind].points
    numbers = whole(numbers_in(" ".join(card.lines).replace(",", " ")))
    # A long element goes on in the next line, but each begins a line.
    ends = np.cumsum(lengths, dtype=int)
    if len(numbers) != sum(lengths) or np.count_nonzero(ends % width == 0) * width != len(numbers):
        raise DamageError(
            f"an element of type {card.option('TYPE')} does not have {width - 1} nodes"
        )
    rows = numbers.reshape(-1, width)
    return kind, rows[:, [*range(21), 27, 25, 24, 26, 22, 23, 21]] if width == 28 else rows


def with_middles_last(lines: Integers, points: Array) -> Integers:
    """Abaqus lists the middle of three nodes second; meshio writes it last."""
    first, second, third = points[lines.T]
    swapped = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(swapped[:, None], lines[:, [0, 2, 1]], lines)


def placed(points: Array, instance: Card) -> Array:
    """An instance is shifted, and then turned about the line through two points."""
    for row in instance.rows():
        if len(row) <= 3:
            points = points + _padded(row, 3)
        elif len(row) == 7:
            start, end, (degrees,) = np.split(np.array(_padded(row, 7)), [3, 6])
            axis = (end - start) / (np.linalg.norm(end - start) if degrees else 1)
            turn = scipy.spatial.transform.Rotation.from_rotvec(degrees * axis, degrees=True)
            points = start + turn.apply(points - start)
        else:
            raise DamageError("an *INSTANCE has a line that is neither a shift nor a rotation")
    return points


def is_element_type(name: str) -> bool:
    return any(re.match(family, name.upper()) for family in FAMILIES.values())


def _kind(name: str, listed_nodes: int) -> str:
    if re.match(r"(B|PIPE)[23][123]", name):  # the name of a beam gives its order, not its nodes
        return "line3" if listed_nodes == 3 and not re.match(r"\D+\d1", name) else "line"
    for dim, family in FAMILIES.items():
        found = re.match(family, name)
        if found and (kind := kind_with(dim, int(found[1]))):
            return kind
    raise unsupported(f"Abaqus's type {name}")


def _padded(words: list[str], count: int) -> list[float]:
    """What is left out is zero. Fortran writes D for an exponent."""
    numbers = [float(word.strip().upper().replace("D", "E") or 0) for word in words[:count]]
    return numbers + [0.0] * (count - len(numbers))
