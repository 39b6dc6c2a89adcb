"""Reads VTK's XML files of unstructured grids, with all their pieces."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import Contents
from lognormal_ocp.io.meshes.parsing.markup import attribute, child
from lognormal_ocp.io.meshes.parsing.paths import named_file
from lognormal_ocp.io.meshes.parsing.text import check_count, whole
from lognormal_ocp.io.meshes.pieces import joined
from lognormal_ocp.io.meshes.tags import add_likeliest_groups
from lognormal_ocp.io.meshes.vtk.cells import Cells
from lognormal_ocp.io.meshes.vtk.vtu_arrays import VtkFile

type Piece = tuple[Contents, dict[str, Integers]]


def read(path: Path) -> Contents:
    pieces = [piece for file in _files(path) for piece in _pieces(file)]
    contents, data = joined([each for each, _ in pieces]), [each for _, each in pieces]
    shared = [name for each in data[:1] for name in each if all(name in other for other in data)]
    tags = {name: np.concatenate([each[name] for each in data]) for name in shared}
    add_likeliest_groups(contents.blocks, tags)
    return contents


def _files(path: Path) -> Iterator[VtkFile]:
    """A .pvtu file has a file for each piece."""
    file = VtkFile(path)
    if file.root.get("type") != "PUnstructuredGrid":
        yield file
    for piece in file.root.findall("PUnstructuredGrid/Piece"):
        yield VtkFile(named_file(path, attribute(piece, "Source")))


def _pieces(file: VtkFile) -> Iterator[Piece]:
    if (kind := attribute(file.root, "type")) != "UnstructuredGrid":
        raise InputError(f"VTK's {kind} is not supported; save the mesh as an UnstructuredGrid")
    for piece in file.root.findall("UnstructuredGrid/Piece"):
        if int(attribute(piece, "NumberOfCells")) or _holds_cells(file, piece):
            yield _piece(file, piece)


def _holds_cells(file: VtkFile, piece: Element) -> bool:
    return any(len(file.values(each)) for each in piece.findall("Cells/DataArray[@Name='types']"))


def _piece(file: VtkFile, piece: Element) -> Piece:
    array = child(piece, "Points/DataArray")
    points, width = file.values(array), int(attribute(array, "NumberOfComponents"))
    check_count("coordinates", len(points), width * int(attribute(piece, "NumberOfPoints")))
    types, ends, connectivity = (
        whole(file.values(child(piece, f"Cells/DataArray[@Name='{name}']")))
        for name in ("types", "offsets", "connectivity")
    )
    check_count("cells", len(types), int(attribute(piece, "NumberOfCells")))
    data = {
        each.get("Name", ""): whole(file.values(each))
        for each in piece.findall("CellData/DataArray")
        if "Int" in each.get("type", "") and int(each.get("NumberOfComponents") or 1) == 1
    }
    blocks, data = Cells.from_ends(types, ends, connectivity).blocks(data)
    return Contents(points.reshape(-1, width).astype(float), blocks), data
