"""Reads XDMF files, whose grids are the pieces of one mesh, or tags on that mesh.

An XDMF file is XML that describes arrays, which it holds itself or keeps in other files:

    <Xdmf><Domain>
      <Grid>
        <Topology>                  the cells (see `cells.py`)
        <Geometry>                  the coordinates of the points
        <Attribute Center="Cell">   cell data; *tags* are such data that number the groups

Each of the three has its array in a DataItem (see `items.py`). A Grid may also be a collection of
grids: a spatial one holds the pieces of a mesh, and a temporal one its time steps. DOLFINx writes
the mesh as one grid, and each set of tags as a further grid that lists only the tagged entities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes import tags
from lognormal_ocp.io.meshes.contents import Contents, DamageError, Label
from lognormal_ocp.io.meshes.parsing.text import as_integers
from lognormal_ocp.io.meshes.pieces import join_pieces
from lognormal_ocp.io.meshes.xdmf.cells import topology_blocks, topology_type
from lognormal_ocp.io.meshes.xdmf.items import XdmfFile, declared_dtype_kind


@dataclass(frozen=True)
class XdmfGrid:
    """A Grid element that is not a collection, with its points and cells."""

    element: Element
    contents: Contents
    is_piece: bool
    """Whether the grid is in a spatial collection, which declares it a piece of a mesh."""


def read(path: Path) -> Contents:
    """Returns the one mesh of an XDMF file, with the groups of all its grids."""
    file = XdmfFile(path)
    domains = file.children(file.root, "Domain")
    elements = (element for domain in domains for element in file.children(domain, "Grid"))
    grids = [grid for element in elements for grid in _leaf_grids(file, element, is_piece=False)]
    if not grids:
        raise DamageError("it has no Grid with a Topology")
    warnings = _add_groups(file, grids)
    return replace(join_pieces(_pieces(grids)), warnings=warnings)


def _leaf_grids(file: XdmfFile, element: Element, is_piece: bool) -> Iterator[XdmfGrid]:
    """Yields the grid of a Grid element, or all the grids within it if it is a collection."""
    grid_type = element.get("GridType", element.get("Type", "Uniform")).lower()
    if grid_type == "uniform":
        yield XdmfGrid(element, _read_grid(file, element), is_piece)
    elif grid_type not in ("collection", "tree"):
        raise InputError(f"grids of the type {grid_type} are not supported")
    elif element.get("CollectionType", "").lower() == "temporal":
        yield from _first_time_step(file, element, is_piece)
    else:
        for child in file.children(element, "Grid"):
            yield from _leaf_grids(file, child, is_piece=True)


def _first_time_step(file: XdmfFile, series: Element, is_piece: bool) -> list[XdmfGrid]:
    """Returns the grids of the first time step, after checking that all steps have its cells.

    A step that only includes its Topology from elsewhere holds results, and is ignored.
    """
    meshed = [step for step in file.children(series, "Grid") if step.findall(".//Topology")]
    steps = (list(_leaf_grids(file, step, is_piece)) for step in meshed)
    first = next(steps, [])
    if any(_cell_bytes(step) != _cell_bytes(first) for step in steps):
        raise InputError("its time steps have different meshes; save the one that you want alone")
    return first


def _cell_bytes(grids: list[XdmfGrid]) -> list[bytes]:
    """Returns the cells of the grids in a form that can be compared for equality."""
    return [block.cells.tobytes() for grid in grids for block in grid.contents.blocks]


def _read_grid(file: XdmfFile, grid: Element) -> Contents:
    """Returns a grid's points and cells. Tags that DOLFINx saves on their own have no points."""
    topology = _only_child(file, grid, "Topology")
    geometries = file.children(grid, "Geometry")
    topology_type(topology)  # This check comes first, as some unsupported types have no DataItem.
    numbers = as_integers(file.values(_only_child(file, topology, "DataItem")))
    blocks = topology_blocks(topology, numbers)
    return Contents(_read_points(file, geometries[0]) if geometries else np.empty((0, 3)), blocks)


def _read_points(file: XdmfFile, geometry: Element) -> Array:
    """Returns the coordinates, of shape (points, axes). X_Y and X_Y_Z store each axis apart."""
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        axes = [file.values(item).ravel() for item in file.children(geometry, "DataItem")]
        return np.column_stack(axes).astype(float)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"a geometry of the type {layout} is not supported; list the points")
    values = file.values(_only_child(file, geometry, "DataItem")).astype(float)
    # A table keeps its own columns. A flat list has one coordinate for each letter of the layout.
    return values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1, len(layout))


def _only_child(file: XdmfFile, parent: Element, tag: str) -> Element:
    """Returns the child with this tag, of which there must be exactly one."""
    if len(children := file.children(parent, tag)) != 1:
        raise DamageError(f"a {parent.tag} has {len(children)} of {tag}, and not one")
    return children[0]


def _integer_cell_data(file: XdmfFile, grid: XdmfGrid) -> dict[str, Integers]:
    """Returns the grid's attributes that give each cell one integer, by their names."""
    num_cells = sum(len(block.cells) for block in grid.contents.blocks)
    data = {}
    for attribute in file.children(grid.element, "Attribute"):
        is_on_cells = attribute.get("Center", "").lower() == "cell"
        items = file.children(attribute, "DataItem") if is_on_cells else []
        if len(items) == 1 and declared_dtype_kind(items[0]) != "f":
            values = file.values(items[0])
            # A vector has a row of several numbers for each cell.
            is_vector = values.ndim > 1 and len(values) == num_cells != values.size
            if values.dtype.kind != "f" and not is_vector:
                data[attribute.get("Name", "")] = as_integers(values).ravel()
    return data


def _add_groups(file: XdmfFile, grids: list[XdmfGrid]) -> list[str]:
    """Adds the groups of each grid's tags to its blocks, and returns warnings of conflicts.

    Attributes of the same name in several grids make their groups together. If attributes of
    different names use the same number in the same dimension, the last one defines that group.
    """
    defined_by: dict[Label, str] = {}
    warnings = []
    for index, grid in enumerate(grids):
        contents, data = grid.contents, _integer_cell_data(file, grid)
        # A later grid, or one of facets, exists for its tags, so these may all be different.
        # `tiny_mesh` is the most cells for which such an array is still taken for tags.
        is_for_tags = not grid.is_piece and (index > 0 or contents.dim < _num_axes(contents.points))
        tiny_mesh = tags.MAX_TAG_VALUES if is_for_tags else tags.TINY_MESH_CELLS
        if (name := tags.likeliest_tags(data, tiny_mesh)) is None:
            continue
        tags.add_groups(contents.blocks, data[name])
        for label in dict.fromkeys(label for block in contents.blocks for label in block.groups):
            if (earlier_name := defined_by.get(label, name)) != name:
                warnings.append(f"the group {label} is that of {name!r}, not of {earlier_name!r}")
                for earlier_grid in grids[:index]:
                    for block in earlier_grid.contents.blocks:
                        block.groups.pop(label, None)
            defined_by[label] = name
    return warnings


def _num_axes(points: Array) -> int:
    """Returns the number of axes along which the points vary, or 3 if there are no points."""
    return int(np.count_nonzero(np.ptp(points, axis=0))) if len(points) else 3


def _pieces(grids: list[XdmfGrid]) -> list[Contents]:
    """Merges the grids that have the same points into one piece, and refuses unrelated meshes.

    A grid without points belongs to the first piece.
    """
    dim = max(grid.contents.dim for grid in grids)
    pieces: list[Contents] = []
    meshes = []  # For each piece, this has its first grid with cells of the highest dimension.
    for grid in grids:
        points = grid.contents.points
        matching = (p for p in pieces if not len(points) or np.array_equal(p.points, points))
        if (piece := next(matching, None)) is None:
            pieces.append(piece := Contents(points, []))
        if piece.dim < dim == grid.contents.dim:
            meshes.append(grid)
        piece.blocks += grid.contents.blocks
    if len(meshes) > 1 and not all(grid.is_piece for grid in meshes):
        names = ", ".join(repr(grid.element.get("Name", "")) for grid in meshes)
        raise InputError(
            f"it holds several meshes, the grids {names}; save one alone, or put the pieces of one "
            "mesh in a spatial collection"
        )
    return pieces
