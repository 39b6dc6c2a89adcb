"""Calls the loops of `lanes.c`, which work on the vectors of several nodes side by side.

A vector has the shape (n, 2, lanes). No lane ever affects another.
"""

import ctypes
import hashlib
import math
import platform
import re
import subprocess
import uuid
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.toolchain import cache_folder, compile_failure, compiler

type Vectors = NDArray[np.floating]
type Precision = type[np.floating]

HUGE_PAGE = 2**21


class Csr:
    """The C struct `csr`. It keeps alive the arrays that it points to."""

    def __init__(self, pattern: sparse.csr_array | sparse.bsr_array, values: Vectors) -> None:
        indices = (np.ascontiguousarray(a, np.int32) for a in (pattern.indptr, pattern.indices))
        self._arrays = [*indices, np.ascontiguousarray(values)]
        self._struct = np.array([array.ctypes.data for array in self._arrays], dtype=np.uintp)
        self.ctypes = self._struct.ctypes


class Lanes:
    def __init__(self, dtype: Precision, count: int) -> None:
        self.dtype, self.count = dtype, count
        self._library = _build("float" if dtype == np.float32 else "double", count)
        self._factors = self.empty(0)

    def empty(self, *shape: int) -> Vectors:
        """An array with a last axis of lanes. It starts on a huge page if it is large."""
        size = math.prod(shape) * self.count * np.dtype(self.dtype).itemsize
        page = HUGE_PAGE if size > HUGE_PAGE / 4 else 64
        # NumPy asks the system for huge pages from two of them on.
        memory = np.empty(size + 2 * page, np.uint8)
        start = -memory.ctypes.data % page
        return memory[start : start + size].view(self.dtype).reshape(*shape, self.count)

    def copy(self, values: Vectors) -> Vectors:
        copy = self.empty(*values.shape[:-1])
        copy[...] = values
        return copy

    def call(self, name: str, *arguments: int | Csr | NDArray[np.generic]) -> None:
        """Arrays must be contiguous, and of the type that the C function names."""
        # Each argument is a 64-bit word: a count or an address.
        words = [a if isinstance(a, int) else a.ctypes.data for a in arguments]
        getattr(self._library, name)(*map(ctypes.c_void_p, words))

    def overlaps(self, vectors: Vectors, w: Vectors, entries: int) -> Array:
        out = np.zeros((len(vectors), 2, self.count))
        self.call("overlaps", entries, len(vectors), len(w), vectors, w, out)
        return out

    def combine(self, vectors: Vectors, factors: Array, out: Vectors) -> None:
        if len(factors) > len(self._factors):
            self._factors = self.empty(2 * len(factors))
        self._factors[: len(factors)] = factors
        self.call("combine", len(vectors), len(out), vectors, self._factors, out)


@cache
def _build(real: str, count: int) -> ctypes.CDLL:
    source, features = Path(__file__).with_suffix(".c"), _processor_features()
    flags = ["-O2", "-shared", "-fPIC", f"-DREAL={real}", f"-DLANES={count}"]
    # Machines that share the cache must not load what was tuned for another processor.
    key = hashlib.sha256(source.read_bytes() + f"{flags} {platform.machine()} {features}".encode())
    library = cache_folder() / f"lanes-{key.hexdigest()[:16]}.so"
    if not library.exists():
        draft = library.with_suffix(f".{uuid.uuid4().hex}")
        command = [*compiler(), *flags, str(source), "-o", str(draft)]
        for tuning in (["-march=native"] if features else [], []):
            done = subprocess.run(command + tuning, capture_output=True, start_new_session=True)
            if done.returncode == 0:
                break
        else:
            failure = compile_failure(library.parent, done.stderr.decode(errors="replace"))
            raise InputError(
                f'{failure} (this was for the fast solver; solver = "direct" does without)'
            )
        draft.replace(library)
    return ctypes.CDLL(str(library))


def _processor_features() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search("^(flags|Features).*", info.read_text(), re.M) if info.exists() else None
    return found[0] if found else ""
