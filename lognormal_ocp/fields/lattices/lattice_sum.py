"""Calls `lattice.c`, which sums lattice fields at scattered points."""

import ctypes
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lognormal_ocp.fields.expansion import Draw, Seeds
from lognormal_ocp.fields.lattices.lattice import Lattice, Patch
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.runtime.toolchain import c_library

type Patches = Callable[[Seeds], Sequence[Patch]]
"""For the first lattices, the coefficients that are not to be hashed."""

SOURCE = Path(__file__).with_name("lattice.c")
LANES = 16
ROOM = 2048 + 8192
"""TILE + ROOM of `lattice.c`."""
RECORD = np.dtype(
    [
        ("density", "f8"), ("shift", "f8", 3), ("std", "f8"),
        ("taps", "i8"), ("walls", "i8"), ("skips_even", "i8"), ("is_faint", "i8"),
        ("low", "i8", 3), ("shape", "i8", 3), ("kernel", "u8"), ("given", "u8"),
    ]
)  # fmt: skip
"""The C struct `lattice`."""


class LatticeSum:
    """At fixed points, of the shape (dim, n). The lattices go from coarse to fine."""

    def __init__(self, lattices: Sequence[Lattice], x: Array, *, is_reused: bool = True) -> None:
        self._lattices, self._dim = lattices, len(x)
        # An index has 64 bits.
        farthest = 2.0**61 / max((each.density for each in lattices), default=1)
        self._order = _by_neighbourhood(x) if is_reused else np.arange(x.shape[1])
        self._x = np.ascontiguousarray(x.T[self._order].clip(-farthest, farthest))
        self._records = np.array([_record(each) for each in lattices], RECORD)

    def draw(self, seeds: Seeds, patches: Patches) -> Array:
        """A row for each seed."""
        out = np.empty((len(seeds), len(self._x)))
        for start in range(0, len(seeds), LANES):
            block = seeds[start : start + LANES]
            block = np.resize(block, LANES if len(block) > 1 else 1)
            self.write(block, patches(block), out[start : start + LANES])
        return out

    def write(self, seeds: Seeds | None, patches: Sequence[Patch], out: Array) -> None:
        """One block, into the rows of `out`. Without seeds, only the patches count."""
        records, dim = self._records.copy(), self._dim
        lanes = LANES if seeds is None else len(seeds)
        given = [np.ascontiguousarray(patch.values) for patch in patches]
        assert all(values.shape[dim:] == (lanes,) for values in given)
        if given:
            patched = records[: len(given)]
            patched["low"][:, :dim] = [patch.low for patch in patches]
            patched["shape"][:, :dim] = [values.shape[:dim] for values in given]
            patched["given"] = [values.ctypes.data for values in given]
        fields = len(records), records, 0 if seeds is None else _keys(seeds), _quantiles()
        points = len(self._x), self._x, self._order
        _call("sum", dim, lanes, *fields, *points, _aligned(ROOM * lanes), *out.shape, out)


class LatticeRemainder:
    """A `Remainder` that is a sum of lattice fields, in the `coordinates` of a point."""

    def __init__(
        self,
        lattices: Sequence[Lattice],
        coordinates: Callable[[Array], Array],
        patches: Patches = lambda seeds: [],
    ) -> None:
        self.lattices, self.coordinates = lattices, coordinates
        # The solver's points, each probe and the data ask for the same block in turn.
        latest = lru_cache(1)(lambda block: patches(np.frombuffer(block, np.uint64)))
        self._patches: Patches = lambda seeds: latest(seeds.astype(np.uint64).tobytes())

    def times(self, factors: Array) -> "LatticeRemainder":
        """The same realisations, with a factor for each lattice."""
        other = copy(self)
        other.lattices = [each.times(f) for each, f in zip(self.lattices, factors, strict=True)]
        return other

    def at(self, x: Array, /) -> Draw:
        return partial(LatticeSum(self.lattices, self.coordinates(x)).draw, patches=self._patches)

    def bytes(self, points: int, /) -> float:
        """The sorted points, and a block of draws."""
        return 8.0 * points * (4 + LANES)


def without_repeats(seeds: Seeds) -> tuple[Seeds, Integers]:
    """The seeds to draw in place of these, without 0, and which of them each has become.

    A seed that is alone in its block rounds differently. One that was stays so, and no other is.
    """
    alone = seeds[-1:] if len(seeds) % LANES == 1 and seeds[-1] else seeds[:0]
    others = seeds[: len(seeds) - len(alone)]
    distinct = np.unique(others[others > 0])
    spare = -len(distinct) % LANES if len(alone) else int(len(distinct) % LANES == 1)
    drawn = np.append(np.resize(distinct, len(distinct) + spare), alone)
    return drawn, np.append(np.searchsorted(distinct, others), np.full(len(alone), len(drawn) - 1))


def normals(count: int, seeds: Seeds, dim: int) -> Array:
    """A column for each seed of a block, independent of all hashed coefficients."""
    out = np.empty((count, len(seeds)))
    _call("normals", dim, len(seeds), count, _keys(seeds), _quantiles(), out)
    return out


def _record(lattice: Lattice) -> tuple[object, ...]:
    walls = round(lattice.density) if lattice.has_walls else 0
    shape = lattice.density, lattice.shift, lattice.std, lattice.taps, walls, lattice.skips_even
    return *shape, lattice.is_faint, 0, 0, lattice.kernel.ctypes.data, 0


def _keys(seeds: Seeds) -> Integers:
    """Spreads seeds, which differ in few bits, over two rows of 32."""
    keys = (seeds + np.uint64(1)) * np.uint64(0xD1342543DE82EF95)
    keys = (keys ^ keys >> 32) * np.uint64(0xDABA0B6EB09322E3)
    return np.array([keys ^ keys >> 32, keys >> 32]).astype(np.uint32)


@cache
def _quantiles() -> Array:
    """Plus and minus the root mean square of N(0, 1) in each bin of `draw`, from the tails in."""
    edges = np.append(np.outer(2.0 ** np.arange(-31, 0), 1 + np.arange(128) / 128), 1)
    sizes = -special.ndtri(edges / 2)
    squares = edges + sizes * np.exp(-(sizes**2) / 2) * np.sqrt(2 / np.pi)
    return np.outer(np.append(np.sqrt(np.diff(squares) / np.diff(edges)), 0), [1, -1])


def _by_neighbourhood(x: Array) -> Integers:
    """An order in which each half, quarter and so on is compact. Only speed depends on it."""
    from scipy.spatial import KDTree  # slow to load

    if x.shape[1] < 2:
        return np.arange(x.shape[1])
    # Points in a row would tie, and move a cut away from the median.
    jitter = 1e-9 * np.ptp(x) * np.random.default_rng(0).random(x.shape)
    return np.asarray(KDTree((x + jitter).T, leafsize=16).indices, dtype=np.int64)


def _aligned(size: int) -> Array:
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :]


def _call(name: str, dim: int, lanes: int, *arguments: int | NDArray[np.generic]) -> None:
    library = c_library(SOURCE, f"-DDIM={dim}", f"-DLANES={lanes}")
    words = [each if isinstance(each, int) else each.ctypes.data for each in arguments]
    getattr(library, name)(*map(ctypes.c_void_p, words))
