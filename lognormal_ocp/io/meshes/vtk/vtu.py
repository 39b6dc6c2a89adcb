"""Reads VTK's XML files of unstructured grids (.vtu and .pvtu), with all their pieces.

A .vtu file holds one or more pieces, each with its own points:

    <VTKFile type="UnstructuredGrid"><UnstructuredGrid>
      <Piece NumberOfPoints="..." NumberOfCells="...">
        <Points>     a DataArray of coordinates
        <Cells>      the DataArrays "connectivity", "offsets" (where each cell ends) and "types"
        <CellData>   further DataArrays, of which an integer one may give the groups

A .pvtu file only names a .vtu file for each piece. `VtkFile` decodes the arrays, `cells.py`
interprets the cell types, and `io/meshes/pieces.py` joins the pieces.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Integers
from lognormal_ocp.io.meshes.contents import Contents, DamageError
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.markup import attribute, parse_xml, required_child
from lognormal_ocp.io.meshes.parsing.paths import referenced_file
from lognormal_ocp.io.meshes.parsing.text import as_integers, check_count, file_bytes, parse_numbers
from lognormal_ocp.io.meshes.pieces import join_pieces
from lognormal_ocp.io.meshes.tags import add_likeliest_groups
from lognormal_ocp.io.meshes.vtk.cells import VtkCells


class VtkFile:
    """A parsed VTK XML file. `root` is its XML tree, and `values` decodes an array in that tree.

    An array's attribute `format` says where its numbers are:

        ascii      as text within the element
        binary     in base64 within the element
        appended   at an `offset` after the "_" of the file's <AppendedData>, raw or in base64

    Binary data begin with a header of integers. Without compression, that is the number of bytes.
    With compression, it is the number of blocks, the size of a block and of the last block before
    compression, and the compressed size of each block. The root element gives the byte order, the
    integer type of the headers, and the compressor.
    """

    def __init__(self, path: Path) -> None:
        content = file_bytes(path)
        self._appended, self._is_raw = b"", False
        # Raw bytes are not valid XML, so the appended data are split off before parsing.
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended, closing, _ = content[opening.end() :].rpartition(b"</AppendedData>")
            if not closing:
                raise DamageError("its appended data do not end")
            self._is_raw = b"raw" in opening[1]
            content = content[: opening.start()] + b"</VTKFile>"
        self.root = parse_xml(content)
        offsets = {int(array.attrib["offset"]) for array in self.root.iterfind(".//*[@offset]")}
        self._ends = dict(pairwise([*sorted(offsets), len(self._appended)]))
        """Where each appended array ends, by its offset."""

    def values(self, array: Element) -> NDArray[np.number]:
        """Returns the numbers of a DataArray element as a flat array."""
        type_name = attribute(array, "type")
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", type_name):
            raise DamageError(f"an array has the unknown type {type_name!r}")
        dtype = np.dtype(type_name.lower())
        if array.get("format", "ascii") == "ascii":
            # Child elements, such as an InformationKey, may interrupt the text.
            texts = [array.text or "", *(child.tail or "" for child in array)]
            numbers = parse_numbers(" ".join(texts))
            return numbers.astype(dtype) if dtype.kind == "f" else as_integers(numbers)
        is_big_endian = self.root.get("byte_order") == "BigEndian"
        cursor = Cursor(self._stored_bytes(array), binary=True, big_endian=is_big_endian)
        return np.frombuffer(self._payload(cursor), dtype.newbyteorder(cursor.byte_order))

    def _stored_bytes(self, array: Element) -> bytes:
        """Returns a binary array's header and data, which may still be compressed."""
        if array.get("format") != "appended":
            return _decode_base64((array.text or "").encode())
        start = int(attribute(array, "offset"))
        stored = self._appended[start : self._ends[start]]
        return stored if self._is_raw else _decode_base64(stored)

    def _payload(self, cursor: Cursor) -> bytes:
        """Reads a binary array's header, and returns the uncompressed bytes of its numbers."""
        size_t = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        if not (compressor := self.root.get("compressor")):
            return cursor.take(*cursor.int_list(size_t, 1))
        num_blocks, block_size, _last_block_size = cursor.int_list(size_t, 3)
        blocks = [cursor.take(size) for size in cursor.int_list(size_t, num_blocks)]
        return b"".join(_decompress(compressor, block, block_size) for block in blocks)


def read(path: Path) -> Contents:
    """Returns the joined pieces. Only an array that every piece has can give the groups."""
    pieces = [_read_piece(file, piece) for file in _files(path) for piece in _pieces(file)]
    contents = join_pieces([piece for piece, _ in pieces])
    piece_data = [data for _, data in pieces]
    names = piece_data[0] if pieces else {}
    common = [name for name in names if all(name in data for data in piece_data)]
    cell_data = {name: np.concatenate([data[name] for data in piece_data]) for name in common}
    add_likeliest_groups(contents.blocks, cell_data)
    return contents


def _files(path: Path) -> Iterator[VtkFile]:
    """Yields the .vtu file itself, or the files that a .pvtu file names."""
    file = VtkFile(path)
    if file.root.get("type") != "PUnstructuredGrid":
        yield file
    for piece in file.root.findall("PUnstructuredGrid/Piece"):
        yield VtkFile(referenced_file(path, attribute(piece, "Source")))


def _pieces(file: VtkFile) -> Iterator[Element]:
    """Yields the pieces of a .vtu file, except those that neither declare nor hold any cells."""
    if (dataset := attribute(file.root, "type")) != "UnstructuredGrid":
        raise InputError(f"VTK's {dataset} is not supported; save the mesh as an UnstructuredGrid")
    for piece in file.root.findall("UnstructuredGrid/Piece"):
        types = piece.findall("Cells/DataArray[@Name='types']")
        if int(attribute(piece, "NumberOfCells")) or any(len(file.values(t)) for t in types):
            yield piece


def _read_piece(file: VtkFile, piece: Element) -> tuple[Contents, dict[str, Integers]]:
    """Returns a piece's mesh, and its arrays that give each cell one integer, by their names."""
    coordinates = required_child(piece, "Points/DataArray")
    points = file.values(coordinates)
    num_axes = int(attribute(coordinates, "NumberOfComponents"))
    check_count("coordinates", len(points), num_axes * int(attribute(piece, "NumberOfPoints")))
    types, ends, connectivity = (
        as_integers(file.values(required_child(piece, f"Cells/DataArray[@Name='{name}']")))
        for name in ("types", "offsets", "connectivity")
    )
    check_count("cells", len(types), int(attribute(piece, "NumberOfCells")))
    cell_data = {}
    for array in piece.findall("CellData/DataArray"):
        if "Int" in array.get("type", "") and int(array.get("NumberOfComponents") or 1) == 1:
            cell_data[array.get("Name", "")] = as_integers(file.values(array))
    blocks, cell_data = VtkCells(types, np.diff(ends, prepend=0), connectivity).blocks(cell_data)
    return Contents(points.reshape(-1, num_axes).astype(float), blocks), cell_data


def _decode_base64(text: bytes) -> bytes:
    """Decodes base64 that may have padding inside, since a header may be encoded on its own."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))


def _decompress(compressor: str, block: bytes, max_bytes: int) -> bytes:
    """Decompresses one block. It stops just past `max_bytes`, so damage cannot fill the memory."""
    if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
        raise InputError(f"{compressor} is not supported; save with ZLib, LZMA or no compression")
    stream = zlib.decompressobj() if "ZLib" in compressor else lzma.LZMADecompressor()
    data = stream.decompress(block, max_bytes + 1)
    if not stream.eof:
        raise DamageError("a compressed array does not end where it should")
    return data
