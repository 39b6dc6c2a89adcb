"""Reads the arrays of an XDMF file, and follows the references between its elements.

An array is a DataItem element. Its attribute Dimensions is the shape, and Format says what the
element's text is:

    XML      the numbers themselves
    HDF      "file:dataset", which OpenGeoSys follows with "|start:stride:count:shape"
    Binary   the name of a file of raw numbers

A *hyperslab* is a regular part of an array, such as one time step. It is selected by that suffix of
OpenGeoSys, or by a DataItem of the type HyperSlab. Any element may stand for another, either by an
XPath in its attribute Reference, or as an xi:include with an xpointer.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.markup import attribute, parse_xml
from lognormal_ocp.io.meshes.parsing.paths import referenced_file
from lognormal_ocp.io.meshes.parsing.text import as_integers, check_count, file_bytes, parse_numbers

XDMF_DTYPE_KINDS = {"int": "i", "uint": "u", "char": "i", "uchar": "u", "float": "f"}
"""NumPy's `dtype.kind` for each of XDMF's types of number."""
MAX_REFERENCE_DEPTH = 100
"""A chain of references that is longer than this is taken for a cycle."""


@dataclass(frozen=True)
class Hyperslab:
    """Along axis i, this selects `count[i]` entries from `start[i]` on, `stride[i]` apart."""

    start: list[int]
    stride: list[int]
    count: list[int]

    @classmethod
    def parse(cls, text: str) -> "Hyperslab":
        """Parses "start:stride:count:shape", in which each part has a number for each axis.

        The shape is ignored: OpenGeoSys counts all time steps in it, even for an array that it
        stores only once.
        """
        parts = [part.split() for part in text.split(":")]
        if len(parts) not in (3, 4) or not all(word.isdecimal() for p in parts for word in p):
            raise DamageError(f"the hyperslab {text.strip()!r} is not start:stride:count:shape")
        return cls(*([int(word) for word in part] for part in parts[:3]))

    def slices(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Returns the index that selects the hyperslab from an array of this shape.

        The bounds are checked here, since a slice that is too long would silently be shortened.
        """
        if not len(self.start) == len(self.stride) == len(self.count) == len(shape):
            raise DamageError(f"a hyperslab does not have the {len(shape)} axes of its array")
        slices = []
        axes = zip(self.start, self.stride, self.count, shape, strict=True)
        for start, stride, count, size in axes:
            stop = start + stride * (count - 1) + 1
            if start < 0 or min(stride, count) < 1 or stop > size:
                raise DamageError(f"a hyperslab does not fit its array, of the shape {shape}")
            slices.append(slice(start, stop, stride))
        return tuple(slices)


class XdmfFile:
    """A parsed XDMF file, whose XML tree is `root`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.root = parse_xml(file_bytes(path))
        # ElementTree has no absolute paths, so these are looked up from a parent of the root.
        self._document = Element("document")
        self._document.append(self.root)

    def data_files(self) -> set[Path]:
        """Returns the existing HDF5 and binary files that the data items name.

        A missing file is no error yet, as it may hold only results, which the mesh does not need.
        """
        files = set()
        for item in self.root.iter("DataItem"):
            if _storage_format(item) != "xml":
                with suppress(InputError):
                    files.add(self._data_file(item))
        return files

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Returns the children with this tag, after resolving includes and references."""
        expanded = [element for child in parent for element in self._expand_include(child)]
        return [self._follow_references(element) for element in expanded if element.tag == tag]

    def values(self, item: Element) -> NDArray[np.number]:
        """Returns the array of a DataItem, in its declared shape.

        If the item declares no type of number, the array has the type of what is stored.
        """
        item_type = item.get("ItemType", item.get("Type", "Uniform"))
        if item_type.lower() not in ("uniform", "hyperslab"):
            fault = f"data items of the type {item_type} are not supported"
            raise InputError(f"{fault}; store plain arrays")
        shape = [int(word) for word in attribute(item, "Dimensions").split()]
        is_hyperslab = item_type.lower() == "hyperslab"
        values = self._hyperslab(item) if is_hyperslab else self._stored(item, math.prod(shape))
        check_count("numbers in a data item", values.size, math.prod(shape))
        if dtype_kind := declared_dtype_kind(item):
            values = values.astype(float) if dtype_kind == "f" else as_integers(values)
        return values.reshape(shape)

    def _hyperslab(self, item: Element) -> NDArray[np.number]:
        """Returns the part of the item's second child that the first child selects.

        The first child has three rows: the starts, the strides and the counts.
        """
        if len(children := self.children(item, "DataItem")) != 2:
            raise DamageError(f"a hyperslab has {len(children)} data items, and not two")
        selection, source = map(self.values, children)
        hyperslab = Hyperslab(*as_integers(selection).reshape(3, -1).tolist())
        return source[hyperslab.slices(source.shape)]

    def _stored(self, item: Element, size: int) -> NDArray[np.number]:
        """Returns the numbers that a plain item stores, of which it declares `size`."""
        match _storage_format(item):
            case "xml":
                return _parse_inline(item.text or "")
            case "hdf":
                # This loads h5py. `choice.read` sends files with HDF5 data to a child process.
                from lognormal_ocp.io.meshes.parsing import hdf5

                _, name, hyperslab = _hdf_address(item)
                with hdf5.open_hdf5(self._data_file(item)) as file:
                    if not hyperslab:
                        return hdf5.read_dataset(file, name, size)
                    # Only the selected part is loaded, as the rest may hold many time steps.
                    hdf5.check_written(dataset := hdf5.member(file, name))
                    return dataset[Hyperslab.parse(hyperslab).slices(dataset.shape)]
            case "binary":
                return _read_raw(self._data_file(item), item, size)
            case other:
                raise InputError(f"data items of the format {other!r} are not supported")

    def _data_file(self, item: Element) -> Path:
        """Returns the HDF5 or binary file that an item names."""
        name = _hdf_address(item)[0] if _storage_format(item) == "hdf" else item.text or ""
        return referenced_file(self._path, name)

    def _follow_references(self, element: Element) -> Element:
        """Returns the element at the end of a chain of references, or `element` if it has none."""
        for _ in range(MAX_REFERENCE_DEPTH):
            if (reference := element.get("Reference")) is None:
                return element
            xpath = (element.text or "").strip() if reference == "XML" else reference
            if not (targets := self._find_all(xpath)):
                raise DamageError(f"the reference {xpath} leads nowhere")
            element = targets[0]
        raise DamageError("its references run in a circle")

    def _expand_include(self, element: Element) -> list[Element]:
        """Returns the elements that an xi:include points to, or any other element by itself."""
        if not element.tag.endswith("}include"):
            return [element]
        pointer = re.fullmatch(r"xpointer\((.*)\)", element.get("xpointer", "").strip())
        if element.get("href") or pointer is None:
            raise InputError("an xi:include is supported only as an xpointer(...) into this file")
        # ElementTree does not know "or", as in *[self::Topology or self::Geometry].
        xpath, _, alternatives = pointer[1].partition("[self::")
        tags = re.findall(r"(?:^|self::)(\w+)", alternatives)
        return [target for target in self._find_all(xpath) if not tags or target.tag in tags]

    def _find_all(self, xpath: str) -> list[Element]:
        """Returns the elements at an absolute XPath."""
        try:
            return self._document.findall(f".{xpath}")
        except (SyntaxError, KeyError, TypeError):
            raise InputError(f"the reference {xpath} is not supported") from None


def declared_dtype_kind(item: Element) -> str | None:
    """Returns "i", "u" or "f" for the item's type of number, or None if it declares no type."""
    name = item.get("NumberType", item.get("DataType")) or None
    if name is not None and name.lower() not in XDMF_DTYPE_KINDS:
        raise DamageError(f"a data item has the unknown type {name!r}")
    return name and XDMF_DTYPE_KINDS[name.lower()]


def _hdf_address(item: Element) -> tuple[str, str, str]:
    """Splits an item's text "file:dataset|hyperslab" into its three parts.

    The hyperslab has colons of its own, and is "" if it is absent.
    """
    text = (item.text or "").strip()
    with_hyperslab = re.fullmatch(r"(.*:.*)\|([^|/]*:[^|/]*)", text, re.S)
    address, hyperslab = with_hyperslab.groups() if with_hyperslab else (text, "")
    file, _, dataset = address.rpartition(":")
    return file, dataset.strip(), hyperslab


def _storage_format(item: Element) -> str:
    return item.get("Format", "XML").lower()


def _parse_inline(text: str) -> NDArray[np.number]:
    """Parses numbers, as integers if all are written as such and a double holds them exactly.

    XDMF's default type is Float, but DOLFINx declares no type for its integer tags.
    """
    numbers = parse_numbers(text)
    are_integers = not re.search(r"[^-+\d\s]", text) and np.abs(numbers).max(initial=0) < 2**53
    return as_integers(numbers) if are_integers else numbers


def _read_raw(path: Path, item: Element, size: int) -> NDArray[np.number]:
    """Reads up to `size` numbers from a binary file, as the item's attributes describe them."""
    is_char = "char" in item.get("NumberType", item.get("DataType", "")).lower()
    byte_order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    itemsize = 1 if is_char else int(item.get("Precision", 4))  # XDMF's default is 4 bytes.
    dtype = np.dtype(f"{byte_order}{declared_dtype_kind(item) or 'f'}{itemsize}")
    available = path.stat().st_size // itemsize
    return np.fromfile(path, dtype, min(size, available), offset=int(item.get("Seek", 0)))
