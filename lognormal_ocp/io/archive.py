"""A whole result as one file, without pickles. docs/python.md gives the format."""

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

FORMAT = 1


def save(result: object, path: Path) -> None:
    arrays: dict[str, Any] = {}
    text = json.dumps({"format": FORMAT, "result": _encoded(result, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, contents=text.encode(), **arrays)
    write_atomically(path, buffer.getvalue())


def load[T](path: Path, kind: type[T], classes: Iterable[type]) -> T:
    """The saved object of this `kind`. Of all dataclasses, it may only hold these `classes`."""
    known = {each.__name__: each for each in classes}
    with path.open("rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            contents = json.loads(arrays["contents"].item())
            version = contents["format"]
            result = _decoded(contents["result"], arrays, known) if version == FORMAT else None
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"path: {path} is damaged, or not from Result.save") from None
    if not isinstance(result, kind):
        raise InputError(f"path: {path} has format {version}; upgrade lognormal_ocp")
    return result


def _encoded(value: Any, arrays: dict[str, Array]) -> object:
    """What JSON lacks becomes a table of one entry: the kind, and the content."""
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if sparse.issparse(value):
        return {"csr": _encoded([(value.data, value.indices, value.indptr), value.shape], arrays)}
    if isinstance(value, list | tuple):
        items = [_encoded(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": _encoded([list(pair) for pair in value.items()], arrays)}
    if dataclasses.is_dataclass(value):
        parts = {key: getattr(value, name) for key, name in _keys(type(value)).items()}
        return {type(value).__name__: {key: _encoded(v, arrays) for key, v in parts.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(tree: object, arrays: Mapping[str, Array], classes: Mapping[str, type]) -> Any:
    decode = partial(_decoded, arrays=arrays, classes=classes)
    if isinstance(tree, list):
        return [decode(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    if kind == "array":
        return arrays[content]
    if kind == "csr":
        return sparse.csr_array(*decode(content))
    if kind in ("tuple", "dict"):
        return (tuple if kind == "tuple" else dict)(decode(content))
    names = _keys(classes[kind])
    return classes[kind](**{names[key]: decode(part) for key, part in content.items()})


def _keys(kind: type) -> dict[str, str]:
    """The name of each field, by its key in the file."""
    return {each.name.lstrip("_"): each.name for each in dataclasses.fields(kind)}
