"""Evaluates sums of lattice fields at scattered points, by calling `lattice.c`.

A lattice field is a sum of bumps with random coefficients on a regular lattice; see `lattice.py`.
The C code makes each coefficient by hashing a sample's seed with the index of its lattice point. It
works on a *block* of 16 samples at once, with one sample in each *lane* of the SIMD vectors.

`LatticeRemainder` offers such a sum as the `Remainder` of an untruncated field, which is the part
that the field's modes leave out.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lognormal_ocp.fields.expansion import Draw, Seeds
from lognormal_ocp.fields.lattices.lattice import Lattice
from lognormal_ocp.fields.lattices.low_pass import damped
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.runtime.toolchain import c_library

LATTICE_LANES = 16
"""The number of samples in a block."""
WORKSPACE_SIZE = 2048 + 8192
"""The workspace of `lattice.c` for each lane: its MAX_TILE_POINTS plus its MAX_COEFFICIENTS."""
LATTICE_STRUCT = np.dtype(
    [
        ("density", "f8"), ("shift", "f8", 3), ("std", "f8"),
        ("support", "i8"), ("far_side", "i8"), ("skips_even", "i8"), ("is_faint", "i8"),
        ("low", "i8", 3), ("shape", "i8", 3), ("kernel", "u8"), ("prescribed", "u8"),
    ]
)  # fmt: skip
"""The memory layout of the struct `lattice` in `lattice.c`."""


@dataclass(frozen=True, eq=False)
class Prescribed:
    """A rectangular block of a lattice's coefficients, which are given instead of being hashed."""

    low: Sequence[int]
    """The lattice index of its first corner."""
    values: Array
    """The coefficients, with an axis for each dimension and a last one for the samples."""


type Prescriber = Callable[[Seeds], Sequence[Prescribed]]
"""Takes a block of seeds, and returns prescribed coefficients for each of the first lattices."""


class LatticeSum:
    """A sum of lattice fields at fixed points.

    Args:
        lattices: The lattice fields, from coarse to fine.
        x: The points in the lattices' coordinates, of the shape (dim, n).
        is_reused: Whether there will be enough draws to repay sorting the points by neighbourhood.
    """

    def __init__(self, lattices: Sequence[Lattice], x: Array, *, is_reused: bool = True) -> None:
        self._lattices, self._dim = lattices, len(x)
        # Far points are clipped, so that their lattice indices fit into 64 bits.
        farthest = 2.0**61 / max((lattice.density for lattice in lattices), default=1)
        self._order = _by_neighbourhood(x) if is_reused else np.arange(x.shape[1])
        self._x = np.ascontiguousarray(x.T[self._order].clip(-farthest, farthest))
        self._records = np.array([_record(lattice) for lattice in lattices], LATTICE_STRUCT)

    def draw(self, prescribe: Prescriber, seeds: Seeds) -> Array:
        """Returns the values in the shape (seeds, points)."""
        out = np.empty((len(seeds), len(self._x)))
        for start in range(0, len(seeds), LATTICE_LANES):
            block = seeds[start : start + LATTICE_LANES]
            # A partial block is filled with repetitions. A single seed has its own scalar kernel.
            block = np.resize(block, LATTICE_LANES if len(block) > 1 else 1)
            self.write(block, prescribe(block), out[start : start + LATTICE_LANES])
        return out

    def write(self, seeds: Seeds | None, prescribed: Sequence[Prescribed], out: Array) -> None:
        """Writes the values for one block of samples into the rows of `out`.

        `out` has the shape (samples, points). `prescribed` has an entry for each of the first
        lattices. Without `seeds`, all coefficients that are not prescribed are zero.
        """
        records, dim = self._records.copy(), self._dim
        lanes = LATTICE_LANES if seeds is None else len(seeds)
        # The records hold bare pointers, so this list must keep the arrays alive during the call.
        arrays = [np.ascontiguousarray(box.values) for box in prescribed]
        assert all(values.shape[dim:] == (lanes,) for values in arrays)
        if arrays:
            leading = records[: len(arrays)]
            leading["low"][:, :dim] = [box.low for box in prescribed]
            leading["shape"][:, :dim] = [values.shape[:dim] for values in arrays]
            leading["prescribed"] = [values.ctypes.data for values in arrays]
        # These are the arguments of `sum` in `lattice.c`, in its order. The 0 is a null pointer.
        fields = len(records), records, 0 if seeds is None else _keys(seeds), _quantiles()
        points = len(self._x), self._x, self._order
        workspace = _aligned(WORKSPACE_SIZE * lanes)
        _call("sum", dim, lanes, *fields, *points, workspace, *out.shape, out)


@dataclass(eq=False, repr=False)
class LatticeRemainder:
    """A `Remainder` that is a sum of lattice fields."""

    lattices: Sequence[Lattice]
    """The lattice fields, from coarse to fine."""
    coordinates: Callable[[Array], Array]
    """Maps points of the shape (3, n) to the lattices' coordinates, of the shape (dim, n)."""
    prescribe: Prescriber = lambda seeds: []
    """Gives the coefficients that are not to be hashed. By default there are none."""

    def __post_init__(self) -> None:
        self.prescribe = cache_last(self.prescribe)

    def low_pass_filtered(self, domain: Domain, degree: int, /) -> "LatticeRemainder":
        """Returns the same realisations with their fine scales damped; see `low_pass.py`."""
        x = self.coordinates(domain.mesh.geometry.x.T)
        return replace(self, lattices=damped(self.lattices, domain, degree, x))

    def at(self, x: Array, /) -> Draw:
        return partial(LatticeSum(self.lattices, self.coordinates(x)).draw, self.prescribe)

    def bytes(self, points: int, /) -> float:
        """Estimates the memory of the sorted points and of one block of draws."""
        # Each point has up to 3 coordinates, its place in the order, and a value in each lane.
        return 8.0 * points * (4 + LATTICE_LANES)


def cache_last[T](function: Callable[[Seeds], T]) -> Callable[[Seeds], T]:
    """Returns a function of seeds that remembers its last result, which callers must not change.

    The solver's points, the quantities' points and the measurements ask for the same seeds in turn.
    """
    # An array cannot be the key of a cache, but its bytes can.
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key, np.uint64)))
    return lambda seeds: cached(seeds.astype(np.uint64).tobytes())


def without_repeats(seeds: Seeds) -> tuple[Seeds, Integers]:
    """Returns the seeds that have to be drawn, and for each given seed its index among them.

    The seed 0 is not drawn, and its index is arbitrary. Repetitions are removed, but some come back
    as padding. That is because a seed that is alone in its block goes through the scalar kernel,
    which rounds differently. So a last seed that was alone stays alone, and no other becomes so.
    """
    alone = seeds[-1:] if len(seeds) % LATTICE_LANES == 1 and seeds[-1] else seeds[:0]
    others = seeds[: len(seeds) - len(alone)]
    distinct = np.unique(others[others > 0])
    in_last_block = len(distinct) % LATTICE_LANES
    padding = -in_last_block % LATTICE_LANES if len(alone) else int(in_last_block == 1)
    drawn = np.append(np.resize(distinct, len(distinct) + padding), alone)
    return drawn, np.append(np.searchsorted(distinct, others), np.full(len(alone), len(drawn) - 1))


def normals(count: int, seeds: Seeds, dim: int) -> Array:
    """Returns standard normal numbers of the shape (count, len(seeds)), for one block of seeds.

    They are independent of all hashed coefficients. `dim` only selects the compiled library.
    """
    out = np.empty((count, len(seeds)))
    _call("normals", dim, len(seeds), count, _keys(seeds), _quantiles(), out)
    return out


def _record(lattice: Lattice) -> tuple[object, ...]:
    """Returns the fields of a `LATTICE_STRUCT`, without prescribed coefficients."""
    # A reflected lattice has this index at x = 1. The value 0 means that it is not reflected.
    far_side = round(lattice.density) if lattice.is_reflected else 0
    # The zeros stand for the corner and the shape of the prescribed box, and for a null pointer.
    bumps = lattice.density, lattice.shift, lattice.std, lattice.support, far_side
    return *bumps, lattice.skips_even, lattice.is_faint, 0, 0, lattice.kernel.ctypes.data, 0


def _keys(seeds: Seeds) -> Integers:
    """Returns two well-mixed 32-bit words for each seed, in the shape (2, len(seeds)).

    The seeds themselves may differ in only a few bits. Stored solves depend on the multipliers.
    """
    keys = (seeds + np.uint64(1)) * np.uint64(0xD1342543DE82EF95)
    keys = (keys ^ keys >> 32) * np.uint64(0xDABA0B6EB09322E3)
    return np.array([keys ^ keys >> 32, keys >> 32]).astype(np.uint32)


@cache
def _quantiles() -> Array:
    """Returns the table by which `draw` in `lattice.c` turns uniform numbers into normal ones.

    The two-sided tail probability is divided into 128 bins for each of 31 binary orders of
    magnitude, starting from the far tail. Each bin has a row with plus and minus the root mean
    square of N(0, 1) within it, which makes the variance exact. A last row of zeros serves a
    uniform number that is rounded up to 1.
    """
    edges = np.append(np.outer(2.0 ** np.arange(-31, 0), 1 + np.arange(128) / 128), 1)
    sizes = -special.ndtri(edges / 2)
    squares = edges + sizes * np.exp(-(sizes**2) / 2) * np.sqrt(2 / np.pi)
    return np.outer(np.append(np.sqrt(np.diff(squares) / np.diff(edges)), 0), [1, -1])


def _by_neighbourhood(x: Array) -> Integers:
    """Returns an order of the points in which each half, quarter and so on lies close together.

    Such points can share coefficients in `lattice.c`. The order affects the speed, but no value.
    """
    from scipy.spatial import KDTree  # It is slow to load.

    if x.shape[1] < 2:
        return np.arange(x.shape[1])
    # Equal coordinates would move the tree's cuts away from the median.
    jitter = 1e-9 * np.ptp(x) * np.random.default_rng(0).random(x.shape)
    return np.asarray(KDTree((x + jitter).T, leafsize=16).indices, dtype=np.int64)


def _aligned(size: int) -> Array:
    """Returns an uninitialised array of at least `size` numbers that is aligned to 64 bytes."""
    # A number has 8 bytes, so at most 7 numbers are skipped.
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :]


def _call(name: str, dim: int, lanes: int, *arguments: int | NDArray[np.generic]) -> None:
    """Calls a function of `lattice.c`, as compiled for this dimension and number of lanes."""
    library = c_library(Path(__file__).with_name("lattice.c"), f"-DDIM={dim}", f"-DLANES={lanes}")
    words = [arg if isinstance(arg, int) else arg.ctypes.data for arg in arguments]
    getattr(library, name)(*map(ctypes.c_void_p, words))
