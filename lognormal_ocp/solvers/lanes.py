"""Builds and calls the C loops in `kernels/`, which work on several nodes side by side.

A vector has the shape (n, width, lanes). No lane ever affects another.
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
type Precision = type[np.floating]
type Word = int | Struct | NDArray[np.generic]
"""What C takes in 64 bits: a count, or the address of a struct or of a contiguous array."""

HUGE_PAGE = 2**21
STAGGER = cycle(range(0, 2**17, 64 * 141))


class Struct:
    """A C struct of words. It keeps alive what it points to."""

    def __init__(self, *members: Word) -> None:
        self._members = members
        self._words = np.array([_word(each) for each in members], dtype=np.uintp)
        self.address = _word(self._words)


class Lanes:
    def __init__(self, dtype: Precision, count: int, width: int) -> None:
        self.dtype, self.count, self.width = dtype, count, width
        self._library = _build("float" if dtype == np.float32 else "double", count, width)

    def zeros(self, *shape: int) -> Vectors:
        """An array with a last axis of lanes. It lies on huge pages if it is large."""
        size = math.prod(shape) * self.count * np.dtype(self.dtype).itemsize
        page = HUGE_PAGE if size > HUGE_PAGE / 4 else 64
        # NumPy asks the system for huge pages from two of them on. Unused ones cost no memory.
        memory = np.zeros(size + 3 * page, np.uint8)
        # Arrays that start alike within a page would evict each other from the cache.
        start = -memory.ctypes.data % page + next(STAGGER) % page
        return memory[start : start + size].view(self.dtype).reshape(*shape, self.count)

    def vector(self, size: int) -> Vectors:
        return self.zeros(size, self.width)

    def csr(self, matrix: sparse.csr_array, values: Array | None = None) -> Struct:
        """The struct `csr`, perhaps with other `values` on the matrix's pattern."""
        rounded = np.ascontiguousarray(matrix.data if values is None else values, self.dtype)
        return Struct(indices(matrix.indptr), indices(matrix.indices), rounded)

    def call(self, name: str, *arguments: Word) -> None:
        """Arrays must be of the type that the C function names."""
        getattr(self._library, name)(*[ctypes.c_void_p(_word(each)) for each in arguments])


def indices(numbers: NDArray[np.integer]) -> NDArray[np.int32]:
    return np.ascontiguousarray(numbers, np.int32)


def _word(value: Word) -> int:
    if isinstance(value, int):
        return value
    return value.address if isinstance(value, Struct) else int(value.ctypes.data)


def _build(real: str, count: int, width: int) -> ctypes.CDLL:
    options = f"-DREAL={real}", f"-DLANES={count}", f"-DWIDTH={width}"
    try:
        return c_library(Path(__file__).with_name("kernels"), *options)
    except InputError as error:
        raise InputError(
            f'{error} (this was for the fast solver; solver = "direct" does without)'
        ) from None
