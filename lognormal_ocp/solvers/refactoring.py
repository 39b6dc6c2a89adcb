"""The fast path for 1D and for small meshes, where a new factor is cheaper than iterating.

Several nodes' systems form one block-diagonal PETSc matrix, whose pattern and ordering are made
once.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.solvers.failures import advice_on_memory
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.system import RightSide, Solver, System, Unsolved

UNKNOWNS = 10_000
"""Of one stack of systems: enough to hide the cost of calls, few enough to stay in the cache."""
MOST_REFINEMENTS = 12


class Refactoring:
    noise = 3e-15

    def __init__(self, system: System, fallback: Callable[[], Solver[RightSide]]) -> None:
        """This LU does not pivot; `fallback` makes a solver for the nodes at which that fails."""
        self._system, self._fallback = system, cache(fallback)
        self._height = 2 ** int(np.clip(np.log2(UNKNOWNS / system.space.size), 0, 4))
        self.block = min(4 * self._height, 32)
        self._factors = StackedFactors(system, self._height)
        self._product = FluxProduct(system, self._height)

    @advice_on_memory()
    def solve(self, k: Array, right: RightSide, /) -> Array:
        solutions = np.empty((len(k), *right.parts.shape))
        unsolved: set[int] = set()
        for start in range(0, len(k), self._height):
            rows = np.minimum(np.arange(start, start + self._height), len(k) - 1)
            solutions[rows], failed = self._solve_stack(k[rows], right.parts, right.lifting)
            unsolved.update(rows[failed].tolist())
        for row in sorted(unsolved):
            try:
                solutions[row] = self._fallback().solve(k[[row]], right)[0]
            except Unsolved as error:
                raise Unsolved(row, str(error)) from None
        return solutions

    def _solve_stack(self, k: Array, right: Array, lifting: Array) -> tuple[Array, Flags]:
        values = np.ascontiguousarray(self._system.stiffness.values(k).T)
        self._factors.update(values)
        self._product.update(values)
        w = np.tile(lifting, (len(k), 1, 1))
        w += self._factors.solve(right - self._product(w) if lifting.any() else right)
        unsettled = np.ones(len(k), dtype=bool)
        for _ in range(MOST_REFINEMENTS):
            step = self._factors.solve(right - self._product(w))
            step[~unsettled] = 0
            w += step
            unsettled = ~_is_negligible(step, w)
            if not unsettled.any():
                break
        return w, unsettled


def _is_negligible(step: Array, w: Array) -> Flags:
    """A step of 1e-8 leaves an error of 1e-16, as the factor is wrong by about as much."""
    squares = np.vecdot(w, w)
    rounding = 1e-28 * squares.max(axis=1, keepdims=True)  # what u or p gets from the other
    return np.asarray(np.all(np.vecdot(step, step) <= 1e-16 * squares + rounding, axis=1))


class StackedFactors:
    """The LU factors of a stack of systems, whose PETSc matrix shares its entries with NumPy."""

    def __init__(self, system: System, height: int) -> None:
        stiffness, size = system.stiffness, system.space.size
        free = system.free[stiffness.rows] & system.free[stiffness.columns]
        ones = stiffness.matrix(np.ones(len(free)))
        blocks = [[ones, system.upper], [-system.lower, ones]]
        keep = sparse.diags_array(np.tile(1.0 * system.free, 2))
        one = (keep @ sparse.block_array(blocks) @ keep + sparse.eye_array(2 * size)).tocsr()
        one.sort_indices()
        numbered = sparse.csr_array((np.arange(one.nnz), one.indices, one.indptr))
        i, j = stiffness.rows[free], stiffness.columns[free]
        self._sources = np.tile(np.flatnonzero(free), 2)
        self._places = np.append(numbered[i, j], numbered[j + size, i + size])
        self._free = system.free

        stack = sparse.block_diag([one] * height, format="csr")
        self._entries = stack.data.reshape(height, -1)
        self._own = own = Handles(comm := system.space.comm)
        arrays = stack.indptr.astype(PETSc.IntType), stack.indices.astype(PETSc.IntType), stack.data
        self._matrix = own(PETSc.Mat().createAIJWithArrays(stack.shape, arrays, comm=comm))
        self._lu = own(PETSc.PC().create(comm))
        self._lu.setOperators(self._matrix)
        self._lu.setType("lu")
        self._lu.setFactorOrdering("rcm")
        self._lu.setFactorPivot(zeropivot=0.0)  # an absolute bound, which small units would trip
        self._sides = np.zeros((2, height, 2, size))
        self._vectors = [own(PETSc.Vec().createWithArray(a, comm=comm)) for a in self._sides]

    def update(self, values: Array) -> None:
        for entries, row in zip(self._entries, values, strict=True):
            entries[self._places] = row[self._sources]
        self._matrix.stateIncrease()
        self._lu.setUp()

    def solve(self, right: Array) -> Array:
        """The answer lasts until the next call."""
        np.multiply(right, self._free, out=self._sides[0])
        self._lu.apply(*self._vectors)
        return np.asarray(self._sides[1])


class FluxProduct:
    """A stack of systems times w, with (K u)_i = sum_j K_ij (u_j - u_i) + (sum_j K_ij) u_i.

    An assembled diagonal is a rounded sum, and its error acts as a reaction term of size
    1e-16 / h^2. Quadrature weights amplify that noise; this flux form does not have it.
    """

    def __init__(self, system: System, height: int) -> None:
        self._stiffness = stiffness = system.stiffness
        count, size = len(stiffness.rows), system.space.size
        identity = sparse.eye_array(size, format="csr")
        apart = sparse.diags_array(1.0 * (stiffness.rows != stiffness.columns))
        differences = identity[stiffness.columns] - apart @ identity[stiffness.rows]
        sums = sparse.csr_array((np.ones(count), (stiffness.rows, np.arange(count))))
        coupling = sparse.block_array([[None, system.upper], [-system.lower, None]])
        self._differences = sparse.block_diag([differences] * 2 * height, format="csr")
        self._sums = sparse.block_diag([sums] * 2 * height, format="csr")
        self._fluxes = self._sums.copy()
        self._diagonals = np.ravel(stiffness.diagonal + count * np.arange(2 * height)[:, None])
        self._coupling = sparse.block_diag([coupling] * height, format="csr")

    def update(self, values: Array) -> None:
        stiffness = self._stiffness
        entries = self._fluxes.data.reshape(len(values), 2, -1)
        entries[:, 0] = values
        entries[:, 1] = values if stiffness.symmetric else values[:, stiffness.mirror]
        flat = self._fluxes.data
        sums = self._sums @ flat
        flat[self._diagonals] = sums * (np.abs(sums) > 2e-15 * np.abs(flat[self._diagonals]))

    def __call__(self, w: Array) -> Array:
        flat = w.ravel()
        product = self._fluxes @ (self._differences @ flat) + self._coupling @ flat
        return np.asarray(product).reshape(w.shape)
