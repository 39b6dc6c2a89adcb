"""The arrays of VTK's XML files: text or binary, compressed or not, in place or appended."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.cursor import Cursor
from lognormal_ocp.io.meshes.parsing.markup import attribute, parsed
from lognormal_ocp.io.meshes.parsing.text import content_of, numbers_in, whole


class VtkFile:
    def __init__(self, path: Path) -> None:
        content, self._appended, self._raw = content_of(path), b"", False
        # Raw bytes are no XML, so what is appended is taken off first.
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended, end, _ = content[start.end() :].rpartition(b"</AppendedData>")
            if not end:
                raise DamageError("its appended data do not end")
            content, self._raw = content[: start.start()] + b"</VTKFile>", b"raw" in start[1]
        self.root = parsed(content)
        offsets = {int(each.attrib["offset"]) for each in self.root.iterfind(".//*[@offset]")}
        starts = sorted(offsets)
        self._ends = dict(zip(starts, [*starts[1:], len(self._appended)], strict=False))

    def values(self, array: Element) -> NDArray[np.number]:
        name = attribute(array, "type")
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise DamageError(f"an array has the unknown type {name!r}")
        dtype = np.dtype(name.lower())
        if array.get("format", "ascii") == "ascii":
            numbers = numbers_in(" ".join([array.text or "", *(each.tail or "" for each in array)]))
            return numbers.astype(dtype) if dtype.kind == "f" else whole(numbers)
        cursor = Cursor(self._bytes(array))
        cursor.binary = True
        cursor.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        return np.frombuffer(self._unpacked(cursor), dtype.newbyteorder(cursor.byte_order))

    def _bytes(self, array: Element) -> bytes:
        if array.get("format") != "appended":
            return _from_base64((array.text or "").encode())
        start = int(attribute(array, "offset"))
        stored = self._appended[start : self._ends[start]]
        return stored if self._raw else _from_base64(stored)

    def _unpacked(self, cursor: Cursor) -> bytes:
        size_t = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        if not (compressor := self.root.get("compressor")):
            return cursor.take(*cursor.few(size_t, 1))
        count, size, _last_size = cursor.few(size_t, 3)
        blocks = [cursor.take(each) for each in cursor.few(size_t, count)]
        return b"".join(_inflated(compressor, block, size) for block in blocks)


def _from_base64(text: bytes) -> bytes:
    """An array's header may be encoded on its own, and end in padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))


def _inflated(compressor: str, block: bytes, most: int) -> bytes:
    if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
        raise InputError(f"{compressor} is not supported; save with ZLib, LZMA or no compression")
    stream = zlib.decompressobj() if "ZLib" in compressor else lzma.LZMADecompressor()
    data = stream.decompress(block, most + 1)
    if not stream.eof:
        raise DamageError("a compressed array does not end where it should")
    return data
