"""Reads Gmsh's .msh files, in text or in binary, with all their physical groups.

A file is a series of sections, each from a line $Name to a line $EndName:

    $MeshFormat      "version is-binary data-size", and in a binary file the integer 1
    $PhysicalNames   a count, and a line 'dim number "name"' for each named group
    $Entities        in format 4, the parts of the geometric model with their physical groups
    $Nodes           the nodes, whose numbers may have gaps and come in any order
    $Elements        the elements of all dimensions, by the numbers of their nodes

The last three depend on the version, and are read by `format2.py` or `format4.py`. Other sections,
such as comments and results, are skipped. The reference is the chapter "Gmsh file formats" of the
Gmsh manual.
"""

import re
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, DamageError
from lognormal_ocp.io.meshes.gmsh.cells import ONLY_BOUNDARY
from lognormal_ocp.io.meshes.gmsh.format2 import Format2
from lognormal_ocp.io.meshes.gmsh.format4 import Format4
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.lists import PointNumbering
from lognormal_ocp.io.meshes.parsing.text import file_bytes


def read(path: Path) -> Contents:
    """Returns the contents of a Gmsh file."""
    cursor = Cursor(file_bytes(path))
    sections = _GmshSections(cursor, _read_mesh_format(cursor, path))
    while line := cursor.line():
        if line.startswith("$"):
            sections.read(line[1:])
    return sections.contents()


def _read_mesh_format(cursor: Cursor, path: Path) -> Format2 | Format4:
    """Reads $MeshFormat, sets the cursor to text or binary, and returns that version's parser."""
    if cursor.match(rb"\s*\$NOD\s"):
        raise _unsupported_version("1", path)
    if not cursor.match(rb"(?ms).*?^[ \t]*\$MeshFormat[ \t\r]*\n"):
        raise DamageError("it has no $MeshFormat section")
    header = re.fullmatch(r"(\d[.\d]*)\s+([01])\s+(\d+)", cursor.line())
    if header is None:
        raise DamageError("its $MeshFormat section does not give a version")
    version, file_type, data_size = header.groups()
    cursor.binary = file_type == "1"
    if cursor.binary and cursor.take(4) == b"\0\0\0\1":  # The integer 1 shows the byte order.
        cursor.byte_order = ">"
    _read_section_end(cursor, "MeshFormat")
    if version[0] == "2":
        return Format2(cursor)
    if version not in ("4", "4.0", "4.1"):
        raise _unsupported_version(version, path)
    # Gmsh writes "4" for version 4.0, but other programs write it for 4.1. In that version, the
    # first line of $Nodes has more than two numbers.
    is_v41 = version == "4.1" or re.search(rb"\$Nodes\s+\d+ +\d+ +\d", cursor.content)
    return Format4(cursor, size_t="u4" if data_size == "4" else "u8", is_v40=not is_v41)


def _unsupported_version(version: str, path: Path) -> InputError:
    command = f"gmsh {path.name} -save -format msh41 -o new.msh"
    return InputError(f"Gmsh's format {version} is not supported; convert the file: {command}")


def _read_section_end(cursor: Cursor, section: str) -> None:
    """Reads the line that closes a section.

    At the end of the file that line may be cut or missing, provided that the last number before it
    is known to be complete.
    """
    last_number_is_complete = cursor.binary or not cursor.is_in_last_word
    line, expected = cursor.line(), f"$End{section}"
    is_cut_off = cursor.position == len(cursor.content) and expected.startswith(line)
    if not last_number_is_complete or not (line == expected or is_cut_off):
        raise DamageError(f"its ${section} section does not end where its counts say")


class _GmshSections:
    """Collects the names, nodes and elements of a file's sections, which may come repeatedly."""

    def __init__(self, cursor: Cursor, parser: Format2 | Format4) -> None:
        self._cursor = cursor
        self._parser = parser
        self._group_names: dict[tuple[int, int | None], str] = {}
        """The name of each physical group, by its dimension and number."""
        self._nodes: list[tuple[Integers, Array]] = []
        self._blocks: list[CellBlock] | None = None
        """The elements, or None until an $Elements section has been read."""

    def read(self, section: str) -> None:
        """Reads the section whose first line the cursor has just passed."""
        match section, self._parser:
            case "PhysicalNames", _:
                self._read_group_names()
            case "Nodes", parser:
                self._nodes += parser.read_nodes()
            case "Elements", parser:
                self._blocks = (self._blocks or []) + parser.read_elements()
            case "ParametricNodes", Format2() as parser:
                self._nodes += parser.read_parametric_nodes()
            case "Entities" | "PartitionedEntities", Format4() as parser:
                parser.read_entities(partitioned=section != "Entities")
            case _:
                return self._skip(section)
        return _read_section_end(self._cursor, section)

    def contents(self) -> Contents:
        """Returns the mesh of all sections, after checking that Gmsh has saved all of it."""
        if self._blocks is None:
            raise DamageError("it has no $Elements section, as when it is saved before meshing")
        if not self._nodes:
            raise InputError("the file holds no nodes; mesh the model before it is saved")
        numbers, points = map(np.concatenate, zip(*self._nodes, strict=True))
        numbering = PointNumbering(numbers, points)
        contents = Contents(points, [], no_cells_message=ONLY_BOUNDARY)
        for raw_block in self._blocks:
            block = CellBlock(raw_block.kind, numbering.rows(raw_block.cells))
            for label, rows in raw_block.groups.items():
                name = self._group_names.get((label.dim, label.number))
                block.set_group(name, label.number, rows)
            contents.blocks.append(block)
        self._parser.check_complete(contents, list(self._group_names.values()))
        return contents

    def _read_group_names(self) -> None:
        for _ in range(int(self._cursor.line())):
            entry = re.fullmatch(r"(\d)\s+(-?\d+)\s+(.*)", self._cursor.line())
            if entry is None:
                raise DamageError("it holds fewer physical names than it declares")
            self._group_names[int(entry[1]), int(entry[2])] = entry[3].strip('"')

    def _skip(self, section: str) -> None:
        """Skips a section. One that follows the elements holds results, and may be cut short."""
        end = self._cursor.content.find(f"$End{section}".encode(), self._cursor.position)
        if end >= 0:
            self._cursor.position = end
            self._cursor.line()
        elif self._blocks is None or section == "EndElements":
            raise DamageError(f"its section ${section[:40]} is not closed")
