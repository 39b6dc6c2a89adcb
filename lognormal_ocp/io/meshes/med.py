"""Reads the MED files of Salome, with their groups.

A MED file is an HDF5 file. These are the members that matter here:

    ENS_MAA/<mesh>/<step>/NOE/COO          the coordinates of the points
    ENS_MAA/<mesh>/<step>/MAI/<type>/NOD   the points of the cells of one type, numbered from 1
    ENS_MAA/<mesh>/<step>/MAI/<type>/FAM   the number of each cell's family
    FAS/<mesh>/ELEME/<family>/GRO/NOM      the names of the groups that a family belongs to

Some files have no level <step>, or keep FAS beside NOE. Every cell is in exactly one *family*, and
a group is a union of families, so that groups can overlap. This module loads h5py, so it may be
imported only in a child process (see `child.py`).
"""

from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import CellBlock, Contents, kind_of, unsupported
from lognormal_ocp.io.meshes.parsing.hdf5 import member, open_hdf5, read_dataset
from lognormal_ocp.io.meshes.parsing.text import as_integers, padded_name

MED_TYPES = {0: "PO1", 1: "SE2 SE3", 2: "TR3 TR6 QU4 QU8 QU9", 3: "TE4 T10 HE8 H20 H27 PE6 PY5"}
"""The supported cell types of each dimension. A type's name ends in its number of points."""
MED_POINT_ORDERS = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}
"""The columns that put MED's points into meshio's order, for the types that need it."""
GROUP_NAME_BYTES = 80
"""MED pads each group's name to this length."""


def read(path: Path) -> Contents:
    """Returns the contents of a MED file, which must hold one unstructured mesh."""
    with open_hdf5(path) as file:
        name, mesh = _only_member(member(file, "ENS_MAA"), "meshes")
        step = mesh if "NOE" in mesh else _only_member(mesh, "time steps")[1]
        if mesh.attrs.get("TYP"):
            raise InputError("structured meshes are not supported; save an unstructured one")
        points = _table(step, "NOE/COO", int(mesh.attrs["ESP"])).astype(float)  # ESP counts axes.
        groups = _group_families(step["FAS"] if "FAS" in step else member(file, f"FAS/{name}"))
        by_type = member(step, "MAI").items()
        return Contents(points, [_block(med_type, cells, groups) for med_type, cells in by_type])


def _only_member(parent: h5py.Group, what: str) -> tuple[str, h5py.Group]:
    """Returns the name of the only member of an HDF5 group, and that member."""
    if len(parent) != 1:
        raise InputError(f"it holds {len(parent)} {what}; save the one that you want alone")
    (name,) = parent
    return name, parent[name]


def _table(parent: h5py.Group, name: str, columns: int) -> NDArray[np.number]:
    """Returns a dataset as a table. MED stores it column by column, and counts its rows in NBR."""
    rows = int(member(parent, name).attrs["NBR"])
    return read_dataset(parent, name, rows * columns).reshape(columns, rows).T


def _group_families(families: h5py.Group) -> dict[str, list[int]]:
    """Returns the numbers of the families that make up each group of cells, by the group's name."""
    groups = defaultdict(list)
    cell_families = families["ELEME"].values() if "ELEME" in families else []
    for family in cell_families:
        names = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(names), GROUP_NAME_BYTES):
            name = padded_name(names[start : start + GROUP_NAME_BYTES])
            groups[name].append(int(family.attrs["NUM"]))
    return groups


def _block(med_type: str, cells: h5py.Group, groups: dict[str, list[int]]) -> CellBlock:
    """Returns the cells of one type, with their groups. `groups` is from `_group_families`."""
    dims = {name: dim for dim, names in MED_TYPES.items() for name in names.split()}
    digits = "".join(filter(str.isdecimal, med_type))
    if med_type not in dims or (kind := kind_of(dims[med_type], int(digits))) is None:
        raise unsupported(f"MED's type {med_type}")
    rows = as_integers(_table(cells, "NOD", int(digits))) - 1
    block = CellBlock(kind, rows[:, MED_POINT_ORDERS.get(med_type, slice(None))])
    if "FAM" in cells:
        _add_groups(block, as_integers(read_dataset(cells, "FAM", len(rows))), groups)
    return block


def _add_groups(block: CellBlock, family_of_cell: Integers, groups: dict[str, list[int]]) -> None:
    """Adds a numbered group for each family, and a named one for each union of several families.

    A family also takes the name of every group that consists of that family alone.
    """
    for family in np.unique(family_of_cell).tolist():
        names: list[str | None] = [name for name in groups if groups[name] == [family]]
        for name in names or [None]:
            block.set_group(name, family, np.flatnonzero(family_of_cell == family))
    for name, families in groups.items():
        if len(families) > 1 and len(rows := np.flatnonzero(np.isin(family_of_cell, families))):
            block.set_group(name, None, rows)
