"""Reads Gmsh's files, section by section, with all their physical groups."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Block, Contents, DamageError
from lognormal_ocp.io.meshes.gmsh.cells import ONLY_BOUNDARY
from lognormal_ocp.io.meshes.gmsh.format2 import Format2
from lognormal_ocp.io.meshes.gmsh.format2_losses import check_what_was_saved
from lognormal_ocp.io.meshes.gmsh.format4 import Format4
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.lists import point_numbering
from lognormal_ocp.io.meshes.parsing.text import content_of


def read(path: Path) -> Contents:
    cursor = Cursor(content_of(path))
    file = _Sections(cursor, _header(cursor, path))
    while line := cursor.line():
        if line.startswith("$"):
            file.read_section(line[1:])
    return file.contents()


def _header(cursor: Cursor, path: Path) -> Format2 | Format4:
    if cursor.match(rb"\s*\$NOD\s"):
        raise _old_format("1", path)
    if not cursor.match(rb"(?ms).*?^[ \t]*\$MeshFormat[ \t\r]*\n"):
        raise DamageError("it has no $MeshFormat section")
    header = re.fullmatch(r"(\d[.\d]*)\s+([01])\s+(\d+)", cursor.line())
    if header is None:
        raise DamageError("its $MeshFormat section does not give a version")
    version, cursor.binary = header[1], header[2] == "1"
    if cursor.binary and cursor.take(4) == b"\0\0\0\1":
        cursor.byte_order = ">"
    _close(cursor, "MeshFormat")
    if version[0] == "2":
        return Format2(cursor)
    if version not in ("4", "4.0", "4.1"):
        raise _old_format(version, path)
    # Gmsh writes 4 for 4.0, and others for 4.1, in which the nodes' heading has more numbers.
    newer = version == "4.1" or re.search(rb"\$Nodes\s+\d+ +\d+ +\d", cursor.content)
    return Format4(cursor, size_t="u4" if header[3] == "4" else "u8", first_layout=not newer)


def _old_format(version: str, path: Path) -> InputError:
    return InputError(
        f"Gmsh's format {version} is not supported; convert the file: "
        f"gmsh {path.name} -save -format msh41 -o new.msh"
    )


def _close(cursor: Cursor, section: str) -> None:
    # Only a number that nothing follows can be cut, so a file may lack its very last line.
    ended = cursor.binary or not cursor.is_in_last_word
    line, due = cursor.line(), f"$End{section}"
    at_end = cursor.at == len(cursor.content)
    if not ended or not (line == due or (at_end and due.startswith(line))):
        raise DamageError(f"its ${section} section does not end where its counts say")


class _Sections:
    def __init__(self, cursor: Cursor, layout: Format2 | Format4) -> None:
        self._cursor, self._layout = cursor, layout
        self._names: dict[tuple[int, int | None], str] = {}
        self._nodes: list[tuple[Integers, Array]] = []
        self._blocks: list[Block] | None = None

    def read_section(self, name: str) -> None:
        match name, self._layout:
            case "PhysicalNames", _:
                self._read_names()
            case "Nodes", layout:
                self._nodes += layout.nodes()
            case "Elements", layout:
                self._blocks = (self._blocks or []) + layout.elements()
            case "ParametricNodes", Format2() as layout:
                self._nodes += layout.parametric_nodes()
            case "Entities" | "PartitionedEntities", Format4() as layout:
                layout.read_entities(partitioned=name != "Entities")
            case _:
                return self._skip(name)
        return _close(self._cursor, name)

    def contents(self) -> Contents:
        if self._blocks is None or not self._nodes:
            raise self._missing()
        numbers, points = (np.concatenate(each) for each in zip(*self._nodes, strict=True))
        numbering = point_numbering(numbers, points)
        blocks = [self._named(block, numbering.rows(block.cells)) for block in self._blocks]
        contents = Contents(points, blocks, no_cells=ONLY_BOUNDARY)
        if isinstance(self._layout, Format4):
            self._layout.check_whole(contents.dim)
        else:
            check_what_was_saved(contents, list(self._names.values()), self._layout.partitions)
        return contents

    def _missing(self) -> ValueError:
        if self._blocks is None:
            return DamageError("it has no $Elements section, as when it is saved before meshing")
        return InputError("the file holds no nodes; mesh the model before it is saved")

    def _named(self, block: Block, cells: Integers) -> Block:
        groups = {
            replace(label, name=self._names.get((label.dim, label.number))): rows
            for label, rows in block.groups.items()
        }
        return Block(block.kind, cells, groups)

    def _read_names(self) -> None:
        for _ in range(int(self._cursor.line())):
            entry = re.fullmatch(r"(\d)\s+(-?\d+)\s+(.*)", self._cursor.line())
            if entry is None:
                raise DamageError("it holds fewer physical names than it declares")
            self._names[int(entry[1]), int(entry[2])] = entry[3].strip('"')

    def _skip(self, name: str) -> None:
        end = self._cursor.content.find(f"$End{name}".encode(), self._cursor.at)
        if end >= 0:
            self._cursor.at = end
            self._cursor.line()
        elif self._blocks is None or name == "EndElements":  # results after the mesh may be cut
            raise DamageError(f"its section ${name[:40]} is not closed")
