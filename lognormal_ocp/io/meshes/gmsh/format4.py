"""The entities, nodes and elements of Gmsh's format 4, in which groups consist of entities."""

from typing import NamedTuple

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Block
from lognormal_ocp.io.meshes.gmsh.cells import IN_ONE_FILE, ONLY_BOUNDARY, block_of, points_of
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.text import check_count


class Entity(NamedTuple):
    groups: list[int]
    partitions: list[int]


class Format4:
    """`first_layout` is that of version 4.0."""

    def __init__(self, cursor: Cursor, size_t: str, first_layout: bool) -> None:
        self._cursor, self._size_t, self._first_layout = cursor, size_t, first_layout
        self._entities: dict[tuple[int, int], Entity] = {}
        self._meshed: set[tuple[int, int]] = set()
        self._partitions = 1

    def read_entities(self, partitioned: bool) -> None:
        cursor = self._cursor
        if partitioned:
            self._partitions, ghosts = cursor.few(self._size_t, 2)
            cursor.numbers("i4", 2 * ghosts)
        for dim, count in enumerate(cursor.few(self._size_t, 4)):
            for _ in range(count):
                (tag,) = cursor.few("i4", 1)
                self._entities[dim, tag] = self._entity(dim, partitioned)

    def nodes(self) -> list[tuple[Integers, Array]]:
        cursor, nodes = self._cursor, []
        for _ in range(self._section_heading()[0]):
            dim, _entity, parametric, count = self._block_heading()
            width = 3 + (dim % 3 if self._first_layout else dim) * bool(parametric)
            if self._first_layout:
                numbers, rows = cursor.numbered_rows(count, width)
            else:
                numbers = cursor.integers(self._size_t, count)
                rows = cursor.numbers("f8", count * width).reshape(count, width)
            nodes.append((numbers, rows[:, :3]))
        return nodes

    def elements(self) -> list[Block]:
        count, declared = self._section_heading()
        blocks = [self._block() for _ in range(count)]
        if (found := sum(len(block.cells) for block in blocks)) < declared:
            check_count("elements", found, declared)
        return blocks

    def check_whole(self, dim: int) -> None:
        """The entities tell what the model has beside the cells, which are of dimension `dim`."""
        if any(own_dim > dim for own_dim, _ in self._entities):
            raise InputError(ONLY_BOUNDARY)
        meshed = [each for key, each in self._entities.items() if key in self._meshed]
        held = {each.partitions[0] for each in meshed if len(each.partitions) == 1}
        if len(held) == 1 < self._partitions:
            raise InputError(
                f"the file holds one of the mesh's {self._partitions} partitions; {IN_ONE_FILE}"
            )

    def _entity(self, dim: int, partitioned: bool) -> Entity:
        cursor = self._cursor
        parent_dim = cursor.few("i4", 2)[0] if partitioned else dim
        partitions = cursor.counted(self._size_t, "i4") if partitioned else []
        cursor.numbers("f8", 6 if dim or self._first_layout else 3)  # its bounding box
        groups = [abs(each) for each in cursor.counted(self._size_t, "i4")]  # signs orient
        if dim:
            cursor.counted(self._size_t, "i4")  # the entities that bound it
        # The seam between two partitions carries the groups of what it cuts.
        return Entity(groups if parent_dim == dim else [], partitions)

    def _block(self) -> Block:
        _dim, tag, element_type, count = self._block_heading()
        width = 1 + points_of(element_type)
        rows = self._cursor.integers("i4" if self._first_layout else self._size_t, count * width)
        block = block_of(element_type, rows.reshape(count, width)[:, 1:])
        if count:
            self._meshed.add((block.dim, tag))
        if entity := self._entities.get((block.dim, tag)):
            for number in entity.groups:
                block.add_to_group(None, number)
        return block

    def _section_heading(self) -> list[int]:
        """The number of blocks, and that of their items."""
        return self._cursor.few(self._size_t, 2 if self._first_layout else 4)[:2]

    def _block_heading(self) -> tuple[int, int, int, int]:
        dim, tag, own_type = self._cursor.few("i4", 3)
        if self._first_layout:
            dim, tag = tag, dim
        return dim, tag, own_type, self._cursor.few(self._size_t, 1)[0]
