"""Reads the $Entities, $Nodes and $Elements sections of Gmsh's format 4, for `reader.py`.

An *entity* is a point, curve, surface or volume of the geometric model, and is identified by its
dimension and its *tag*, a number. $Entities lists the physical groups that each entity is in. A
partitioned mesh has $PartitionedEntities too, for the pieces into which the entities are cut.

$Nodes and $Elements begin with the numbers of their blocks and items, and have a block for each
entity. In version 4.1, these blocks are

    dim tag is-parametric count        dim tag element-type count
    all node numbers                   number nodes...
    all coordinates                    number nodes...

Version 4.0 swaps dim and tag, and writes each node's number beside its coordinates. Text and binary
files hold the same numbers in the same order.
"""

from typing import NamedTuple

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import CellBlock, Contents
from lognormal_ocp.io.meshes.gmsh import cells
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.text import check_count


class Entity(NamedTuple):
    """The numbers of the physical groups and of the partitions that an entity belongs to."""

    groups: list[int]
    partitions: list[int]


class Format4:
    """Reads the sections of a file in format 4. The cursor must be just after a section's name.

    `size_t` is the dtype of the counts in a binary file, and `is_v40` selects version 4.0.
    """

    def __init__(self, cursor: Cursor, size_t: str, is_v40: bool) -> None:
        self._cursor = cursor
        self._size_t = size_t
        self._is_v40 = is_v40
        self._entities: dict[tuple[int, int], Entity] = {}
        self._partitions: set[int] = set()
        """The partitions that have elements in the file, not counting those on interfaces."""
        self._num_partitions = 1

    def read_entities(self, partitioned: bool) -> None:
        """Reads $Entities, or $PartitionedEntities if `partitioned`."""
        if partitioned:
            self._num_partitions, num_ghosts = self._cursor.int_list(self._size_t, 2)
            self._cursor.numbers("i4", 2 * num_ghosts)  # This skips their tags and partitions.
        # The four counts are those of the points, curves, surfaces and volumes.
        for dim, count in enumerate(self._cursor.int_list(self._size_t, 4)):
            for _ in range(count):
                (tag,) = self._cursor.int_list("i4", 1)
                self._entities[dim, tag] = self._read_entity(dim, partitioned)

    def read_nodes(self) -> list[tuple[Integers, Array]]:
        """Reads $Nodes, and returns each block's node numbers and coordinates of shape (n, 3)."""
        nodes = []
        for _ in range(self._read_section_header()[0]):
            dim, _tag, is_parametric, count = self._read_block_header()
            # In version 4.0, a node in a volume has no parameters.
            num_parameters = dim % 3 if self._is_v40 else dim
            columns = 3 + num_parameters if is_parametric else 3
            if self._is_v40:
                numbers, rows = self._cursor.numbered_rows(count, columns)
            else:
                numbers = self._cursor.integers(self._size_t, count)
                rows = self._cursor.numbers("f8", count * columns).reshape(count, columns)
            nodes.append((numbers, rows[:, :3]))
        return nodes

    def read_elements(self) -> list[CellBlock]:
        """Reads $Elements, and returns its blocks with the physical groups of their entities."""
        num_blocks, declared = self._read_section_header()
        blocks = [self._read_element_block() for _ in range(num_blocks)]
        if (actual := sum(len(block.cells) for block in blocks)) < declared:
            check_count("elements", actual, declared)
        return blocks

    def check_complete(self, contents: Contents, group_names: list[str]) -> None:
        """Refuses a file that holds only the boundary of its model, or only one partition.

        The entities show both losses, so `group_names` are not needed as they are in format 2.
        """
        if max((dim for dim, _ in self._entities), default=0) > contents.dim:
            raise InputError(cells.ONLY_BOUNDARY)
        if len(self._partitions) == 1 < self._num_partitions:
            fault = f"the file holds one of the mesh's {self._num_partitions} partitions"
            raise InputError(f"{fault}; {cells.SAVE_IN_ONE_FILE}")

    def _read_entity(self, dim: int, partitioned: bool) -> Entity:
        """Reads what follows an entity's tag."""
        cursor = self._cursor
        # A partitioned entity begins with the dim and tag of the entity that it is a piece of.
        parent_dim = cursor.int_list("i4", 2)[0] if partitioned else dim
        partitions = cursor.counted_list(self._size_t, "i4") if partitioned else []
        cursor.numbers("f8", 6 if dim or self._is_v40 else 3)  # This skips the bounding box.
        # The sign of a group's number only gives the entity's orientation in that group.
        groups = [abs(number) for number in cursor.counted_list(self._size_t, "i4")]
        if dim:
            cursor.counted_list(self._size_t, "i4")  # This skips the entities of its boundary.
        # An interface between partitions lists the groups of the entity that it cuts, although it
        # has a lower dimension and is no member of them.
        return Entity(groups if parent_dim == dim else [], partitions)

    def _read_element_block(self) -> CellBlock:
        """Reads one entity's elements, without their own numbers, and notes their partition."""
        _dim, tag, element_type, count = self._read_block_header()
        columns = 1 + cells.nodes_per_element(element_type)
        rows = self._cursor.integers("i4" if self._is_v40 else self._size_t, count * columns)
        block = cells.element_block(element_type, rows.reshape(count, columns)[:, 1:])
        entity = self._entities.get((block.dim, tag), Entity([], []))
        if count and len(entity.partitions) == 1:
            self._partitions.update(entity.partitions)
        for number in entity.groups:
            block.set_group(None, number)
        return block

    def _read_section_header(self) -> list[int]:
        """Returns the number of blocks, and the number of nodes or elements in all of them."""
        # Version 4.1 adds the lowest and the highest node or element number, which are not needed.
        return self._cursor.int_list(self._size_t, 2 if self._is_v40 else 4)[:2]

    def _read_block_header(self) -> tuple[int, int, int, int]:
        """Returns (dim, tag, is-parametric or element-type, count) in either version."""
        dim, tag, block_type = self._cursor.int_list("i4", 3)
        if self._is_v40:
            dim, tag = tag, dim
        return dim, tag, block_type, self._cursor.int_list(self._size_t, 1)[0]
