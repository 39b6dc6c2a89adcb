"""The nodes and elements of Gmsh's format 2, in which each element names its group."""

import numpy as np

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes.contents import Block, DamageError
from lognormal_ocp.io.meshes.gmsh.cells import block_of, points_of
from lognormal_ocp.io.meshes.parsing.cursor import ENDS_EARLY, Cursor
from lognormal_ocp.io.meshes.parsing.lists import rows_at, runs
from lognormal_ocp.io.meshes.parsing.text import check_count, numbers_in, whole
from lognormal_ocp.io.meshes.tags import add_groups

type Element = tuple[int, int, int]
"""Its type, where its tags start among the section's numbers, and how many they are."""


class Format2:
    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self.partitions: set[int] = set()
        """Those that own the elements; 0 is none."""

    def nodes(self) -> list[tuple[Integers, Array]]:
        return [self._cursor.numbered_rows(self._count(), 3)]

    def parametric_nodes(self) -> list[tuple[Integers, Array]]:
        nodes = []
        for _ in range(self._count()):
            nodes.append(self._cursor.numbered_rows(1, 3))
            dim, _entity = self._cursor.few("i4", 2)
            self._cursor.numbers("f8", dim % 3)  # a node in a volume has no parameters
        return nodes

    def elements(self) -> list[Block]:
        count = self._count()
        numbers, elements = self._in_binary(count) if self._cursor.binary else self._in_text()
        check_count("elements", len(elements), count)
        types, starts, tags = np.array(elements, dtype=int).reshape(-1, 3).T
        blocks = []
        for run in runs(types):
            own_type = int(types[run.start])
            cells = rows_at(numbers, starts[run] + tags[run], points_of(own_type))
            blocks.append(block_of(own_type, cells))
        # The tags are the group, the entity, the number of partitions, and the owning one.
        add_groups(blocks, np.where(tags > 0, numbers[starts], 0), zero_is_none=True)
        owners = np.where(tags > 3, numbers.take(starts + 3, mode="clip"), 0)
        self.partitions.update(np.unique(owners).tolist())
        return blocks

    def _count(self) -> int:
        if not (line := self._cursor.line()).isdecimal():
            raise DamageError("a section does not begin with its count")
        return int(line)

    def _in_text(self) -> tuple[Integers, list[Element]]:
        numbers = whole(numbers_in(self._cursor.match(rb"[^$]*\d") or b""))
        view, elements, at = numbers.data, list[Element](), 0
        while at < len(view):
            if at + 3 >= len(view) or view[at + 2] < 0:
                raise DamageError(ENDS_EARLY)
            _number, own_type, tags = view[at : at + 3]
            elements.append((own_type, at + 3, tags))
            at += 3 + tags + points_of(own_type)
        return numbers, elements

    def _in_binary(self, count: int) -> tuple[Integers, list[Element]]:
        cursor = self._cursor
        room = (len(cursor.content) - cursor.at) // 4
        raw = np.frombuffer(cursor.content, f"{cursor.byte_order}i4", room, cursor.at)
        numbers = raw.astype(np.int32)
        view, elements, at = numbers.data, list[Element](), 0
        while len(elements) < count:
            if at + 3 > room:
                raise DamageError(ENDS_EARLY)
            own_type, alike, tags = view[at : at + 3]
            width = 1 + tags + points_of(own_type)
            first, at = at + 3, at + 3 + alike * width
            if min(alike, tags) < 0 or at > room:
                raise DamageError(ENDS_EARLY)
            elements += [(own_type, row + 1, tags) for row in range(first, at, width)]
        cursor.take(4 * at)
        return numbers, elements
