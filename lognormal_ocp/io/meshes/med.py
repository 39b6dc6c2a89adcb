"""Reads Salome's MED files with their groups. For child processes only, as it loads h5py."""

from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CELL_KINDS, Block, Contents, unsupported
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.meshes.parsing.hdf5 import array_in, member, opened
from lognormal_ocp.io.meshes.parsing.text import padded_name, whole

KINDS = {
    "PO1": "vertex",
    "SE2": "line",
    "SE3": "line3",
    "TR3": "triangle",
    "TR6": "triangle6",
    "QU4": "quad",
    "QU8": "quad8",
    "QU9": "quad9",
    "TE4": "tetra",
    "T10": "tetra10",
    "HE8": "hexahedron",
    "H20": "hexahedron20",
    "H27": "hexahedron27",
    "PE6": "wedge",
    "PY5": "pyramid",
}
ORDERS = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}
NAME_WIDTH = 80


def read(path: Path) -> Contents:
    with opened(path) as file:
        name, mesh = _only(member(file, "ENS_MAA"), "meshes")
        step = mesh if "NOE" in mesh else _only(mesh, "time steps")[1]
        if mesh.attrs.get("TYP"):
            raise InputError(
                "structured meshes are not supported; convert it to an unstructured one"
            )
        points = _table(step, "NOE/COO", int(mesh.attrs["ESP"])).astype(float)
        families = _families(step["FAS"] if "FAS" in step else member(file, f"FAS/{name}"))
        blocks = [_block(kind, cells, families) for kind, cells in member(step, "MAI").items()]
        return Contents(points, blocks)


def _only(group: h5py.Group, what: str) -> tuple[str, h5py.Group]:
    if len(group) != 1:
        raise InputError(f"it holds {len(group)} {what}; save the one that you want alone")
    (name,) = group
    return name, group[name]


def _table(group: h5py.Group, name: str, width: int) -> NDArray[np.number]:
    """MED stores column after column."""
    count = int(member(group, name).attrs["NBR"])
    return array_in(group, name, count * width).reshape(width, count).T


def _families(listed: h5py.Group) -> dict[str, list[int]]:
    """Each cell is of one family, and each group consists of families."""
    families = defaultdict(list)
    for family in listed["ELEME"].values() if "ELEME" in listed else []:
        letters = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(letters), NAME_WIDTH):
            name = padded_name(letters[start : start + NAME_WIDTH])
            families[name].append(int(family.attrs["NUM"]))
    return families


def _block(med_type: str, cells: h5py.Group, families: dict[str, list[int]]) -> Block:
    if med_type not in KINDS:
        raise unsupported(f"MED's type {med_type}")
    rows = whole(_table(cells, "NOD", CELL_KINDS[KINDS[med_type]].points)) - 1
    block = Block(KINDS[med_type], rows[:, ORDERS.get(med_type, slice(None))])
    if "FAM" in cells:
        _add_groups(block, whole(array_in(cells, "FAM", len(rows))), families)
    return block


def _add_groups(block: Block, tags: Integers, families: dict[str, list[int]]) -> None:
    """A family is a group by its number, with the name of any group that is just that family."""
    for number in np.unique(tags).tolist():
        names: list[str | None] = [name for name, own in families.items() if own == [number]]
        for name in names or [None]:
            block.groups[Label(name, number, block.dim)] = np.flatnonzero(tags == number)
    for name, own in families.items():
        if len(own) > 1 and len(rows := np.flatnonzero(np.isin(tags, own))):
            block.groups[Label(name, None, block.dim)] = rows
