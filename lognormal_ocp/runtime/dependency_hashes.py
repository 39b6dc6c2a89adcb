"""Hashes the code and the data that can be reached from a user's Python functions.

A store may reuse the solves of an earlier run only if the user's functions are unchanged, and a
change can hide in a global variable, an attribute or a closure. So this module walks breadth first
from the functions through all that they refer to, and hashes each object under the path on which
it was reached, such as "0/options/'verbose'" for a key in a dict of function 0. The hashes join the
problem's fingerprint, and `store/entries.py` compares them with the stored ones. The walk skips the
code of libraries, and has limits on its size.

The walk is our own heuristic, and cannot be complete, as a function may read a file or call
compiled code. That is why a store also solves some nodes again (`store/revalidation.py`).
Paths and hashes are saved on disk, so the way in which they are computed must not change.
"""

import dis
import functools
import hashlib
import site
import sys
import sysconfig
import tempfile
import types
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from numbers import Number
from pathlib import Path, PurePath

import numpy as np

type Hashes = dict[str, str]
"""The hash of each object, by the path on which it was reached."""
type Dependencies = Iterator[tuple[str, object]]
"""The objects to which one object refers directly, each after its name in the path."""

MAX_HASHES = 2000
"""The number of objects that get a hash of their own. All further ones share a single hash."""
MAX_VISITED_OBJECTS = 500_000
"""The walk stops after this many objects, which bounds its time."""
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1]))
"""The folders of code that is not the user's: Python's own, installed packages, and this one."""
_IGNORED_ATTRIBUTES = ("__doc__", "__module__", "__firstlineno__", "__dataclass_fields__")
"""The attributes of a class that have no effect on what it computes."""
_ATOMIC_TYPES = Number | str | bytes | PurePath | Enum | np.generic | range | None
"""The types whose repr describes a value completely."""


def stable_dependency_hashes[T](
    functions: Sequence[object], call: Callable[[], T]
) -> tuple[Hashes, T]:
    """Returns the hashes of what the functions depend on, and the value of `call()`.

    `call` evaluates the functions once. Whatever that changes, such as a counter of calls, would
    differ from run to run, and is left out together with all that it contains.
    """
    before = _hash_reachable(functions)
    value = call()
    after = _hash_reachable(functions)
    changed = tuple(f"{path}/" for path in before if after.get(path) != before[path])
    return {path: before[path] for path in before if not f"{path}/".startswith(changed)}, value


def _hash_reachable(functions: Sequence[object]) -> Hashes:
    """Returns the hashes of the functions, and of what they reach within the limits above."""
    hashes: Hashes = {}
    visited: dict[int, object] = {}
    used_names: set[str] = set()
    queue = deque((str(i), function) for i, function in enumerate(functions))
    overflow = hashlib.blake2b(digest_size=8)
    for _ in range(MAX_VISITED_OBJECTS):
        if not queue:
            break
        path, obj = queue.popleft()
        if len(hashes) < MAX_HASHES:
            hashes[path] = hashlib.blake2b(_shallow_content(obj), digest_size=8).hexdigest()
        else:
            overflow.update(_shallow_content(obj))
        if not _is_leaf(obj) and id(obj) not in visited:
            visited[id(obj)] = obj  # The reference keeps another object from taking the same id.
            with suppress(Exception):  # Inspecting an unknown object may raise anything.
                queue.extend((f"{path}/{key}", part) for key, part in _parts(obj, used_names))
    if len(hashes) == MAX_HASHES:
        hashes["0/a large structure"] = overflow.hexdigest()
    return hashes


def _is_leaf(obj: object) -> bool:
    """Returns whether the object is an atomic value or a flat collection of such values."""
    if isinstance(obj, list | tuple | set | frozenset):
        return all(isinstance(item, _ATOMIC_TYPES) for item in obj)
    return isinstance(obj, _ATOMIC_TYPES)


def _shallow_content(obj: object) -> bytes:
    """Returns the bytes to hash for the object itself, without the objects that it refers to."""
    if isinstance(obj, np.ndarray) and not obj.dtype.hasobject:
        return obj.tobytes()
    if isinstance(obj, types.CodeType):
        return obj.co_code + " ".join(obj.co_names).encode()
    if isinstance(obj, str | PurePath) and str(obj).startswith(tempfile.gettempdir()):
        return b""  # A temporary folder has another name in each run.
    if _is_leaf(obj):
        return repr(sorted(map(repr, obj)) if isinstance(obj, set | frozenset) else obj).encode()
    if isinstance(obj, list | tuple | deque | dict):
        return str(len(obj)).encode()
    is_named = isinstance(obj, type | types.BuiltinFunctionType | types.FunctionType | np.ufunc)
    return str(getattr(obj if is_named else type(obj), "__name__", "")).encode()


def _parts(obj: object, used_names: set[str]) -> Dependencies:
    """Yields the objects to which `obj` refers directly.

    `used_names` collects the names that occur in the user's code as the walk goes on. Only those
    attributes of a module are followed.
    """
    match obj:
        case list() | tuple() | deque():
            yield from ((str(i), item) for i, item in enumerate(obj))
        case Mapping():
            yield from _parts_of_mapping(obj)
        case types.CodeType():
            yield "constants", obj.co_consts
        case types.FunctionType():
            yield from _parts_of_function(obj, used_names)
        case types.MethodType():
            yield from {"function": obj.__func__, "self": obj.__self__}.items()
        case functools.partial():
            yield from {"function": obj.func, "args": obj.args, **obj.keywords}.items()
        case property():
            yield "getter", obj.fget
        case staticmethod() | classmethod():
            yield "function", obj.__func__
        case type():
            for cls in filter(_is_user_defined, obj.__mro__[::-1]):
                names = (name for name in vars(cls) if name not in _IGNORED_ATTRIBUTES)
                yield from ((f"{cls.__name__}.{name}", vars(cls)[name]) for name in names)
        case types.ModuleType():
            if _is_user_defined(obj):
                yield from ((name, part) for name, part in vars(obj).items() if name in used_names)
        case _:
            yield from _parts_of_instance(obj)


def _parts_of_mapping(mapping: Mapping[object, object]) -> Dependencies:
    """Yields the set of keys, and each value. A key that is no leaf is named by its position."""
    keys = [repr(key) if _is_leaf(key) else str(i) for i, key in enumerate(mapping)]
    yield "its keys", frozenset(keys)
    yield from zip(keys, mapping.values(), strict=True)


def _parts_of_function(function: types.FunctionType, used_names: set[str]) -> Dependencies:
    """Yields the defaults and the closure; for a user's function also its code and globals."""
    code, namespace = function.__code__, function.__globals__
    if not code.co_filename.startswith(_LIBRARIES):
        steps = [step for inner in _nested_codes(code) for step in dis.get_instructions(inner)]
        used_names.update(name for inner in _nested_codes(code) for name in inner.co_names)
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        yield "code", code
        yield from ((name, namespace[name]) for name in sorted(loaded) if name in namespace)
        yield from vars(function).items()
    yield from {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}.items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, cell.cell_contents


def _parts_of_instance(obj: object) -> Dependencies:
    """Yields the data of any other object. Those of UFL, Basix and `logging` are not entered."""
    cls = type(obj)
    if cls.__module__.startswith("lognormal_ocp."):
        # Only the dataclass fields are the user's input. Other attributes are caches and solvers.
        fields = getattr(cls, "__dataclass_fields__", ())
        yield from ((name, getattr(obj, name, None)) for name in fields)
    elif cls.__module__.startswith("dolfinx."):  # A Function has `x`, and a Constant has `value`.
        yield "value", obj.x.array if hasattr(obj, "x") else getattr(obj, "value", None)
    elif not cls.__module__.startswith(("ufl.", "basix.", "logging")):
        yield "class", cls
        yield from _parts_of_mapping(getattr(obj, "__dict__", {}))
        if hasattr(cls, "__array__") and not isinstance(obj, np.ndarray):  # Data frames are such.
            yield "values", np.asarray(obj)
        yield from ((name, getattr(obj, name, None)) for name in getattr(cls, "__slots__", ()))


def _nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yields the code object, and those of all functions and generators defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_codes(constant)


def _is_user_defined(obj: types.ModuleType | type) -> bool:
    """Returns whether a module or class comes from the user's own files or interactive session."""
    module = obj if isinstance(obj, types.ModuleType) else sys.modules.get(obj.__module__)
    if file := getattr(module, "__file__", None):
        return not file.startswith(_LIBRARIES)
    return getattr(module, "__name__", "") == "__main__"
