"""Reads Exodus II files with their blocks and side sets. For child processes only: netCDF4."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Block, Contents, DamageError, kind_with, unsupported
from lognormal_ocp.io.meshes.parsing.netcdf import NetcdfFile
from lognormal_ocp.io.meshes.parsing.text import check_count, padded_name, whole

DIMS = {"SPH": 0, "CIR": 0, "BAR": 1, "BEA": 1, "TRU": 1, "EDG": 1, "TRI": 2, "QUA": 2, "SHE": 2}
DIMS |= {"TET": 3, "HEX": 3, "WED": 3, "PYR": 3}
"""By the first letters of a type's name."""
_HEXAHEDRON20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
ORDERS = {
    "hexahedron20": _HEXAHEDRON20,
    "hexahedron27": [*_HEXAHEDRON20, 23, 24, 25, 26, 21, 22, 20],
}
SIDES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}
"""The vertices of side 1, side 2 and so on."""

type Name = tuple[str | None, int]


class SideSet(NamedTuple):
    name: Name
    elements: Integers
    sides: Integers

    def within(self, start: int, end: int) -> "SideSet":
        inside = (start <= self.elements) & (self.elements < end)
        return SideSet(self.name, self.elements[inside] - start, self.sides[inside])


def read(path: Path) -> Contents:
    file = NetcdfFile(path)
    if file.size("num_elems_global") > file.size("num_elem"):
        raise InputError("it holds one part of a decomposed mesh; join the parts with epu")
    blocks, types = _element_blocks(file)
    check_count("elements", sum(len(block.cells) for block in blocks), file.size("num_elem"))
    return Contents(_points(file), blocks + _side_sets(file, blocks, types))


def _points(file: NetcdfFile) -> Array:
    if "coord" in file:
        return file.values("coord").T.astype(float)
    axes = [file.values(f"coord{axis}") for axis in "xyz"[: file.size("num_dim")]]
    return np.column_stack(axes).astype(float)


def _names(file: NetcdfFile, prefix: str, count: int) -> dict[int, Name]:
    """Of the blocks or the sets, by the index that their variables end in."""
    names: list[str] = [""] * count
    numbers: Integers = np.arange(1, count + 1)
    if f"{prefix}_names" in file:
        names = [padded_name(row.tobytes()) for row in file.values(f"{prefix}_names")]
    if f"{prefix}_prop1" in file:
        numbers = whole(file.values(f"{prefix}_prop1"))
    return {i + 1: (names[i] or None, int(numbers[i])) for i in range(count)}


def _element_blocks(file: NetcdfFile) -> tuple[list[Block], list[str]]:
    """Also, the names of their types."""
    blocks, types = [], []
    orders = {} if "meshio" in file.attribute("title") else ORDERS  # meshio keeps its own
    for index, name in _names(file, "eb", file.size("num_el_blk")).items():
        if file.size(f"num_el_in_blk{index}"):
            cells = whole(file.values(f"connect{index}")) - 1
            types.append(file.attribute("elem_type", f"connect{index}").upper())
            dim = DIMS.get(types[-1][:3])
            if dim is None or (kind := kind_with(dim, cells.shape[-1])) is None:
                raise unsupported(f"Exodus's type {types[-1]} with {cells.shape[-1]} points")
            blocks.append(Block(kind, cells[:, orders.get(kind, slice(None))]))
            blocks[-1].add_to_group(*name)
    return blocks, types


def _side_sets(file: NetcdfFile, blocks: list[Block], types: list[str]) -> list[Block]:
    sets = [
        SideSet(name, whole(file.values(f"elem_ss{i}")) - 1, whole(file.values(f"side_ss{i}")))
        for i, name in _names(file, "ss", file.size("num_side_sets")).items()
        if file.size(f"num_side_ss{i}")
    ]
    ends = np.cumsum([0, *(len(block.cells) for block in blocks)])
    if any(elements.min() < 0 or elements.max() >= ends[-1] for _, elements, _ in sets):
        raise DamageError("a side set refers to an element that it does not hold")
    facets = []
    for block, type_name, start, end in zip(blocks, types, ends, ends[1:], strict=False):
        own = [each.within(start, end) for each in sets]
        used = {int(side) for _, _, sides in own for side in np.unique(sides)}
        faces = 2 * _is_shell(type_name, file.size("num_dim"), used)
        for name, rows, sides in own:
            facets += _facets(block, name, rows[sides > faces], sides[sides > faces] - faces)
    return facets


def _is_shell(type_name: str, space: int, sides: set[int]) -> bool:
    """A shell's sides 1 and 2 are its faces, and its edges follow.

    A triangle in space is a shell too, though some programs number its edges from 1 all the same.
    """
    from_one = bool(sides & {1, 2}) and max(sides) <= 3
    return "SHELL" in type_name or (type_name.startswith("TRI") and space == 3 and not from_one)


def _facets(block: Block, name: Name, rows: Integers, sides: Integers) -> list[Block]:
    known, facets = SIDES.get(block.cell_type, "").split(), []
    for side in np.unique(sides).tolist():
        if side > len(known):
            raise DamageError(f"a side set refers to a side that a {block.cell_type} does not have")
        corners = [int(digit) for digit in known[side - 1]]
        kind = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
        facets.append(Block(kind, block.cells[rows[sides == side]][:, corners]))
        facets[-1].add_to_group(*name)
    return facets
