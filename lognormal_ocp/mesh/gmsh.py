"""Reads Gmsh files of format 4.1, with all their physical groups.

meshio's own reader keeps one group per entity, and fails when some entities are in none
(Mesh.SaveAll=1). Its readers of single sections are sound, so they are put together anew here.
"""

from pathlib import Path
from typing import Any

import numpy as np
from meshio.gmsh import _gmsh41, main

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.arrays import Label
from lognormal_ocp.mesh.blocks import NO_CELLS, Block


def is_format_41(path: Path) -> bool:
    with path.open("rb") as file:
        words = file.read(64).split()
    return words[:2] == [b"$MeshFormat", b"4.1"]


def read_format_41(path: Path) -> tuple[Array, list[Block]]:
    names = group_names(path)
    physical: Any = None
    with path.open("rb") as file:
        file.readline()
        _, size, text = main._read_header(file)
        while line := file.readline():
            section = line.strip().decode("latin-1")
            if section == "$Entities":
                physical = _gmsh41._read_entities(file, text, size)[0]
            elif section == "$PartitionedEntities":
                raise InputError("the mesh is partitioned; save it in one piece")
            elif section == "$Nodes":
                points, tags, _ = _gmsh41._read_nodes(file, text, size)
            elif section == "$Elements":
                cells, data, _ = _gmsh41._read_elements(file, tags, None, None, text, size, {})
                break
        else:
            raise InputError("the file has no $Elements section; is it cut short?")

    blocks = []
    for each, entities in zip(cells, data.get("gmsh:geometrical", []), strict=True):
        block = Block(each.type, each.data)
        numbers = physical[block.dim].get(entities[0], []) if physical and len(entities) else []
        for number in map(abs, map(int, numbers)):  # the sign is an orientation
            label = Label(names.get((block.dim, number)), number, block.dim)
            block.groups[label] = np.arange(len(block.cells))
        blocks.append(block)
    dim = max((block.dim for block in blocks), default=0)
    if physical and any(physical[dim + 1 :]):
        raise InputError(NO_CELLS)
    return points, blocks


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
