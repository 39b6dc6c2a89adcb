"""The user's own Python functions: how they are called, and how a store tells them apart."""

import hashlib
import reprlib
from collections.abc import Callable, Sequence

import numpy as np

from lognormal_ocp.errors import InputError, NumericalError
from lognormal_ocp.integrand import Array, Nodes, describe_node

type Shape = tuple[int, ...]


def call_at[T](
    nodes: Nodes,
    rows: Sequence[int],
    name: str,
    f: Callable[[T], object],
    argument: T,
    shape: Shape | None,
) -> Array:
    """f(argument) as real numbers, in a `shape` if one is known. A failure names the nodes."""

    def place() -> str:
        node = describe_node(nodes, rows[0])
        return (
            f"at the node {node}" if len(rows) == 1 else f"at {len(rows)} nodes, the first {node}"
        )

    try:
        value = np.array(returned := f(argument))
    except ArithmeticError as error:
        raise NumericalError(f"{type(error).__name__}: {error}, {place()}") from error
    except Exception as error:
        error.add_note(f"raised {place()}")
        raise
    if value.dtype.kind not in "fiub" or not value.size:
        raise InputError(
            f"{name} must return real numbers, but gave {reprlib.repr(returned)} {place()}"
        )
    if shape is not None and value.shape != shape:
        raise InputError(f"{name} must return the shape {shape}, but gave {value.shape} {place()}")
    return value.astype(float)


def describe_code[T](f: Callable[[T], object]) -> str:
    """A function's instructions, and the numbers and arrays that it names. Must not change."""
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
