"""Compiles and calls the C loops in `kernels/`, which work on several samples side by side.

A *lane* is one sample's slot in the processor's SIMD vectors, and is the last axis of every array
here. A vector has the shape (n, components, lanes), for n degrees of freedom with u alone or with
u and p. One pass over a sparse pattern then serves all samples. No lane ever affects another.
"""

import ctypes
import math
from itertools import cycle
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array
from lognormal_ocp.runtime.toolchain import c_library

type Vectors = NDArray[np.floating]
"""An array in single or double precision, whose last axis is the lanes."""
type Precision = type[np.floating]
type CArgument = int | Struct | NDArray[np.generic]
"""What a kernel takes as one machine word: an integer, or the address of a struct or an array."""

HUGE_PAGE_BYTES = 2**21
"""The size of a huge memory page on Linux."""
ARRAY_OFFSETS = cycle(range(0, 2**17, 64 * 141))
"""The bytes by which successive arrays are shifted within a page. Arrays that start at the same
offset would evict each other from the cache."""


class Struct:
    """A C struct whose members are all machine words. It keeps alive what it points to."""

    def __init__(self, *members: CArgument) -> None:
        self._members = members
        self._words = np.array([_word(member) for member in members], dtype=np.uintp)
        self.address = _word(self._words)


class Lanes:
    """The kernels for one precision, `count` lanes and 1 or 2 components, and arrays for them."""

    def __init__(self, dtype: Precision, count: int, components: int) -> None:
        self.dtype, self.count, self.components = dtype, count, components
        real = "float" if dtype == np.float32 else "double"
        options = f"-DREAL={real}", f"-DLANES={count}", f"-DCOMPONENTS={components}"
        try:
            self._library = c_library(Path(__file__).with_name("kernels"), *options)
        except InputError as error:
            advice = 'this was for the fast solver; solver = "direct" does without'
            raise InputError(f"{error} ({advice})") from None

    def zeros(self, *shape: int) -> Vectors:
        """Returns aligned zeros of the shape (*shape, lanes), on huge pages if they are many."""
        nbytes = math.prod(shape) * self.count * np.dtype(self.dtype).itemsize
        # A small array is aligned to a cache line of 64 bytes instead.
        page = HUGE_PAGE_BYTES if nbytes > HUGE_PAGE_BYTES / 4 else 64
        # NumPy asks for huge pages only for arrays of at least two. Unused pages cost no memory.
        memory = np.zeros(nbytes + 3 * page, np.uint8)
        start = -memory.ctypes.data % page + next(ARRAY_OFFSETS) % page
        return memory[start : start + nbytes].view(self.dtype).reshape(*shape, self.count)

    def csr(self, matrix: sparse.csr_array, values: Array | None = None) -> Struct:
        """Returns a matrix as the C struct `csr`. Any `values` take the place of its own."""
        rounded = np.ascontiguousarray(matrix.data if values is None else values, self.dtype)
        return Struct(as_int32(matrix.indptr), as_int32(matrix.indices), rounded)

    def call(self, name: str, *arguments: CArgument) -> None:
        """Calls a kernel. Arrays must be contiguous and of the type that it declares; 0 is NULL."""
        getattr(self._library, name)(*[ctypes.c_void_p(_word(argument)) for argument in arguments])


def as_int32(numbers: NDArray[np.integer]) -> NDArray[np.int32]:
    """Returns indices in the form that the kernels take."""
    return np.ascontiguousarray(numbers, np.int32)


def _word(value: CArgument) -> int:
    """Returns an integer as it is, and the address of a struct or an array."""
    if isinstance(value, int):
        return value
    return value.address if isinstance(value, Struct) else int(value.ctypes.data)
