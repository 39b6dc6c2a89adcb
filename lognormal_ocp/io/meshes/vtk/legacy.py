"""Reads VTK's legacy .vtk files: unstructured grids, structured grids and polygonal data.

A file begins with four lines: "# vtk DataFile Version ...", a title, ASCII or BINARY, and
"DATASET <type>". Sections follow, each a heading in text and then numbers, which are big-endian in
a binary file:

    POINTS n type                 the coordinates
    CELLS n size                  each cell as its number of points and then those points; since
                                  version 5, two arrays OFFSETS and CONNECTIVITY instead
    CELL_TYPES n                  the type number of each cell (see `cells.py`)
    CELL_DATA n, POINT_DATA n     what the arrays in the following sections belong to
    SCALARS, FIELD, VECTORS ...   arrays of data

Polygonal data have sections such as POLYGONS in place of CELLS and CELL_TYPES. A structured grid
lists no cells, but gives its DIMENSIONS. Integer cell data may become groups (see
`io/meshes/tags.py`). All other arrays must be parsed too, in order to find the next section.
"""

import math
import re
from pathlib import Path

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Contents, DamageError
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.text import as_integers, check_count, file_bytes, parse_numbers
from lognormal_ocp.io.meshes.tags import add_likeliest_groups
from lognormal_ocp.io.meshes.vtk.cells import VtkCells

VTK_DTYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    **{"vtkidtype": "i4", "float": "f4", "double": "f8"},
}
"""NumPy's code for each of VTK's types of number."""
POLYDATA_CELL_TYPES = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
"""The sections of polygonal data, each with the type number of its cells."""
ARRAY_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
"""The sections whose heading is "SECTION name type", each with its number of components."""
ARRAY_COMPONENTS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)


def read(path: Path) -> Contents:
    """Returns the contents of a legacy VTK file."""
    cursor = Cursor(file_bytes(path), big_endian=True)
    header = cursor.match(rb"(?i)\s*# vtk DataFile.*\n.*\n\s*(ASCII|BINARY)\s+DATASET.*\n")
    if header is None:
        raise DamageError("it does not begin with VTK's header")
    encoding, _, dataset_type = header.upper().split()[-3:]
    cursor.binary = encoding == b"BINARY"
    sections = _VtkSections(cursor)
    while words := sections.read_heading():
        sections.read(words[0].upper(), words[1:])
    is_structured = re.match(rb"STRUC|RECT", dataset_type)
    points, cells = sections.structured_mesh() if is_structured else sections.unstructured_mesh()
    blocks, cell_data = cells.blocks(sections.cell_data)
    add_likeliest_groups(blocks, cell_data)
    return Contents(points, blocks)


class _VtkSections:
    """Collects the points, the cells and the integer cell data of a file's sections."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._points = np.empty((0, 3))
        self._grid: dict[str, Array] = {}
        """A structured grid's DIMENSIONS, with its ORIGIN and SPACING or its axes X, Y and Z."""
        self._types: list[Integers] = []
        self._sizes: list[Integers] = []
        self._connectivity: list[Integers] = []
        self.cell_data: dict[str, Integers] = {}
        self._in_cell_data = False
        self._data_rows = 0
        """The number of cells or points that the current arrays of data have an entry for."""
        self._last_components = 0
        """The number of components of the last array, which its METADATA may name."""

    def read_heading(self) -> list[str]:
        """Skips any METADATA, and returns the words of the next heading, or none at the end."""
        while (line := self._cursor.line()).upper() == "METADATA":
            # Metadata end with a blank line, but the name of a component may be blank too.
            self._cursor.match(rb"COMPONENT_NAMES.*\n(?:.*\n){%d}" % self._last_components)
            self._cursor.match(rb"(?:.*\S.*\n)*")
        if line and self._cursor.is_in_last_word:
            raise DamageError("it ends within a heading")
        return line.split()

    def read(self, section: str, words: list[str]) -> None:
        """Reads the body of a section. `words` are those after its name in the heading."""
        colour_type = "unsigned_char" if self._cursor.binary else "float"
        match section, words:
            case "POINTS", [count, dtype]:
                self._points = self._read_numbers(dtype, int(count), 3).reshape(-1, 3)
            case _, [count, size] if section == "CELLS" or section in POLYDATA_CELL_TYPES:
                self._read_cells(int(count), int(size), POLYDATA_CELL_TYPES.get(section))
            case "DIMENSIONS" | "ORIGIN" | "SPACING" | "ASPECT_RATIO", [_, _, _]:
                key = section.replace("ASPECT_RATIO", "SPACING")  # The former is the older name.
                self._grid[key] = parse_numbers(" ".join(words))
            case "X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES", [count, dtype]:
                self._grid[section[0]] = self._read_numbers(dtype, int(count))
            case "CELL_TYPES", [count]:
                self._types.append(as_integers(self._read_numbers("int", int(count))))
            case "CELL_DATA" | "POINT_DATA", [count]:
                self._in_cell_data = section == "CELL_DATA"
                self._data_rows = int(count)
            case "SCALARS", [name, dtype, *optional]:
                self._cursor.match(rb"(?i)\s*LOOKUP_TABLE.*\n")
                self._read_array(name, int(optional[0]) if optional else 1, self._data_rows, dtype)
            case "FIELD", [_, count]:
                for _ in range(int(count)):
                    self._read_field_array()
            case "LOOKUP_TABLE", [_, count]:
                self._read_numbers(colour_type, int(count), 4)  # Red, green, blue and opacity.
            case "COLOR_SCALARS", [_, components]:
                self._read_numbers(colour_type, self._data_rows, int(components))
            case "TEXTURE_COORDINATES", [_, components, dtype]:
                self._read_numbers(dtype, self._data_rows, int(components))
            case _, [_, dtype] if section in ARRAY_COMPONENTS:
                self._read_numbers(dtype, self._data_rows, ARRAY_COMPONENTS[section])
            case _:
                heading = " ".join([section, *words])
                raise DamageError(f"{heading[:40]!r} is not a section's heading")

    def structured_mesh(self) -> tuple[Array, VtkCells]:
        """Returns the points and cells of a structured grid, in both of which x runs fastest."""
        grid, points = self._grid, self._points
        shape = as_integers(grid["DIMENSIONS"]).tolist()
        if "SPACING" in grid:
            axes = zip(shape, grid["ORIGIN"], grid["SPACING"], strict=True)
            points = _grid_points([np.linspace(x, x + (n - 1) * step, n) for n, x, step in axes])
        elif "X" in grid:
            points = _grid_points([grid[axis] for axis in "XYZ"])
        check_count("points", len(points), math.prod(shape))
        return points, VtkCells.of_grid(shape)

    def unstructured_mesh(self) -> tuple[Array, VtkCells]:
        """Returns the points and cells that the file lists."""
        if not self._types or not self._sizes:
            raise DamageError("it lacks the cells or their types")
        types, connectivity = np.concatenate(self._types), np.concatenate(self._connectivity)
        return self._points, VtkCells(types, np.concatenate(self._sizes), connectivity)

    def _read_cells(self, count: int, size: int, cell_type: int | None) -> None:
        """Reads a list of cells. Their `cell_type` is None if a CELL_TYPES section gives it.

        The heading's `count` is that of the cells, or since version 5 of the offsets. Its `size` is
        the length of the list of integers that holds the cells' points.
        """
        if heading := self._cursor.match(rb"\s*OFFSETS .*\n"):
            sizes = np.diff(as_integers(self._read_numbers(heading.split()[1].decode(), count)))
            # The next heading is "CONNECTIVITY type".
            connectivity = as_integers(self._read_numbers("".join(self.read_heading()[1:]), size))
        else:
            sizes, connectivity = _split_off_sizes(self._cursor.integers("i4", size))
            check_count("cells", len(sizes), count)
        self._sizes.append(sizes)
        self._connectivity.append(connectivity)
        if cell_type:
            self._types.append(np.full_like(sizes, cell_type))

    def _read_field_array(self) -> None:
        """Reads one array of a FIELD section, with its own heading."""
        match self.read_heading():
            case [name, components, count, dtype]:
                self._read_array(name, int(components), int(count), dtype)
            case words if words != ["NULL_ARRAY"]:
                raise DamageError("a FIELD holds fewer arrays than it declares")

    def _read_array(self, name: str, components: int, count: int, dtype: str) -> None:
        """Reads an array of any type, and keeps it if it gives each cell one integer, not a bit."""
        size = components * count
        if dtype.lower() in ("string", "utf8_string"):
            for _ in range(size):
                self._skip_string()
        elif dtype.lower() == "bit":  # A binary file packs eight bits into each byte.
            self._read_numbers("char", (size + 7) // 8 if self._cursor.binary else size)
        else:
            values = self._read_numbers(dtype, count, components)
            if self._in_cell_data and components == 1 and VTK_DTYPES[dtype.lower()][0] != "f":
                self.cell_data[name] = as_integers(values)

    def _skip_string(self) -> None:
        """Skips a string: a line in a text file, or a length and its bytes in a binary file."""
        if self._cursor.binary:
            # The first two bits say how many bytes the length has, and the other bits hold it.
            first_byte = self._cursor.take(1)[0]
            further_bytes = self._cursor.take((7, 3, 1, 0)[first_byte >> 6])
            self._cursor.take(int.from_bytes(bytes([first_byte & 63]) + further_bytes))
        elif not self._cursor.match(rb".*\n"):
            raise DamageError("it holds fewer strings than it declares")

    def _read_numbers(self, dtype: str, count: int, components: int = 1) -> Array:
        """Reads `count * components` numbers of one of VTK's types into a flat array."""
        if (code := VTK_DTYPES.get(dtype.lower())) is None:
            raise DamageError(f"an array has the unknown type {dtype!r}")
        numbers = self._cursor.numbers(code, count * components)
        self._last_components = components
        if not self._cursor.binary and self._cursor.is_in_last_word and _seems_cut(numbers):
            raise DamageError("it ends within a number")
        # Text is rounded to its declared precision, so that it gives the same mesh as binary.
        return numbers.astype(code).astype(float) if code == "f4" else numbers


def _grid_points(axes: list[Array]) -> Array:
    """Returns the tensor product of three axes, of shape (points, 3), with x running fastest."""
    return np.column_stack([x.ravel("F") for x in np.meshgrid(*axes, indexing="ij")])


def _seems_cut(numbers: Array) -> bool:
    """Returns whether the last number seems to have lost a digit, like the 1 in "12 12 1".

    Our heuristic is that it equals no earlier number, unless that number's last digit is dropped.
    """
    earlier = numbers[:-1]
    shortened = earlier[earlier >= 10] // 10
    return len(earlier) > 0 and numbers[-1] not in earlier and numbers[-1] in shortened


def _split_off_sizes(numbers: Integers) -> tuple[Integers, Integers]:
    """Splits a list in which each cell begins with its size into the sizes and the points."""
    view = numbers.data  # A memoryview is faster to index than an array.
    starts, position = [], 0
    while position < len(view):
        starts.append(position)
        position += 1 + max(view[position], 0)
    return numbers[starts], np.delete(numbers, starts)
