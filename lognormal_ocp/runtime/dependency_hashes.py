"""What a user's function may depend on: the code and the data that can be reached from it.

No such walk is complete, as a function may read a file or call compiled code. So these are clues
for a store, which also solves some nodes again.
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
"""A digest of each thing, by the path on which it was reached."""
type Dependencies = Iterator[tuple[str, object]]

MOST_HASHES, MOST_THINGS = 2000, 500_000
"""Things past the first of these share one clue."""
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(Path(__file__).parents[1]))
_NO_BEHAVIOUR = ("__doc__", "__module__", "__firstlineno__", "__dataclass_fields__")
_PLAIN = Number | str | bytes | PurePath | Enum | np.generic | range | None


def stable_dependency_hashes[T](
    functions: Sequence[object], call: Callable[[], T]
) -> tuple[Hashes, T]:
    """Those that a `call` of the functions leaves alone, unlike a counter; and what it returns."""
    before, value = _hashes(functions), call()
    after = _hashes(functions)
    changed = tuple(f"{path}/" for path in before if after.get(path) != before[path])
    return {p: each for p, each in before.items() if not f"{p}/".startswith(changed)}, value


def _hashes(functions: Sequence[object]) -> Hashes:
    dependency_hashes, seen, names = dict[str, str](), dict[int, object](), set[str]()
    waiting = deque[tuple[str, object]]((str(i), each) for i, each in enumerate(functions))
    rest = hashlib.blake2b(digest_size=8)
    for _ in range(MOST_THINGS):
        if not waiting:
            break
        path, thing = waiting.popleft()
        if len(dependency_hashes) < MOST_HASHES:
            dependency_hashes[path] = hashlib.blake2b(_content(thing), digest_size=8).hexdigest()
        else:
            rest.update(_content(thing))
        if not _is_plain(thing) and id(thing) not in seen:
            seen[id(thing)] = thing  # kept, so that no other object takes its id
            with suppress(Exception):  # whatever a foreign object does when it is looked at
                waiting.extend((f"{path}/{key}", part) for key, part in _parts(thing, names))
    return dependency_hashes | (
        {"0/a large structure": rest.hexdigest()} if len(dependency_hashes) == MOST_HASHES else {}
    )


def _is_plain(thing: object) -> bool:
    if isinstance(thing, list | tuple | set | frozenset):
        return all(isinstance(each, _PLAIN) for each in thing)
    return isinstance(thing, _PLAIN)


def _content(thing: object) -> bytes:
    """What a thing is by itself, without its parts."""
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return thing.tobytes()
    if isinstance(thing, types.CodeType):
        return thing.co_code + " ".join(thing.co_names).encode()
    if isinstance(thing, str | PurePath) and str(thing).startswith(tempfile.gettempdir()):
        return b""  # a scratch folder has another name in each run
    if _is_plain(thing):
        in_order = sorted(map(repr, thing)) if isinstance(thing, set | frozenset) else thing
        return repr(in_order).encode()
    if isinstance(thing, list | tuple | deque | dict):
        return str(len(thing)).encode()
    is_named = isinstance(thing, type | types.BuiltinFunctionType | types.FunctionType | np.ufunc)
    return str(getattr(thing if is_named else type(thing), "__name__", "")).encode()


def _parts(thing: object, names: set[str]) -> Dependencies:
    """`names` collects all that the user's code names; only those are followed into modules."""
    match thing:
        case list() | tuple() | deque():
            yield from ((str(i), each) for i, each in enumerate(thing))
        case Mapping():
            yield from _entries(thing)
        case types.CodeType():
            yield "constants", thing.co_consts
        case types.FunctionType():
            yield from _parts_of_function(thing, names)
        case types.MethodType():
            yield from {"function": thing.__func__, "self": thing.__self__}.items()
        case functools.partial():
            yield from {"function": thing.func, "args": thing.args, **thing.keywords}.items()
        case property():
            yield "getter", thing.fget
        case staticmethod() | classmethod():
            yield "function", thing.__func__
        case type():
            for kind in filter(_is_the_users, thing.__mro__[::-1]):
                own = (each for each in vars(kind).items() if each[0] not in _NO_BEHAVIOUR)
                yield from ((f"{kind.__name__}.{name}", each) for name, each in own)
        case types.ModuleType():
            if _is_the_users(thing):
                yield from (each for each in vars(thing).items() if each[0] in names)
        case _:
            yield from _parts_of_object(thing)


def _entries(table: Mapping[object, object]) -> Dependencies:
    keys = [repr(key) if _is_plain(key) else str(place) for place, key in enumerate(table)]
    yield "its keys", frozenset(keys)
    yield from zip(keys, table.values(), strict=True)


def _parts_of_function(function: types.FunctionType, names: set[str]) -> Dependencies:
    code = function.__code__
    if not code.co_filename.startswith(_INSTALLED):
        steps = [step for each in _codes_in(code) for step in dis.get_instructions(each)]
        names.update(name for each in _codes_in(code) for name in each.co_names)
        own = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        yield "code", code
        yield from ((n, function.__globals__[n]) for n in sorted(own) if n in function.__globals__)
        yield from vars(function).items()
    yield from {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}.items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, cell.cell_contents


def _parts_of_object(thing: object) -> Dependencies:
    kind = type(thing)
    if kind.__module__.startswith("lognormal_ocp."):
        # Ours hold caches and solvers beside what was given.
        given = getattr(kind, "__dataclass_fields__", ())
        yield from ((name, getattr(thing, name, None)) for name in given)
    elif kind.__module__.startswith("dolfinx."):
        yield "value", thing.x.array if hasattr(thing, "x") else getattr(thing, "value", None)
    elif not kind.__module__.startswith(("ufl.", "basix.", "logging")):
        yield "class", kind
        yield from _entries(getattr(thing, "__dict__", {}))
        if hasattr(kind, "__array__") and not isinstance(thing, np.ndarray):  # a data frame, say
            yield "values", np.asarray(thing)
        yield from ((name, getattr(thing, name, None)) for name in getattr(kind, "__slots__", ()))


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes_in(inner)


def _is_the_users(thing: types.ModuleType | type) -> bool:
    module = thing if isinstance(thing, types.ModuleType) else sys.modules.get(thing.__module__)
    file = getattr(module, "__file__", None)
    return (
        not file.startswith(_INSTALLED) if file else getattr(module, "__name__", "") == "__main__"
    )
