"""The data items of an XDMF file, and the references between its elements."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.hyperslab import Hyperslab
from lognormal_ocp.io.meshes.parsing.markup import attribute, parsed
from lognormal_ocp.io.meshes.parsing.paths import named_file
from lognormal_ocp.io.meshes.parsing.text import check_count, content_of, numbers_in, whole

type Numbers = NDArray[np.number]

LETTERS = {"int": "i", "uint": "u", "char": "i", "uchar": "u", "float": "f"}
LONGEST_CHAIN = 100


class XdmfFile:
    def __init__(self, path: Path) -> None:
        self._path, self.root = path, parsed(content_of(path))
        self._above_root = Element("document")
        self._above_root.append(self.root)

    def data_files(self) -> set[Path]:
        """Those that exist. Results may name others, which the mesh does not need."""
        files = set()
        for item in self.root.iter("DataItem"):
            if _format(item) != "xml":
                try:
                    files.add(self._file_of(item))
                except InputError:
                    continue
        return files

    def children(self, parent: Element, tag: str) -> list[Element]:
        """With references followed, and with what the parent includes."""
        found = [self._included(each) if _is_include(each) else [each] for each in parent]
        return [self._referred(each) for some in found for each in some if each.tag == tag]

    def values(self, item: Element) -> Numbers:
        """In the declared shape. Without a declared type, what is stored decides."""
        kind = item.get("ItemType", item.get("Type", "Uniform"))
        if kind.lower() not in ("uniform", "hyperslab"):
            raise InputError(f"data items of the type {kind} are not supported; store plain arrays")
        shape = [int(word) for word in attribute(item, "Dimensions").split()]
        is_part = kind.lower() == "hyperslab"
        values = self._selected(item) if is_part else self._stored(item, math.prod(shape))
        check_count("numbers in a data item", values.size, math.prod(shape))
        if letter := number_letter(item):
            values = values.astype(float) if letter == "f" else whole(values)
        return values.reshape(shape)

    def _selected(self, item: Element) -> Numbers:
        """Of its two inner items, the first holds the starts, strides and counts in the second."""
        if len(inner := self.children(item, "DataItem")) != 2:
            raise DamageError(f"a hyperslab has {len(inner)} data items, and not two")
        selection, source = map(self.values, inner)
        return source[Hyperslab(*whole(selection).reshape(3, -1).tolist()).within(source.shape)]

    def _stored(self, item: Element, size: int) -> Numbers:
        match _format(item):
            case "xml":
                numbers = numbers_in(text := item.text or "")
                return numbers if re.search(r"[^-+\d\s]", text) else _whole_if_exact(numbers)
            case "hdf":
                # Only a child process gets here.
                from lognormal_ocp.io.meshes.parsing.hdf5 import stored_array, stored_part

                _, name, hyperslab = _hdf_address(item)
                if hyperslab:
                    return stored_part(self._file_of(item), name, Hyperslab.parse(hyperslab))
                return stored_array(self._file_of(item), name, size)
            case "binary":
                return _from_binary(self._file_of(item), item, size)
            case other:
                raise InputError(f"data items of the format {other!r} are not supported")

    def _file_of(self, item: Element) -> Path:
        name = _hdf_address(item)[0] if _format(item) == "hdf" else item.text or ""
        return named_file(self._path, name)

    def _referred(self, element: Element) -> Element:
        for _ in range(LONGEST_CHAIN):
            if (reference := element.get("Reference")) is None:
                return element
            path = (element.text or "").strip() if reference == "XML" else reference
            if not (targets := self._at(path)):
                raise DamageError(f"the reference {path} leads nowhere")
            element = targets[0]
        raise DamageError("its references run in a circle")

    def _included(self, include: Element) -> list[Element]:
        pointer = re.fullmatch(r"xpointer\((.*)\)", include.get("xpointer", "").strip())
        if include.get("href") or pointer is None:
            raise InputError(
                "an xi:include is supported only as an xpointer(...) into the same file"
            )
        # ElementTree knows no "or", as in *[self::Topology or self::Geometry].
        path, _, choice = pointer[1].partition("[self::")
        tags = re.findall(r"(?:^|self::)(\w+)", choice)
        return [each for each in self._at(path) if not tags or each.tag in tags]

    def _at(self, path: str) -> list[Element]:
        try:
            return self._above_root.findall(f".{path}")
        except (SyntaxError, KeyError, TypeError):
            raise InputError(f"the reference {path} is not supported") from None


def number_letter(item: Element) -> str | None:
    """NumPy's letter for the item's type of number, if it declares one."""
    name = item.get("NumberType", item.get("DataType")) or None
    if name is not None and name.lower() not in LETTERS:
        raise DamageError(f"a data item has the unknown type {name!r}")
    return name and LETTERS[name.lower()]


def _hdf_address(item: Element) -> tuple[str, str, str]:
    """The parts of "file:dataset|hyperslab". The last may be absent, or hold colons of its own."""
    text = (item.text or "").strip()
    with_hyperslab = re.fullmatch(r"(.*:.*)\|([^|/]*:[^|/]*)", text, re.S)
    address, hyperslab = with_hyperslab.groups() if with_hyperslab else (text, "")
    file, _, dataset = address.rpartition(":")
    return file, dataset.strip(), hyperslab


def _format(item: Element) -> str:
    return item.get("Format", "XML").lower()


def _is_include(element: Element) -> bool:
    return element.tag.endswith("}include")


def _whole_if_exact(numbers: Numbers) -> Numbers:
    """DOLFINx declares no type for its tags, though the default is Float."""
    return whole(numbers) if np.abs(numbers).max(initial=0) < 2**53 else numbers


def _from_binary(path: Path, item: Element, size: int) -> Numbers:
    is_char = "char" in item.get("NumberType", item.get("DataType", "")).lower()
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    width = 1 if is_char else int(item.get("Precision", 4))
    dtype = np.dtype(f"{order}{number_letter(item) or 'f'}{width}")
    room = path.stat().st_size // width
    return np.fromfile(path, dtype, min(size, room), offset=int(item.get("Seek", 0)))
