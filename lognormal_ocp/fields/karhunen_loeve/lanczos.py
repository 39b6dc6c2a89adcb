"""The largest eigenpairs A v = lambda v of a symmetric positive semidefinite operator A.

`decomposition.py` calls this for the Karhunen-Loeve modes. The method is block Lanczos (Golub and
Underwood, 1977) with thick restarts (Wu and Simon, "Thick-restart Lanczos method for large
symmetric eigenvalue problems", 2000). It repeats three steps:

    1. Extend a Krylov basis by blocks of vectors; see `KrylovBasis`.
    2. Compute the Ritz pairs (theta, v), and stop if |A v - theta v| is small for all wanted ones.
    3. If the basis is full, keep only the leading Ritz vectors, and lock the converged ones.

With blocks, orthogonalisation is a product of matrices, which runs many times as fast as ARPACK's
products with single vectors. The orthonormal blocks Q_1, Q_2, ... follow the recurrence

    A Q_k = Q_(k-1) B_(k-1)^T + Q_k D_k + Q_(k+1) B_k.

The small blocks D and B form the projection of A onto the basis, whose eigenpairs give the Ritz
pairs. In this file, vectors are stored as rows.

Rounding makes the blocks lose their orthogonality. After the first restart they are
reorthogonalised only when an estimate of that loss calls for it, as in Simon, "The Lanczos
algorithm with partial reorthogonalization" (1984). The estimate in `extend` is our own heuristic.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.integrand import Array

type BlockOperator = Callable[[Array], Array]
"""Takes vectors as rows, and returns a new array with the image of each."""

GUARDED_VECTORS = 32
"""Every new block is orthogonalised against up to this many of the first locked eigenvectors,
because rounding errors grow fastest along those.
"""
MAX_ORTHOGONALITY_LOSS = 1e-7
"""The estimated loss of orthogonality that a block may reach before it is reorthogonalised.

The errors that this causes in the eigenvectors are far smaller.
"""
UNIT_ROUNDOFF = 1e-16
"""The relative size of rounding errors in double precision."""
ROTATION_COLUMNS = 2048
"""The basis is rotated in place, this many columns at a time, so that it is never copied whole."""
RITZ_TOLERANCE = 1e-12
"""A Ritz pair has converged if its residual is below this share of its own eigenvalue, plus the
rounding error of the largest eigenvalue.
"""
MAX_CONVERGENCE_CHECKS = 20_000
"""The method gives up after this many Rayleigh-Ritz steps. It only prevents an endless loop."""


def basis_shape(max_pairs: int, size: int) -> tuple[int, int]:
    """Returns the number of vectors in a block and in the full basis.

    `max_pairs` bounds the number of wanted eigenpairs, and `size` is the length of a vector.
    """
    # A block must be at least as large as an eigenvalue's multiplicity, which is 3 on a cube.
    # The other numbers are heuristics.
    block = 4 if max_pairs < 100 else 8 if max_pairs < 600 else 16
    return block, min(int(1.75 * max_pairs) + 12 * block, size)


def leading_eigenpairs(
    operator: BlockOperator,
    size: int,
    max_pairs: int,
    wanted: Callable[[Array], int],
    negligible: Callable[[Array], float],
    report: Callable[[float], None],
) -> tuple[Array, Array]:
    """Returns the largest eigenvalues in descending order, and their eigenvectors as rows.

    Args:
        operator: Applies A to each row of an array.
        size: The length of a vector.
        max_pairs: An upper bound on the number of eigenpairs that will be wanted.
        wanted: Takes the current estimates of the eigenvalues, and returns how many pairs are
            wanted.
        negligible: Takes the same estimates, and returns the size below which an eigenvalue counts
            as zero. Such an eigenvalue need not converge, and is returned as 0.
        report: Is called with the estimated share of the work that is done.
    """
    block, rows = basis_shape(max_pairs, size)
    # `missing` estimates the number of pairs that have yet to converge, and `space.used` counts the
    # vectors of the basis to which A has been applied.
    space, missing = KrylovBasis(operator, size, block, rows), max_pairs
    # Locking the largest eigenpairs early makes all later steps cheaper.
    # So for many pairs the first check comes sooner, after a heuristic number of vectors.
    if max_pairs > 4 * GUARDED_VECTORS:
        missing = 2 * GUARDED_VECTORS + 12 * block
    for _ in range(MAX_CONVERGENCE_CHECKS):
        # A new vector seldom makes more than one pair converge, so an earlier check is useless.
        goal = space.used + missing
        while space.used < goal and space.can_extend():
            space.extend()
            # The display expects about 2.4 products with A for each pair, which is a heuristic.
            report(space.products / max(2.4 * max_pairs, space.products + missing))
        values, residuals = space.ritz_pairs()
        count, zero = wanted(values), negligible(values)
        converged = residuals <= RITZ_TOLERANCE * values + UNIT_ROUNDOFF * values[0]
        converged |= values + residuals < zero
        missing = count - int(converged[:count].sum())
        if not missing:
            return (values * (values >= zero))[:count], space.finish(count)
        # `argmin` finds the first pair that has not converged, and all before it are locked. A full
        # basis keeps a quarter of its spare vectors. The early restart keeps all, and only locks.
        if not space.can_extend():
            space.restart(max_pairs + (space.used - max_pairs) // 4, lock=int(converged.argmin()))
        elif space.used < max_pairs:
            space.restart(space.used, lock=int(converged.argmin()))
    raise NumericalError("the field's modes did not converge; is its length in the mesh's unit?")


class KrylovBasis:
    """An orthonormal Krylov basis, and the projection of an operator onto it.

    The operator has been applied to the first `used` rows. They are followed by the *next block*,
    to which it has not. The leading rows may be *locked*: they are converged eigenvectors, and no
    longer change. `products` counts the vectors to which the operator has been applied.

    Args:
        operator: The symmetric operator.
        size: The length of a vector.
        block: The number of vectors in a block.
        rows: The largest number of vectors in the basis.
    """

    def __init__(self, operator: BlockOperator, size: int, block: int, rows: int) -> None:
        self._operator, self._block = operator, block
        self._basis, self._projected = np.empty((rows, size)), np.zeros((rows, rows))
        self.used = self.products = self._locked = 0
        self._coupled_from = 0
        """In exact arithmetic, the next block's image is orthogonal to all rows before this."""
        self._loss = UNIT_ROUNDOFF
        """An estimated bound on the next block's loss of orthogonality."""
        self._unguarded = math.inf
        """The largest eigenvalue whose vector is not removed from each block. The loss grows with
        it. It is infinite until the first restart, so that each block is reorthogonalised.
        """
        start = np.random.default_rng(0).standard_normal((block, size))
        self._basis[:block], _ = _orthonormal(start)

    def can_extend(self) -> bool:
        """Returns whether the basis can take another block."""
        return self.used + 2 * self._block <= len(self._basis)

    def extend(self) -> None:
        """Takes one Lanczos step: applies the operator to the next block, and makes a new one."""
        last, coupled = self._next(), slice(self._coupled_from, self.used + self._block)
        images = self._operator(self._basis[last])
        self._projected[last, coupled] = _project_out(images, self._basis[coupled])
        _project_out(images, self._basis[: min(self._locked, GUARDED_VECTORS)])
        self._coupled_from, self.used = last.start, last.stop
        self.products += self._block
        self._basis[self._next()], sigma_min = _orthonormal(images)
        # Normalising the block magnifies its errors, the more the smaller its singular values are.
        growth = 2 + self._unguarded / sigma_min
        self._loss *= growth
        if self._loss * growth > MAX_ORTHOGONALITY_LOSS:
            self._reorthogonalise()
        self._projected[self._next(), last] = self._basis[self._next()] @ images.T

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Returns the Ritz values in descending order, and the norms of their residuals.

        The locked eigenvalues come first. The Ritz vectors are kept for `restart` and `finish`.
        """
        free = slice(self._locked, self.used)
        diagonal = self._projected.diagonal()[free]
        # The slower QR algorithm, "ev", keeps more digits of the small eigenvalues of a graded
        # matrix. The ratio 1e-6 is a heuristic.
        driver = "ev" if diagonal.min() < 1e-6 * diagonal.max() else "evd"
        values, vectors = linalg.eigh(self._projected[free, free], lower=True, driver=driver)
        self._rotation = vectors.T[::-1].copy()
        self._values = np.r_[self._projected.diagonal()[: self._locked], values[::-1]]
        residuals = np.linalg.norm(self._rotation @ self._projected[self._next(), free].T, axis=1)
        return self._values, np.r_[np.zeros(self._locked), residuals]

    def restart(self, keep: int, lock: int) -> None:
        """Shrinks the basis to the first `keep` Ritz vectors and the next block.

        The first `lock` of these vectors are locked. `ritz_pairs` must have been called just
        before.
        """
        self._reorthogonalise()
        self._to_ritz_vectors(keep)
        self._basis[keep : keep + self._block] = self._basis[self._next()]
        self._projected[:] = 0
        self._projected[:keep, :keep] = np.diag(self._values[:keep])
        self.used, self._coupled_from, self._locked = keep, lock, lock
        self._unguarded = float(self._values[min(lock, GUARDED_VECTORS)])

    def finish(self, count: int) -> Array:
        """Returns the first `count` Ritz vectors as rows, and frees the other rows."""
        self._to_ritz_vectors(count)
        self._basis.resize((count, self._basis.shape[1]), refcheck=False)
        return self._basis

    def _next(self) -> slice:
        """Returns the rows of the next block."""
        return slice(self.used, self.used + self._block)

    def _to_ritz_vectors(self, count: int) -> None:
        """Overwrites the first `count` rows of the basis with the Ritz vectors."""
        rotation = self._rotation[: max(count - self._locked, 0)]
        for start in range(0, self._basis.shape[1], ROTATION_COLUMNS):
            free = self._basis[self._locked : self.used, start : start + ROTATION_COLUMNS]
            free[: len(rotation)] = rotation @ free

    def _reorthogonalise(self) -> None:
        """Orthogonalises the next block against the whole basis.

        After the first restart the last used block has lost orthogonality too. It is then treated
        as well, since it would pass its errors on to later blocks.
        """
        start, fresh = self.used - self._block, self._basis[self._next()]
        if self._unguarded < math.inf:
            _project_out(self._basis[start : self.used + self._block], self._basis[:start])
        else:
            start = 0
        # One pass is enough, unless it shrinks the block below 0.7 of its length, as happens if the
        # block consists mostly of rounding errors. The limit of 8 passes is a heuristic.
        for _ in range(8):
            _project_out(fresh, self._basis[start : self.used])
            fresh[:], sigma_min = _orthonormal(fresh)
            if sigma_min > 0.7:
                break
            start = 0
        self._loss = UNIT_ROUNDOFF


def _project_out(rows: Array, basis: Array) -> Array:
    """Subtracts from `rows`, in place, their projection onto the orthonormal rows of `basis`.

    Returns the coefficients of that projection, in the shape (len(rows), len(basis)).
    """
    overlaps = rows @ basis.T
    if len(basis):
        # This is rows -= overlaps @ basis, without a temporary array.
        linalg.blas.dgemm(-1, basis.T, overlaps.T, 1, rows.T, overwrite_c=True)
    return overlaps


def _orthonormal(rows: Array) -> tuple[Array, float]:
    """Returns a basis of the span of `rows`, and their smallest singular value.

    The basis is orthonormal if the rows are well conditioned.
    """
    squares, rotation = np.linalg.eigh(rows @ rows.T)
    # Squares at the level of rounding are raised, so that no scale is zero or imaginary.
    scales = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + np.finfo(float).tiny))
    return (rotation / scales).T @ rows, float(scales[0])
