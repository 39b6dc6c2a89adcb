"""Reads VTK's legacy files of grids, structured or not, and of polygonal data."""

import math
import re
from pathlib import Path

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Contents, DamageError
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.text import check_count, content_of, numbers_in, whole
from lognormal_ocp.io.meshes.tags import add_likeliest_groups
from lognormal_ocp.io.meshes.vtk.cells import Cells
from lognormal_ocp.io.meshes.vtk.grids import even_axes, grid_cells, grid_points

DTYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    **{"vtkidtype": "i4", "float": "f4", "double": "f8"},
}
POLYGONAL = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
"""The sections of polygonal data, and the type of their cells."""
WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
WIDTHS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)


def read(path: Path) -> Contents:
    cursor = Cursor(content_of(path))
    header = cursor.match(rb"(?i)\s*# vtk DataFile.*\n.*\n\s*(ASCII|BINARY)\s+DATASET.*\n")
    if header is None:
        raise DamageError("it does not begin with VTK's header")
    cursor.binary, cursor.byte_order = header.split()[-3].upper() == b"BINARY", ">"
    file = _Sections(cursor, structured=bool(re.match(rb"STRUC|RECT", header.split()[-1].upper())))
    while words := file.heading():
        file.read_section(words[0].upper(), words[1:])
    return file.contents()


class _Sections:
    def __init__(self, cursor: Cursor, structured: bool) -> None:
        self._cursor, self._points = cursor, np.empty((0, 3))
        self._structured = structured
        self._grid: dict[str, Array] = {}
        self._last_width = 0
        self._types: list[Integers] = []
        self._sizes: list[Integers] = []
        self._corners: list[Integers] = []
        self._data: dict[str, Integers] = {}
        self._on_cells, self._items = False, 0

    def heading(self) -> list[str]:
        while (line := self._cursor.line()).upper() == "METADATA":
            # It ends in a blank line, but the name of a component may be blank too.
            self._cursor.match(rb"COMPONENT_NAMES.*\n(?:.*\n){%d}" % self._last_width)
            self._cursor.match(rb"(?:.*\S.*\n)*")
        if line and self._cursor.is_in_last_word:
            raise DamageError("it ends within a heading")
        return line.split()

    def read_section(self, name: str, words: list[str]) -> None:
        colours = "unsigned_char" if self._cursor.binary else "float"
        match name, words:
            case "POINTS", [count, dtype]:
                self._points = self._numbers(dtype, int(count), 3).reshape(-1, 3)
            case _, [count, size] if name == "CELLS" or name in POLYGONAL:
                self._read_cells(int(count), int(size), POLYGONAL.get(name))
            case "DIMENSIONS" | "ORIGIN" | "SPACING" | "ASPECT_RATIO", [_, _, _]:
                self._grid[name.replace("ASPECT_RATIO", "SPACING")] = numbers_in(" ".join(words))
            case "X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES", [count, dtype]:
                self._grid[name[0]] = self._numbers(dtype, int(count))
            case "CELL_TYPES", [count]:
                self._types.append(whole(self._numbers("int", int(count))))
            case "CELL_DATA" | "POINT_DATA", [count]:
                self._on_cells, self._items = name == "CELL_DATA", int(count)
            case "SCALARS", [title, dtype, *width]:
                self._cursor.match(rb"(?i)\s*LOOKUP_TABLE.*\n")
                self._read_array(title, int(width[0]) if width else 1, self._items, dtype)
            case "FIELD", [_, count]:
                for _ in range(int(count)):
                    self._read_field_array()
            case "LOOKUP_TABLE", [_, count]:
                self._numbers(colours, int(count), 4)
            case "COLOR_SCALARS", [_, count]:
                self._numbers(colours, self._items, int(count))
            case "TEXTURE_COORDINATES", [_, count, dtype]:
                self._numbers(dtype, self._items, int(count))
            case _, [_, dtype] if name in WIDTHS:
                self._numbers(dtype, self._items, WIDTHS[name])
            case _:
                raise DamageError(f"{' '.join([name, *words])[:40]!r} is not a section's heading")

    def contents(self) -> Contents:
        points, cells = self._implied() if self._structured else self._listed()
        blocks, data = cells.blocks(self._data)
        add_likeliest_groups(blocks, data)
        return Contents(points, blocks)

    def _implied(self) -> tuple[Array, Cells]:
        grid, points = self._grid, self._points
        shape = whole(grid["DIMENSIONS"]).tolist()
        if "SPACING" in grid:
            points = grid_points(even_axes(shape, grid["ORIGIN"], grid["SPACING"]))
        elif "X" in grid:
            points = grid_points([grid[axis] for axis in "XYZ"])
        check_count("points", len(points), math.prod(shape))
        return points, grid_cells(shape)

    def _listed(self) -> tuple[Array, Cells]:
        if not self._types or not self._sizes:
            raise DamageError("it lacks the cells or their types")
        types, sizes, corners = map(np.concatenate, (self._types, self._sizes, self._corners))
        return self._points, Cells.from_ends(types, np.cumsum(sizes), corners)

    def _read_cells(self, count: int, size: int, cell_type: int | None) -> None:
        if offsets := self._cursor.match(rb"\s*OFFSETS .*\n"):  # since version 5
            sizes = np.diff(whole(self._numbers(offsets.split()[1].decode(), count)))
            corners = whole(self._numbers("".join(self.heading()[1:]), size))
        else:
            sizes, corners = _unprefixed(self._cursor.integers("i4", size))
            check_count("cells", len(sizes), count)
        self._sizes.append(sizes)
        self._corners.append(corners)
        if cell_type:
            self._types.append(np.full_like(sizes, cell_type))

    def _read_field_array(self) -> None:
        match self.heading():
            case [title, width, count, dtype]:
                self._read_array(title, int(width), int(count), dtype)
            case words if words != ["NULL_ARRAY"]:
                raise DamageError("a FIELD holds fewer arrays than it declares")

    def _read_array(self, title: str, width: int, count: int, dtype: str) -> None:
        if dtype.lower() in ("string", "utf8_string"):
            for _ in range(width * count):
                self._skip_string()
        elif dtype.lower() == "bit":
            self._numbers("char", -(-width * count // 8) if self._cursor.binary else width * count)
        else:
            values = self._numbers(dtype, count, width)
            if self._on_cells and width == 1 and DTYPES[dtype.lower()][0] != "f":
                self._data[title] = whole(values)

    def _skip_string(self) -> None:
        if self._cursor.binary:  # the first two bits tell how many bytes give the length
            first = self._cursor.take(1)[0]
            rest = self._cursor.take((7, 3, 1, 0)[first >> 6])
            self._cursor.take(int.from_bytes(bytes([first & 63]) + rest))
        elif not self._cursor.match(rb".*\n"):
            raise DamageError("it holds fewer strings than it declares")

    def _numbers(self, dtype: str, count: int, width: int = 1) -> Array:
        if (code := DTYPES.get(dtype.lower())) is None:
            raise DamageError(f"an array has the unknown type {dtype!r}")
        numbers, self._last_width = self._cursor.numbers(code, count * width), width
        if not self._cursor.binary and self._cursor.is_in_last_word and _seems_cut(numbers):
            raise DamageError("it ends within a number")
        return numbers.astype(code).astype(float) if code == "f4" else numbers


def _seems_cut(numbers: Array) -> bool:
    """Whether the last is none of the others, but how one of them begins."""
    others = numbers[:-1]
    beginnings = others[others >= 10] // 10
    return len(others) > 0 and numbers[-1] not in others and numbers[-1] in beginnings


def _unprefixed(numbers: Integers) -> tuple[Integers, Integers]:
    """The sizes and the points of cells that each begin with their size."""
    view, starts, at = numbers.data, [], 0
    while at < len(view):
        starts.append(at)
        at += 1 + max(view[at], 0)
    return numbers[starts], np.delete(numbers, starts)
