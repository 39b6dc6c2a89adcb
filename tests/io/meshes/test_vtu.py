"""VTK's XML formats .vtu and .pvtu, in every encoding, on awkward files that the tests write."""

import base64
import lzma
import zlib

import numpy as np
import pytest
from mesh_samples import CUBE, PLATE, SQUARE, describe, plate

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COMPRESS = {"ZLib": zlib.compress, "LZMA": lzma.compress, "LZ4": bytes}

# A piece is (points, cells as pairs of a type and its points, cell data).
WHOLE = PLATE, [(3, [0, 3]), (6, [1, 4, 0, 3]), (9, [1, 2, 5, 4])], {"material": [7, 1, 2]}
LEFT = SQUARE, [(5, [0, 1, 2]), (69, [0, 2, 3])], {"only here": [4, 4], "material": [1, 1]}
RIGHT = SQUARE + np.array([1, 0, 0]), [(7, [0, 1, 2, 3])], {"material": [2]}
EMPTY = np.empty((0, 3)), [], {}


def vtu(*pieces, storage="ascii", compressor=None, order="<", header="u4"):
    """Returns a file's bytes. `storage` is ascii or binary, or raw or base64 for appended data."""
    appended = bytearray()

    def data_array(name, values, type_name, components=1):
        values = np.ravel(values).astype(np.dtype(type_name.lower()).newbyteorder(order))
        start = f'<DataArray Name="{name}" type="{type_name}" NumberOfComponents="{components}"'
        if storage == "ascii":
            return f"{start}><InformationKey/>{' '.join(map(str, values))}</DataArray>"
        data = values.tobytes()
        sizes = [len(data)]
        if compressor:
            blocks = [COMPRESS[compressor](data[i : i + 32]) for i in range(0, len(data), 32)]
            sizes, data = [len(blocks), 32, len(data) % 32, *map(len, blocks)], b"".join(blocks)
        parts = np.array(sizes, order + header).tobytes(), data
        stored = b"".join(parts if storage == "raw" else map(base64.b64encode, parts))
        if storage == "binary":
            return f'{start} format="binary">\n{stored.decode()}\n</DataArray>'
        appended.extend(stored)
        return f'{start} format="appended" offset="{len(appended) - len(stored)}"/>'

    text = f'<VTKFile type="UnstructuredGrid" header_type="UInt{8 * int(header[1])}"'
    text += ' byte_order="BigEndian"' if order == ">" else ""
    text += f' compressor="vtk{compressor}DataCompressor"' if compressor else ""
    text += "><UnstructuredGrid>"
    for points, cells, data in pieces:
        text += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        text += f"<Points>{data_array('xyz', points, 'Float32', 3)}</Points><Cells>"
        text += data_array("connectivity", [i for _, cell in cells for i in cell], "Int64")
        text += data_array("offsets", np.cumsum([len(cell) for _, cell in cells]), "Int32")
        text += data_array("types", [vtk_type for vtk_type, _ in cells], "UInt8")
        text += "</Cells><CellData>" + data_array("head", np.ones(len(cells)), "Float64")
        text += "".join(data_array(name, values, "Int16") for name, values in data.items())
        text += "</CellData></Piece>"
    content = f"{text}</UnstructuredGrid>".encode()
    if appended:
        content += f'<AppendedData encoding="{storage}">\n_'.encode() + appended
        content += b"\n</AppendedData>"
    return content + b"</VTKFile>"


@pytest.mark.parametrize("storage", ["binary", "raw", "base64"])
@pytest.mark.parametrize("compressor", [None, "ZLib", "LZMA"])
@pytest.mark.parametrize(("order", "header"), [("<", "u8"), (">", "u4")])
def test_every_binary_encoding_gives_the_same_mesh(read, storage, compressor, order, header):
    content = vtu(WHOLE, storage=storage, compressor=compressor, order=order, header=header)
    assert describe(read("m.vtu", content)) == plate(1, 2, 7)


def test_text_may_follow_blank_lines_and_be_in_another_encoding_than_it_declares(read):
    prologue = '\n<?xml version="1.0" encoding="UTF-8"?><!-- Größe -->'.encode("cp1252")
    assert describe(read("m.vtu", prologue + vtu(WHOLE))) == plate(1, 2, 7)


def test_the_pieces_of_one_file_are_joined(read):
    domain = read("m.vtu", vtu(LEFT, EMPTY, RIGHT))
    assert describe(domain) == plate(1, 2)
    assert len(domain.mesh.geometry.x) == 6


def test_the_files_of_a_pvtu_are_joined(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/0.vtu").write_bytes(vtu(LEFT, storage="raw"))
    (tmp_path / "parts/1.vtu").write_bytes(vtu(RIGHT))
    text = '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="parts/0.vtu"/>'
    text += r'<Piece Source="parts\1.vtu"/></PUnstructuredGrid></VTKFile>'
    domain = read("m.pvtu", text)
    assert describe(domain) == plate(1, 2)
    assert len(domain.mesh.geometry.x) == 6
    (tmp_path / "parts/1.vtu").unlink()
    with pytest.raises(lo.InputError, match=r"1\.vtu is missing"):
        read("m.pvtu", text)


def test_arrays_that_number_the_cells_are_not_taken_for_groups(read):
    points = [[x, y, 0] for x in range(21) for y in range(2)]
    cells = [(8, range(2 * i, 2 * i + 4)) for i in range(20)]
    data = {"index": range(20), "index in piece": [*range(10)] * 2, "vtkGhostType": [0] * 20}
    content = vtu((points, cells, data | {"material": [1] * 5 + [2] * 15}))
    assert describe(read("m.vtu", content)) == (20, 20, {1: (5, 0, 5), 2: (15, 5, 20)})
    assert read("m.vtu", vtu((points, cells, {"index": range(20)}))).groups == []


def test_a_voxel_has_its_own_order_of_points(read):
    content = vtu((CUBE, [(11, [0, 1, 3, 2, 4, 5, 7, 6])], {}))
    assert describe(read("m.vtu", content)) == (1, 1, {})


TEXT = vtu(WHOLE)
REFUSALS = {
    "ImageData is not supported": b'<VTKFile type="ImageData"/>',
    "LZ4DataCompressor is not supported": vtu(WHOLE, storage="raw", compressor="LZ4"),
    "appended data do not end": vtu(WHOLE, storage="raw")[:-30],
    "XML is broken": TEXT[:-30],
    "unknown type 'Float16'": TEXT.replace(b"Float32", b"Float16"),
    "declares 0 cells, but holds 3": TEXT.replace(b'Cells="3"', b'Cells="0"'),
    "does not give its NumberOfPoints": TEXT.replace(b"NumberOfPoints", b"Size"),
    "has no Cells/DataArray": TEXT.replace(b'"offsets"', b'"ends"'),
    "polyhedron of 8 points": vtu((CUBE, [(42, range(8))], {})),
    "holds no cells": vtu(EMPTY),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_faulty_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(lo.InputError, match=f"^file: .*{cause}") as refusal:
        read("m.vtu", REFUSALS[cause])
    assert "Gmsh" not in str(refusal.value)
