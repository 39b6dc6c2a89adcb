"""Reads the $Nodes and $Elements sections of Gmsh's format 2, for `reader.py`.

Each section begins with a line that holds its count. A node is "number x y z". In a text file, an
element is

    number  type  number-of-tags  tags...  nodes...

A binary file has runs of elements instead. A run begins with "type count number-of-tags", and each
of its elements is "number tags... nodes...". The tags are, as far as they are present: the physical
group (0 for none), the geometric entity, the number of partitions, and the partition that owns the
element. An element that is in several physical groups is listed once for each.

Gmsh can leave out three things without a warning: the domain, if only its boundary is in a physical
group; the groups, if Mesh.SaveAll is set; and the other partitions, if each has its own file. This
format does not list the model's entities, so we infer such losses by heuristics of our own.
"""

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, DamageError
from lognormal_ocp.io.meshes.gmsh import cells
from lognormal_ocp.io.meshes.parsing.cursor import ENDS_EARLY, Cursor
from lognormal_ocp.io.meshes.parsing.lists import constant_runs, rows_at
from lognormal_ocp.io.meshes.parsing.text import as_integers, check_count, parse_numbers
from lognormal_ocp.io.meshes.pieces import component_labels
from lognormal_ocp.io.meshes.tags import add_groups

SAVE_ALL_DROPS_GROUPS = (
    "Mesh.SaveAll=1 (-save_all) drops the groups in Gmsh's format 2.2; save the mesh without it, "
    "or in format 4.1"
)
"""The explanation for a file that names physical groups but has no element in any of them."""
MAYBE_BOUNDARY = (
    "the cells may be the boundary of a domain that Gmsh did not save, as it was in no physical "
    "group. If they are meant as they are, save them in format 4.1, which leaves no doubt"
)
"""The warning for a surface in 3D, or a curve, that has groups of cells but none of facets."""

type ElementIndex = list[tuple[int, int, int]]
"""Each element's type, the position of its first tag in the section, and its number of tags."""


class Format2:
    """Reads the sections of a file in format 2. The cursor must be just after a section's name."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._partitions: set[int] = set()
        """The partitions that own the elements read so far. 0 stands for no partition."""

    def read_nodes(self) -> list[tuple[Integers, Array]]:
        """Reads $Nodes, and returns one pair of node numbers and coordinates of shape (n, 3)."""
        return [self._cursor.numbered_rows(self._read_count(), 3)]

    def read_parametric_nodes(self) -> list[tuple[Integers, Array]]:
        """Reads $ParametricNodes, and returns a pair like that of `read_nodes` for each node.

        There each node is followed by its entity's dimension and number, and by its parameters on
        that curve or surface. These are skipped.
        """
        nodes = []
        for _ in range(self._read_count()):
            nodes.append(self._cursor.numbered_rows(1, 3))
            dim, _entity = self._cursor.int_list("i4", 2)
            self._cursor.numbers("f8", dim % 3)  # A node in a volume has no parameters.
        return nodes

    def read_elements(self) -> list[CellBlock]:
        """Reads $Elements, and returns a block for each run of elements of one type."""
        count = self._read_count()
        numbers, index = self._scan_binary(count) if self._cursor.binary else self._scan_text()
        check_count("elements", len(index), count)
        types, starts, num_tags = np.array(index, dtype=int).reshape(-1, 3).T
        first_nodes = starts + num_tags
        blocks = []
        for run in constant_runs(types):
            element_type = int(types[run.start])
            nodes = rows_at(numbers, first_nodes[run], cells.nodes_per_element(element_type))
            blocks.append(cells.element_block(element_type, nodes))
        # The first tag is the physical group.
        add_groups(blocks, np.where(num_tags > 0, numbers[starts], 0), skip_zero=True)
        # The fourth tag is the owning partition. "clip" guards the elements that have fewer tags.
        owners = np.where(num_tags > 3, numbers.take(starts + 3, mode="clip"), 0)
        self._partitions.update(np.unique(owners).tolist())
        return blocks

    def check_complete(self, contents: Contents, group_names: list[str]) -> None:
        """Refuses cells that are plainly a boundary, and warns in `contents` of other losses.

        `group_names` are those that $PhysicalNames lists.
        """
        warnings = contents.warnings
        if len(self._partitions) == 1 and min(self._partitions) > 0:
            warnings.append(f"it may hold just one partition of a mesh; {cells.SAVE_IN_ONE_FILE}")
        group_dims = {label.dim for block in contents.blocks for label in block.groups}
        if group_names and not group_dims:
            contents.why_no_groups = SAVE_ALL_DROPS_GROUPS
            names = ", ".join(map(repr, group_names))
            warnings.append(f"no element is in the groups {names}: {SAVE_ALL_DROPS_GROUPS}")
        elif group_dims == {contents.dim} and _needs_more_axes(contents.points, contents.dim):
            if _are_separate_faces(contents):
                advice = "If these cells are the domain, save format 4.1"
                raise InputError(f"{cells.ONLY_BOUNDARY}. {advice}")
            warnings.append(MAYBE_BOUNDARY)

    def _read_count(self) -> int:
        """Reads the count with which a section begins. It is text even in a binary file."""
        if not (line := self._cursor.line()).isdecimal():
            raise DamageError("a section does not begin with its count")
        return int(line)

    def _scan_text(self) -> tuple[Integers, ElementIndex]:
        """Reads all integers of a text section, and finds the elements among them."""
        numbers = as_integers(parse_numbers(self._cursor.match(rb"[^$]*\d") or b""))
        view = numbers.data  # A memoryview is faster to index than an array.
        index, position = [], 0
        while position < len(view):
            if position + 3 >= len(view) or view[position + 2] < 0:
                raise DamageError(ENDS_EARLY)
            _number, element_type, num_tags = view[position : position + 3]
            index.append((element_type, position + 3, num_tags))
            position += 3 + num_tags + cells.nodes_per_element(element_type)
        return numbers, index

    def _scan_binary(self, count: int) -> tuple[Integers, ElementIndex]:
        """Reads `count` binary elements. Returns the file's remaining integers, and the index."""
        cursor = self._cursor
        available = (len(cursor.content) - cursor.position) // 4  # An integer has 4 bytes.
        raw = np.frombuffer(cursor.content, f"{cursor.byte_order}i4", available, cursor.position)
        numbers = raw.astype(np.int32)  # A memoryview needs the machine's own byte order.
        index: ElementIndex = []
        view, end = numbers.data, 0
        while len(index) < count:
            if end + 3 > available:
                raise DamageError(ENDS_EARLY)
            element_type, run_length, num_tags = view[end : end + 3]
            stride = 1 + num_tags + cells.nodes_per_element(element_type)
            start = end + 3
            end = start + run_length * stride
            if min(run_length, num_tags) < 0 or end > available:
                raise DamageError(ENDS_EARLY)
            index += [(element_type, first + 1, num_tags) for first in range(start, end, stride)]
        cursor.take(4 * end)
        return numbers, index


def _needs_more_axes(points: Array, dim: int) -> bool:
    """Returns whether any coordinate beyond the first `dim` is more than a rounding error."""
    extent = np.ptp(points, axis=0).max()  # Rounding errors are taken to be below 1e-12 of this.
    return bool(dim and np.abs(points[:, dim:]).max(initial=0) > 1e-12 * extent)


def _are_separate_faces(contents: Contents) -> bool:
    """Returns whether the cells are disconnected and not in one plane, like an inlet and outlet."""
    rows = [block.cells for block in contents.blocks if block.dim == contents.dim]
    # The graph joins each cell's first point to all of its points.
    edges = np.concatenate([np.c_[c[:, 0].repeat(c.shape[1]), c.ravel()] for c in rows])
    used = np.unique(edges)
    points = contents.points[used]
    is_flat = np.linalg.matrix_rank(points - points[0], rtol=1e-9) <= contents.dim
    # The labels of the connected components have a range above 0 if there are several.
    return not is_flat and bool(np.ptp(component_labels(len(contents.points), edges)[used]))
