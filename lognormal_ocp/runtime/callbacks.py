"""Calls a user's Python function, and digests its code.

Such a function is the integrand of `integrate`, or a custom quantity. `call_at` checks what it
returns, and names the quadrature node y at which it failed. `describe_code` is part of the
fingerprint, by which a store on disk recognises the problem of an earlier run.
"""

import hashlib
import reprlib
from collections.abc import Callable

import numpy as np

from lognormal_ocp.errors import InputError, NumericalError
from lognormal_ocp.integrand import Array, Nodes, describe_node

type ArrayShape = tuple[int, ...]


def call_at(
    nodes: Nodes, rows: list[int], name: str, call: Callable[[], object], shape: ArrayShape | None
) -> Array:
    """Returns `call()` as an array of floats, which must have the `shape` if one is given.

    `call` evaluates the user's function at these `rows` of the quadrature `nodes`. They serve only
    the messages, as does the function's `name`. An `ArithmeticError` becomes a `NumericalError`.
    """

    def place() -> str:
        node = describe_node(nodes, rows[0])
        return f"at {len(rows)} nodes, the first {node}" if len(rows) > 1 else f"at the node {node}"

    try:
        value = np.array(returned := call())
    except ArithmeticError as error:
        raise NumericalError(f"{type(error).__name__}: {error}, {place()}") from error
    except Exception as error:
        error.add_note(f"raised {place()}")
        raise
    if value.dtype.kind not in "fiub" or not value.size:
        shown = reprlib.repr(returned)
        raise InputError(f"{name} must return real numbers, but gave {shown} {place()}")
    if shape is not None and value.shape != shape:
        raise InputError(f"{name} must return the shape {shape}, but gave {value.shape} {place()}")
    return value.astype(float)


def describe_code[T](f: Callable[[T], object]) -> str:
    """Returns a digest of a function's bytecode, and of the numbers and arrays that it names.

    Any other callable is described by the name of its class. Stored runs are found by this text,
    so the way in which it is computed must not change.
    """
    code = getattr(f, "__code__", None)
    if code is None:
        return type(f).__qualname__
    named = [f.__globals__.get(name) for name in code.co_names]
    named += [cell.cell_contents for cell in f.__closure__ or ()]
    digest = hashlib.sha256(code.co_code + " ".join(code.co_names).encode())
    for value in [*code.co_consts, *(f.__defaults__ or ()), *named]:
        if isinstance(value, int | float | np.number | np.ndarray):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
