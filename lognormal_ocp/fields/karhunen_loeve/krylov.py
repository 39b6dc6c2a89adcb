"""The Krylov basis of the block Lanczos method, which `lanczos.py` extends and restarts.

For a symmetric operator A, the method builds orthonormal blocks Q_1, Q_2, ... by the recurrence

    A Q_k = Q_(k-1) B_(k-1)^T + Q_k D_k + Q_(k+1) B_k.

The small blocks D and B form the projection of A onto the basis, whose eigenpairs give the Ritz
approximations to those of A. In this file, vectors are stored as rows.

Rounding makes the blocks lose their orthogonality. They are reorthogonalised only when an estimate
of that loss calls for it, after Simon, "The Lanczos algorithm with partial reorthogonalization"
(1984). The simple estimate in `extend` is our own heuristic.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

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

    def has_room(self) -> bool:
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
        sizes = self._projected.diagonal()[free]
        # The slower QR algorithm keeps more digits of the small eigenvalues of a graded matrix.
        driver = "ev" if sizes.min() < 1e-6 * sizes.max() else "evd"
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
        # One pass is enough, unless the block consists mostly of rounding errors.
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
        linalg.blas.dgemm(-1, basis.T, overlaps.T, 1, rows.T, overwrite_c=True)
    return overlaps


def _orthonormal(rows: Array) -> tuple[Array, float]:
    """Returns a basis of the span of `rows`, and their smallest singular value.

    The basis is orthonormal if the rows are well conditioned.
    """
    squares, rotation = np.linalg.eigh(rows @ rows.T)
    scales = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + np.finfo(float).tiny))
    return (rotation / scales).T @ rows, float(scales[0])
