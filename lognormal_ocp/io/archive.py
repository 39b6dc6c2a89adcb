"""Saves a complete result as one .npz file, and loads it again, for `Result.save` and `load`.

The file holds no pickles, so loading it cannot run code. Its entry "contents" is a JSON document
that mirrors the nested dataclasses of the result, and its other entries are the NumPy arrays to
which that document refers. A value that JSON lacks is written as an object with a single key, its
tag: {"array": "3"}, {"csr": ...}, {"tuple": [...]}, {"dict": [[key, value], ...]}, or the name of
a dataclass with its fields. docs/python.md gives the format.
"""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.atomic import write_atomically

ARCHIVE_FORMAT = 1
"""The version of the file's layout. A file of another version is refused."""


def save(result: object, path: Path) -> None:
    """Writes the result to `path`, replacing any file there in one step."""
    arrays: dict[str, Any] = {}
    text = json.dumps({"format": ARCHIVE_FORMAT, "result": _encode(result, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, contents=text.encode(), **arrays)
    write_atomically(path, buffer.getvalue())


def load[T](path: Path, result_type: type[T], classes: Iterable[type]) -> T:
    """Returns the saved object. `classes` are the only dataclasses that the file may name."""
    by_name = {cls.__name__: cls for cls in classes}
    with path.open("rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            contents = json.loads(arrays["contents"].item())
            is_readable = contents["format"] == ARCHIVE_FORMAT
            result = _decode(contents["result"], arrays, by_name) if is_readable else None
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"path: {path} is damaged, or not from Result.save") from None
    if not isinstance(result, result_type):
        raise InputError(f"path: {path} has format {contents['format']}; upgrade lognormal_ocp")
    return result


def _encode(value: Any, arrays: dict[str, Array]) -> object:
    """Returns the value in types that JSON can hold, and adds the arrays in it to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if sparse.issparse(value):
        return {"csr": _encode([(value.data, value.indices, value.indptr), value.shape], arrays)}
    if isinstance(value, list | tuple):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": _encode([list(pair) for pair in value.items()], arrays)}
    if dataclasses.is_dataclass(value):
        parts = {key: getattr(value, name) for key, name in _field_names(type(value)).items()}
        return {type(value).__name__: {key: _encode(part, arrays) for key, part in parts.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _decode(tree: object, arrays: Mapping[str, Array], classes: Mapping[str, type]) -> Any:
    """Returns the value that `_encode` turned into `tree`."""
    decode = partial(_decode, arrays=arrays, classes=classes)
    if isinstance(tree, list):
        return [decode(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag == "array":
        return arrays[content]
    if tag == "csr":
        return sparse.csr_array(*decode(content))
    if tag in ("tuple", "dict"):
        return tuple(decode(content)) if tag == "tuple" else dict(decode(content))
    names = _field_names(classes[tag])
    return classes[tag](**{names[key]: decode(part) for key, part in content.items()})


def _field_names(cls: type) -> dict[str, str]:
    """Returns a dataclass's field names by their keys in the file, which have no leading "_"."""
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
