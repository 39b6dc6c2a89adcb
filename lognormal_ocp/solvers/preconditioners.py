"""Approximate inverses of the system at one node, which serve for the nodes around it."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lognormal_ocp.integrand import Array
from lognormal_ocp.solvers.failures import check_factor
from lognormal_ocp.solvers.handles import Handles
from lognormal_ocp.solvers.lanes import Lanes, Precision, Vectors
from lognormal_ocp.solvers.system import Partition, System

PREFIX = "lognormal_ocp_amg_"


class Preconditioner(Protocol):
    steps: int
    """How long to iterate with it, before a fresh one is the better bet."""

    @property
    def dtype(self) -> Precision: ...

    def apply(self, lanes: Lanes, scales: Vectors, w: Vectors) -> None:
        """Overwrites w with S P^-1 S w, where S has `scales` on its diagonal."""

    def close(self) -> None: ...


class Factor:
    """MUMPS' factor of the whole system, applied to many residuals at once."""

    steps, dtype = 50, np.float64

    def __init__(self, system: System, K: sparse.csr_array) -> None:
        self._space, self._own = system.space, Handles(system.space.comm)
        matrix = self._own(petsc_matrix(system, [[K, system.upper], [-system.lower, K.T]]))
        self._pc = self._own(PETSc.PC().create(self._space.comm))
        self._pc.setOperators(matrix)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(14, 100)  # room for delayed pivots
        self._pc.setUp()
        check_factor(self._pc)
        self._dense: dict[int, tuple[Array, list[PETSc.Mat]]] = {}

    def apply(self, lanes: Lanes, scales: Vectors, w: Vectors) -> None:
        count, owned = lanes.count, self._space.owned
        if count not in self._dense:
            arrays, size = np.empty((2, count, 2, owned)), ((2 * owned, None), (None, count))
            self._dense[count] = arrays, [
                self._own(PETSc.Mat().createDense(size, array=a.ravel(), comm=self._space.comm))
                for a in arrays
            ]  # fmt: skip
        arrays, matrices = self._dense[count]
        arrays[0] = (scales[:owned, None] * w[:owned]).T
        self._pc.matApply(*matrices)
        np.multiply(scales[:, None], with_ghosts(self._space, arrays[1].T), out=w)

    def close(self) -> None:
        self._own.close()


class Multigrid:
    """Algebraic multigrid on scalar matrices, for meshes too large to factor.

    With equal mass blocks B this is PRESB, [[K, B], [-B, K + 2 B]], whose eigenvalues against the
    system lie in [1/2, 1] for every beta and which needs only K + B. Otherwise it solves for the
    state and then for the adjoint; that is independent of the mesh but not of a small beta.
    """

    steps, dtype = 400, np.float64

    def __init__(self, system: System, K: sparse.csr_array) -> None:
        self._system, self._own = system, Handles(system.space.comm)
        space, self._balanced = system.space, system.upper is system.lower
        # PRESB gets u as a difference with p. Where the coupling is weak, u can be so much smaller
        # that rounding takes it, and it gets a cycle of its own.
        coupling, stiffness = space.sum(np.array([system.lower.sum(), K.diagonal().sum()]))
        self._weak = coupling * space.total ** (2 / space.dimension) < 1e-2 * stiffness
        K = K + system.lower if self._balanced else K
        self._state = self._cycle(K)
        self._adjoint = self._state if system.stiffness.symmetric else self._cycle(K.T)
        self._vectors = [self._own(v) for v in self._state.getOperators()[0].createVecs()]

    def _cycle(self, matrix: sparse.csr_array) -> PETSc.PC:
        pc = self._own(PETSc.PC().create(self._system.space.comm))
        pc.setOperators(self._own(petsc_matrix(self._system, [[matrix]])))
        settings = {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.01,
            "pc_gamg_aggressive_coarsening": 0,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_pc_type": "sor",
            "mg_levels_ksp_max_it": 1,
        }
        options = PETSc.Options(PREFIX)
        for name, value in settings.items():
            if name not in options:  # PETSC_OPTIONS may override them
                options[name] = value
        pc.setOptionsPrefix(PREFIX)
        pc.setFromOptions()
        pc.setUp()
        return pc

    def _apply(self, cycle: PETSc.PC, residual: Array) -> Array:
        right, solution = self._vectors
        right.array[:] = residual[: self._system.space.owned]
        cycle.apply(right, solution)
        return with_ghosts(self._system.space, solution.array_r)

    def apply(self, lanes: Lanes, scales: Vectors, w: Vectors) -> None:
        system = self._system
        for pair, scale in zip(w.T, scales.T, strict=True):
            f, g = scale * pair
            u = self._apply(self._state, f - g if self._balanced else f)
            coupled = system.constrained(system.lower @ u)
            p = self._apply(self._adjoint, g + coupled)
            if self._balanced:
                u = self._apply(self._state, f + coupled) if self._weak else u + p
            pair[0], pair[1] = scale * u, scale * p

    def close(self) -> None:
        self._own.close()


def petsc_matrix(system: System, blocks: list[list[sparse.csr_array]]) -> PETSc.Mat:
    """Joins the ranks' parts of a block matrix; held rows and columns become those of the identity.

    A rank's rows are its own entries of the first block, then those of the second.
    """
    space, count = system.space, len(blocks)
    starts = np.cumsum([0, *space.comm.allgather(space.owned)])
    owner = np.searchsorted(starts, space.names, side="right") - 1
    first, length = starts[owner], np.diff(starts)[owner]
    names = np.concatenate([count * first + i * length + space.names - first for i in range(count)])

    keep = sparse.diags_array(np.tile(1.0 * system.free, count))
    joined = keep @ sparse.block_array(blocks, format="csr") @ keep
    # Of the size of the other entries, so that no pivot or threshold takes it for zero.
    typical = space.comm.allreduce(abs(joined).max()) or 1.0
    held = typical * (~system.free & (np.arange(space.size) < space.owned))
    entries = sparse.coo_array(joined + sparse.diags_array(np.tile(held, count)))

    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((count * space.owned, None),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(names[c].astype(PETSc.IntType) for c in entries.coords))
    matrix.setValuesCOO(entries.data)
    return matrix


def with_ghosts(space: Partition, owned: Array) -> Array:
    local = np.zeros((space.size, *owned.shape[1:]))
    local[: space.owned] = owned
    return space.accumulate(local)
