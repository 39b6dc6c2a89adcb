"""Reads Gmsh files of format 4.1, with all their physical groups.

meshio keeps one group per entity, and fails when some entities are in none (Mesh.SaveAll=1). So the
groups are read here, and meshio gets a copy of the file that has only the nodes and the elements.
"""

import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.blocks import NO_CELLS, Block
from lognormal_ocp.mesh.label import Label


def is_format_41(path: Path) -> bool:
    with path.open("rb") as file:
        words = file.read(64).split()
    return words[:2] == [b"$MeshFormat", b"4.1"]


def read_format_41(path: Path) -> tuple[Array, list[Block]]:
    names, content = group_names(path), path.read_bytes()
    marks = re.finditer(rb"^[ \t]*\$([A-Za-z]+)[ \t\r]*$", content, re.MULTILINE)
    sections = {mark[1].decode(): mark for mark in reversed(list(marks))}  # the first of each name
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned; save it in one piece")
    if "Elements" not in sections:
        raise InputError("the file has no $Elements section; is it cut short?")
    physical = _entity_groups(path, sections["Entities"].end()) if "Entities" in sections else []
    end = sections["EndElements"].end() if "EndElements" in sections else len(content)
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(content[: sections["EndMeshFormat"].end() + 1])
        copy.write(content[sections["Nodes"].start() : end + 1])
        copy.flush()
        mesh = meshio.gmsh.read(copy.name)

    blocks = []
    for each, entities in zip(mesh.cells, mesh.cell_data.get("gmsh:geometrical", []), strict=True):
        block = Block(each.type, each.data)
        numbers = physical[block.dim].get(entities[0], []) if physical and len(entities) else []
        for number in map(abs, numbers):  # the sign is an orientation
            label = Label(names.get((block.dim, number)), number, block.dim)
            block.groups[label] = np.arange(len(block.cells))
        blocks.append(block)
    dim = max((block.dim for block in blocks), default=0)
    if any(physical[dim + 1 :]):
        raise InputError(NO_CELLS)
    return mesh.points, blocks


def _entity_groups(path: Path, start: int) -> list[dict[int, list[int]]]:
    """For each dimension, the physical groups of each entity."""
    with path.open("rb") as file:
        _, _, binary, size = file.read(64).split()[:4]
        file.seek(start + 1)

        def read(kind: str, count: int = 1) -> list[int]:
            return list(np.fromfile(file, kind, count, sep=" " * (binary == b"0")).tolist())

        size_t, groups = f"u{int(size)}", list[dict[int, list[int]]]()
        for dim, count in enumerate(read(size_t, 4)):
            groups.append({})
            for _ in range(count):
                (entity,), _box = read("i4"), read("f8", 6 if dim else 3)
                groups[dim][entity] = read("i4", *read(size_t))
                if dim:
                    read("i4", *read(size_t))  # the entities that bound it
    return groups


def group_names(path: Path) -> dict[tuple[int, int], str]:
    """By dimension and number. meshio goes by name, and loses one that two dimensions share."""
    names = {}
    with path.open("rb") as file:
        for line in file:
            if line.startswith(b"$Nodes"):
                break
            if line.startswith(b"$PhysicalNames"):
                for _ in range(int(next(file))):
                    dim, number, name = next(file).decode(errors="replace").split(maxsplit=2)
                    names[int(dim), int(number)] = name.strip().strip('"')
    return names
