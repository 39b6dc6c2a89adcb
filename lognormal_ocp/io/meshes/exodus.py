"""Reads Exodus II files, and makes a group of each element block and each side set.

An Exodus file is a netCDF file. These are the variables that matter here, with i counting from 1:

    coord, or coordx, coordy, coordz   the coordinates of the points
    connect<i>                         the points of each element of block i, numbered from 1;
                                       its attribute elem_type is a name such as "HEX20"
    elem_ss<i>, side_ss<i>             side set i, as pairs of an element and one of its sides;
                                       the elements are numbered from 1 through all blocks
    eb_prop1, eb_names                 the user's numbers and names of the element blocks
    ss_prop1, ss_names                 the user's numbers and names of the side sets

Counts such as num_elem are netCDF dimensions. netCDF4 brings its own build of HDF5, which crashes
beside PETSc's, so this module may be imported only in a child process (see `child.py`).
"""

from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, DamageError, kind_of, unsupported
from lognormal_ocp.io.meshes.parsing.text import as_integers, check_count, padded_name

TYPE_PREFIXES = {0: "SPH CIR", 1: "BAR BEA TRU EDG", 2: "TRI QUA SHE", 3: "TET HEX WED PYR"}
"""The first three letters of the names of the element types of each dimension."""
EXODUS_POINT_ORDERS = {
    "hexahedron20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
    "hexahedron27": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20],
}
"""The columns that put Exodus's points into meshio's order, where the two orders differ."""
SIDE_VERTICES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
    "prism": "0143 1254 0352 021 345",
    "pyramid": "014 124 234 043 0321",
}
"""The vertices of side 1, side 2 and so on. Each word is a side, and each digit is a vertex."""
NETCDF_PADDING_BYTES = 2**16
"""The number of bytes appended to a classic file, as `NetcdfFile` explains. A heuristic."""

type NameAndNumber = tuple[str | None, int]
"""What the user calls an element block or a side set."""


class NetcdfFile:
    """A netCDF file that refuses to return values that were cut off.

    If a file in the classic format (it begins with "CDF") is cut short, the library makes up zeros
    for the missing part, unless it reads from memory. From memory, however, it reads past the end
    even of a complete file, which therefore needs padding. So we open two copies, padded with
    different bytes, and accept a variable only if it is the same in both.
    """

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        fillers = [b"\0", b"\1"] if content.startswith(b"CDF") else [b""]
        padded = [content + filler * NETCDF_PADDING_BYTES for filler in fillers]
        try:
            self._copies = [netCDF4.Dataset("copy", memory=memory) for memory in padded]
        except OSError as error:
            raise DamageError(f"netCDF rejects it: {error.strerror}") from None
        self._file = self._copies[0]
        for copy in self._copies:
            copy.set_auto_chartostring(False)

    def __contains__(self, variable: str) -> bool:
        return variable in self._file.variables

    def size(self, dimension: str) -> int:
        """Returns the length of a dimension, or 0 if it is absent, as empty ones are left out."""
        return len(self._file.dimensions.get(dimension, ()))

    def attribute(self, name: str, variable: str | None = None) -> str:
        """Returns an attribute of a variable, or by default of the file, or "" if it is absent."""
        return str(getattr(self._file if variable is None else self._file[variable], name, ""))

    def values(self, variable: str) -> NDArray[np.number]:
        """Returns the array of a variable, which must exist and be completely written."""
        if variable not in self:
            raise DamageError(f"it lacks the variable {variable}")
        try:
            arrays = [copy[variable][:] for copy in self._copies]
        except (RuntimeError, OSError, IndexError):
            raise DamageError(f"its variable {variable} cannot be read to its end") from None
        # netCDF4 masks the entries that were never written. In names, those are only padding.
        has_gaps = arrays[0].dtype.kind != "S" and np.ma.is_masked(arrays[0])
        if has_gaps or len({np.asarray(array).tobytes() for array in arrays}) > 1:
            raise DamageError(f"its variable {variable} is incomplete")
        return np.asarray(arrays[0])


class SideSet(NamedTuple):
    """A group of facets. Facet j is side `sides[j]`, counted from 1, of element `elements[j]`."""

    group: NameAndNumber
    elements: Integers
    sides: Integers

    def within(self, start: int, end: int) -> "SideSet":
        """Returns the part on the elements in [start, end), which are renumbered from 0."""
        inside = (start <= self.elements) & (self.elements < end)
        return SideSet(self.group, self.elements[inside] - start, self.sides[inside])


def read(path: Path) -> Contents:
    """Returns the element blocks of an Exodus file, followed by its side sets as facets."""
    file = NetcdfFile(path)
    if file.size("num_elems_global") > file.size("num_elem"):
        raise InputError("it holds one part of a decomposed mesh; join the parts with epu")
    blocks, type_names = _element_blocks(file)
    check_count("elements", sum(len(block.cells) for block in blocks), file.size("num_elem"))
    return Contents(_points(file), blocks + _side_sets(file, blocks, type_names))


def _points(file: NetcdfFile) -> Array:
    """Returns the coordinates, of shape (points, axes)."""
    if "coord" in file:
        return file.values("coord").T.astype(float)
    axes = [file.values(f"coord{axis}") for axis in "xyz"[: file.size("num_dim")]]
    return np.column_stack(axes).astype(float)


def _groups(file: NetcdfFile, prefix: str, count: int) -> dict[int, NameAndNumber]:
    """Returns the name and number of each element block ("eb") or side set ("ss"), by its i."""
    names = [""] * count
    numbers: Integers = np.arange(1, count + 1)
    if f"{prefix}_names" in file:
        names = [padded_name(row.tobytes()) for row in file.values(f"{prefix}_names")]
    if f"{prefix}_prop1" in file:
        numbers = as_integers(file.values(f"{prefix}_prop1"))
    return {i + 1: (names[i] or None, int(numbers[i])) for i in range(count)}


def _element_blocks(file: NetcdfFile) -> tuple[list[CellBlock], list[str]]:
    """Returns the element blocks that are not empty, and the name of each one's element type."""
    blocks, type_names = [], []
    dims = {prefix: dim for dim, prefixes in TYPE_PREFIXES.items() for prefix in prefixes.split()}
    # meshio writes Exodus files with the points in its own order.
    orders = {} if "meshio" in file.attribute("title") else EXODUS_POINT_ORDERS
    for i, group in _groups(file, "eb", file.size("num_el_blk")).items():
        if file.size(f"num_el_in_blk{i}"):
            cells = as_integers(file.values(f"connect{i}")) - 1
            type_names.append(file.attribute("elem_type", f"connect{i}").upper())
            dim = dims.get(type_names[-1][:3])
            if dim is None or (kind := kind_of(dim, cells.shape[-1])) is None:
                raise unsupported(f"Exodus's type {type_names[-1]} with {cells.shape[-1]} points")
            blocks.append(CellBlock(kind, cells[:, orders.get(kind, slice(None))]))
            blocks[-1].set_group(*group)
    return blocks, type_names


def _side_sets(file: NetcdfFile, blocks: list[CellBlock], types: list[str]) -> list[CellBlock]:
    """Returns the side sets as blocks of facets. `types` names each block's element type."""
    side_sets = []
    for i, group in _groups(file, "ss", file.size("num_side_sets")).items():
        if file.size(f"num_side_ss{i}"):
            elements = as_integers(file.values(f"elem_ss{i}")) - 1
            side_sets.append(SideSet(group, elements, as_integers(file.values(f"side_ss{i}"))))
    if any(s.elements.min() < 0 or s.elements.max() >= file.size("num_elem") for s in side_sets):
        raise DamageError("a side set refers to an element that it does not hold")
    facets, start = [], 0
    for block, type_name in zip(blocks, types, strict=True):
        on_block = [side_set.within(start, start + len(block.cells)) for side_set in side_sets]
        used_sides = {int(side) for side_set in on_block for side in np.unique(side_set.sides)}
        # A shell's two faces are subtracted, so that its edges count from 1 like those of any cell.
        faces = 2 if _is_shell(type_name, file.size("num_dim"), used_sides) else 0
        for side_set in on_block:
            facets += _facets(block, side_set._replace(sides=side_set.sides - faces))
        start += len(block.cells)
    return facets


def _is_shell(type_name: str, space_dim: int, used_sides: set[int]) -> bool:
    """Returns whether sides 1 and 2 of the elements are their two faces, and the edges follow.

    Exodus numbers the sides of shells in that way. A triangle in 3D is a shell too, but some
    programs number its edges from 1 all the same. We recognise those by the sides that they use.
    """
    from_one = bool(used_sides & {1, 2}) and max(used_sides) <= 3
    return "SHELL" in type_name or (type_name.startswith("TRI") and space_dim == 3 and not from_one)


def _facets(block: CellBlock, side_set: SideSet) -> list[CellBlock]:
    """Returns a side set on one block as blocks of facets, which have only their vertices.

    Sides with a number below 1 are the faces of shells, and are left out.
    """
    side_vertices = SIDE_VERTICES.get(block.cell_type, "").split()
    facets = []
    for side in np.unique(side_set.sides[side_set.sides > 0]).tolist():
        if side > len(side_vertices):
            raise DamageError(f"a side set refers to a side that a {block.cell_type} does not have")
        vertices = [int(digit) for digit in side_vertices[side - 1]]
        kind = ("vertex", "line", "triangle", "quad")[len(vertices) - 1]
        elements = side_set.elements[side_set.sides == side]
        facets.append(CellBlock(kind, block.cells[elements][:, vertices]))
        facets[-1].set_group(*side_set.group)
    return facets
