"""Reads XDMF files: all their grids, which are the pieces of one mesh or tags on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.io.meshes import tags
from lognormal_ocp.io.meshes.contents import Contents, DamageError
from lognormal_ocp.io.meshes.label import Label
from lognormal_ocp.io.meshes.parsing.text import whole
from lognormal_ocp.io.meshes.pieces import joined
from lognormal_ocp.io.meshes.xdmf.cells import blocks_of, type_of
from lognormal_ocp.io.meshes.xdmf.items import Numbers, XdmfFile, number_letter


@dataclass(frozen=True)
class XdmfGrid:
    element: Element
    contents: Contents
    is_piece: bool
    """Whether a spatial collection declares it a piece of a mesh."""


def read(path: Path) -> Contents:
    file = XdmfFile(path)
    domains = file.children(file.root, "Domain")
    grids = [grid for each in domains for grid in _grids_in(file, each, is_piece=False)]
    if not grids:
        raise DamageError("it has no Grid with a Topology")
    doubts = _add_groups(file, grids)
    return replace(joined(_pieces(grids)), doubts=doubts)


def _grids_in(file: XdmfFile, parent: Element, is_piece: bool) -> Iterator[XdmfGrid]:
    for element in file.children(parent, "Grid"):
        yield from _grids_of(file, element, is_piece)


def _grids_of(file: XdmfFile, element: Element, is_piece: bool) -> Iterator[XdmfGrid]:
    kind = element.get("GridType", element.get("Type", "Uniform")).lower()
    if kind == "uniform":
        yield XdmfGrid(element, _contents(file, element), is_piece)
    elif kind not in ("collection", "tree"):
        raise InputError(f"grids of the type {kind} are not supported")
    elif element.get("CollectionType", "").lower() == "temporal":
        yield from _first_step(file, element, is_piece)
    else:
        yield from _grids_in(file, element, is_piece=True)


def _first_step(file: XdmfFile, series: Element, is_piece: bool) -> list[XdmfGrid]:
    """A step that only includes a mesh from elsewhere holds results, and no cells of its own."""
    own = [
        each for each in file.children(series, "Grid") if each.find(".//Topology") is not None
    ]
    steps = (list(_grids_of(file, each, is_piece)) for each in own)
    first = next(steps, [])
    if any(_cell_lists(step) != _cell_lists(first) for step in steps):
        raise InputError("its time steps have different meshes; save the one that you want alone")
    return first


def _cell_lists(grids: list[XdmfGrid]) -> list[bytes]:
    return [block.cells.tobytes() for grid in grids for block in grid.contents.blocks]


def _contents(file: XdmfFile, grid: Element) -> Contents:
    """Tags that DOLFINx saves apart from their mesh have no points."""
    topology, geometries = _only(file, grid, "Topology"), file.children(grid, "Geometry")
    type_of(topology)
    blocks = blocks_of(topology, whole(_values(file, topology)))
    return Contents(_points(file, geometries[0]) if geometries else np.empty((0, 3)), blocks)


def _points(file: XdmfFile, geometry: Element) -> Array:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind in ("X_Y", "X_Y_Z"):
        axes = [file.values(each).ravel() for each in file.children(geometry, "DataItem")]
        return np.column_stack(axes).astype(float)
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"a geometry of the type {kind} is not supported; list the points")
    values = _values(file, geometry).astype(float)
    return values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1, len(kind))


def _only(file: XdmfFile, parent: Element, tag: str) -> Element:
    if len(found := file.children(parent, tag)) != 1:
        raise DamageError(f"a {parent.tag} has {len(found)} of {tag}, and not one")
    return found[0]


def _values(file: XdmfFile, parent: Element) -> Numbers:
    return file.values(_only(file, parent, "DataItem"))


def _cell_data(file: XdmfFile, grid: XdmfGrid) -> dict[str, Integers]:
    """The attributes that give each cell a whole number."""
    data, count = {}, sum(len(block.cells) for block in grid.contents.blocks)
    for each in file.children(grid.element, "Attribute"):
        items = file.children(each, "DataItem") if each.get("Center", "").lower() == "cell" else []
        if len(items) == 1 and number_letter(items[0]) != "f":
            values = file.values(items[0])
            is_vector = values.ndim > 1 and len(values) == count != values.size
            if values.dtype.kind != "f" and not is_vector:
                data[each.get("Name", "")] = whole(values).ravel()
    return data


def _add_groups(file: XdmfFile, grids: list[XdmfGrid]) -> list[str]:
    """Attributes of one name make groups together; else a number's last use counts."""
    owners: dict[Label, str] = {}
    doubts = []
    for index, grid in enumerate(grids):
        data, blocks = _cell_data(file, grid), grid.contents.blocks
        # A grid that is there for its tags may give each of its members a number of its own.
        only_tags = not grid.is_piece and (index or grid.contents.dim < _span(grid.contents.points))
        name = tags.likeliest_tags(data, tags.MOST_GROUPS if only_tags else tags.FEW_CELLS)
        if name is None:
            continue
        tags.add_groups(blocks, data[name])
        for label in {label: None for block in blocks for label in block.groups}:
            if owners.get(label, name) != name:
                doubts.append(f"the group {label} is that of {name!r}, not of {owners[label]!r}")
                _drop_group(grids[:index], label)
            owners[label] = name
    return doubts


def _span(points: Array) -> int:
    return int(np.count_nonzero(np.ptp(points, axis=0))) if len(points) else 3


def _drop_group(grids: list[XdmfGrid], label: Label) -> None:
    for grid in grids:
        for block in grid.contents.blocks:
            block.groups.pop(label, None)


def _pieces(grids: list[XdmfGrid]) -> list[Contents]:
    """Grids on the same points are one piece."""
    pieces: list[Contents] = []
    dim, meshes = max(grid.contents.dim for grid in grids), []
    for grid in grids:
        points = grid.contents.points
        same = (p for p in pieces if not len(points) or np.array_equal(p.points, points))
        if (piece := next(same, None)) is None:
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
