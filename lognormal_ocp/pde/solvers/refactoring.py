"""The fast path for 1D and for small meshes, where a new factor is cheaper than iterating.

Several nodes' systems form one block-diagonal PETSc matrix of 2 x 2 blocks, whose pattern and
ordering are made once.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.solvers.handles import Handles
from lognormal_ocp.pde.solvers.system import System, Unsolved

UNKNOWNS = 2**14
"""Of one stack of systems: enough to hide the cost of calls, few enough to stay in the cache."""


class Refactoring:
    noise = 1e-15

    def __init__(self, system: System) -> None:
        self._system = system
        self._height = int(np.clip(UNKNOWNS // (2 * system.space.size), 1, 16))
        self.block = 8 * self._height
        self._factors = StackedFactors(system, self._height)
        self._product = FluxProduct(system, self._height)

    def solve(self, k: Array, load: Load) -> Array:
        right, lifting = self._system.right_side(load), self._system.lifting(load)
        solutions = np.empty((len(k), *right.shape))
        for start in range(0, len(k), self._height):
            rows = np.minimum(np.arange(start, start + self._height), len(k) - 1)
            solutions[rows], failed = self._solve_stack(k[rows], right, lifting)
            if failed.any():
                raise Unsolved(rows[failed][0], "iterative refinement did not converge")
        return self._system.unscaled(solutions)

    def _solve_stack(self, k: Array, right: Array, lifting: Array) -> tuple[Array, Any]:
        values = self._system.stiffness.values(k)
        self._factors.update(values)
        self._product.update(values)
        w = np.tile(lifting, (len(k), 1, 1))
        w += self._factors.solve(right - self._product(w) if lifting.any() else right)
        unsettled = np.ones(len(k), dtype=bool)
        for _ in range(12):
            step = self._factors.solve(right - self._product(w))
            step[~unsettled] = 0
            w += step
            # A step of 1e-8 leaves an error of 1e-16, as the factor is wrong by about as much.
            squares = np.vecdot(w, w)
            negligible = 1e-16 * squares + 1e-28 * squares.max(axis=1, keepdims=True)
            unsettled = ~np.all(np.vecdot(step, step) <= negligible, axis=1)
            if not unsettled.any():
                break
        return w, unsettled


class StackedFactors:
    def __init__(self, system: System, height: int) -> None:
        self._system, stiffness, size = system, system.stiffness, system.space.size
        ones = stiffness.matrix(np.ones(len(stiffness.rows)))
        pattern = sparse.csr_array(ones + abs(system.upper) + abs(system.lower))
        pattern.sort_indices()
        rows, columns = pattern.tocoo().coords
        free = system.free[rows] & system.free[columns]
        self._blocks = np.zeros((height, pattern.nnz, 2, 2))
        self._blocks[..., 0, 1] = free * system.upper[rows, columns]
        self._blocks[..., 1, 0] = free * -system.lower[rows, columns]
        self._blocks[:, (rows == columns) & ~free] = np.eye(2)
        self._entries = np.flatnonzero(system.free[stiffness.rows] & system.free[stiffness.columns])
        pattern.data = np.arange(pattern.nnz)
        places = pattern[stiffness.rows, stiffness.columns][self._entries]
        self._places = 4 * (places + pattern.nnz * np.arange(height)[:, None])

        stacked = sparse.block_diag([pattern] * height, format="csr")
        self._graph = stacked.indptr.astype(PETSc.IntType), stacked.indices.astype(PETSc.IntType)
        self._own = own = Handles(system.space.comm)
        alone, lengths = PETSc.COMM_SELF, np.diff(self._graph[0])
        self._matrix = own(PETSc.Mat().createBAIJ(2 * height * size, 2, nnz=lengths, comm=alone))
        self._lu = own(PETSc.PC().create(alone))
        self._lu.setOperators(self._matrix)
        self._lu.setType("lu")
        self._lu.setFactorOrdering("natural" if system.space.domain.dimension == 1 else "nd")
        self._arrays = np.zeros((2, height, size, 2))
        self._vectors = [own(PETSc.Vec().createWithArray(a, comm=alone)) for a in self._arrays]

    def update(self, values: Array) -> None:
        entries = self._blocks.reshape(-1)
        entries[self._places] = values[:, self._entries]
        entries[3:][self._places] = values[:, self._system.stiffness.mirror[self._entries]]
        self._matrix.setValuesBlockedCSR(*self._graph, entries)
        self._matrix.assemble()
        self._lu.setUp()

    def solve(self, right: Array) -> Array:
        np.multiply(right, self._system.free, out=self._arrays[0].swapaxes(1, 2))
        self._lu.apply(*self._vectors)
        return self._arrays[1].swapaxes(1, 2).copy()


class FluxProduct:
    """A stack of systems times w, in flux form: (K u)_i = sum_j K_ij (u_j - u_i) + (sum_j K_ij) u_i.

    An assembled diagonal is a rounded sum, and its error acts as a reaction term of size
    1e-16 / h^2. Quadrature weights amplify that noise; differences of neighbours do not have it.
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
        self._coupling = sparse.block_diag([coupling] * height, format="csr")

    def update(self, values: Array) -> None:
        stiffness = self._stiffness
        entries = self._fluxes.data.reshape(len(values), 2, -1)
        entries[:, 0] = values
        entries[:, 1] = values if stiffness.symmetric else values[:, stiffness.mirror]
        sums = (self._sums @ entries.ravel()).reshape(len(values), 2, -1)
        sums[np.abs(sums) < 2e-15 * np.abs(values[:, None, stiffness.diagonal])] = 0
        entries[..., stiffness.diagonal] = sums

    def __call__(self, w: Array) -> Array:
        flat = w.ravel()
        product = self._fluxes @ (self._differences @ flat) + self._coupling @ flat
        return np.asarray(product).reshape(w.shape)
